"""Draws of a problem's variables, and what follows from them. Later stages read a fit through this."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from epifit.analysis import Analysis
from epifit.errors import InputError
from epifit.inference.likelihood import observation
from epifit.inference.likelihood.ode import Forward, Solution
from epifit.inference.mcmc.convergence import Convergence, judge, mixing
from epifit.inference.program import compiled_program
from epifit.posterior.frozen_rates import analyse_frozen
from epifit.problem.problem import Dims, Problem
from epifit.problem.schema import AnalysisConfig

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Posterior:
    """Arrays of draws lead with one axis, chain after chain.

    Attributes
    ----------
    dims : mapping
        The further dimensions of each of `values`; "region" comes first.
    values, prior : mapping
        Every variable that is not among `problem.constants`, under the posterior and under the prior. Names
        that end in `_raw` are the sampler's own, and mean nothing to a reader.
    log_prior : mapping
        The log prior density of each free variable on its own scale, summed over its elements.
    statistics : mapping
        The sampler's, as (chain, draw); empty for a prior-only run.
    record : mapping
        `attempts`, the settings and diagnostics of each; and `peaks`, the optima that were found.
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
        return judge(self.mixing, set(self.log_prior), diverging)

    @property
    def forward(self) -> Forward:
        """The solver behind `solution`. Its `edges` are the times of the states."""
        return compiled_program(self.problem).forward if self._whole is None else self._whole[0].forward

    def solve(self, values: Arrays, tighten: float = 1.0) -> Solution:
        """Solve any draws of `values` (of the joint fit, if there are regions) with no new compilation."""
        return compiled_program(self.problem).solve(values, tighten)

    def _solution(self, name: str, values: Arrays) -> Solution:
        if self._whole is None:
            return self.solve(values)
        whole, index = self._whole
        expected, *others = getattr(whole, name)
        own = slice(index, index + 1)
        return Solution(tuple(part[:, own] for part in expected), *(part[:, own] for part in others))

    @cached_property
    def solution(self) -> Solution:
        """Every draw solved, as (draw, region, ...). `totals` has all infections, then carriers'."""
        return self._solution("solution", self.values)

    @cached_property
    def prior_solution(self) -> Solution:
        """The same for the prior's draws, some of which may not be `solved`."""
        return self._solution("prior_solution", self.prior)

    def _by_stream(self, name: str, compute: Any) -> dict[str, np.ndarray]:
        if self._whole:
            whole, index = self._whole
            return {key: part[:, index : index + 1] for key, part in getattr(whole, name).items()}
        return {s.name: compute(i, s) for i, s in enumerate(self.problem.streams)}

    @cached_property
    def expected(self) -> dict[str, np.ndarray]:
        """Each stream's mean, as (draw, region, period); for a survey, the chance of a positive test."""
        return self._by_stream("expected", lambda index, _: _where_solved(self.solution, index))

    @cached_property
    def log_likelihood(self) -> dict[str, np.ndarray]:
        """Of each stream's cells, as (draw, region, period); NaN where a period is missing."""
        known = {**self.problem.constants, **self.values}
        return self._by_stream(
            "log_likelihood", lambda _, s: observation.log_likelihood(s, self.expected[s.name], known)
        )

    @cached_property
    def predictive(self) -> dict[str, np.ndarray]:
        """Counts that could have been reported, as (draw, region, period)."""
        known, rng = {**self.problem.constants, **self.values}, np.random.default_rng([self.seed, 1])
        return self._by_stream(
            "predictive", lambda _, s: observation.sample(s, self.expected[s.name], known, rng)
        )

    @cached_property
    def prior_predictive(self) -> dict[str, np.ndarray]:
        """The same under the prior; NaN in the draws that could not be solved."""
        known, rng = {**self.problem.constants, **self.prior}, np.random.default_rng([self.seed, 2])
        return self._by_stream(
            "prior_predictive",
            lambda i, s: observation.sample(s, _where_solved(self.prior_solution, i), known, rng),
        )

    def region(self, name: str) -> "Posterior":
        """One region of a joint fit, as if it had been fitted alone."""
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
        """Thresholds and regimes with the conditions of `table` held fixed, the prior's beside them."""
        if self.problem.regions:
            raise InputError(
                f"This fit has an answer for each region. Choose one of {', '.join(self.problem.regions)}, "
                "with --region or fit.analyze(region=...)."
            )
        edges = self.forward.edges
        prior = analyse_frozen(self.problem, self.prior, table, edges, self.prior_solution)
        return analyse_frozen(self.problem, self.values, table, edges, self.solution, self.chains, prior)

    @cached_property
    def analysis(self) -> Analysis:
        """Under the study's own conditions: by default, those at the end of the data."""
        return self.analyse(self.problem.spec.analysis)


def _where_solved(solution: Solution, stream: int) -> np.ndarray:
    return np.where(solution.solved[..., None], solution.expected[stream], np.nan)
