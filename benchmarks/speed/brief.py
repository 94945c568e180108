"""The brief: what the peers are told of a problem that epifit has fitted."""

from typing import Any

import numpy as np
from scipy import special

from epifit.dynamics.vector_field import SMOOTH_NODES
from epifit.inference.program import CompiledProgram
from epifit.models.values import Range
from epifit.posterior.posterior import Posterior
from epifit.problem.effect_shapes import YEAR_NODES
from epifit.problem.effects import TREND_MEAN_SD, Doses, Harmonics, Schedule, SchoolTerms, Trend
from epifit.problem.problem import INITIAL_PREVALENCE, InitialPrevalencePrior, Problem

# The prior is normal on the scale that has no bounds, or exponential or normal on the positive scale.
PRIOR_KINDS = "normal", "exponential", "positive normal"
# The draws at which each peer's log density is compared with an accurate one.
_COMPARED = 24


def prior_of(problem: Problem, name: str) -> tuple[Any, int, float, float]:
    """Return the map to the scale that has no bounds, and the prior's kind, location and scale."""
    if name not in problem.priors:
        return np.asarray, 0, 0.0, 1.0
    variable, prior = problem.variables[name], problem.priors[name]
    free = special.logit if variable.upper == 1 else np.log if variable.lower == 0 else np.asarray
    if isinstance(prior, Range):
        ends = free([prior.low, prior.high])
        return free, 0, ends.mean(), np.ptp(ends) / (2 * special.ndtri(0.95))
    if prior.name == "Exponential":
        return free, PRIOR_KINDS.index("exponential"), 0.0, 1 / prior.args[0]
    kind = PRIOR_KINDS.index("positive normal" if free is np.log else "normal")
    return free, kind, *{"Normal": prior.args, "HalfNormal": (0.0, prior.args[0])}[prior.name]


def unbounded_draws(posterior: Posterior, names: list[str]) -> np.ndarray:
    """Return the free variables as (chain, draw, coordinate), on the scale that has no bounds."""
    columns = [prior_of(posterior.problem, name)[0](posterior.values[name]) for name in names]
    return posterior.by_chain(np.column_stack(columns))


def _series(problem: Problem) -> dict[str, Any]:
    """Return the segments of time, and the count that is due after each."""
    series, edges = problem.streams[0].data, problem.edges
    period = series.period_of((edges[1:] + edges[:-1]) / 2)
    counts = np.where(np.diff(period, append=-2) != 0, series.values[0, period], np.nan)
    return {
        "T": len(period),
        "times": edges[1:],
        "widths": np.diff(edges),
        "counts": np.nan_to_num(counts).astype(int),
        "seen": np.isfinite(counts).astype(int),
        "restarts": (np.diff(period, prepend=-2) != 0).astype(int),
    }


def constants_of(problem: Problem) -> dict[str, Any]:
    """Return what the peers' programs take as data, besides the priors."""
    data = {name: value for name, value in problem.constants.items() if np.isfinite(value)} | _series(problem)
    if isinstance(seed := problem.sources[INITIAL_PREVALENCE], InitialPrevalencePrior):
        data |= {"seed_centre": seed.logit[0], "seed_sd": seed.sd}
    starts, widths = problem.edges[:-1, None], data["widths"][:, None]
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    data |= {
        "nodes": nodes,
        "log_weights": np.log(weights) + nodes**2 / 2,
        "inputs": np.zeros((data["T"], 2)),
    }
    for effect in problem.effects:
        if isinstance(effect, Harmonics):
            radians = 2 * np.pi / effect.period
            data |= {"radians": radians, "phase": radians * effect.offset}
        elif isinstance(effect, SchoolTerms):
            calendar, angles = (
                effect.design(starts + widths / 2),
                np.arange(YEAR_NODES) * 2 * np.pi / YEAR_NODES,
            )
            data |= {
                "on_holiday": calendar.on_holiday[:, 0].astype(float),
                "holiday_weights": calendar.weights,
            }
            data["year"] = np.c_[np.cos(angles), np.sin(angles)]
        elif isinstance(effect, Schedule):
            births, sizes = effect.level({}, starts + widths / 2, 0.0)[:, 0], [data["population"]]
            for born, width in zip(births, data["widths"], strict=True):
                sizes.append(sizes[-1] + (born / data["mu"] - sizes[-1]) * -np.expm1(-data["mu"] * width))
            data["inputs"] = np.c_[births, np.convolve(sizes, [0.5, 0.5], "valid")]
        elif isinstance(effect, Doses):
            data["doses"] = effect.level({}, starts + widths / 2, 0.0)[:, 0]
        elif isinstance(effect, Trend):
            each = effect.level({"trend_knots": np.eye(effect.size)}, starts + widths * SMOOTH_NODES, 1.0)
            data |= {"modes": effect.modes, "level_sd": TREND_MEAN_SD}
            data["basis"] = np.log(each).reshape(effect.size, -1).T
            data["to_cubic"] = np.linalg.inv(np.vander(SMOOTH_NODES, increasing=True))
    return data


def brief_of(posterior: Posterior, names: list[str]) -> dict[str, Any]:
    """Return the data, starting points, a dense metric, and an accurate log density at some `points`.

    `own_error` is the range of the differences between that density and the one that epifit samples.
    """
    problem, program = posterior.problem, CompiledProgram(posterior.problem)
    owners = np.array(program.owners)
    # Where each of the peers' coordinates is among those of the PyMC model.
    order = np.concatenate([np.flatnonzero(owners == name) for name in names])
    if len(order) != len(owners):
        raise SystemExit(f"The model's free variables are now {set(owners)}. Bring the peers up to date.")
    chains = unbounded_draws(posterior, names)
    draws, rows = chains.reshape(-1, len(order)), np.linspace(0, posterior.size - 1, _COMPARED).astype(int)
    values, points = (
        {name: x[rows] for name, x in posterior.values.items()},
        draws[rows][:, np.argsort(order)],
    )
    terms = posterior.likelihood.pointwise(problem, values, posterior.solve(values, 0.001))["cases"]
    accurate = program.log_prior(points) + np.nansum(terms, axis=(1, 2))
    own = [program.evaluate(x, program.arguments)[0] for x in points]
    _, kind, location, scale = zip(*(prior_of(problem, name) for name in owners[order]), strict=True)
    return {
        "data": constants_of(problem) | {"D": len(order), "kind": kind, "location": location, "scale": scale},
        "covariance": np.cov(draws.T),
        "starts": chains[:, 0],
        "points": draws[rows],
        "log_density": accurate,
        "own_error": np.ptp(own - accurate),
    }
