"""The peers' log densities in JAX, written apart from epifit's. They match the Stan programs."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import sigmoid
from jax.scipy.special import i0
from numpyro import distributions as dist

from speed.jax_filter import Equations, filter_log_likelihood, runge_kutta
from speed.peer import Setting

Data = dict[str, Any]


def log_prior(u: Array, data: Data) -> Array:
    kind, location, scale = data["kind"], data["location"], data["scale"]
    normal = -(((jnp.where(kind == 0, u, jnp.exp(u * (kind > 0))) - location) / scale) ** 2) / 2
    return jnp.sum(jnp.where(kind == 1, -jnp.exp(u * (kind == 1)) / scale, normal) + u * (kind > 0))


def negative_binomial(counts: Array, mean: Array, size: Array) -> Array:
    return dist.NegativeBinomial2(mean, size).log_prob(counts)


def at_nodes(data: Data, steps: int) -> np.ndarray:
    """Return the times at which `runge_kutta` reads an input, as (segment, step, 3)."""
    positions = (np.arange(steps)[:, None] + [0, 0.5, 1]) / steps - 1
    return data["times"][:, None, None] + data["widths"][:, None, None] * positions


def season(t: Any, cosine: Array, sine: Array, data: Data) -> Array:
    angle = data["radians"] * t + data["phase"]
    xp = np if isinstance(t, np.ndarray) else jnp
    return jnp.exp(cosine * xp.cos(angle) + sine * xp.sin(angle))


def solve(slope: Callable, level: Callable, start: list[Any], data: Data, setting: Setting) -> Array:
    """Return the states at each segment's end. Their derivative is `slope(y, level(t))`."""
    if setting.solver == "rk4":

        def segment(y: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return (runge_kutta(slope, y, *row),) * 2

        return lax.scan(segment, jnp.array(start), (level(at_nodes(data, setting.steps)), data["widths"]))[1]
    # With as many checkpoints as steps, the gradient recomputes nothing.
    most = 64 + data["T"]
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: slope(y, level(t))),
        diffrax.Tsit5(),
        0.0,
        data["times"][-1],
        1.0,
        jnp.array(start),
        saveat=diffrax.SaveAt(ts=data["times"]),
        stepsize_controller=diffrax.PIDController(setting.rtol, setting.atol),
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=most),
        max_steps=most,
        throw=False,
    ).ys


def boarding_school(u: Array, data: Data, setting: Setting) -> Array:
    beta, gamma = jnp.exp(u[0]) / data["population"], jnp.exp(u[1])

    def slope(y: Array, _: Array) -> Array:
        infection = beta * y[0] * y[1]
        return jnp.stack([-infection, infection - gamma * y[1]])

    y = solve(slope, lambda t: t, [data["initial_S"], data["initial_I"]], data, setting)
    return negative_binomial(data["counts"], y[:, 1], jnp.exp(-u[2])).sum()


def synthetic_seasonal(u: Array, data: Data, setting: Setting) -> Array:
    population, mu, omega = data["population"], data["mu"], data["omega"]
    leaving = jnp.exp(-u[1]) + mu
    beta = jnp.exp(u[0]) * leaving / population / i0(jnp.hypot(u[5], u[6]))

    def slope(y: Array, beta: Array) -> Array:
        infection = beta * y[0] * y[1]
        returning = (mu + omega) * (population - y[0]) - omega * y[1]
        return jnp.stack([returning - infection, infection - leaving * y[1], infection])

    infected = population * sigmoid(data["seed_centre"] + data["seed_sd"] * u[3])
    start = [sigmoid(-u[2]) * (population - infected), infected, 0.0]
    total = solve(slope, lambda t: beta * season(t, u[5], u[6], data), start, data, setting)[:, 2]
    return negative_binomial(
        data["counts"], sigmoid(u[4]) * jnp.diff(total, prepend=0.0), jnp.exp(-u[7])
    ).sum()


