"""Where chains start: the posterior's peaks, found from many starting points."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from epifit.errors import InputError

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]
# From points to what `failures.explain` makes of them.
Explain = Callable[[np.ndarray], tuple[str, bool]]

# A peak whose estimated mass is below e^-6 of the largest gets no chain.
_NEGLIGIBLE = 6.0


def promising(evaluate: Evaluate, prior: np.ndarray, count: int, explain: Explain) -> np.ndarray:
    """Return the best starts for a climb, from `prior` points. If none can be solved, `explain` says why."""
    centre = np.median(prior, axis=0)
    # Far in the priors' tails an epidemic is absent or explosive, and its gradient leads nowhere.
    candidates = centre + (prior - centre) * np.linspace(0, 1, len(prior))[:, None] ** 0.5
    heights = np.array([evaluate(point)[0] for point in candidates])
    if not np.isfinite(heights).any():
        cause, has_remedy = explain(candidates)
        remedy = (
            'Check that rates are per day. If the model is stiff, set method = "implicit" under [solver], or '
            "raise max_steps."
        )
        lead = f"The model could not be solved at any of {len(prior)} points from the priors."
        raise InputError(" ".join(filter(None, [lead, cause, "" if has_remedy else remedy])))
    return candidates[[index for index in np.argsort(-heights)[:count] if heights[index] > -np.inf]]


def find_peaks(evaluate: Evaluate, starts: np.ndarray, spread: np.ndarray) -> dict[str, np.ndarray]:
    """Climb from each start; `spread` is the prior's.

    Returns the distinct peaks, most massive first: `position`, `logp`, Laplace's estimate `log_mass`, and
    `root`, a square root of the covariance at each.
    """
    climbs = [climb(evaluate, start, spread) for start in starts]
    peaks: list[tuple[np.ndarray, float, float, np.ndarray]] = []
    for position, logp in sorted(climbs, key=lambda top: -top[1]):
        if not any(np.sum(np.linalg.solve(root, position - other) ** 2) < 1 for other, _, _, root in peaks):
            root = _covariance_root(evaluate, position, spread)
            peaks.append((position, logp, logp + np.linalg.slogdet(root)[1], root))
    peaks.sort(key=lambda peak: -peak[2])
    return dict(
        zip(("position", "logp", "log_mass", "root"), map(np.array, zip(*peaks, strict=True)), strict=True)
    )


def climb(evaluate: Evaluate, start: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, float]:
    best = start, evaluate(start)[0]

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        point = start + 0.2 * spread * step
        value, gradient = evaluate(point)
        if value > best[1]:
            best = point, value
        if value == -np.inf:
            # The line search needs a finite value to back away from.
            return -best[1] + 10 + 0.1 * abs(best[1]), np.zeros_like(step)
        return -value, -0.2 * spread * gradient

    options = {"maxiter": 300 + 5 * len(start), "maxcor": 40, "ftol": 1e-9, "gtol": 1e-3}
    optimize.minimize(objective, np.zeros_like(start), jac=True, method="L-BFGS-B", options=options)
    return best


def _covariance_root(evaluate: Evaluate, position: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """From differences of the gradient; no direction is let be much wider than the prior."""
    step = 1e-5 * np.diag(spread)
    hessian = (
        np.array([evaluate(position - row)[1] - evaluate(position + row)[1] for row in step]) / 2e-5 * spread
    )
    curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return spread[:, None] * axes / np.sqrt(np.maximum(np.abs(curvature), 0.5))


def starting_points(
    evaluate: Evaluate, peaks: dict[str, np.ndarray], chains: int, rng: np.random.Generator
) -> np.ndarray:
    """Scatter chains about every peak that matters, so that R-hat sees it if they cannot mix."""
    worthy = int(np.sum(peaks["log_mass"] > peaks["log_mass"][0] - _NEGLIGIBLE))
    points = []
    for chain in range(chains):
        peak = chain % worthy
        offset = peaks["root"][peak] @ rng.standard_normal(peaks["root"].shape[-1])
        # A straight step off a curved ridge can fall far; draw back to a height that the posterior visits.
        while evaluate(peaks["position"][peak] + offset)[0] < peaks["logp"][peak] - len(offset) - 10:
            offset *= 0.7
        points.append(peaks["position"][peak] + offset)
    return np.array(points)
