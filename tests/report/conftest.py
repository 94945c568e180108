import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from noisy_posterior import posterior_from_priors

import epifit
from epifit.checks import Check, FitWarning, review
from epifit.problem.build import build_problem
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import checked_study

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
def noisy_study():
    """Make a fit to a year of counts with noise, whose draws are those of narrow priors about the truth."""
    rates = {"R0": 1.5, "infectious_period": 5, "life_expectancy": "60 years", "omega": 0.01, "imports": 0.3}
    rates |= {"initial_prevalence": 0.001, "reporting_fraction": 0.5, "overdispersion": 0.02}
    noise = {"noise_sd": 0.3, "noise_memory": 20}
    cases = epifit.simulate(
        "sir", rates | noise, population=1e5, days=364, period=7, counts=True, noise=True, seed=1
    )

    def fit(**keys):
        fixed = {name: value for name, value in rates.items() if name != "R0"} | (
            noise if keys["noise"] else {}
        )
        keys |= {"model": "sir", "population": 1e5, "data": cases, "seed": 1}
        study = checked_study(keys | {"set": fixed, "priors": {"R0": "1.45 to 1.55"}}, "test")
        return epifit.Fit(study, posterior_from_priors(build_problem(load_inputs(study)), 800))

    return fit


@pytest.fixture(scope="session")
def noisy(noisy_study):
    return noisy_study(noise=True)


@pytest.fixture(scope="session")
def noisy_page(noisy, tmp_path_factory):
    return noisy.report(tmp_path_factory.mktemp("page") / "noisy.html")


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
