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
# Weights are uneven if they leave less than this proportion, or if one is this many times their mean.
_EVEN, _HEAVIEST = 0.6, 12.0
# The steps of Adam in each fit: a number to begin with, and one more for each point.
_STEPS = 3000
# The exact evaluations that are saved together, and between which a fit can be interrupted.
_CHUNK = 100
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
    """`exact` gives the log density and its gradient.

    `counter(stage, total)` returns the function to call with each number of evaluations that are done.
    """

    exact: Evaluate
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
                run, tuned = independent_run(self._chains(density), settings, stage, points, whitening, draws)
                found = self._evaluated(stage, run.x, self.counter("Sampling", run.x[..., 0].size))
                log_weights = found.log_density - density.evaluate(found.x)[0]
                if not np.isfinite(log_weights).any(axis=1).all():
                    return
                heaviest = special.softmax(log_weights).max() * np.isfinite(log_weights).sum()
                even = efficiency_if_solved(log_weights) >= _EVEN and heaviest <= _HEAVIEST
                if even or tries == _MOST_FINAL_TRIES or stage == _MOST_ROUNDS:
                    record = {"surrogate_points": sum(part.log_density.size for part in rounds)}
                    final = _Final(density, whitening, draws, tuned.target_accept, record, rng)
                    yield self._weighted(stage, final, run, found)
                    tries, draws = 0, 2 * draws
            rounds.append(found)
            points, whitening = _restart(found, _is_typical(found, top), points, whitening)

    def _weighted(self, stage: int, final: _Final, run: Run, found: Evaluated) -> Weighted:
        """Return the draws of `run`, resampled by their exact densities, which are in `found`."""

        def longer() -> Weighted:
            # No round of learning has this number, which names random numbers and checkpoints.
            later = stage + _MOST_ROUNDS
            chains = self._chains(final.density)
            more = independent_run(chains, self.settings, later, run.x[:, -1], final.whitening, final.draws)[
                0
            ]
            exact = self._evaluated(later, more.x, self.counter("Sampling again", more.x[..., 0].size))
            x, gradient, statistics = map(np.hstack, zip(run[:3], more[:3], strict=True))
            joined = Evaluated(*map(np.hstack, zip(found, exact, strict=True)))
            return self._weighted(later, final, Run(x, gradient, statistics, run.step_size), joined)

        log_weights = found.log_density - final.density.evaluate(found.x)[0]
        record = {**final.record, "surrogate_efficiency": efficiency(log_weights)}
        return Weighted(_resampled(run, found, log_weights, final.rng), final.target_accept, record, longer)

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


def _resampled(run: Run, exact: Evaluated, log_weights: np.ndarray, rng: np.random.Generator) -> Run:
    """Return the draws resampled within each chain. The statistics describe the surrogate's transitions."""
    rows = resample_chains(log_weights, rng)
    x, value, gradient = (part.reshape(-1, *part.shape[2:])[rows].reshape(part.shape) for part in exact)
    statistics = run.statistics.copy()
    statistics[..., _LP], statistics[..., _FAILED] = value, exact.log_density == -np.inf
    return Run(x, gradient, statistics, run.step_size)
