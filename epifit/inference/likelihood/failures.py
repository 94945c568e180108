"""Why a model could not be solved, in terms of its flows."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np

from epifit.dynamics.doses import is_off
from epifit.dynamics.vector_field import VectorField
from epifit.inference.likelihood.base import Solution
from epifit.models.declarations import Flow
from epifit.models.rate_faults import describe_flow, non_finite_rate
from epifit.problem.parameters_at import parameters_at, vector_field_of
from epifit.problem.problem import Problem
from epifit.problem.timeline import SAME_TIME

_MAX_EXAMINED = 20
# Days after the solver stopped at which the parameters are read: past a jump, and a little way along a curve.
_LATER = np.array([20 * SAME_TIME, 0.05])
# The solver stops just short of a state at which a rate is not finite. Steps of these lengths look for it.
_STEPS = np.append(0.0, np.logspace(-14, -3, 12))


@dataclass(frozen=True, eq=False)
class Failure:
    """One draw that could not be solved in one region, whose `problem` this is.

    `values_at` gives every scalar at an array of times. `stop` is the days that were solved, followed by the
    states then; the days are infinite if only the starting state was at fault. `varying` names the parameters
    that may leave a constant value of 0. `where` says which region or scenario this is, as in " in North".
    """

    problem: Problem
    values_at: Callable[[np.ndarray], Mapping[str, np.ndarray]]
    stop: np.ndarray
    varying: Collection[str]
    where: str = ""

    @np.errstate(all="ignore")
    def non_finite_rate(self) -> str | None:
        """Return a message on a rate that is not finite at the start, or where the solver stopped."""
        problem, structure = self.problem, self.problem.structure
        params = self._values(problem.start)[0]
        start = [float(params[name]) for name in structure.initials]
        if message := non_finite_rate(structure, params, start, f"at the start{self.where}", self._flows):
            return message
        if not np.isfinite(self.stop).all():
            return None
        state = self.stop[1:]
        for params in self._values(self._time):
            slopes = np.array(self._field.balance(self._rates(params)), float)
            for change in (step * np.nan_to_num(slopes) for step in _STEPS):
                near = np.all(np.abs(change) <= 1e-6 * np.abs(state) + 1e-6)
                if near and (
                    message := non_finite_rate(structure, params, state + change, self._when, self._flows)
                ):
                    return message
        return None

    @np.errstate(all="ignore")
    def fastest_flow(self) -> str | None:
        """Return a sentence on the flow that was fastest, per head, when the solver stopped."""
        if not np.isfinite(self.stop).all():
            return None
        rates = self._rates(self._values(self._time)[0])
        sizes = dict(zip(self.problem.structure.states, np.abs(self.stop[1:]), strict=True))

        def turnover(flow: Flow) -> float:
            size = max(sizes[flow.source], 1e-300) if flow.source else max(sizes[str(flow.target)], 1.0)
            return float(abs(rates[flow.name]) / size)

        flow = max(self._flows, key=turnover)
        state = flow.source or str(flow.target)
        return (
            f"The solver stopped {self._when}, when the fastest flow was {describe_flow(flow)}, at "
            f"{rates[flow.name]:.3g} a day with {state} = {sizes[state]:.3g}."
        )

    @property
    def _time(self) -> float:
        return self.problem.start + float(self.stop[0])

    @property
    def _when(self) -> str:
        return f"on {self.problem.clock.label(self._time)}{self.where}"

    @property
    def _field(self) -> VectorField:
        return VectorField(self.problem.structure, self.problem.variables)

    @property
    def _flows(self) -> list[Flow]:
        """The flows that the solver evaluates. It leaves out those with a factor that is always 0."""
        known = {name: x for name, x in self.problem.constants.items() if name not in self.varying}
        names = dict.fromkeys([*self.problem.variables, *self.problem.structure.states])
        return [flow for flow in self._field.flows if not is_off(flow, names | known)]

    def _values(self, time: float) -> list[dict[str, np.ndarray]]:
        """Return every scalar at each of the times `_LATER` than this one."""
        params = {name: np.ravel(value) for name, value in self.values_at(time + _LATER).items()}
        return [
            {name: value[index % len(value)] for name, value in params.items()}
            for index in range(len(_LATER))
        ]

    def _rates(self, params: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        here = {**params, **dict(zip(self.problem.structure.states, self.stop[1:], strict=True))}
        return {flow.name: flow.rate(here) for flow in self._flows}


def explain(failures: Iterable[Failure]) -> tuple[str, bool]:
    """Return what the first few failures show, and whether it is a rate that is not finite.

    Such a message has its own remedy. Otherwise the text names the fastest flow, or is empty.
    """
    examined = list(islice(failures, _MAX_EXAMINED))
    for failure in examined:
        if message := failure.non_finite_rate():
            return message, True
    return next(filter(None, (failure.fastest_flow() for failure in examined)), ""), False


def failures_of(problem: Problem, values: Mapping[str, np.ndarray], solution: Solution) -> Iterator[Failure]:
    """Yield the failures among solved draws. `values` lead with a draw axis, and `solution` with two."""
    varying = vector_field_of(problem).varying
    for draw, index in np.argwhere(~solution.solved):
        region = problem.regions[index] if problem.regions else ""
        part = problem.region(region) if region else problem
        own = {name: x[draw, index] if name in problem.regional else x[draw] for name, x in values.items()}

        def values_at(
            times: np.ndarray, part: Problem = part, own: Mapping[str, np.ndarray] = own
        ) -> dict[str, np.ndarray]:
            return parameters_at(part, {**part.constants, **own}, times).values

        yield Failure(part, values_at, solution.stop[draw, index], varying, f" in {region}" * bool(region))
