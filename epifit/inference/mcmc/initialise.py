"""Starting points for the chains, near the posterior modes that multi-start L-BFGS finds."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from epifit.errors import InputError
from epifit.inference.compile.batches import cores

_Vector: TypeAlias = Float[np.ndarray, " coordinate"]
_Points: TypeAlias = Float[np.ndarray, "point coordinate"]
# Returns the log density and its gradient. The log density is -inf where the model cannot be solved.
Evaluate: TypeAlias = Callable[[_Vector], tuple[float, _Vector]]
# Returns why the model cannot be solved at these points, and whether that text includes a remedy.
Explain: TypeAlias = Callable[[_Points], tuple[str, bool]]

# No chain starts at a mode whose log mass is this far below the largest.
_NEGLIGIBLE_LOG_MASS = 6.0


def best_starts(
    evaluate: Callable[[_Vector], Sequence[Any]], prior: _Points, count: int, explain: Explain
) -> _Points:
    """Return up to `count` starts for the optimiser, by falling density, from shrunken `prior` draws.

    The first result of `evaluate` is the log density. Raises `InputError`, with the cause from `explain`, if
    the model can be solved at none of the draws.
    """
    centre = np.median(prior, axis=0)
    # Far in the priors' tails an epidemic is absent or explosive, and the gradient is of no use there.
    candidates = centre + (prior - centre) * np.linspace(0, 1, len(prior))[:, None] ** 0.5
    logp = np.array([evaluate(point)[0] for point in candidates])
    if not np.isfinite(logp).any():
        cause, has_remedy = explain(candidates)
        remedy = (
            'Check that rates are per day. If the model is stiff, set method = "implicit" under [solver], or '
            "raise max_steps."
        )
        lead = f"The model could not be solved at any of {len(prior)} points from the priors."
        raise InputError(" ".join(filter(None, [lead, cause, "" if has_remedy else remedy])))
    return candidates[[index for index in np.argsort(-logp)[:count] if logp[index] > -np.inf]]


def find_modes(evaluate: Evaluate, starts: _Points, prior_sd: _Vector) -> dict[str, np.ndarray]:
    """Return the distinct modes reached from `starts`, in order of falling mass.

    The arrays are `position` (mode, coordinate), `logp` (mode), `log_mass` (mode), which is Laplace's
    approximation up to a constant, and `root` (mode, coordinate, coordinate), a factor of the covariance.
    """
    with ThreadPoolExecutor(cores()) as pool:
        optima = list(pool.map(lambda start: optimise(evaluate, start, prior_sd), starts))
    return distinct_modes(optima, lambda position: _covariance_root(evaluate, position, prior_sd))


def distinct_modes(
    optima: Sequence[tuple[_Vector, float]], covariance_root: Callable[[_Vector], np.ndarray]
) -> dict[str, np.ndarray]:
    """Return the arrays of `find_modes`, given the position and the log density of each optimum."""
    modes: list[tuple[np.ndarray, float, float, np.ndarray]] = []
    for position, logp in sorted(optima, key=lambda optimum: -optimum[1]):
        if not any(np.sum(np.linalg.solve(root, position - other) ** 2) < 1 for other, _, _, root in modes):
            root = covariance_root(position)
            modes.append((position, logp, logp + np.linalg.slogdet(root)[1], root))
    modes.sort(key=lambda mode: -mode[2])
    return dict(
        zip(("position", "logp", "log_mass", "root"), map(np.array, zip(*modes, strict=True)), strict=True)
    )


def optimise(
    evaluate: Evaluate, start: _Vector, prior_sd: _Vector, iterations: int | None = None
) -> tuple[_Vector, float]:
    """Return the point of highest density that L-BFGS visits from `start`, and its log density."""
    best = start, evaluate(start)[0]

    def objective(step: _Vector) -> tuple[float, _Vector]:
        nonlocal best
        point = start + 0.2 * prior_sd * step
        value, gradient = evaluate(point)
        if value > best[1]:
            best = point, value
        if value == -np.inf:
            # The line search can backtrack only from a finite value.
            return -best[1] + 10 + 0.1 * abs(best[1]), np.zeros_like(step)
        return -value, -0.2 * prior_sd * gradient

    options = {"maxiter": iterations or 300 + 5 * len(start), "maxcor": 40, "ftol": 1e-9, "gtol": 1e-3}
    minimize(objective, np.zeros_like(start), jac=True, method="L-BFGS-B", options=options)
    return best


def _covariance_root(
    evaluate: Evaluate, position: _Vector, prior_sd: _Vector
) -> Float[np.ndarray, "coordinate coordinate"]:
    """Return a square root of the inverse Hessian, which is estimated by differences of the gradient."""
    steps = 1e-5 * np.diag(prior_sd)
    differences = np.array([evaluate(position - step)[1] - evaluate(position + step)[1] for step in steps])
    return root_of(differences / 2e-5 * prior_sd, prior_sd)


def root_of(hessian: np.ndarray, prior_sd: _Vector) -> Float[np.ndarray, "coordinate coordinate"]:
    """Return a square root of the covariance, given the `hessian` in units of `prior_sd`.

    The variance in any direction is limited to twice the prior's.
    """
    curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return prior_sd[:, None] * axes / np.sqrt(np.maximum(np.abs(curvature), 0.5))


def appreciable_modes(modes: Mapping[str, np.ndarray]) -> int:
    """Return how many of the `modes`, counting from the first, have enough mass to start a chain."""
    return int(np.sum(modes["log_mass"] > modes["log_mass"][0] - _NEGLIGIBLE_LOG_MASS))


def starting_points(
    evaluate: Evaluate, modes: Mapping[str, np.ndarray], chains: int, rng: np.random.Generator
) -> Float[np.ndarray, "chain coordinate"]:
    """Return a random start for each chain, taking the modes of appreciable mass in turn.

    R-hat then reveals it if the chains cannot move between those modes.
    """
    appreciable, points = appreciable_modes(modes), []
    for chain in range(chains):
        mode = chain % appreciable
        offset = modes["root"][mode] @ rng.standard_normal(modes["root"].shape[-1])
        # A straight step can leave a curved ridge, so shorten it until the density is a typical one.
        while evaluate(modes["position"][mode] + offset)[0] < modes["logp"][mode] - len(offset) - 10:
            offset *= 0.7
        points.append(modes["position"][mode] + offset)
    return np.array(points)