def zimbabwe_cholera(u: Array, data: Data, setting: Setting) -> Array:
    """This has a trend and doses, and no Stan program."""
    population, d = data["population"], data["d"]
    r0, period, odds, _, half, lam, reproduction, carriers, s0 = jnp.exp(u[:9])
    nu, alpha, leak = 1 / period, odds / period, sigmoid(-u[3])
    beta = r0 * (nu + alpha + d) / population
    knots = data["level_sd"] * u[13] + jnp.exp(u[12]) * (u[14:] @ data["modes"])
    cubics = jnp.exp(data["basis"] @ knots).reshape(-1, 4) @ data["to_cubic"].T
    positions = (np.arange(setting.steps)[:, None] + [0, 0.5, 1]) / setting.steps
    trend = (cubics @ np.vander(positions.ravel(), 4, increasing=True).T).reshape(-1, *positions.shape)

    def week(state: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        def slope(state: Array, trend: Array) -> Array:
            # xd and yd are the parts of x and y that have had a dose.
            x, y, v, c, _, xd, yd = state
            force = trend * (beta * y / (1 + y / (half * population)) + lam * c)
            infection, breakthrough = force * x, force * leak * v
            per_undosed = row[2] / jnp.maximum(x + y - xd - yd, row[2] + 1e-9)
            vaccination = per_undosed * (x - xd)
            changes = [
                d * (population - x) - infection + nu * y - vaccination,
                infection + breakthrough - (nu + alpha + d) * y,
                vaccination - breakthrough - d * v,
                s0 * (1 - c - 1 / reproduction) * c,
                infection + breakthrough,
                nu * yd - (force + d) * xd,
                force * xd + breakthrough + per_undosed * (y - yd) - (nu + alpha + d) * yd,
            ]
            return jnp.stack(changes)

        state = runge_kutta(slope, state * (np.arange(7) != 4), *row[:2])
        return state, state[4]

    infected = population * sigmoid(data["seed_centre"] + data["seed_sd"] * u[9])
    start = jnp.array([population - infected, infected, 0.0, carriers, 0.0, 0.0, 0.0])
    infections = lax.scan(week, start, (trend, data["widths"], data["doses"]))[1]
    return negative_binomial(data["counts"], sigmoid(u[10]) * infections, jnp.exp(-u[11])).sum()


def _cholera(u: Array, data: Data, steps: int) -> tuple[Equations, Array, Array]:
    """Return the equations of S, I and the infections, their start, and transmission at the nodes."""
    population, d = sigmoid(u[0]) * data["total_population"], data["d"]
    leaving, waning, imports = jnp.exp(-u[2]) + d, jnp.exp(-u[3]), jnp.exp(u[7]) / population
    alpha1, alpha2 = jnp.exp(-u[4]) / population, population**-2

    def force(y: Array, beta: Array) -> Array:
        return beta * y[1] / (1 + y[1] * (alpha1 + alpha2 * y[1])) + imports

    def drift(y: Array, beta: Array, _: Array) -> Array:
        infection, returning = y[0] * force(y, beta), (waning + d) * (population - y[0]) - waning * y[1]
        return jnp.stack([returning - infection, infection - leaving * y[1], infection])

    def diffusion(y: Array, beta: Array, _: Array) -> Array:
        others = [d * (population + y[0]) + waning * (population - y[0] - y[1]), leaving * y[1], 0.0]
        return y[0] * force(y, beta) * np.outer([-1, 1, 1], [-1, 1, 1]) + np.eye(3) * jnp.stack(others)

    infected = population * sigmoid(data["seed_centre"] + data["seed_sd"] * u[6])
    beta = jnp.exp(u[1]) * leaving / population / i0(jnp.hypot(u[11], u[12]))
    betas = beta * season(at_nodes(data, steps), u[11], u[12], data)
    return Equations(drift, diffusion, 2), jnp.array([population - infected, infected, 0.0]), betas


def zimbabwe_preset(u: Array, data: Data, setting: Setting) -> Array:
    mixture = [(jnp.log(sigmoid(-u[10])), jnp.exp(-u[9])), (jnp.log(sigmoid(u[10])), 0.5)]
    return filter_log_likelihood(
        *_cholera(u, data, setting.steps), *jnp.exp(u[13:]), sigmoid(u[8]), mixture, data
    )


def zimbabwe_preset_latent(u: Array, data: Data, setting: Setting) -> Array:
    (equations, start, betas), shocks = _cholera(u, data, setting.steps), u[data["D"] :]
    sd, decay = jnp.exp(u[13]), jnp.exp(-data["widths"][0] * jnp.exp(-u[14]))

    def week(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (y, z), (betas, width, change) = carry, row
        z = decay * z + change
        betas *= jnp.exp(z - sd**2 / 2)
        y = runge_kutta(lambda y, beta: equations.drift(y, beta, ()), y * np.array([1, 1, 0]), betas, width)
        return (y, z), y[2]

    changes = sd * jnp.where(np.arange(data["T"]) > 0, jnp.sqrt(1 - decay**2), 1) * shocks
    mean = sigmoid(u[8]) * lax.scan(week, (start, 0.0), (betas, data["widths"], changes))[1]
    usual, outlying = (negative_binomial(data["counts"], mean, size) for size in (jnp.exp(-u[9]), 0.5))
    terms = jnp.logaddexp(usual + jax.nn.log_sigmoid(-u[10]), outlying + jax.nn.log_sigmoid(u[10]))
    return jnp.sum(terms * data["seen"]) - shocks @ shocks / 2


def london_measles(u: Array, data: Data, setting: Setting) -> Array:
    sigma, gamma, imports, mu = jnp.exp(-u[1]), jnp.exp(-u[2]), jnp.exp(u[5]), data["mu"]
    moves = np.array([[-1, 1, 0, 0], [0, -1, 1, 0], [0, 0, -1, 1]])

    def flows(y: Array, beta: Array, inputs: Array) -> list[Array]:
        return [(beta * y[2] + imports) * y[0] / inputs[1], sigma * y[1], gamma * y[2]]

    def drift(y: Array, beta: Array, inputs: Array) -> Array:
        infection, onset, recovery = flows(y, beta, inputs)
        changes = [inputs[0] - infection, infection - onset, onset - recovery]
        return jnp.stack([*(change - mu * y[i] for i, change in enumerate(changes)), recovery])

    def diffusion(y: Array, beta: Array, inputs: Array) -> Array:
        others = np.eye(4) * jnp.stack([inputs[0] + mu * y[0], mu * y[1], mu * y[2], 0.0])
        return sum(
            (x * np.outer(row, row) for x, row in zip(flows(y, beta, inputs), moves, strict=True)), others
        )

    wave, change = jnp.exp(data["year"] @ u[8:10]), jnp.expm1(u[10])
    beta = jnp.exp(u[0]) * (gamma + mu) * (sigma + mu) / sigma
    beta *= (1 + change * data["on_holiday"]) / (wave.mean() + change * wave @ data["holiday_weights"])
    betas = beta[:, None, None] * season(at_nodes(data, setting.steps), u[8], u[9], data)
    exposed = data["population"] * sigmoid(data["seed_centre"] + data["seed_sd"] * u[4])
    infectious = exposed * sigma / (gamma + mu)
    start = jnp.array(
        [sigmoid(-u[3]) * (data["population"] - exposed - infectious), exposed, infectious, 0.0]
    )
    reports = sigmoid(u[6]), [(0.0, jnp.exp(-u[7]))]
    return filter_log_likelihood(
        Equations(drift, diffusion, 1), start, betas, *jnp.exp(u[11:]), *reports, data
    )


LOG_LIKELIHOODS = {
    model.__name__: model
    for model in (
        boarding_school,
        synthetic_seasonal,
        zimbabwe_cholera,
        zimbabwe_preset,
        zimbabwe_preset_latent,
        london_measles,
    )
}
