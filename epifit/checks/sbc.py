"""One trial of simulation-based calibration: draw from the priors, simulate, fit, and rank the truth."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epifit.analysis import REGIMES, Analysis
from epifit.errors import InputError
from epifit.inference.likelihood import observation
from epifit.inference.likelihood.ode import BATCH, Solution
from epifit.inference.program import compiled_program
from epifit.posterior.frozen_rates import analyse_frozen
from epifit.posterior.posterior import Posterior
from epifit.posterior.sampling import sample
from epifit.problem.problem import Inputs, Problem, build_problem

# The truth is ranked among this many draws, evenly spaced so as to be nearly independent.
KEPT_DRAWS = 99
# The truth is solved more tightly than the fit, so that the fit's solver error is under test too.
_TIGHTEN = 0.01


def with_counts(problem: Problem, counts: Mapping[str, np.ndarray]) -> Problem:
    """The same priors, gaps and compiled code, with each stream's (region, period) counts replaced.

    Posing afresh would not do: it centres a default prior on the counts, and refuses totals that look wrong.
    """
    streams = tuple(
        replace(s, data=replace(s.data, values=np.where(s.seen, counts[s.name], np.nan)))
        for s in problem.streams
    )
    return replace(problem, streams=streams)


@dataclass(frozen=True, eq=False)
class Experiment:
    """Data sets come from `source` and are fitted as `fitted`. A run depends on `seed` and its number."""

    source: Problem
    fitted: Problem
    seed: int
    _blocks: dict[int, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def design(cls, inputs: Inputs, seed: int, *, wrong_likelihood: bool = False) -> "Experiment":
        """With `wrong_likelihood`, negative binomial counts are fitted as Poisson."""
        settings = inputs.spec.sampler
        if settings.chains * settings.draws < KEPT_DRAWS:
            raise InputError(
                f"Calibration ranks the truth among {KEPT_DRAWS} draws, but the study makes only "
                f"{settings.chains * settings.draws}. Raise draws under [sampler]."
            )
        inputs = _unsuppressed(inputs)
        source = build_problem(inputs)
        return cls(source, build_problem(_as_poisson(inputs)) if wrong_likelihood else source, seed)

    def _block(self, number: int) -> tuple[dict[str, np.ndarray], Solution, dict[str, np.ndarray]]:
        from epifit.inference.pymc.variables import prior_draws

        if number not in self._blocks:
            rng = np.random.default_rng([self.seed, 0, number])
            truth = {name: value for name, (_, value) in prior_draws(self.source, BATCH, rng).found.items()}
            solution = compiled_program(self.source).solve(truth, _TIGHTEN)
            counts = {
                stream.name: observation.sample(
                    stream,
                    np.where(solution.solved[..., None], mean, np.nan),
                    {**self.source.constants, **truth},
                    rng,
                )
                for stream, mean in zip(self.source.streams, solution.expected, strict=True)
            }
            self._blocks[number] = truth, solution, counts
        return self._blocks[number]

    def data_set(self, run: int) -> tuple[dict[str, np.ndarray], Problem | None]:
        """The true values, as one draw, and the problem to fit; None if the truth could not be solved."""
        truth, solution, counts = self._block(run // BATCH)
        row = run % BATCH
        problem = with_counts(self.fitted, {name: value[row] for name, value in counts.items()})
        own = {name: truth[name][row : row + 1] for name in compiled_program(self.fitted).dims}
        return own, problem if solution.solved[row].all() else None

    def trial(self, run: int) -> dict[str, Any]:
        """The outcome of one run, as JSON can hold it. A fit that fails is an outcome too."""
        truth, problem = self.data_set(run)
        if problem is None:
            return failure(run, "The model could not be solved at the values drawn from the priors.")
        rng = np.random.default_rng([self.seed, 1, run])
        try:
            posterior = sample(problem, int(rng.integers(2**31)))
        except InputError as error:
            return failure(run, str(error))
        drawn, stated = _answers(posterior)
        true, holds = _answers(Posterior(problem, 0, 1, posterior.dims, truth, truth, {}, {}, {}))
        kept = np.linspace(0, posterior.size - 1, KEPT_DRAWS).round().astype(int)
        verdict = posterior.convergence
        return {
            "run": run,
            "status": "converged" if verdict.converged else "not converged",
            "max_rhat": min(verdict.max_rhat, 1e6),
            "min_ess_bulk": verdict.min_ess_bulk,
            "divergences": verdict.divergences,
            "ranks": {name: _rank(true[name][0], draws[kept], rng) for name, draws in drawn.items()},
            "stated": {name: float(draws.mean()) for name, draws in stated.items()},
            "true": {name: bool(value[0]) for name, value in holds.items()},
        }


def failure(run: int, message: str) -> dict[str, Any]:
    """The outcome of a run that gave no posterior."""
    return {"run": run, "status": "failed", "message": message}


def _rank(truth: float, draws: np.ndarray, rng: np.random.Generator) -> int:
    """Ties are broken at random, so that a constant has a uniform rank too."""
    return int(np.sum(draws < truth) + rng.integers(np.sum(draws == truth) + 1))


def _analysis(part: Posterior) -> Analysis:
    """Without the prior's analysis beside it, which would cost more than the fit."""
    problem = part.problem
    return analyse_frozen(problem, part.values, problem.spec.analysis, part.forward.edges, part.solution)


