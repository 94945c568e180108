import datetime as dt
import io

import matplotlib
import matplotlib.dates as mdates
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import epifit
from epifit.report import plot
from epifit.report.figures import style


@pytest.fixture
def ax():
    return Figure().subplots()


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def test_the_fit_has_the_reports_on_their_own_dates(school, ax):
    assert school.plot("fit", ax=ax) is ax
    days, counts = line(ax, "Reported").get_data()
    assert list(counts[:6]) == [3, 8, 26, 76, 225, 298]
    assert mdates.num2date(days[5]).date() == dt.date(1978, 1, 27)
    assert line(ax, "Model").get_ydata()[5] == np.median(
        school.idata.posterior_predictive["cases"].values[..., 5]
    )


def test_the_forecast_follows_on_from_the_data(school, ax):
    school.plot("forecast", ax=ax)
    days, medians = line(ax, "Forecast").get_data()
    assert mdates.num2date(days[0]).date() == dt.date(1978, 2, 5)
    assert list(medians) == school.forecast().table["median"].tolist()


def test_an_undated_series_shows_its_missing_and_suppressed_cells(regional, ax):
    regional.plot("fit", region=regional.regions[0], ax=ax)
    assert ax.get_xlabel() == "Day"
    assert line(ax, "Fewer than").get_xydata().tolist() == [[16.5, 5]]
    assert line(ax, "Missing").get_xdata().tolist() == [30.5]


def test_a_dollar_in_a_name_stays_a_dollar(regional, ax):
    regional.plot("regions", ax=ax)
    with matplotlib.rc_context({"svg.fonttype": "none"}), pytest.warns(UserWarning, match="Glyph"):
        ax.figure.savefig(file := io.StringIO(), format="svg")
    assert "&lt;b&gt;North&lt;/b&gt; $5 &amp; $6" in file.getvalue()
    assert style.safe_label("a\x00$\\frac{$") == r"a \$\frac{\$"


def test_an_analysis_alone_shows_the_textbook_threshold(ax):
    draws = pd.DataFrame({"R0": np.linspace(1.25, 5, 200), "infectious_period": 5.0})
    plot(
        epifit.analyze("sir", draws, fixed={"life_expectancy": "70 years", "population": 1e6}),
        "elimination",
        ax=ax,
    )
    coverage, probability = line(ax, "Elimination").get_data()
    assert probability == pytest.approx(
        [np.mean(1 - 1 / draws["R0"] < proportion) for proportion in coverage], abs=0.006
    )


def test_the_bifurcation_diagram_marks_the_fold_and_the_hopf_point(ax):
    values = {
        "A": 20,
        "beta": 0.004,
        "gamma": 0.0006,
        "d": 0.02,
        "nu": 1,
        "alpha": 0.01,
        "a": 1e-4,
        "phi": 0.3,
    }
    analysis = epifit.analyze("carrier_vaccination", values | {"lam": 0, "nu1": 0, "s0": 0.1, "s1": 0.2})
    plot(analysis, "bifurcation", ax=ax)
    assert line(ax, "Fold").get_xdata()[0] == pytest.approx(0.387119, abs=1e-6)
    assert line(ax, "Hopf point").get_xdata()[0] == pytest.approx(0.381621, abs=1e-6)
    assert ax.get_xlabel() == "phi (per day)"


def test_without_axes_a_figure_goes_to_pyplot(school):
    from matplotlib import pyplot

    before = pyplot.get_fignums()
    with pytest.raises(epifit.InputError):
        school.plot("control")
    assert pyplot.get_fignums() == before
    figure = school.plot("flows").figure
    assert figure is pyplot.gcf()
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("figure", "options", "message"),
    [
        ("fitt", {}, "Did you mean 'fit'"),
        ("fit", {"steam": "cases"}, "Did you mean 'stream'"),
        ("fit", {"stream": "deaths"}, "no stream 'deaths'"),
        ("fit", {"region": "North"}, "no region 'North'"),
        ("elimination", {}, "closed population"),
        ("carrier_share", {}, "has no carriers"),
        ("scenarios", {}, "no scenarios"),
        ("regions", {}, "no regions"),
        ("trace", {"parameter": "bta"}, "Did you mean 'beta'"),
    ],
)
def test_a_figure_that_cannot_be_drawn_says_why(school, ax, figure, options, message):
    with pytest.raises(epifit.InputError, match=message):
        school.plot(figure, ax=ax, **options)


def test_a_figure_of_one_region_needs_its_name_and_one_of_data_needs_a_fit(regional, school, ax):
    with pytest.raises(epifit.InputError, match="Give region="):
        regional.plot("fit", ax=ax)
    with pytest.raises(epifit.InputError, match="needs a fit"):
        plot(school.analysis, "fit", ax=ax)


def test_where_vaccination_changes_nothing_the_diagram_is_of_carrier_control(ax):
    values = {"A": 20, "beta": 5e-4, "gamma": 1e-4, "d": 0.02, "nu": 1, "alpha": 0.01, "a": 1e-4, "phi": 0.01}
    analysis = epifit.analyze("carrier_vaccination", values | {"lam": 0.01, "nu1": 0, "s0": 0.1, "s1": 0.2})
    plot(analysis, "bifurcation", ax=ax)
    assert ax.get_xlabel() == "s1 (per day)"
    assert line(ax, "Threshold").get_xdata()[0] == pytest.approx(0.1)
