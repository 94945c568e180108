import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import epifit.dynamics  # noqa: F401
from epifit.inference.reparam.boundary import (
    displacement,
    find_boundaries,
    find_shift,
    forward,
    no_boundaries,
    no_shift,
)
from epifit.inference.reparam.transport import TransportMap, fit_transport


def density(x):
    return -(x[0] ** 2 + (x[1] - x[0]) ** 2) / 2


@pytest.fixture(scope="module", params=[1, -1])
def bounded(request):
    """A half-normal on either side of 0, and a coordinate that follows it."""
    x = np.random.default_rng(0).standard_normal((4, 250, 2))
    x[..., 0] = request.param * np.abs(x[..., 0])
    x[..., 1] += x[..., 0]
    gradient = np.asarray(jax.vmap(jax.vmap(jax.grad(density)))(x))
    return x, gradient, fit_transport(TransportMap.linear(np.zeros(2), np.eye(2)), x, gradient, [0, 1])


def test_a_boundary_is_found_and_expanded(bounded):
    x, gradient, transport = bounded
    assert abs(transport.boundaries[0, 0]) < 0.1
    np.testing.assert_array_equal(transport.boundaries[:, 1], no_boundaries(2)[:, 1])
    u = transport.to_sampler(x, gradient)[0].reshape(-1, 2)
    v = (u @ transport.root)[:, 0]
    assert abs(stats.skew(v)) < 0.3 < 0.9 < abs(stats.skew(x[..., 0], axis=None))


def assert_derivatives_are_the_maps(transport, density, x, gradient):
    def moved(u):
        point, log_jacobian = transport.forward(u, jnp)
        return density(point) + log_jacobian

    u, slopes = transport.to_sampler(x, gradient)
    np.testing.assert_allclose(slopes, jax.vmap(jax.grad(moved))(u), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(transport.to_model(u, slopes), (x, gradient), atol=1e-7)
    jacobians = jax.vmap(jax.jacfwd(lambda u: transport.forward(u, jnp)[0]))(u)
    excess = np.linalg.slogdet(jacobians)[1] - transport.forward(u)[1]
    np.testing.assert_allclose(excess, np.linalg.slogdet(transport.root)[1], atol=1e-9)


def test_the_jacobian_and_the_gradients_are_those_of_the_map(bounded):
    x, gradient, transport = bounded
    nearest = np.argsort(np.abs(x[0, :, 0]))[[0, 1, 10, 100, -1]]
    assert_derivatives_are_the_maps(transport, density, x[0, nearest], gradient[0, nearest])


def test_points_beyond_a_boundary_can_be_reached(bounded):
    transport = bounded[2]
    far = np.array([[-50.0, 0.0], [50.0, 0.0]])
    np.testing.assert_allclose(transport.forward(transport.to_sampler(far, 0 * far)[0])[0], far, atol=1e-8)


def test_normal_and_constant_coordinates_are_left_alone():
    rng = np.random.default_rng(1)
    points = np.c_[rng.standard_normal((400, 20)), rng.standard_t(4, (400, 5)), np.ones(400)]
    image, slope = forward(find_boundaries(points, range(26)), points)
    np.testing.assert_array_equal(image, points)
    assert np.all(slope == 1)


def shifted_density(x):
    return -((x[0] - jnp.tanh(x[1]) / 3) ** 2 + x[1] ** 2 + x[2] ** 2) / 2


@pytest.mark.parametrize("side", [1, -1])
def test_a_boundary_that_depends_on_another_coordinate_is_followed(side):
    x = np.random.default_rng(0).standard_normal((4, 500, 3))
    x[..., 0] = side * np.abs(x[..., 0]) + np.tanh(x[..., 1]) / 3
    gradient = np.asarray(jax.vmap(jax.vmap(jax.grad(shifted_density)))(x))
    transport = fit_transport(TransportMap.linear(np.zeros(3), np.eye(3)), x, gradient, [0, 1, 2])
    assert np.ptp(displacement(transport.boundary_shift, x)[..., 0] - np.tanh(x[..., 1]) / 3) < 0.1
    assert_derivatives_are_the_maps(transport, shifted_density, x[0, :5], gradient[0, :5])


def test_a_constant_boundary_gets_no_shift():
    points = np.random.default_rng(2).standard_normal((2000, 6))
    points[:, 0] = np.abs(points[:, 0])
    points[:, 1] += points[:, 0]
    assert not find_shift(points, range(6), no_shift(6)).any()