def _answers(posterior: Posterior) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """For each draw, the numbers to rank and whether each statement holds."""
    # A posterior that ignored the data would rank every parameter uniformly, but not the likelihood.
    numbers: dict[str, Any] = {
        "log_likelihood": sum(np.nansum(cells, axis=(1, 2)) for cells in posterior.log_likelihood.values())
    }
    statements = {}
    for region, part in posterior.parts.items():
        analysis, suffix = _analysis(part), f"[{region}]" if region else ""
        for name in (name for name in part.problem.priors if name in part.values):
            numbers[name + suffix * ("region" in posterior.dims[name])] = part.values[name]
        numbers[f"R_phi{suffix}"] = analysis.column("R_phi")
        statements[f"R_phi_below_1{suffix}"] = analysis.column("R_phi") < 1
        statements |= {name + suffix: analysis.column("regime") == name for name in REGIMES}
        statements |= {
            text + suffix: analysis.indicator(text) for text in part.problem.spec.analysis.probabilities
        }
    return numbers, statements


def _unsuppressed(inputs: Inputs) -> Inputs:
    """Which cells are suppressed depends on their counts, so a simulated series shows them all."""
    series = dict(inputs.series)
    for _, key, _ in inputs.spec.observations():
        series[key] = {
            region: replace(
                cases,
                count=np.where(np.isfinite(cases.below), np.floor(cases.below / 2), cases.count),
                below=np.full(len(cases), np.nan),
            )
            for region, cases in series[key].items()
        }
    return replace(inputs, series=series)


def _as_poisson(inputs: Inputs) -> Inputs:
    spec = inputs.spec
    if spec.observation.likelihood != "negative_binomial":
        raise InputError(
            "--wrong-likelihood fits negative binomial counts as Poisson, but the study's are "
            f"{spec.observation.likelihood}. Drop the flag, or `likelihood` under [observation]."
        )
    noise = ("dispersion", "overdispersion")
    changes: dict[str, Any] = {
        "observation": spec.observation.model_copy(update={"likelihood": "poisson"}),
        "values": {name: value for name, value in spec.values.items() if name not in noise},
        "priors": {name: value for name, value in spec.priors.items() if name not in noise},
    }
    if spec.regions:
        kinds = ("shared", "pooled", "separate")
        lists = {kind: [name for name in getattr(spec.regions, kind) if name not in noise] for kind in kinds}
        changes["regions"] = spec.regions.model_copy(update=lists)
    return replace(inputs, spec=spec.model_copy(update=changes))
