"""Draws of a costly posterior: learn a surrogate for its density, run NUTS on that, and correct the draws.

In each round of learning, the exact density is evaluated at draws of a widened surrogate, and the surrogate
is fitted again. The final draws are weighted by the exact density over the surrogate's, and resampled
(Vihola, Helske and Franks 2020). So a poor surrogate lowers the effective sample size, and does not change
the target.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from epifit.inference.compile.batches import cores
from epifit.inference.mcmc.chains import Chains, Run
from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.inference.mcmc.initialise import Evaluate, appreciable_modes
from epifit.inference.mcmc.resampling import efficiency, efficiency_if_solved, resample_chains
from epifit.inference.mcmc.stats import STATISTICS
from epifit.inference.mcmc.thinning import independent_run, thinned
from epifit.inference.reparam.transport import TransportMap, fit_transport
from epifit.inference.surrogate.network import Evaluated, Network
from epifit.inference.surrogate.program import Surrogate, SurrogateProgram
from epifit.problem.schema import SamplerConfig

# The surrogate is learnt from draws of its density raised to these powers in turn. Without the lower one, it
# misses half of the wide end of the funnel that R0 forms with a large and slow noise.
_LEARNING_POWERS = (0.7, 0.45)
# The final draws are a little too wide as well, so that their weights fall towards the tails.
_FINAL_POWER = 0.93
# The transitions from one draw of a round to the next.
_LEARNING_THINNING = 3
# The final draws are tried once the weights of a round leave this proportion of its effective sample size.
# If no round reaches the second proportion, the surrogate is given up.
_LEARNT, _HOPELESS = 0.7, 0.1
_FEWEST_ROUNDS, _MOST_ROUNDS, _MOST_FINAL_TRIES = 6, 30, 3
# This many candidates are weighed for each final draw, so that resampling seldom repeats one. They have at
# least this proportion of the effective sample size of independent ones.
_CANDIDATES, _INDEPENDENT = 2, 0.45
# Weights are uneven if they leave less than this proportion, or if one candidate would be this many draws.
_EVEN, _HEAVIEST = 0.6, 12.0
# The steps of Adam in each fit: a number to begin with, and one more for each point.
_STEPS = 1200
# The exact gradients, and the values alone, that are saved together. A fit can be interrupted between them.
_CHUNK, _CHUNK_OF_VALUES = 100, 410
_FAILED, _LP = (STATISTICS.index(name) for name in ("failed_solve", "lp"))


@dataclass(frozen=True, eq=False)
class Weighted:
    """The resampled draws, the `target_accept` of their chains, and the `record` of how they were made.

    `longer()` returns the draws of the same chains, continued for as many draws as they had at first.
    """

    run: Run
    target_accept: float
    record: dict[str, float | int]
    longer: Callable[[], "Weighted"]


class _Final(NamedTuple):
    """What the final chains of one attempt, and their continuations, have in common."""

    density: Surrogate
    whitening: TransportMap
    draws: int
    target_accept: float
    record: Mapping[str, int]
    rng: np.random.Generator


@dataclass(frozen=True, eq=False)
class SurrogateSampler:
    """`exact` gives the log density and its gradient at a point, and `values` the density alone at many.

    `counter(stage, total)` returns the function to call with each number of evaluations that are done.
    """

    exact: Evaluate
    values: Callable[[np.ndarray], np.ndarray]
    program: SurrogateProgram
    scalars: Sequence[int]
    settings: SamplerConfig
    seed: int
    checkpoint: Checkpoint
    counter: Callable[[str, int | None], Callable[[int], None]]

    def attempts(self, modes: Mapping[str, np.ndarray]) -> Iterator[Weighted]:
        """Yield draws, or nothing if no surrogate can be learnt.

        Each later attempt learns from the draws before it as well, and has twice as many.
        `modes` has the arrays of `find_modes`, and each chain's start as `points`.
        """
        settings, rng = self.settings, np.random.default_rng([self.seed, 6])
        length, points = max(settings.tune // settings.chains, 25), modes["points"]
        whitening = TransportMap.linear(modes["position"][0], modes["root"][0].T, self.program.pooled)
        network = Network.normal(whitening, modes["logp"][0], rng)
        near = np.arange(settings.chains) % appreciable_modes(modes)
        offsets = rng.standard_normal((settings.chains, length, self.program.size)) @ modes["root"][near].mT
        offsets[:, 0] = 0
        advance = self.counter("Approximating the posterior", None)
        rounds = [self._evaluated(0, modes["position"][near][:, None] + offsets, advance)]
        tries, learnt, best, draws = 0, False, 0.0, settings.draws
        for stage in range(1, _MOST_ROUNDS + 1):
            known = _joined(rounds)
            top = known.log_density.max()
            trusted = known.x[_is_typical(known, top)]
            network = network.fitted(known, whitening, _STEPS + len(known.x), rng)
            if not learnt and stage < _MOST_ROUNDS:
                power = _LEARNING_POWERS[stage % 2]
                density = Surrogate.around(network, power, trusted, whitening)
                thinning = _LEARNING_THINNING
                run = self._chains(density).run((stage, 0), points, whitening, length * thinning, 0.3, 0.8)
                found = self._evaluated(stage, thinned(run, thinning).x, advance)
                log_weights = density.power * found.log_density - density.evaluate(found.x)[0]
                best = max(best, kept := efficiency_if_solved(log_weights))
                learnt = stage >= _FEWEST_ROUNDS and kept >= _LEARNT
            elif best < _HOPELESS:
                return
            else:
                density = Surrogate.around(network, _FINAL_POWER, trusted, whitening)
                tries, learnt = tries + 1, False
                run, target_accept, exact = self._candidates(stage, density, points, whitening, draws)
                log_weights = exact - density.evaluate(run.x)[0]
                if not np.isfinite(log_weights).any(axis=1).all():
                    return
                heaviest = special.softmax(log_weights).max() * np.isfinite(log_weights).sum() / _CANDIDATES
                even = efficiency_if_solved(log_weights) >= _EVEN and heaviest <= _HEAVIEST
                if even or tries == _MOST_FINAL_TRIES or stage == _MOST_ROUNDS:
                    record = {"surrogate_points": sum(part.log_density.size for part in rounds)}
                    final = _Final(density, whitening, draws, target_accept, record, rng)
                    yield self._weighted(stage, final, run, exact)
                    tries, draws = 0, 2 * draws
                found = self._evaluated(stage, _heaviest(run.x, log_weights), advance)
            rounds.append(found)
            points, whitening = _restart(found, _is_typical(found, top), points, whitening)

    def _candidates(
        self, stage: int, density: Surrogate, points: np.ndarray, whitening: TransportMap, draws: int
    ) -> tuple[Run, float, np.ndarray]:
        """Return the candidates for this many `draws`, their `target_accept`, and their exact log density."""
        chains, count = self._chains(density), _CANDIDATES * draws
        run, tuned = independent_run(chains, self.settings, stage, points, whitening, count, _INDEPENDENT)
        flat, parts = run.x.reshape(-1, run.x.shape[-1]), []
        advance = self.counter("Sampling again" if stage > _MOST_ROUNDS else "Sampling", len(flat))
        for first in range(0, len(flat), _CHUNK_OF_VALUES):

            def evaluate(first: int = first) -> dict[str, np.ndarray]:
                return {"value": self.values(flat[first : first + _CHUNK_OF_VALUES])}

            parts.append(self.checkpoint.step(f"values-{stage}-{first}", evaluate)["value"])
            advance(len(parts[-1]))
        return run, tuned.target_accept, np.concatenate(parts).reshape(run.x.shape[:-1])

    def _weighted(self, stage: int, final: _Final, run: Run, exact: np.ndarray) -> Weighted:
        """Return draws from the candidates of `run`, whose exact log densities are given."""

        def longer() -> Weighted:
            # No round of learning has this number, which names random numbers and checkpoints.
            later = stage + _MOST_ROUNDS
            more, _, values = self._candidates(
                later, final.density, run.x[:, -1], final.whitening, final.draws
            )
            x, gradient, statistics = map(np.hstack, zip(run[:3], more[:3], strict=True))
            joined = Run(x, gradient, statistics, run.step_size)
            return self._weighted(later, final, joined, np.hstack([exact, values]))

        log_weights = exact - final.density.evaluate(run.x)[0]
        record = {**final.record, "surrogate_efficiency": efficiency(log_weights)}
        return Weighted(_resampled(run, exact, log_weights, final.rng), final.target_accept, record, longer)

    def _chains(self, density: Surrogate) -> Chains[Surrogate]:
        # These transitions are so cheap that a resumed fit repeats them.
        return Chains(self.program, density, self.scalars, False, self.seed, Checkpoint())

    def _evaluated(self, stage: int, x: np.ndarray, advance: Callable[[int], None]) -> Evaluated:
        """Return the exact log density and gradient at points (chain, draw, coordinate)."""
        flat, parts = x.reshape(-1, x.shape[-1]), []
        with ThreadPoolExecutor(cores()) as pool:
            for first in range(0, len(flat), _CHUNK):

                def evaluate(first: int = first) -> dict[str, np.ndarray]:
                    values, gradients = zip(*pool.map(self.exact, flat[first : first + _CHUNK]), strict=True)
                    return {"value": np.array(values), "gradient": np.array(gradients)}

                parts.append(self.checkpoint.step(f"exact-{stage}-{first}", evaluate))
                advance(len(parts[-1]["value"]))
        value, gradient = (np.concatenate([part[name] for part in parts]) for name in ("value", "gradient"))
        return Evaluated(x, value.reshape(x.shape[:-1]), gradient.reshape(x.shape))


def _joined(rounds: Sequence[Evaluated]) -> Evaluated:
    """Return the points of all rounds in one row.

    Failed solves are left out unless a round has many. A surrogate that avoided them would hide from the
    checks that they cut off part of the posterior.
    """
    solved = [np.isfinite(one.log_density) for one in rounds]
    kept = [[part[own | (own.mean() < 0.6)] for part in one] for one, own in zip(rounds, solved, strict=True)]
    return Evaluated(*map(np.concatenate, zip(*kept, strict=True)))


def _is_typical(points: Evaluated, top: float) -> np.ndarray:
    """Return whether each point could be a draw of the widened posterior, whose peak is at `top`."""
    return points.log_density > top - points.x.shape[-1] - 10


def _restart(
    found: Evaluated, typical: np.ndarray, points: np.ndarray, whitening: TransportMap
) -> tuple[np.ndarray, TransportMap]:
    """Return each chain's last `typical` point, and the affine map that suits all such points."""
    last = [x[own][-1] if own.any() else old for x, own, old in zip(found.x, typical, points, strict=True)]
    x, gradient = found.x[typical], found.gradient[typical]
    if len(x) > 3 * found.x.shape[-1]:
        # Where a stiff state rests at its equilibrium, long steps give a right value but a wild gradient.
        lengths = np.linalg.norm(gradient @ whitening.root.T, axis=1)
        sound = lengths <= 20 * np.median(lengths)
        whitening = fit_transport(whitening, x[sound][None], gradient[sound][None], [])
    return np.array(last), whitening


def _heaviest(x: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """Return, of the candidates for each draw, the one whose density the surrogate most underestimated."""
    best = log_weights.reshape(len(x), -1, _CANDIDATES).argmax(axis=2)
    return np.take_along_axis(x, (best + _CANDIDATES * np.arange(best.shape[1]))[..., None], axis=1)


def _resampled(run: Run, exact: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator) -> Run:
    """Return draws of each chain's candidates. The gradients and statistics are those of the surrogate."""
    statistics = thinned(run, _CANDIDATES).statistics
    rows = resample_chains(log_weights, rng, statistics.shape[1]).reshape(statistics.shape[:2])
    x, gradient, value = (part.reshape(-1, *part.shape[2:])[rows] for part in (run.x, run.gradient, exact))
    statistics[..., _LP], statistics[..., _FAILED] = value, exact[:, ::_CANDIDATES] == -np.inf
    return Run(x, gradient, statistics, run.step_size)
