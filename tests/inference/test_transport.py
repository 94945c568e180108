import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epifit.dynamics  # noqa: F401
from epifit.inference.reparam.transport import TransportMap, fit_transport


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
def fitted(draws):
    return fit_transport(TransportMap.linear(np.zeros(6), np.eye(6)), *draws, [0, 1])


def test_a_funnel_becomes_nearly_a_standard_normal(draws, fitted):
    assert np.flatnonzero(fitted.selector.any(axis=1)).tolist() == [0]
    affine = fit_transport(TransportMap.linear(np.zeros(6), np.eye(6)), *draws, [])
    # For a standard normal, the gradient is minus the point.
    misfit = [np.mean(np.add(*transport.to_sampler(*draws)) ** 2) for transport in (fitted, affine)]
    assert misfit[0] < 0.1 < 1 < misfit[1]


def test_a_thin_parabola_is_followed_to_its_ends():
    def density(x):
        return -(x[0] ** 2 + (x[1] - 2 * x[0] ** 2) ** 2) / 2

    x = np.random.default_rng(4).standard_normal((4, 250, 2))
    x[..., 1] += 2 * x[..., 0] ** 2
    gradient = np.asarray(jax.vmap(jax.vmap(jax.grad(density)))(x))
    found = fit_transport(TransportMap.linear(np.zeros(2), np.eye(2)), x, gradient, [0])
    ridge = np.array([[-3.5, 24.5], [3.5, 24.5]])
    u = found.to_sampler(ridge, 0 * ridge)[0]
    # In the sampler's coordinates, the ridge is as far from the centre as its first coordinate alone.
    np.testing.assert_allclose(np.linalg.norm(u, axis=1), 3.5, rtol=0.1)


def test_the_jacobian_is_that_of_the_map(fitted):
    def excess(u):
        jacobian = jax.jacfwd(lambda u: fitted.forward(u, jnp)[0])(u)
        return np.linalg.slogdet(jacobian)[1] - fitted.forward(u)[1]

    points = 3 * np.random.default_rng(1).standard_normal((4, 6))
    np.testing.assert_allclose([excess(u) for u in points], np.linalg.slogdet(fitted.root)[1], atol=1e-9)


def test_points_and_gradients_go_both_ways(draws, fitted):
    def density(u):
        x, log_jacobian = fitted.forward(u, jnp)
        return funnel(x) + log_jacobian

    x, gradient = (part[0, :5] for part in draws)
    u, slopes = fitted.to_sampler(x, gradient)
    np.testing.assert_allclose(slopes, jax.vmap(jax.grad(density))(u), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(fitted.to_model(u, slopes), (x, gradient), rtol=1e-6, atol=1e-7)


def test_a_normal_gets_its_covariance_and_no_conditioning_coordinates():
    rng = np.random.default_rng(2)
    root = rng.standard_normal((5, 5))
    x = rng.standard_normal((4, 200, 5)) @ root
    found = fit_transport(
        TransportMap.linear(np.zeros(5), 1.5 * root), x, -x @ np.linalg.inv(root.T @ root), range(5)
    )
    assert not found.selector.any()
    np.testing.assert_allclose(found.root.T @ found.root, root.T @ root, rtol=0.02, atol=0.02)


def test_a_chain_that_never_moved_leaves_a_usable_map(draws):
    x, gradient = (np.repeat(part[:, :1], 100, axis=1) for part in draws)
    found = fit_transport(TransportMap.linear(np.zeros(6), np.eye(6)), x, gradient, [0, 1])
    np.testing.assert_allclose(found.root.T @ found.root, np.eye(6), atol=1e-9)


def test_a_regions_parameters_follow_its_pooled_one():
    def density(x):
        return -jnp.sum(x[:3] ** 2) / 2 - jnp.sum((x[3:] + jnp.exp(x[0]) * x[1:3]) ** 2) / 2e-4

    x = np.random.default_rng(3).standard_normal((4, 200, 5))
    x[..., 3:] = x[..., 3:] / 100 - np.exp(x[..., :1]) * x[..., 1:3]
    gradient = np.asarray(jax.vmap(jax.vmap(jax.grad(density)))(x))
    found = fit_transport(
        TransportMap.linear(np.zeros(5), np.diag([1, 1, 1, 0.01, 0.01]), [(1, 0), (2, 0)]), x, gradient, [0]
    )
    u, slopes = found.to_sampler(x, gradient)
    assert np.mean((u + slopes) ** 2) < 0.1
    np.testing.assert_allclose(found.to_model(u, slopes), (x, gradient), rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(found.forward(u[0, 0], jnp)[0], x[0, 0], atol=1e-9)
    exact = jax.grad(lambda u: density(found.forward(u, jnp)[0]) + found.forward(u, jnp)[1])(u[0, 0])
    np.testing.assert_allclose(slopes[0, 0], exact, rtol=1e-5, atol=1e-6)


def test_padding_is_mapped_to_zero_and_affects_nothing_else():
    rng = np.random.default_rng(5)
    affine = TransportMap.linear(rng.standard_normal(5), rng.standard_normal((5, 5)), [(1, 0), (2, 0)])
    random = ("selector", "origin", "location", "log_scale", "shear", "boundary_shift")
    transport = affine._replace(
        **{name: 0.2 * rng.standard_normal(getattr(affine, name).shape) for name in random},
        boundaries=rng.uniform(0.1, 0.9, (3, 5)),
    )
    index, padding = [6, 0, 3, 4, 1], [2, 5, 7]
    padded = transport.padded(index, 8)
    u = rng.standard_normal(8)
    expected, expected_log_jacobian = transport.forward(u[index])
    for xp in (np, jnp):
        x, log_jacobian = map(np.asarray, padded.forward(u, xp))
        np.testing.assert_allclose(x[index], expected, rtol=1e-12)
        np.testing.assert_allclose(log_jacobian, expected_log_jacobian, rtol=1e-12)
        assert not x[padding].any()
    for derivative in jax.jacrev(lambda u: padded.forward(u, jnp))(u):
        assert not np.asarray(derivative)[..., padding].any()
    template = TransportMap.linear(np.zeros(8), np.eye(8), [(1, 0), (2, 0)])
    assert [field.shape for field in padded] == [field.shape for field in template]
