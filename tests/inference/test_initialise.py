import numpy as np
from scipy import stats

from epifit.inference.mcmc.initialise import find_modes, starting_points


def test_chains_start_in_every_mode_that_matters():
    centres, weights = np.array([-3.0, 3.0, 9.0]), np.array([0.7, 0.3, 1e-5])

    def evaluate(x):
        parts = weights * stats.norm.pdf(x[0], centres, 0.5)
        return np.log(parts.sum()), np.array([parts @ (centres - x[0]) / 0.25 / parts.sum()])

    modes = find_modes(evaluate, np.array([[-4.0], [-2.0], [2.0], [8.5]]), np.array([3.0]))
    np.testing.assert_allclose(modes["position"][:, 0], centres, atol=1e-3)
    np.testing.assert_allclose(np.exp(modes["log_mass"]) * np.sqrt(2 * np.pi), weights, rtol=1e-3)
    points = starting_points(evaluate, modes, 4, np.random.default_rng(0))
    assert np.sign(points[:, 0]).tolist() == [-1, 1, -1, 1]
