"""Draws of a problem's variables, and what follows from them. Later stages read a fit through this."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from epifit.analysis import Analysis
from epifit.analysis.coupled import analysed_rows
from epifit.errors import InputError
from epifit.inference.likelihood.base import ByStream, Likelihood, Solution, expected_counts
from epifit.inference.likelihood.draws import likelihood_of, solve_draws, with_forces_felt
from epifit.inference.likelihood.last_states import LastStates, last_states
from epifit.inference.likelihood.smoother import PATH_TOLERANCE
from epifit.inference.mcmc.convergence import Convergence, assess_convergence, mixing
from epifit.posterior.frozen_rates import ALONE, analyse_frozen, analyse_system
from epifit.problem.parameters import Parameters, parameters_of
from epifit.problem.problem import Dims, Problem
from epifit.problem.schema import AnalysisConfig
from epifit.problem.shape import shape_of

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Posterior:
    """Arrays of draws lead with one axis, chain after chain.

    Attributes
    ----------
    dims : mapping
        The further dimensions of each of `values`; "region" comes first.
    values, prior : mapping
        Every variable that is not among `problem.constants`, under the posterior and under the prior. Those
        that `parameters` marks as `internal` mean nothing to a reader.
    log_prior : mapping
        The log prior density of each free variable on its own scale, summed over its elements.
    statistics : mapping
        The sampler's, as (chain, draw); empty for a prior-only run.
    record : mapping
        `attempts`, the settings and diagnostics of each; and `peaks`, the modes that were found.
    """

    problem: Problem
    seed: int
    chains: int
    dims: Mapping[str, Dims]
    values: Arrays
    prior: Arrays
    log_prior: Arrays
    statistics: Arrays
    record: Mapping[str, Any]
    timing: dict[str, float] = field(default_factory=dict)
    _regions: dict[str, "Posterior"] = field(default_factory=dict, repr=False)
    # The joint fit that this is one region of, and its place there.
    _whole: tuple["Posterior", int] | None = field(default=None, repr=False)

    @property
    def size(self) -> int:
        return len(next(iter(self.values.values())))

    @property
    def prior_only(self) -> bool:
        return not self.statistics

    @property
    def is_coupled_region(self) -> bool:
        """Whether this is one of several regions that infect each other. Its analysis leaves the rest out."""
        return self._whole is not None and self._whole[0].problem.coupled

    @property
    def analysed(self) -> np.ndarray:
        """The draws that `analysis` has, which are all of them except in a large coupled system."""
        if not self.problem.coupled:
            return np.arange(self.size)
        states = len(self.problem.regions) * len(self.problem.structure.states)
        return analysed_rows(states, self.size, self.chains)

    def by_chain(self, draws: np.ndarray) -> np.ndarray:
        return draws.reshape(self.chains, -1, *draws.shape[1:])

    @cached_property
    def mixing(self) -> dict[str, dict[str, np.ndarray]]:
        """`rhat`, `ess_bulk` and `ess_tail` of each variable."""
        return {name: mixing(self.by_chain(draws)) for name, draws in self.values.items()}

    @cached_property
    def convergence(self) -> Convergence:
        if self._whole:
            return self._whole[0].convergence
        diverging = self.statistics.get("diverging", np.zeros(self.size, bool))
        return assess_convergence(self.mixing, set(self.log_prior), diverging)

    @cached_property
    def parameters(self) -> Parameters:
        """The role of each of `values`. For one region, the dimensions there are those of the joint fit."""
        return self._whole[0].parameters if self._whole else parameters_of(self.problem)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood that the draws were fitted under."""
        return likelihood_of(shape_of(self.problem))

    def solve(self, values: Arrays, tighten: float = 1.0) -> Solution:
        """Return the solution of any draws of this fit's variables. See `solve_draws`."""
        return solve_draws(self.problem, values, tighten, seed=self.seed, conditioned=not self.prior_only)

    def _of_region(self, name: str) -> Any:
        """Return this region's part of the joint fit's attribute, whose arrays are (draw, region, ...)."""
        assert self._whole
        whole, index = self._whole
        found = getattr(whole, name)
        if isinstance(found, dict):
            return {key: part[:, index : index + 1] for key, part in found.items()}
        return jax.tree.map(lambda part: part[:, index : index + 1], found)

    @cached_property
    def _with_forces(self) -> Arrays:
        """`values`, with any forces from coupled regions. The paths and the last states both need those."""
        return self.values if self.prior_only else with_forces_felt(self.problem, self.values)

    @cached_property
    def solution(self) -> Solution:
        """Every draw solved, as (draw, region, ...). With noise, each has a hidden path given the counts."""
        if self._whole:
            return self._of_region("solution")
        solution = self.solve(self._with_forces, PATH_TOLERANCE if self.problem.noise else 1.0)
        return _as_saved(solution) if self.problem.noise else solution

    @cached_property
    def last_states(self) -> LastStates:
        """Where projections of a fit with noise start. Without counts, it is where each path ends."""
        if self._whole:
            return self._of_region("last_states")
        if self.prior_only:
            return LastStates(self.solution.last, np.zeros_like(self.solution.solved))
        return last_states(self.problem, self._with_forces, [self.seed, 4])

    @cached_property
    def prior_solution(self) -> Solution:
        """The solution of the prior's draws, some of which may not be `solved`.

        It has no `totals`, which nothing reads and which are large for a long series.
        """
        if self._whole:
            return self._of_region("prior_solution")
        solution = solve_draws(self.problem, self.prior, seed=self.seed, conditioned=False)
        return solution._replace(totals=solution.totals[..., :0].copy())

    @cached_property
    def expected(self) -> ByStream:
        """The mean of each stream's counts. For a survey, it is the chance of a positive test."""
        return expected_counts(self.problem, self.solution)

    @cached_property
    def log_likelihood(self) -> ByStream:
        """The log likelihood of each count, or NaN in a gap. With noise, it is given the counts before."""
        if self._whole:
            return self._of_region("log_likelihood")
        return self.likelihood.pointwise(self.problem, self.values, self.solution)

    @cached_property
    def predictive(self) -> ByStream:
        """Counts that could have been reported. With noise, each is predicted from the counts before it."""
        if self._whole:
            return self._of_region("predictive")
        rng = np.random.default_rng([self.seed, 1])
        return self.likelihood.simulate(self.problem, self.values, self.solution, rng)

    @cached_property
    def prior_predictive(self) -> ByStream:
        """Counts that the priors imply. They are NaN in the draws that could not be solved."""
        if self._whole:
            return self._of_region("prior_predictive")
        rng = np.random.default_rng([self.seed, 2])
        return self.likelihood.simulate(self.problem, self.prior, self.prior_solution, rng)

    def region(self, name: str) -> "Posterior":
        """Return one region of a joint fit, as if it had been fitted alone."""
        if name not in self._regions:
            problem = self.problem.region(name)
            index = self.problem.regions.index(name)
            values, prior = (
                {
                    key: value[:, index] if "region" in self.dims[key] else value
                    for key, value in draws.items()
                    if key not in problem.constants
                }
                for draws in (self.values, self.prior)
            )
            dims = {key: tuple(dim for dim in self.dims[key] if dim != "region") for key in values}
            shared = self.log_prior, self.statistics, self.record
            self._regions[name] = Posterior(
                problem, self.seed, self.chains, dims, values, prior, *shared, _whole=(self, index)
            )
        return self._regions[name]

    @property
    def parts(self) -> dict[str, "Posterior"]:
        """Each region's posterior; for a fit without regions, itself under the name ""."""
        return {name: self.region(name) for name in self.problem.regions} or {"": self}

    def analyse(self, table: AnalysisConfig) -> Analysis:
        """Return thresholds and regimes with the rates fixed as `table` says, and the prior's beside them.

        For coupled regions they are those of the whole system, whereas a `region` has those of itself alone.
        """
        if self.problem.coupled:
            own = table == self.problem.spec.analysis
            regions = {
                name: part.analysis if own else part.analyse(table) for name, part in self.parts.items()
            }
            return analyse_system(self.problem, regions)
        if self.problem.regions:
            raise InputError(
                f"This fit has an answer for each region. Choose one of {', '.join(self.problem.regions)}, "
                "with --region or fit.analyze(region=...)."
            )
        prior = analyse_frozen(self.problem, self.prior, table, self.prior_solution)
        found = analyse_frozen(self.problem, self.values, table, self.solution, self.chains, prior)
        found.assumptions = (*[ALONE] * self.is_coupled_region, *found.assumptions)
        return found

    @cached_property
    def analysis(self) -> Analysis:
        """The analysis that the study asks for. By default it fixes the rates at the end of the data."""
        return self.analyse(self.problem.spec.analysis)


def log_likelihood_by_draw(posterior: Posterior) -> Float[np.ndarray, " draw"]:
    """Return the log likelihood of all counts together. It is NaN in a draw that was not solved.

    With noise it is the marginal likelihood, in which the hidden path is integrated out.
    """
    total = np.zeros(posterior.size)
    for stream in posterior.problem.streams:
        total += posterior.log_likelihood[stream.name][:, stream.seen | stream.censored].sum(axis=1)
    return total


@np.errstate(over="ignore", divide="ignore")
def _as_saved(solution: Solution) -> Solution:
    """Return hidden paths rounded to the single precision of `fit.nc`, so that saving changes no result."""
    moments = (own[..., :2] for own in solution.one_step)
    for array in (solution.states, solution.totals, solution.undosed, *solution.expected, *moments):
        array[...] = array.astype(np.float32)
    return solution._replace(noise=np.log(np.exp(solution.noise).astype(np.float32).astype(float)))
