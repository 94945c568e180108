"""The filters with strata, against epidemics that are simulated and filtered jointly without them.

The figures that the manual quotes are among each test's properties, which `--junitxml` writes.
"""

from dataclasses import replace
from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import epifit
from epifit.dynamics.age_field import field_of
from epifit.dynamics.array_moments import ArrayMomentEquations
from epifit.dynamics.jax_config import jax_settings
from epifit.dynamics.jump_process import JumpProcess
from epifit.dynamics.linearisation import Linearisation
from epifit.dynamics.moments import MomentEquations
from epifit.dynamics.solver import Solver
from epifit.dynamics.vector_field import IMPORTS, Accumulator, Change, all_infections, from_elsewhere
from epifit.inference.likelihood.particle import particle_filter
from epifit.models import load_structure
from epifit.models.variables import Variable
from tests.support.random_sir import (
    GAMMA,
    MEMORY,
    REPORTED,
    SD,
    WEEKS,
    InAgeGroups,
    InRegions,
    gaussian_filter,
    posterior_errors,
)
from tests.support.strata import random_groups

pytestmark = pytest.mark.slow
OUTBREAKS = {
    "every region sustains": InRegions((1.5, 1.3, 1.2)),
    "two regions are seeded": InRegions((1.5, 0.8, 0.6)),
    "four age groups": InAgeGroups(4),
}
SETS = 200


@cache
def filter_of(kind):
    return gaussian_filter(next(one for one in OUTBREAKS.values() if isinstance(one, kind)))


@pytest.mark.parametrize("name", OUTBREAKS)
def test_the_posterior_covers_the_truth(name, record_property):
    outbreak = OUTBREAKS[name]
    errors, z = posterior_errors(outbreak, filter_of(type(outbreak)), SETS, np.random.default_rng(2026))
    covered = np.mean(np.abs(z) < 1.645)
    record_property("figures", f"bias {errors.mean():.3f}, sd of z {z.std():.2f}, covered {covered:.3f}")
    assert abs(errors.mean()) < 0.25 * outbreak.unknown[1] and 0.8 < z.std() < 1.25
    assert covered > 0.9 - 3 * np.sqrt(0.9 * 0.1 / SETS)


@pytest.mark.parametrize("name", OUTBREAKS)
def test_the_log_likelihoods_are_near_that_of_a_joint_particle_filter(name, record_property):
    outbreak, rng = OUTBREAKS[name], np.random.default_rng(2027)
    truth, differences = outbreak.unknown[0], []
    values = {key: np.asarray(value)[None] for key, value in outbreak.values(truth).items()}
    for counts in outbreak.simulate(np.full(8, truth), rng):
        gaussian = filter_of(type(outbreak))(outbreak, counts, [truth])[0]
        particle = particle_filter(outbreak.problem(counts), values, 1, 2000).log_likelihood.sum()
        differences.append(
            np.array([gaussian, particle]) - outbreak.particle_filter(counts, truth, 10_000, rng)
        )
    record_property("figures", f"Gaussian and particle: {np.sort(differences, axis=0).T.round(1).tolist()}")
    # A data set has 78 or 104 counts, and a log likelihood of some hundreds.
    assert (np.abs(np.mean(differences, axis=0)) < 4).all()


@pytest.mark.parametrize("name", ["carrier_vaccination", "seir_childhood", "siwr"])
def test_the_moments_as_matrices_are_those_that_are_written_entry_by_entry(name):
    """With births, ageing, carriers or water, doses, a delay, imports and uncertain outside forces."""
    structure, rng = load_structure(name).by_age(random_groups(2)), np.random.default_rng(3)
    elsewhere, doses = from_elsewhere(structure), [Change("doses")] * (name != "seir_childhood")
    uncertain = [replace(change, kind="uncertainty") for change in elsewhere]
    changes = (*doses, *elsewhere, *uncertain, Change("scale", structure.transmission))
    counters = all_infections(structure), Accumulator((structure.infections[-1].name,), "delay", 2)
    variables = {**structure.variables, "imports": IMPORTS, "delay": Variable("delay", "parameter", "")}
    process = JumpProcess(field_of(structure, variables, changes, counters))
    linearisation = Linearisation(process, 1, {})
    values, count = {own: rng.uniform(0.1, 0.9) for own in variables}, len(linearisation.random)
    root, means = rng.normal(size=(count, count)), rng.uniform(1, 2, (3, process.size))
    covariance, cross = root @ root.T, rng.normal(size=(count, 1))
    shared, noise = rng.uniform(0.1, 0.5, len(changes) - 1), rng.uniform(0.5, 2, (3, 1))
    with jax_settings():
        levels = [list(jnp.array([*shared, *own])) for own in noise]
        rows = ([list(row) for row in jnp.asarray(part)] for part in (means, covariance, cross.T))
        scalars = MomentEquations(linearisation, Solver())
        expected = np.array(scalars._derivatives(values, levels, *rows))
        arrays = ArrayMomentEquations(linearisation, Solver())
        given = (
            list(jnp.asarray(shared).reshape(-1, 1, 1)),
            *map(jnp.asarray, (noise, means, covariance, cross)),
        )
        of_means, _, of_covariance, of_cross = map(np.asarray, arrays._slopes(values, *given))
    found = [*of_means.ravel(), *(of_covariance[pair] for pair in scalars._pairs), *of_cross.ravel()]
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_a_fit_with_ages_and_noise_finds_the_truth_and_is_reported(tmp_path):
    outbreak = InAgeGroups(3)
    counts, names = outbreak.simulate(np.array([1.5]), np.random.default_rng(1))[0], outbreak.groups.names
    starts = pd.date_range("2024-01-01", periods=WEEKS, freq="7D")
    table = pd.DataFrame(
        {"age": np.repeat(names, WEEKS), "start": np.tile(starts, 3), "cases": counts.ravel()}
    )
    fit = epifit.fit(
        "sir",
        {"file": table, "age": "age", "count": "cases"},
        ages=pd.DataFrame({"age": names, "population": outbreak.people}),
        contacts=pd.DataFrame(outbreak.groups.contacts, columns=names).assign(age=names)[["age", *names]],
        noise=True,
        # One wave cannot tell a high R0 from a run of high noise, unless the noise's size is known.
        set={"gamma": GAMMA, "imports": 0, "noise_sd": SD, "noise_memory": MEMORY},
        seed=1,
        progress=False,
    )
    assert fit.converged
    for name, truth in {"R0": 1.5, "reporting_fraction": REPORTED}.items():
        low, high = np.quantile(fit.idata.posterior[name], [0.005, 0.995])
        assert low < truth < high
    scores = fit.summary["log_likelihood"]
    assert scores["particle"] > scores["benchmark"] and abs(scores["particle"] - scores["filter"]) < 3
    fit.report(tmp_path / "report.html")
    fit.save(tmp_path / "fit.nc")
    assert epifit.load(tmp_path / "fit.nc").summary["parameters"] == fit.summary["parameters"]
