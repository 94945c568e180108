"""The shape of a problem: all that its compiled likelihood depends on, and none of its numbers.

Compiled code is made from a shape alone, and is cached under it. Counts, gaps, dates, doses, covariates,
populations and fixed values are arguments, which `data.py` makes.
"""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from epifit.dynamics.age_field import field_of
from epifit.dynamics.solver import Solver
from epifit.dynamics.vector_field import Accumulator, Change, VectorField, from_elsewhere
from epifit.models import Structure
from epifit.models.declarations import factors
from epifit.models.expressions import Expression
from epifit.models.variables import Variable
from epifit.problem.effect_shapes import EffectShape, TrendShape
from epifit.problem.effects import Effect, Trend, automatic_intervals
from epifit.problem.noise import Noise
from epifit.problem.problem import Problem
from epifit.problem.schema import SolverConfig
from epifit.problem.streams import StreamShape

# Arrays over time are padded to this length, doubled as often as need be. The solver's loop stops at the real
# length, so padding costs little. With 17, no class ends near a half, one, two, three or four years of weeks.
SMALLEST_CLASS = 17
# The same for the knots of a trend whose spacing the user has set, and for the bound of a suppressed count.
_SMALLEST_OTHER_CLASS = 8
# The most days in the average segment of daily, weekly and monthly reports. They limit the solver's steps.
_DAY_CLASSES = (2, 8, 32)


def size_class(size: float, smallest: int = SMALLEST_CLASS) -> int:
    """Return `smallest`, doubled until it is at least `size`."""
    return smallest * 2 ** math.ceil(math.log2(max(size / smallest, 1)))


@dataclass(frozen=True)
class ModelShape:
    """Two problems with equal `key`s share their compiled code.

    `literals` are the parameters that are fixed at 0, and the quantities that set parameters and are fixed at
    0 or infinity. With noise, they include any parameter that has such a 0 as a factor. They are compiled in,
    because they remove whole flows and terms. `regional` names the variables that differ between regions.
    `segments` is the padded length of the arrays over time.
    """

    structure: Structure = field(repr=False)
    variables: Mapping[str, Variable]
    effects: tuple[EffectShape, ...]
    streams: tuple[StreamShape, ...]
    literals: Mapping[str, float]
    regions: int
    regional: tuple[str, ...]
    equilibrium_start: bool
    repeated_doses: bool
    solver: Solver
    segments: int
    noise: tuple[Noise, ...] = ()
    coupled: bool = False

    @cached_property
    def key(self) -> str:
        """A hash of every field."""
        return hashlib.sha256(f"{self.structure.text} {self!r}".encode()).hexdigest()

    @cached_property
    def changes(self) -> tuple[Change, ...]:
        """The time-varying inputs of the vector field. With noise, coupled regions are solved one by one."""
        elsewhere = from_elsewhere(self.structure) if self.coupled and self.noise else ()
        uncertainties = (replace(change, kind="uncertainty") for change in elsewhere)
        return (*dict.fromkeys(effect.change for effect in self.effects), *elsewhere, *uncertainties)

    @property
    def trends(self) -> list[TrendShape]:
        return [effect for effect in self.effects if isinstance(effect, TrendShape)]

    def is_smooth(self, change: Change) -> bool:
        """Return whether this input varies within a segment."""
        return any(effect.smooth for effect in self.effects if effect.change == change)

    def vector_field(self, *accumulators: Accumulator) -> VectorField:
        """Return the equations, which add up these `accumulators` and then the flows of each stream.

        Their inputs are `changes`, followed by the multiplier of each noise.
        """
        changes = (*self.changes, *(noise.change for noise in self.noise))
        reported = (stream.accumulator for stream in self.streams if stream.accumulator)
        return field_of(
            self.structure, self.variables, changes, (*accumulators, *reported), self.repeated_doses
        )

    def with_more_steps(self, factor: int) -> "ModelShape":
        """Return the shape with `factor` times the limit on the solver's steps."""
        return replace(self, solver=replace(self.solver, max_steps=factor * self.solver.max_steps))


def shape_of(problem: Problem, edges: np.ndarray | None = None) -> ModelShape:
    """Return the shape of a problem that is solved between `edges`, which by default are its own."""
    widths = np.diff(problem.edges if edges is None else edges)
    segments = size_class(len(widths))
    return ModelShape(
        problem.structure,
        {name: _without_numbers(variable) for name, variable in sorted(problem.variables.items())},
        tuple(_effect_shape(effect, segments) for effect in problem.effects),
        tuple(replace(s.shape, censored_below=_censored_class(s.data.below)) for s in problem.streams),
        _literals(problem),
        len(problem.regions),
        tuple(sorted(problem.regional)),
        problem.spec.equilibrium_start,
        problem.inputs.repeated_doses,
        _solver(problem.spec.solver, segments, float(widths.mean())),
        segments,
        problem.noise,
        problem.coupled,
    )


def _without_numbers(variable: Variable) -> Variable:
    """Return only what the rule for changing a parameter reads. The rest may hold dates and populations."""
    upper = math.inf if variable.kind == "initial" else variable.upper
    formula = variable.formula if variable.kind == "parameter" else None
    return Variable(variable.name, variable.kind, upper=upper, formula=formula, at_most=variable.at_most)


def _effect_shape(effect: Effect, segments: int) -> EffectShape:
    if not isinstance(effect, Trend):
        return effect.shape
    # Automatic knots are padded with the segments, so that the two change their class together.
    size = (
        automatic_intervals(segments) + 3
        if effect.automatic
        else size_class(effect.size, _SMALLEST_OTHER_CLASS)
    )
    # A multiple of the vector instructions' width halves the time of the products over knots.
    return replace(effect.shape, size=4 * math.ceil(size / 4))


def _censored_class(below: np.ndarray) -> int:
    return size_class(np.nanmax(below), _SMALLEST_OTHER_CLASS) if np.isfinite(below).any() else 0


def _literals(problem: Problem) -> dict[str, float]:
    parameters = {*problem.structure.parameters, "imports"}
    found = {
        name: np.float64(value)
        for name, value in problem.constants.items()
        if value in (0, math.inf) and (name in parameters or problem.variables[name].sets in parameters)
    }
    if problem.noise:
        # A coverage of 0 gives a vaccination rate of 0 even if waning is fitted. The filter then need not
        # follow the vaccinated, and its cost grows with the square of the compartments that it follows.
        zeros = {name for name, value in found.items() if value == 0}
        for name in parameters:
            if isinstance(source := problem.sources.get(name), Expression) and zeros & set(factors(source)):
                found[name] = np.float64(0)
    return dict(sorted(found.items()))


def _solver(config: SolverConfig, segments: int, mean_width: float) -> Solver:
    """Return the solver's settings. By default it may take two steps for each segment and for each day."""
    days = next(
        (days for days in _DAY_CLASSES if mean_width <= days), size_class(mean_width, _DAY_CLASSES[-1])
    )
    steps = config.max_steps or 300 + 2 * segments * (1 + days)
    return Solver(config.method, config.rtol, config.atol, steps)
