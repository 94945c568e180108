"""The filters with strata, against epidemics that are simulated and filtered jointly without them.

The figures that docs/strata.md quotes are among each test's properties, which `--junitxml` writes.
"""

from functools import cache

import numpy as np
import pytest

from epifit.inference.likelihood.particle import particle_filter
from tests.support.random_sir import InAgeGroups, InRegions, gaussian_filter, posterior_errors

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
