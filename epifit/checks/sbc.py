"""One run of simulation-based calibration: draw parameters, simulate data, fit, and rank the true values."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float

from epifit.analysis import REGIMES, Analysis
from epifit.analysis.coupled import analysed_rows
from epifit.checks.bands import bands_by_family
from epifit.errors import InputError
from epifit.inference.compile.batches import BATCH_SIZE
from epifit.inference.likelihood.base import Solution
from epifit.inference.likelihood.draws import likelihood_of, solve_draws
from epifit.inference.likelihood.people import simulate_people
from epifit.inference.prior_draws import prior_draws
from epifit.models.toml_files import Document
from epifit.posterior.frozen_rates import analyse_frozen, analyse_system
from epifit.posterior.posterior import Posterior, log_likelihood_by_draw
from epifit.posterior.rt import reproduction_now, system_reproduction_now
from epifit.posterior.sampling import sample
from epifit.problem.build import build_problem
from epifit.problem.parameters import parameters_of
from epifit.problem.problem import Inputs, Problem
from epifit.problem.schema import band_keys
from epifit.problem.shape import shape_of
from epifit.problem.streams import Stream

# The true value is ranked among this many posterior draws, thinned evenly so as to be nearly independent.
RANKED_DRAWS = 99
# Data are simulated with tighter tolerances than the fit uses, so that the fit's solver error is tested too.
_TIGHTEN = 0.01

_Draws: TypeAlias = dict[str, Float[np.ndarray, "draw ..."]]
# The true parameter values of a batch of runs, their solution, and each stream's simulated counts.
_Simulations: TypeAlias = tuple[_Draws, Solution, dict[str, Float[np.ndarray, "draw region period"]]]


def with_counts(problem: Problem, counts: Mapping[str, Float[np.ndarray, "region period"]]) -> Problem:
    """Return the problem with each stream's counts replaced, keeping its priors, gaps and compiled code.

    Building a new problem would not do, because that centres a default prior on the counts and refuses
    implausible totals. A total over age bands is the sum of their new counts.
    """
    bands = bands_by_family(problem)

    def replaced(stream: Stream) -> Stream:
        parts = [stream] if stream.fitted else bands[stream.family]
        values = np.where(stream.reported, sum(counts[part.name] for part in parts), np.nan)
        return replace(stream, data=replace(stream.data, values=values))

    return replace(problem, streams=tuple(map(replaced, problem.streams)))


@dataclass(frozen=True, eq=False)
class Experiment:
    """A calibration experiment, in which data sets are simulated from `source` and fitted as `fitted`.

    With noise, the data are simulated with whole people, so the Gaussian filter's approximation is tested
    too. The result of a run depends only on `seed` and the run's number.
    """

    source: Problem
    fitted: Problem
    seed: int
    _blocks: dict[int, _Simulations] = field(default_factory=dict, repr=False)

    @classmethod
    def design(cls, inputs: Inputs, seed: int, *, wrong_likelihood: bool = False) -> "Experiment":
        """Return the experiment for a study.

        With `wrong_likelihood`, negative binomial counts are fitted as Poisson, so that calibration should
        fail.
        """
        settings = inputs.spec.sampler
        if settings.chains * settings.draws < RANKED_DRAWS:
            raise InputError(
                f"Calibration ranks each true value among {RANKED_DRAWS} draws, but the study makes only "
                f"{settings.chains * settings.draws}. Raise draws under [sampler]."
            )
        if inputs.coupling is not None:
            states = len(inputs.coupling) * len(inputs.structure.states)
            count = len(analysed_rows(states, settings.chains * settings.draws, settings.chains))
            if count < RANKED_DRAWS:
                raise InputError(
                    f"Calibration ranks each true value among {RANKED_DRAWS} draws, but coupled regions with "
                    f"{states:,} states are analysed in only {count}. Use fewer regions or age groups."
                )
        inputs = _without_suppression(inputs)
        source = build_problem(inputs)
        return cls(source, build_problem(_as_poisson(inputs)) if wrong_likelihood else source, seed)

    def _block(self, number: int) -> _Simulations:
        """Return the simulations of one batch of runs, which are made together and cached."""
        if number not in self._blocks:
            rng = np.random.default_rng([self.seed, 0, number])
            truth = prior_draws(self.source, BATCH_SIZE, rng)
            if self.source.noise:
                solution = simulate_people(self.source, truth, [self.seed, 2, number])
            else:
                solution = solve_draws(self.source, truth, _TIGHTEN)
            counts = likelihood_of(shape_of(self.source)).simulate(self.source, truth, solution, rng)
            self._blocks[number] = truth, solution, counts
        return self._blocks[number]

    def data_set(self, run: int) -> tuple[_Draws, Problem | None]:
        """Return the true parameter values of a run, as one draw, and the problem with its simulated counts.

        The problem is None if the model could not be solved at those values.
        """
        truth, solution, counts = self._block(run // BATCH_SIZE)
        row = run % BATCH_SIZE
        problem = with_counts(self.fitted, {name: value[row] for name, value in counts.items()})
        own = {name: truth[name][row : row + 1] for name in parameters_of(self.fitted)}
        return own, problem if solution.solved[row].all() else None

    def _at_truth(self, run: int, truth: _Draws, posterior: Posterior) -> Posterior:
        """Return a posterior whose only draw is the truth, with the path that really gave the counts."""
        fields = {"chains": 1, "values": truth, "prior": truth, "log_prior": {}, "_regions": {}}
        at_truth = replace(posterior, **fields)  # type: ignore[arg-type]
        if posterior.problem.noise:
            row, simulated = run % BATCH_SIZE, self._block(run // BATCH_SIZE)[1]
            path = jax.tree.map(lambda part: part[row : row + 1], simulated)
            # The likelihood is still the filter's, as it is for the draws.
            vars(at_truth).update(log_likelihood=at_truth.log_likelihood, solution=path)
        return at_truth

    def trial(self, run: int) -> Document:
        """Fit the data set of one run, and return its diagnostics, ranks and probabilities.

        If the run gives no posterior, the result is that of `failure`.
        """
        truth, problem = self.data_set(run)
        if problem is None:
            return failure(run, "The model could not be solved at the values drawn from the priors.")
        rng = np.random.default_rng([self.seed, 1, run])
        try:
            posterior = sample(problem, int(rng.integers(2**31)), particle_check=False)
        except InputError as error:
            return failure(run, str(error))
        quantities, events = _tested_quantities(posterior)
        true, true_events = _tested_quantities(self._at_truth(run, truth, posterior))
        convergence = posterior.convergence
        return {
            "run": run,
            "status": "converged" if convergence.converged else "not converged",
            "max_rhat": min(convergence.max_rhat, 1e6),
            "min_ess_bulk": convergence.min_ess_bulk,
            "divergences": convergence.divergences,
            "ranks": {name: _rank(true[name][0], _thinned(draws), rng) for name, draws in quantities.items()},
            "stated": {name: float(draws.mean()) for name, draws in events.items()},
            "true": {name: bool(value[0]) for name, value in true_events.items()},
        }


def failure(run: int, message: str) -> Document:
    """Return the result of a run that gave no posterior."""
    return {"run": run, "status": "failed", "message": message}


def _thinned(draws: Float[np.ndarray, " draw"]) -> Float[np.ndarray, " ranked"]:
    return draws[np.linspace(0, len(draws) - 1, RANKED_DRAWS).round().astype(int)]


def _rank(truth: float, draws: Float[np.ndarray, " draw"], rng: np.random.Generator) -> int:
    """Return the number of draws below `truth`. Ties are broken at random, so a constant ranks uniformly."""
    return int(np.sum(draws < truth) + rng.integers(np.sum(draws == truth) + 1))


def _posterior_analysis(part: Posterior) -> Analysis:
    """Return the analysis of one region without that of the prior, which would take longer than the fit."""
    problem = part.problem
    return analyse_frozen(problem, part.values, problem.spec.analysis, part.solution)


def _tested_quantities(
    posterior: Posterior,
) -> tuple[dict[str, Float[np.ndarray, " draw"]], dict[str, Bool[np.ndarray, " draw"]]]:
    """Return the draws of each quantity to rank, and whether each event occurs in each draw.

    The name of a region's own quantity ends in that of the region. A coupled system's has no such ending.
    """
    # A posterior that ignored the data would rank every parameter uniformly, but not the likelihood.
    quantities = {"log_likelihood": log_likelihood_by_draw(posterior)}
    events, parts = {}, posterior.parts
    analyses = {region: _posterior_analysis(part) for region, part in parts.items()}
    if posterior.problem.coupled:
        analyses[""] = analyse_system(posterior.problem, analyses)
    for region, analysis in analyses.items():
        part, suffix = parts.get(region, posterior), f"[{region}]" if region else ""
        for name in (name for name in part.problem.priors if name in part.values and region in parts):
            quantities[name + suffix * ("region" in posterior.dims[name])] = part.values[name]
        quantities[f"R_phi{suffix}"] = analysis.column("R_phi")
        if part.problem.noise:
            # This depends on the end of the hidden path, which no parameter tests.
            quantities[f"R_now{suffix}"] = (
                reproduction_now(part) if region in parts else system_reproduction_now(part, part.analysed)
            )
        events[f"R_phi_below_1{suffix}"] = analysis.column("R_phi") < 1
        events |= {name + suffix: analysis.column("regime") == name for name in REGIMES}
        events |= {
            text + suffix: analysis.indicator(text) for text in part.problem.spec.analysis.probabilities
        }
    return quantities, events


def _without_suppression(inputs: Inputs) -> Inputs:
    """Return the inputs with suppressed counts treated as observed.

    Whether a count is suppressed depends on its value, so the pattern cannot be kept in simulated data.
    """
    series = dict(inputs.series)
    keys = [key for _, key, _ in inputs.spec.observations()]
    for key in (*keys, *(band for whole in keys for band in band_keys(inputs.series, whole))):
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
    """Return the inputs with a Poisson likelihood in place of the negative binomial one."""
    spec = inputs.spec
    if spec.observation.likelihood != "negative_binomial":
        raise InputError(
            "--wrong-likelihood fits negative binomial counts as Poisson, but the study's are "
            f"{spec.observation.likelihood}. Remove the flag, or remove `likelihood` from [observation]."
        )
    noise = ("dispersion", "overdispersion")
    changes: dict[str, object] = {
        "observation": spec.observation.model_copy(update={"likelihood": "poisson"}),
        "values": {name: value for name, value in spec.values.items() if name not in noise},
        "priors": {name: value for name, value in spec.priors.items() if name not in noise},
    }
    if spec.regions:
        kinds = ("shared", "pooled", "separate")
        lists = {kind: [name for name in getattr(spec.regions, kind) if name not in noise] for kind in kinds}
        changes["regions"] = spec.regions.model_copy(update=lists)
    return replace(inputs, spec=spec.model_copy(update=changes))
