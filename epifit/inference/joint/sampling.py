"""Draws of a joint fit: learn a surrogate for each region's term, run NUTS on their sum, and correct it.

The rounds of learning and the importance weights are as in `surrogate.sampling`. Here the errors of all
regions add up in a weight, so several candidates may be weighed for each draw. They need no exact gradient.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from epifit.inference.compile.batches import cores
from epifit.inference.joint.network import DEPTH, Examples, RegionalNetworks, Whitening
from epifit.inference.joint.program import JointProgram, JointSurrogate
from epifit.inference.mcmc.chains import Chains, Run
from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.inference.mcmc.convergence import MAX_RHAT, mixing
from epifit.inference.mcmc.initialise import appreciable_modes
from epifit.inference.mcmc.resampling import efficiency, efficiency_if_solved, resample_chains
from epifit.inference.mcmc.stats import STATISTICS
from epifit.inference.mcmc.thinning import Tuned, independent_run
from epifit.inference.reparam.transport import TransportMap, fit_transport
from epifit.inference.surrogate.sampling import Weighted
from epifit.problem.schema import SamplerConfig

# The surrogate is learnt from draws of its density raised to these powers in turn.
_LEARNING_POWERS = (0.5, 0.7)
# A round has this many points for each of `tune`, and the gradient is computed at one in this many.
_POINTS, _GRADIENT_EVERY = 2, 3
# The candidates are a little too wide, so that the weights fall towards the tails. This is the standard
# deviation that it adds to their logarithms.
_WIDENING = 0.25
# Candidates are drawn once the weights of a round leave this proportion of its effective sample size. If no
# round reaches the second proportion, the surrogate is given up.
_LEARNT, _HOPELESS = 0.6, 0.05
_FEWEST_ROUNDS, _MOST_ROUNDS, _MOST_FINAL_TRIES = 6, 24, 3
# Candidates are added, up to this many for each draw, until the draws have a low R-hat and this proportion
# as their effective sample size. That is quicker than doubling the draws, each of which needs a hidden path.
_MOST_CANDIDATES, _INDEPENDENT = 8, 0.4
# The candidates' own effective sample size must be this proportion of them, or they are thinned further.
_LEAST_MIXING = 0.25
# It is quicker to learn more than to go on with weights that leave less than this proportion.
_UNEVEN = 0.2
# The steps of Adam in each fit: a number to begin with, and one more for each point.
_STEPS = 2500
# The exact evaluations that are saved together, and between which a fit can be interrupted.
_CHUNK = 200
_DIVERGING, _FAILED, _LP = (STATISTICS.index(name) for name in ("diverging", "failed_solve", "lp"))


class _Exact(NamedTuple):
    """The exact log density at some points, which is -inf where a solve failed, and what they teach."""

    log_density: Float[np.ndarray, " point"]
    examples: Examples


class _Candidates(NamedTuple):
    """Draws of a surrogate, with their exact log densities and log weights, and what they teach."""

    run: Run
    log_density: Float[np.ndarray, "chain candidate"]
    log_weights: Float[np.ndarray, "chain candidate"]
    examples: Examples

    def followed_by(self, more: "_Candidates") -> "_Candidates":
        x, gradient, statistics = map(np.hstack, zip(self.run[:3], more.run[:3], strict=True))
        log_density, log_weights = map(np.hstack, zip(self[1:3], more[1:3], strict=True))
        run = Run(x, gradient, statistics, self.run.step_size)
        return _Candidates(run, log_density, log_weights, _joined([self.examples, more.examples]))


@dataclass(frozen=True, eq=False)
class JointSampler:
    """`counter(stage, total)` returns the function to call with each number of evaluations that are done."""

    program: JointProgram
    scalars: Sequence[int]
    settings: SamplerConfig
    seed: int
    checkpoint: Checkpoint
    counter: Callable[[str, int | None], Callable[[int], None]]

    def attempts(self, modes: Mapping[str, np.ndarray]) -> Iterator[Weighted]:
        """Yield draws, or nothing if no surrogate can be learnt, as `SurrogateSampler.attempts` does."""
        settings, density, rng = self.settings, self.program.density, np.random.default_rng([self.seed, 6])
        length = max(_POINTS * max(settings.tune, density.size) // settings.chains, 50)
        near = np.arange(settings.chains) % appreciable_modes(modes)
        offsets = rng.standard_normal((settings.chains, length // 2, density.size)) @ modes["root"][near].mT
        offsets[:, 0] = 0
        advance = self.counter("Approximating the posterior", None)
        rounds = [self._exact("0", modes["position"][near][:, None] + offsets, 2, advance).examples]
        whitening = Whitening.of(rounds[0].inputs, density)
        networks = RegionalNetworks.initial(density, rng).raised(np.nanmax(rounds[0].terms, axis=0))
        networks = networks.composed(whitening.inverse(), density)
        transport = TransportMap.linear(modes["position"][0], modes["root"][0].T, self.program.pooled)
        points, step_size = modes["points"], 0.2
        tries, learnt, best, draws = 0, False, 0.0, settings.draws
        for stage in range(1, _MOST_ROUNDS + 1):
            known = _joined(rounds)
            networks = networks.fitted(density, known, whitening, _STEPS + min(len(known.terms), _STEPS), rng)
            trusted = whitening, known.inputs, known.terms > np.nanmax(known.terms, axis=0) - DEPTH / 2
            if not learnt and stage < _MOST_ROUNDS:
                power = _LEARNING_POWERS[stage % 2]
                surrogate = JointSurrogate.around(density, networks, power, *trusted)
                run = self._chains(surrogate).run((stage, 0), points, transport, length, step_size, 0.8)
                exact = self._exact(str(stage), run.x, _GRADIENT_EVERY, advance)
                kept = efficiency_if_solved(power * exact.log_density - run.statistics[..., _LP].ravel())
                best, learnt = max(best, kept), stage >= _FEWEST_ROUNDS and kept >= _LEARNT
                rounds.append(exact.examples)
                points, step_size = run.x[:, -1], run.step_size
                transport = fit_transport(transport, run.x, run.gradient, [])
                whitening = Whitening.of(exact.examples.inputs, density, power)
            elif best < _HOPELESS:
                return
            else:
                power = 1 / (1 + _WIDENING * np.sqrt(2 / density.size))
                chains = self._chains(JointSurrogate.around(density, networks, power, *trusted))
                tries, learnt = tries + 1, False
                last = tries == _MOST_FINAL_TRIES or stage == _MOST_ROUNDS
                run, tuned = independent_run(chains, settings, stage, points, transport, draws, _LEAST_MIXING)
                found, enough = self._enough(stage, chains, tuned, run, 0.0 if last else _UNEVEN)
                if not np.isfinite(found.log_weights).any(axis=1).all():
                    return
                if enough or last:
                    yield self._weighted(stage, chains, tuned, found, draws, len(known.terms))
                    tries, draws = 0, 2 * draws
                # The surrogate is furthest too low at the heaviest candidates, so it learns most from them.
                heaviest = np.argsort(-found.log_weights.ravel())[: settings.tune // 2]
                again = self._exact(str(stage), found.run.x.reshape(-1, density.size)[heaviest], 1, advance)
                rounds += [found.examples, again.examples]

    def _chains(self, surrogate: JointSurrogate) -> Chains[JointSurrogate]:
        # These transitions are so cheap that a resumed fit repeats them.
        return Chains(self.program, surrogate, self.scalars, False, self.seed, Checkpoint())

    def _exact(self, name: str, points: np.ndarray, every: int, advance: Callable[[int], None]) -> _Exact:
        """Return the density at points (..., coordinate), with its gradient at one in `every`, or at none."""
        density, x, parts = self.program.density, points.reshape(-1, points.shape[-1]), []

        def one(row: int) -> tuple[np.ndarray, np.ndarray]:
            if not every or row % every:
                return density.terms(x[row]), np.full(density.size, np.nan)
            value, gradient, terms = density.with_gradient(x[row])
            return terms, np.where(np.isfinite(value), gradient, np.nan)

        with ThreadPoolExecutor(cores()) as pool:
            for first in range(0, len(x), _CHUNK):

                def evaluate(rows: range = range(len(x))[first : first + _CHUNK]) -> dict[str, np.ndarray]:
                    terms, gradients = zip(*pool.map(one, rows), strict=True)
                    return {"terms": np.array(terms), "gradient": np.array(gradients)}

                parts.append(self.checkpoint.step(f"regions-{name}-{first}", evaluate))
                advance(len(parts[-1]["terms"]))
        terms, gradient = (np.concatenate([part[key] for part in parts]) for key in ("terms", "gradient"))
        prior, solved = density.describe(x), np.isfinite(terms)
        log_density = np.where(solved.all(axis=1), prior.log_prior + terms.sum(axis=1), -np.inf)
        # A surrogate that avoided a few failed solves would hide from the checks that they cut off part of
        # the posterior. So they are left out, unless a region has many.
        terms = np.where(solved, terms, np.where(solved.mean(axis=0) < 0.6, -np.inf, np.nan))
        gradient = (gradient - prior.gradient)[:, density.read] / prior.slope
        return _Exact(log_density, Examples(prior.inputs, terms, gradient))

    def _weighed(self, name: str, run: Run, advance: Callable[[int], None]) -> _Candidates:
        log_density, examples = self._exact(name, run.x, 0, advance)
        log_density = log_density.reshape(run.x.shape[:2])
        return _Candidates(run, log_density, log_density - run.statistics[..., _LP], examples)

    def _more(
        self, stage: int, chains: Chains, tuned: Tuned, found: _Candidates, count: int, advance: Callable
    ) -> _Candidates:
        """Return the candidates, with `count` more from each chain."""
        done = found.log_weights.shape[1]
        run = tuned.run(chains, (stage, 100 + done), found.run.x[:, -1], count)
        return found.followed_by(self._weighed(f"{stage}-{done}", run, advance))

    def _enough(
        self, stage: int, chains: Chains, tuned: Tuned, run: Run, uneven: float
    ) -> tuple[_Candidates, bool]:
        """Return candidates that begin with `run`, and whether they give as many nearly independent draws."""
        advance, draws = self.counter("Sampling", None), run.x.shape[1]
        found = self._weighed(f"{stage}-0", run, advance)
        while np.isfinite(found.log_weights).any(axis=1).all():
            diagnostics = mixing(self._resampled(found, draws).x)
            ess = min(diagnostics["ess_bulk"].min(), diagnostics["ess_tail"].min())
            # R-hat is given a margin, as variables that are derived from these must pass too.
            mixed = diagnostics["rhat"].max() < 1 + 0.75 * (MAX_RHAT - 1) * max(500 / draws, 1)
            if mixed and ess >= _INDEPENDENT * run.x[..., 0].size:
                return found, True
            too_many = found.log_weights.shape[1] >= _MOST_CANDIDATES * draws
            if too_many or efficiency_if_solved(found.log_weights) < uneven:
                break
            found = self._more(stage, chains, tuned, found, draws, advance)
        return found, False

    def _weighted(
        self, stage: int, chains: Chains, tuned: Tuned, found: _Candidates, draws: int, points: int
    ) -> Weighted:
        def longer() -> Weighted:
            count = found.log_weights.shape[1]
            advance = self.counter("Sampling again", found.log_weights.size)
            more = self._more(stage, chains, tuned, found, count, advance)
            return self._weighted(stage, chains, tuned, more, 2 * draws, points)

        record = {
            "surrogate_points": points,
            "surrogate_efficiency": efficiency(found.log_weights),
            "candidates": found.log_weights.size,
        }
        return Weighted(self._resampled(found, draws), tuned.target_accept, record, longer)

    def _resampled(self, found: _Candidates, draws: int) -> Run:
        """Return `draws` from each chain. The gradients and statistics are of the surrogate's transitions."""
        run, (chains, count) = found.run, found.log_weights.shape
        rows = resample_chains(found.log_weights, np.random.default_rng([self.seed, 8, count]), draws)
        x, gradient, statistics = (
            part.reshape(chains * count, -1)[rows.reshape(chains, -1)] for part in run[:3]
        )
        statistics[..., _LP] = found.log_density.ravel()[rows].reshape(chains, -1)
        statistics[..., _DIVERGING] = _in_proportion(run.statistics[..., _DIVERGING] > 0, draws)
        statistics[..., _FAILED] = _in_proportion(found.log_density == -np.inf, draws)
        return Run(x, gradient, statistics, run.step_size)


def _in_proportion(flags: Bool[np.ndarray, "chain candidate"], draws: int) -> Bool[np.ndarray, "chain draw"]:
    """Return flags for the draws, on the same proportion of them as of the candidates, rounded up."""
    each = flags.shape[1] // draws
    totals = np.ceil(flags.reshape(-1, each).sum(axis=1).cumsum() / each)
    return np.diff(totals, prepend=0).reshape(-1, draws) > 0


def _joined(rounds: Sequence[Examples]) -> Examples:
    return Examples(*map(np.concatenate, zip(*rounds, strict=True)))
