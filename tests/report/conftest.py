import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import epifit
from epifit.checks import Check, FitWarning, review

REGIONS = ("<b>North</b> $5 & $6", "=Süd_1 東")


@pytest.fixture(scope="session")
def regional():
    """The priors alone, for two regions with awkward names: undated, with gaps, and with a second stream."""

    def table(counts):
        return pd.DataFrame({"place": np.repeat(REGIONS, 8), "day": [*range(7, 57, 7)] * 2, "count": counts})

    cases = table([9, "<5", 31, "NA", 80, 95, 60, 41, 12, 15, 22, 30, 28, 19, 11, 7])
    return epifit.fit(
        "sir",
        cases,
        population=dict(zip(REGIONS, (2e4, 5e4), strict=True)),
        regions={"column": "place"},
        streams={"in_hospital": {"data": table([1, 2, 3, 5, 6, 5, 3, 2] * 2), "of": "I"}},
        set={"life_expectancy": "60 years"},
        title="<script>alert(1)</script> \x1b[31m$x^$",
        description='"></p><img src=x>',
        prior_only=True,
        draws=50,
        seed=1,
        progress=False,
    )


@pytest.fixture(scope="session")
def regional_page(regional, tmp_path_factory):
    return regional.report(tmp_path_factory.mktemp("page") / "regional.html")


@pytest.fixture(scope="session")
def school_page(school, tmp_path_factory):
    return school.report(tmp_path_factory.mktemp("page") / "school.html")


@pytest.fixture(scope="session")
def zimbabwe_page(zimbabwe, tmp_path_factory):
    return zimbabwe.report(tmp_path_factory.mktemp("page") / "zimbabwe.html")


@pytest.fixture(scope="session")
def unconverged(school):
    """The school's fit, as if one transition in ten had diverged."""
    posterior = school._posterior
    diverging = np.zeros_like(posterior.statistics["diverging"])
    diverging[:, ::10] = True
    posterior = replace(posterior, statistics={**posterior.statistics, "diverging": diverging})
    return replace(school._report_context, posterior=posterior, review=review(posterior))


@pytest.fixture
def context_with(school):
    """Make the context of a sound fit with the given draws in its analysis, and any serious warnings."""

    def context(model, draws, *, fixed=None, warnings=(), driver="data"):
        posterior = copy.copy(school._posterior)
        whole = pd.DataFrame({name: np.resize(values, posterior.size) for name, values in draws.items()})
        vars(posterior)["analysis"] = epifit.analyze(model, whole, fixed=fixed)
        sound = school._review
        sensitivities = {name: replace(found, driver=driver) for name, found in sound.sensitivities.items()}
        checks = (
            Check("Made up", "", tuple(FitWarning(code, "A cause.", "A remedy.") for code in warnings)),
        )
        influence = {"": replace(sound.influence[""], sensitivities=sensitivities)}
        return replace(
            school._report_context,
            posterior=posterior,
            review=replace(sound, checks=checks, influence=influence),
        )

    return context
