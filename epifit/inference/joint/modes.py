"""The modes of a joint fit, searched for in all regions at once.

The filter's likelihood is rough far from a good fit, and has many poor local modes there. An optimiser that
follows the gradient leaves some region in one of them from almost any start. So it alternates with a random
search, in which one evaluation tries a new point for every region.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from jaxtyping import Float

from epifit.inference.compile.batches import cores
from epifit.inference.joint.density import JointDensity, Point
from epifit.inference.mcmc.initialise import distinct_modes, optimise, root_of

# The points that each random search tries, and the iterations of L-BFGS that follow it.
_TRIALS, _ITERATIONS = 200, 40
# The two alternate up to this often, until they raise the log density by less than this.
_MOST_CYCLES, _NO_GAIN = 8, 0.5
# A random step is between these multiples of the prior's standard deviation.
_SHORTEST, _LONGEST = 0.15, 2.0


def log_density(density: JointDensity, x: Point) -> tuple[float]:
    """Return the log density, in the form that `best_starts` reads."""
    value = density.describe(x[None]).log_prior[0] + density.terms(x).sum()
    return (float(value) if np.isfinite(value) else -np.inf,)


def find_joint_modes(
    density: JointDensity, starts: Float[np.ndarray, "start coordinate"], prior_sd: Point, seed: int
) -> dict[str, np.ndarray]:
    """Return the distinct modes reached from `starts`, as `find_modes` does."""

    def climb(index: int) -> tuple[Point, float]:
        return _climb(density, starts[index], prior_sd, np.random.default_rng([seed, 7, index]))

    with ThreadPoolExecutor(cores()) as pool:
        optima = list(pool.map(climb, range(len(starts))))
    return distinct_modes(optima, partial(_covariance_root, density, prior_sd=prior_sd))


def _climb(density: JointDensity, x: Point, prior_sd: Point, rng: np.random.Generator) -> tuple[Point, float]:
    """Return the highest point that is reached from `x`, and its log density."""
    value = -np.inf
    for cycle in range(_MOST_CYCLES):
        before = value
        x = _search_regions(density, x, prior_sd, rng)
        # Far from a mode, the curvature at one point says little about that at the next.
        root = _covariance_root(density, x, prior_sd) if cycle else 0.05 * np.diag(prior_sd)
        x, value = _optimise_whitened(density, x, root)
        if value < before + _NO_GAIN:
            break
    return x, value


def _optimise_whitened(density: JointDensity, x: Point, root: np.ndarray) -> tuple[Point, float]:
    def evaluate(u: Point) -> tuple[float, Point]:
        value, gradient = density.evaluate(x + root @ u)
        return value, gradient @ root

    u, value = optimise(evaluate, np.zeros_like(x), np.full_like(x, 5.0), _ITERATIONS)
    return x + root @ u, value


def _search_regions(density: JointDensity, x: Point, prior_sd: Point, rng: np.random.Generator) -> Point:
    """Return a point that is at least as high as `x`, and differs only in the regions' own coordinates."""
    own, regions = density.own, np.arange(len(density.own))
    terms, (value,) = density.terms(x), log_density(density, x)

    def moved(chosen: np.ndarray | np.integer, steps: np.ndarray) -> Point:
        point = x.copy()
        point[own[chosen]] += steps[chosen]
        return point

    for _ in range(_TRIALS if own.size else 0):
        lengths = np.exp(rng.uniform(np.log(_SHORTEST), np.log(_LONGEST), (len(own), 1)))
        steps = lengths * prior_sd[own] * rng.standard_normal(own.shape) * (rng.random(own.shape) < 0.5)
        log_priors = density.describe(np.array([x, *(moved(one, steps) for one in regions)])).log_prior
        changes = log_priors[1:] - log_priors[0]
        with np.errstate(invalid="ignore"):
            better = regions[density.terms(moved(regions, steps)) - terms + changes > 1e-3]
        if len(better):
            # A coupled region may only have gained by the step of another, which is not taken.
            found = density.terms(point := moved(better, steps))
            if (total := log_priors[0] + changes[better].sum() + found.sum()) > value:
                x, terms, value = point, found, total
    return x


def _covariance_root(density: JointDensity, position: Point, prior_sd: Point) -> np.ndarray:
    """Return a square root of the inverse Hessian, in which no region is taken to act on another.

    One difference of the gradient then gives a column of every region's block.
    """

    def difference(coordinates: np.ndarray) -> Point:
        step = 1e-5 * prior_sd * np.isin(np.arange(density.size), coordinates)
        return (density.evaluate(position - step)[1] - density.evaluate(position + step)[1]) / 2e-5 * prior_sd

    hessian = np.zeros((density.size, density.size))
    for column in density.own.T:
        hessian[column[:, None], density.own] = difference(column)[density.own]
    for index in np.setdiff1d(np.arange(density.size), density.own):
        hessian[index] = hessian[:, index] = difference(index)
    return root_of(hessian, prior_sd)
