import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epifit.dynamics  # noqa: F401
from epifit.inference.mcmc.nuts import build_chunk
from epifit.inference.mcmc.stats import CHUNK_SIZE, STATISTICS
from epifit.inference.reparam.transport import TransportMap

MEAN, COVARIANCE = np.array([1.0, -2.0]), np.array([[1.0, 0.6], [0.6, 2.0]])
SIZE, INDEX, PADDING = 6, np.array([4, 1]), np.array([0, 2, 3, 5])


def log_density(x, padding_slope):
    residual = x[INDEX] - MEAN
    return -residual @ np.linalg.inv(COVARIANCE) @ residual / 2 + padding_slope * jnp.sum(x[PADDING])


@pytest.fixture(scope="module")
def chunk():
    return jax.jit(build_chunk(jax.value_and_grad(log_density), 10))


@pytest.mark.parametrize(
    ("transport", "padding_slope"),
    [
        (TransportMap.linear(np.zeros(2), np.diag([1.0, 1.5])).padded(INDEX, SIZE), 0.0),
        # The mask alone must keep a coordinate still, even against a gradient.
        (TransportMap.linear(np.zeros(SIZE), np.eye(SIZE)), 30.0),
    ],
)
def test_inactive_coordinates_stay_at_zero_and_the_rest_follow_the_target(chunk, transport, padding_slope):
    active, adaptation = np.isin(np.arange(SIZE), INDEX).astype(float), np.log([0.5, 0.5, np.e, 1, 0.5])
    u, positions, statistics = np.zeros(SIZE), [], []
    for seed in range(400):
        x = transport.forward(u)[0]
        gradient = np.full(SIZE, padding_slope)
        gradient[INDEX] = np.linalg.solve(COVARIANCE, MEAN - x[INDEX])
        start = u, gradient[INDEX] @ (x[INDEX] - MEAN) / 2, gradient
        key = np.array([0, seed], np.uint32)
        found = chunk(key, CHUNK_SIZE, start, tuple(transport), adaptation, 0.0, active, padding_slope)
        positions.append(np.asarray(found[1]))
        statistics.append(np.asarray(found[3]))
        u = positions[-1][-1]
    assert not np.vstack(positions)[:, PADDING].any()
    x = transport.forward(np.vstack(positions))[0][:, INDEX]
    # Four standard errors, if a quarter of the 20,000 draws are effective.
    np.testing.assert_allclose(x.mean(axis=0), MEAN, atol=0.08)
    np.testing.assert_allclose(np.cov(x.T), COVARIANCE, atol=0.16)
    named = dict(zip(STATISTICS, np.vstack(statistics).T, strict=True))
    # The mean kinetic energy is a half for each coordinate that moves.
    assert np.mean(named["energy"] + named["lp"]) == pytest.approx(len(INDEX) / 2, abs=0.06)
    # Half an orbit along the widest axis takes about 10 steps, so a U-turn is seen within 31.
    assert named["n_steps"].max() <= 31
    assert not named["diverging"].any()
