import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epifit.dynamics  # noqa: F401
from epifit.inference.reparam.transport import TransportMap, learn


def funnel(x):
    """Neal's funnel about a parabola, beside a coordinate that takes no part."""
    width = jnp.exp(x[0])
    return -(x[0] ** 2 + x[1] ** 2) / 2 - jnp.sum(((x[2:] - x[0] ** 2 / 4) / width) ** 2) / 2 - 4 * x[0]


@pytest.fixture(scope="module")
def draws():
    x = np.random.default_rng(0).standard_normal((4, 250, 6))
    x[..., 2:] = x[..., 2:] * np.exp(x[..., :1]) + x[..., :1] ** 2 / 4
    return x, np.asarray(jax.vmap(jax.vmap(jax.grad(funnel)))(x))


@pytest.fixture(scope="module")
def bent(draws):
    return learn(TransportMap.linear(np.zeros(6), np.eye(6)), *draws, [0, 1])


def test_a_funnel_becomes_nearly_a_standard_normal(draws, bent):
    assert np.flatnonzero(bent.pick.any(axis=1)).tolist() == [0]
    flat = learn(TransportMap.linear(np.zeros(6), np.eye(6)), *draws, [])
    # For a standard normal, the gradient is minus the point.
    misfit = [np.mean(np.add(*geometry.to_sampler(*draws)) ** 2) for geometry in (bent, flat)]
    assert misfit[0] < 0.1 < 1 < misfit[1]


def test_a_thin_parabola_is_followed_to_its_ends():
    def density(x):
        return -(x[0] ** 2 + (x[1] - 2 * x[0] ** 2) ** 2) / 2

    x = np.random.default_rng(4).standard_normal((4, 250, 2))
    x[..., 1] += 2 * x[..., 0] ** 2
    gradient = np.asarray(jax.vmap(jax.vmap(jax.grad(density)))(x))
    found = learn(TransportMap.linear(np.zeros(2), np.eye(2)), x, gradient, [0])
    crest = np.array([[-3.5, 24.5], [3.5, 24.5]])
    u = found.to_sampler(crest, 0 * crest)[0]
    # Straightened, the crest is as far from the centre as its first coordinate alone.
    np.testing.assert_allclose(np.linalg.norm(u, axis=1), 3.5, rtol=0.1)


def test_the_jacobian_is_that_of_the_map(bent):
    def excess(u):
        jacobian = jax.jacfwd(lambda u: bent.forward(u, jnp)[0])(u)
        return np.linalg.slogdet(jacobian)[1] - bent.forward(u)[1]

    points = 3 * np.random.default_rng(1).standard_normal((4, 6))
    np.testing.assert_allclose([excess(u) for u in points], np.linalg.slogdet(bent.root)[1], atol=1e-9)


def test_points_and_gradients_go_both_ways(draws, bent):
    def density(u):
        x, log_jacobian = bent.forward(u, jnp)
        return funnel(x) + log_jacobian

    x, gradient = (part[0, :5] for part in draws)
    u, slopes = bent.to_sampler(x, gradient)
    np.testing.assert_allclose(slopes, jax.vmap(jax.grad(density))(u), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(bent.to_model(u, slopes), (x, gradient), rtol=1e-6, atol=1e-7)


def test_a_normal_gets_its_covariance_and_no_heads():
    rng = np.random.default_rng(2)
    root = rng.standard_normal((5, 5))
    x = rng.standard_normal((4, 200, 5)) @ root
    found = learn(
        TransportMap.linear(np.zeros(5), 1.5 * root), x, -x @ np.linalg.inv(root.T @ root), range(5)
    )
    assert not found.pick.any()
    np.testing.assert_allclose(found.root.T @ found.root, root.T @ root, rtol=0.02, atol=0.02)


def test_a_chain_that_never_moved_leaves_a_usable_geometry(draws):
    x, gradient = (np.repeat(part[:, :1], 100, axis=1) for part in draws)
    found = learn(TransportMap.linear(np.zeros(6), np.eye(6)), x, gradient, [0, 1])
    np.testing.assert_allclose(found.root.T @ found.root, np.eye(6), atol=1e-9)


def test_a_regions_parameters_follow_its_pooled_one():
    def density(x):
        return -jnp.sum(x[:3] ** 2) / 2 - jnp.sum((x[3:] + jnp.exp(x[0]) * x[1:3]) ** 2) / 2e-4

    x = np.random.default_rng(3).standard_normal((4, 200, 5))
    x[..., 3:] = x[..., 3:] / 100 - np.exp(x[..., :1]) * x[..., 1:3]
    gradient = np.asarray(jax.vmap(jax.vmap(jax.grad(density)))(x))
    found = learn(
        TransportMap.linear(np.zeros(5), np.diag([1, 1, 1, 0.01, 0.01]), [(1, 0), (2, 0)]), x, gradient, [0]
    )
    u, slopes = found.to_sampler(x, gradient)
    assert np.mean((u + slopes) ** 2) < 0.1
    np.testing.assert_allclose(found.to_model(u, slopes), (x, gradient), rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(found.forward(u[0, 0], jnp)[0], x[0, 0], atol=1e-9)
    exact = jax.grad(lambda u: density(found.forward(u, jnp)[0]) + found.forward(u, jnp)[1])(u[0, 0])
    np.testing.assert_allclose(slopes[0, 0], exact, rtol=1e-5, atol=1e-6)
