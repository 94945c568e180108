"""Fits with age groups or coupled regions, whose draws are those of narrow priors about the truth.

Their counts are simulated from the textbook's equations, and nothing is sampled.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

import epifit
from epifit.problem.build import build_problem
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import checked_study
from tests.support.noisy_posterior import posterior_from_priors
from tests.support.strata import YEAR, textbook_seir

BANDS = ["0-4", "5-9", "10-14", "15-19", "20-39", "40+"]
PEOPLE = np.array([7, 7, 7, 7, 27, 45]) * 1e4
CONTACTS = (1 + 5 * np.eye(6) * [1, 3, 3, 2, 0.5, 0.2]) * PEOPLE / 2e5
REGIONS = {"Port": 4e5, "<b>Hills</b> $5 & $6": 2e5, "Island": 1e5}
# The first region sustains infection alone, and seeds the others.
REGIONAL_R0 = np.array([1.6, 0.7, 0.5])
TRAVEL = np.array([[0, 1, 0.2], [2, 0, 0.5], [1, 1, 0]])
RATES = {"sigma": 0.5, "gamma": 0.25, "reporting_fraction": 0.3, "dispersion": 50}
WEEKS = 30


def fit_of(draws=200, **keys):
    study = checked_study({"seed": 1, "model": "seir"} | keys, "test")
    return epifit.Fit(study, posterior_from_priors(build_problem(load_inputs(study)), draws))


def converged(fit):
    """Return the fit as if it had enough draws to converge, so that its report gives an answer."""
    found = fit._posterior.convergence
    vars(fit._posterior)["convergence"] = replace(found, max_rhat=1.0, min_ess_bulk=400, min_ess_tail=400)
    return fit


def counts_with_gaps_study():
    """Return a study of counts by age in which a band has a missing week, and small counts are suppressed."""
    study = counts_by_age_study()
    table = study["data"]["file"]
    table["cases"] = table["cases"].astype(object).mask(table["cases"] < 5, "<5")
    table.loc[10, "cases"] = "NA"
    return study


def ages_table():
    return {
        "file": pd.DataFrame({"age": BANDS, "population": PEOPLE}),
        "contacts": pd.DataFrame(CONTACTS, columns=BANDS).assign(age=BANDS)[["age", *BANDS]],
    }


def _reports(infections, column, labels):
    """Return a table of weekly counts from the `infections` so far, as (week, label)."""
    mean = 0.3 * np.diff(infections, axis=0).T
    counts = np.random.default_rng(1).negative_binomial(50, 50 / (50 + mean))
    ends = pd.date_range("2024-01-07", periods=WEEKS, freq="7D")
    return pd.DataFrame(
        {column: np.repeat(labels, WEEKS), "start": np.tile(ends - pd.Timedelta(days=6), len(labels))}
    ).assign(end=np.tile(ends, len(labels)), cases=counts.ravel())


def counts_by_age_study(factors=1.0):
    """Return the keys of a study of an outbreak whose true transmission had these `factors` by age."""
    start = np.array([1e6 - 300, 200, 100, 0])[:, None, None] * PEOPLE / 1e6
    path = textbook_seir(start, 7.0 * np.arange(WEEKS + 1), CONTACTS, 0.4 * np.array(factors), 0.5, 0.25)
    data = {"file": _reports(path[:, 4, 0], "age", BANDS), "age": "age", "count": "cases"}
    known = RATES | {"initial_E": 200, "initial_I": 100}
    study = {"model": "seir", "population": 1e6, "data": data, "ages": ages_table(), "set": known}
    return study | {"priors": {"R0": "1.598 to 1.602"}}


def counts_by_age(factors=1.0, **keys):
    return fit_of(**counts_by_age_study(factors) | keys)


def survey(shift=0.0, **keys):
    """Return a fit to one survey of an endemic state. `shift` is added to the true proportions positive."""
    known = {"latent_period": 8, "infectious_period": 5, "life_expectancy": "70 years"}
    tested = pd.DataFrame({"age": BANDS, "tested": 400})
    study = {"model": "seir_childhood", "equilibrium_start": True, "ages": ages_table(), "set": known}
    study |= {"priors": {"R0": "7.9 to 8.1"}} | keys

    def fit(positive):
        table = {"file": tested.assign(positive=positive), "age": "age"}
        observation = {"of": "R / N", "likelihood": "binomial", "trials": table | {"count": "tested"}}
        return fit_of(data=table | {"count": "positive"}, observation=observation, **study)

    expected = fit(200)._posterior.expected
    chances = np.array([expected[f"cases[{band}]"].mean() for band in BANDS])
    return fit(np.random.default_rng(1).binomial(400, np.clip(chances + shift, 0, 1)))


def coupled_regions(**keys):
    """Return a fit to three regions that infect each other, with each one's own R0 near the truth."""
    people, mu = np.array(list(REGIONS.values())), 1 / (60 * YEAR)
    weights = TRAVEL / np.average(TRAVEL.sum(axis=1), weights=people)
    start = np.array([people - 300, [200] * 3, [100] * 3, [0] * 3])[:, :, None]
    times, beta = 7.0 * np.arange(WEEKS + 1), 0.25 * REGIONAL_R0[:, None]
    path = textbook_seir(start, times, [[1]], beta, 0.5, 0.25, mu=mu, coupling=0.05 * weights)
    names = list(REGIONS)
    matrix = pd.DataFrame(TRAVEL, columns=names).assign(place=names)[["place", *names]]
    known = RATES | {"initial_E": 200, "initial_I": 100, "mu": mu} | keys.pop("set", {})
    fit = fit_of(
        data={"file": _reports(path[:, 4, :, 0], "place", names), "count": "cases"},
        population=REGIONS,
        regions={"column": "place", "coupling": {"file": matrix}, "separate": ["R0"]},
        set=known,
        priors={"R0": "0.3 to 3", "coupling": "0.048 to 0.052"},
        **keys,
    )
    posterior = fit._posterior
    order = [names.index(name) for name in fit.regions]
    r0 = REGIONAL_R0[order] * np.exp(np.random.default_rng(2).normal(0, 0.002, (posterior.size, 3)))
    beta = posterior.values["beta"] * r0 / posterior.values["R0"]
    vars(posterior)["values"] = {**posterior.values, "R0": r0, "beta": beta}
    return fit
