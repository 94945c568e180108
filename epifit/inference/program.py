"""One problem's numbers, bound to the compiled functions of its shape.

The compiled functions work on padded arrays. Everything that goes in or out of this module has its real size.
"""

import math
from collections.abc import Mapping
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from epifit.inference.compile.batches import BATCH_SIZE, DrawFunction, in_batches
from epifit.inference.compile.cache import CompiledFunction, PyTree, compiled, to_device
from epifit.inference.joint.density import MOST_REGIONS, JointDensity
from epifit.inference.joint.program import JointProgram
from epifit.inference.likelihood.draws import MORE_STEPS, solve_draws, trajectory_function, with_path_keys
from epifit.inference.log_density import Arguments, LogDensity
from epifit.inference.posterior_shape import posterior_shape_of
from epifit.inference.prior_draws import bounded_priors, prior_draws, require_free_variables
from epifit.inference.reparam.transport import TransportMap
from epifit.inference.reparam.trend import Reference, trend_reparam_of
from epifit.inference.surrogate.program import SurrogateProgram
from epifit.problem.data import data_of, pad
from epifit.problem.parameters import modes_name, parameters_of
from epifit.problem.problem import Problem, spread_name

PRIOR_DRAWS = 4000
_VALUES_AT_ONCE = 10
Arrays = dict[str, np.ndarray]
Point = Float[np.ndarray, " coordinate"]
Points = Float[np.ndarray, "draw coordinate"]


class CompiledProgram:
    """The log density of a problem, the NUTS transitions under it, and its variables at any point.

    Attributes
    ----------
    parameters : Parameters
        Every variable of the draws.
    prior_values : dict
        Independent draws of every variable from the priors, which are the same for every seed.
    owners : list of str
        The free variable that each coordinate of a point belongs to.
    reparam : TrendReparam or None
        The change of variables for a trend in transmission.
    arguments : Arguments
        The problem's numbers, under which the sampler's coordinates are the model's own.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.parameters = problem, parameters_of(problem)
        self.prior_values = prior_draws(problem, PRIOR_DRAWS, np.random.default_rng(0))
        require_free_variables(self.prior_values)
        self._priors = bounded_priors(self.parameters)
        self._shape = shape = posterior_shape_of(problem, self.parameters, self._priors)
        real = self._pad_values({name: np.ones_like(self.prior_values[name][:1]) for name in shape.free})
        self._active = np.concatenate([part.ravel() for part in real.values()])
        self._index = np.flatnonzero(self._active)
        self.owners = [name for name, part in real.items() for _ in range(int(part.sum()))]
        self.reparam = trend_reparam_of(shape)
        trend = self.reparam.data_of(problem) if self.reparam else None
        arguments = Arguments(data_of(problem, shape.model), self._numbers(), self._offsets(), trend)
        self.arguments: Arguments = to_device(arguments)
        self._density = LogDensity(shape, self.reparam, arguments)
        self._key = f"{shape.key} {self.reparam is not None}"

    def _numbers(self) -> Arrays:
        numbers = dict(self.parameters.numbers)
        for name, prior in self._priors.items():
            numbers |= prior.numbers(name)
        for trend, padded in zip(self.problem.trends, self._shape.model.trends, strict=True):
            numbers[modes_name(trend.raw_name)] = pad(pad(trend.modes, padded.size - 1), padded.size, axis=1)
        return numbers

    def _offsets(self) -> np.ndarray:
        # Each coordinate of the padding is a standard normal that stays at 0.
        padding = [math.prod(padded) - self.owners.count(name) for name, padded in self._shape.free.items()]
        return np.array(padding) * math.log(2 * math.pi) / 2

    def _pad_values(self, values: Mapping[str, np.ndarray]) -> Arrays:
        """Return draws of variables with zeros after the real part of their last dimension."""
        dims = {name: self.parameters[name].dims for name in values}
        return {n: pad(x, self._shape.sizes[dims[n][-1]], -1) if dims[n] else x for n, x in values.items()}

    def _pad(self, points: np.ndarray) -> np.ndarray:
        padded = np.zeros((*points.shape[:-1], len(self._active)))
        padded[..., self._index] = points
        return padded

    @property
    def pooled(self) -> list[tuple[int, int]]:
        """The coordinates of each region's offset in a pooled variable, and of its fitted spread."""
        infos = [self.parameters[owner] for owner in self.owners]
        return [
            (index, self.owners.index(spread))
            for index, info in enumerate(infos)
            if info.role == "region_offset" and (spread := spread_name(info.variable)) in self.owners
        ]

    @cached_property
    def _evaluate(self) -> CompiledFunction:
        # The filter of a model with ages multiplies matrices, which gains from vector instructions.
        thorough = bool(self.problem.noise and self.problem.structure.ages)
        example = self._active, self.arguments
        return compiled(
            f"density {self._key}", lambda: self._density.value_and_gradient, *example, thorough=thorough
        )

    @cached_property
    def _values(self) -> CompiledFunction:
        function = DrawFunction(f"densities {self._key}", lambda: self._density.value)
        return function.compile(
            _VALUES_AT_ONCE, np.zeros((_VALUES_AT_ONCE, len(self._active))), self.arguments
        )

    @cached_property
    def _with_terms(self) -> CompiledFunction:
        def make() -> PyTree:
            return jax.value_and_grad(self._density.by_region, has_aux=True)

        return compiled(f"density by region {self._key}", make, self._active, self.arguments, thorough=True)

    @cached_property
    def _terms(self) -> CompiledFunction:
        def make() -> PyTree:
            return lambda x, arguments: self._density.by_region(x, arguments)[1]

        return compiled(f"regions' terms {self._key}", make, self._active, self.arguments, thorough=True)

    @cached_property
    def joint(self) -> JointDensity | None:
        """The density split by region, if this is a joint fit with noise that has few enough regions."""
        if not self.problem.noise or not 1 < len(self.problem.regions) <= MOST_REGIONS:
            return None
        infos = [self.parameters[owner] for owner in self.owners]
        fitted, regions = {info.variable for info in infos}, len(self.problem.regions)
        offsets = (info for info in infos if info.role == "region_offset")
        pooled = {info.variable: info.name for info in offsets if spread_name(info.variable) in fitted}
        unread = {*pooled, *map(spread_name, pooled)}
        blocks = (np.flatnonzero(np.array(self.owners) == name) for name in dict.fromkeys(self.owners))
        own = [block.reshape(regions, -1) for block in blocks if "region" in infos[block[0]].dims]
        shared = [
            i for i, info in enumerate(infos) if "region" not in info.dims and info.variable not in unread
        ]

        def with_gradient(x: Point) -> tuple[float, Point, np.ndarray]:
            (value, terms), gradient = jax.tree.map(
                np.asarray, self._with_terms(self._pad(x), self.arguments)
            )
            if np.isfinite(value) and np.isfinite(gradient).all():
                return float(value), gradient[self._index], terms
            return -np.inf, np.zeros_like(x), terms

        def prior(x: jax.Array, known: PyTree) -> tuple[jax.Array, jax.Array]:
            if len(self._index) == len(self._active):
                log_prior, centred = self._density.centred_prior(x, known[0], pooled)
            else:
                padded = jnp.zeros(len(self._active)).at[self._index].set(x)
                log_prior, centred = self._density.centred_prior(padded, known[0], pooled)
                centred = centred[self._index]
            return log_prior + known[1].sum(), centred

        return JointDensity(
            len(infos),
            np.hstack([np.zeros((regions, 0), int), *own]),
            np.array(shared, int),
            self.problem.coupled,
            with_gradient,
            lambda x: np.asarray(self._terms(self._pad(x), self.arguments)),
            prior,
            (self.arguments.known, self.arguments.log_prior_offsets),
            f"{self._key} {self._index.tolist()}",
        )

    @cached_property
    def _chunk(self) -> CompiledFunction:
        depth = self.problem.spec.sampler.max_tree_depth

        def make() -> PyTree:
            from epifit.inference.mcmc.nuts import build_chunk

            return build_chunk(self._density.value_and_gradient, depth)

        x = np.zeros(len(self._index))
        transport = TransportMap.linear(x, np.eye(len(x)), self.pooled)
        example = self._chunk_arguments(np.zeros(2, np.uint32), 0, (x, 0.0, x), transport, np.zeros(5), 0.0)
        return compiled(
            f"chunk {self._key} {depth}", make, *example, self.arguments, thorough=bool(self.problem.noise)
        )

    @cached_property
    def _describe(self) -> DrawFunction:
        return DrawFunction(f"variables {self._key}", lambda: self._density.describe)

    def compile(self, surrogate: SurrogateProgram | JointProgram | None = None) -> None:
        """Compile what a first attempt needs. Each function compiles on a thread as the next is traced."""
        model = self._shape.model.with_more_steps(MORE_STEPS)
        values = self._pad_values({name: value[:BATCH_SIZE] for name, value in self.prior_values.items()})
        values = with_path_keys(model, values, 0)
        functions = [
            *([self._with_terms, self._terms] if self.joint else [self._evaluate]),
            *(surrogate.compile() if surrogate else [self._chunk]),
            *([self._values] if isinstance(surrogate, SurrogateProgram) else []),
            self._describe.compile(BATCH_SIZE, np.zeros((BATCH_SIZE, len(self._active))), self.arguments),
            *(
                trajectory_function(model, conditioned).compile(
                    BATCH_SIZE, values, self.arguments.data, np.float64(1)
                )
                for conditioned in (True, False)
            ),
        ]
        self.prior_points  # noqa: B018
        for function in functions:
            function.wait()

    @cached_property
    def prior_points(self) -> Points:
        """The draws of `prior_values` in the model's coordinates."""
        return self.unconstrain(self.prior_values)

    def unconstrain(self, values: Mapping[str, np.ndarray]) -> Points:
        """Return draws of the variables as points in the model's coordinates."""
        function = DrawFunction(f"unconstrain {self._key}", lambda: self._density.unconstrain)
        free = self._pad_values({name: values[name] for name in self._shape.free})
        return function(len(next(iter(free.values()))), free, self.arguments.known)[:, self._index]

    def log_prior(self, points: Points) -> np.ndarray:
        """Return the log prior density of points in the model's coordinates, up to a constant."""
        function = DrawFunction(f"log prior {self._key}", lambda: self._density.log_prior)
        return function(len(points), self._pad(points), self.arguments.known)

    def evaluate(self, x: Point, arguments: Arguments) -> tuple[float, Point]:
        """Return the log density and its gradient."""
        if self.joint:
            return self.joint.evaluate(x)
        value, gradient = self._evaluate(self._pad(x), arguments)
        return float(value), np.asarray(gradient)[self._index]

    def log_densities(self, points: Points, arguments: Arguments) -> np.ndarray:
        """Return the log density at each point, which costs about a quarter of what its gradient does."""
        padded = self._pad(points)
        found = in_batches(
            lambda rows: np.asarray(self._values(padded[rows], arguments)),
            np.arange(len(points)),
            _VALUES_AT_ONCE,
        )
        return np.where(np.isfinite(found), found, -np.inf)

    def _chunk_arguments(
        self,
        seed: np.ndarray,
        count: int,
        start: tuple[Point, float, Point],
        transport: TransportMap,
        adaptation: np.ndarray,
        target_accept: float,
    ) -> PyTree:
        state = self._pad(start[0]), np.float64(start[1]), self._pad(start[2])
        fields = tuple(transport.padded(self._index, len(self._active)))
        return seed, np.int64(count), state, fields, adaptation, np.float64(target_accept), self._active

    def chunk(
        self,
        seed: np.ndarray,
        count: int,
        start: tuple[Point, float, Point],
        transport: TransportMap,
        adaptation: np.ndarray,
        target_accept: float,
        arguments: Arguments,
    ) -> list[np.ndarray]:
        """Return the results of `count` NUTS transitions, as `nuts.build_chunk` describes them."""
        given = self._chunk_arguments(seed, count, start, transport, adaptation, target_accept)
        adaptation, points, gradients, statistics = map(np.asarray, self._chunk(*given, arguments))
        return [adaptation, points[:, self._index], gradients[:, self._index], statistics]

    def _described(self, points: Points, arguments: Arguments) -> PyTree:
        padded = self._pad(points)
        return in_batches(
            lambda rows: self._describe(len(rows), padded[rows], arguments), np.arange(len(points))
        )

    def _without_padding(self, values: Mapping[str, np.ndarray]) -> Arrays:
        return {
            name: values[name][:, *map(slice, real.shape[1:])] for name, real in self.prior_values.items()
        }

    def variables(self, points: Points, arguments: Arguments) -> tuple[Arrays, Arrays]:
        """Return every variable at these points, and each free variable's log prior on its own scale."""
        *_, values, log_prior = self._described(points, arguments)
        return self._without_padding(values), log_prior

    def with_reference(self, reference: Reference) -> Arguments:
        """Return the arguments under which the trend is reparametrised about this reference."""
        assert self.arguments.trend is not None
        return self.arguments._replace(trend=self.arguments.trend._replace(reference=to_device(reference)))

    def recentre(self, point: Point, arguments: Arguments) -> tuple[Point, Reference]:
        """Return `point` in the coordinates of a reference that is centred on it, and that reference."""
        assert self.reparam is not None
        x, _, padded, _ = self._described(point[None], arguments)
        values = self._without_padding(padded)
        solution = solve_draws(self.problem, values)
        reference = self.reparam.reference(
            self.problem, *jax.tree.map(lambda part: part[0], (values, solution))
        )
        needed = self._described(x[:, self._index], self.with_reference(reference))[1][0]
        return self.centre_trend(x[0, self._index]), reference._replace(needed=needed)

    def centre_trend(self, points: np.ndarray) -> np.ndarray:
        """Return the points with the coordinates of the reparametrised trend at 0, which is their centre."""
        assert self.reparam is not None
        return np.where(np.array(self.owners) == self.reparam.raw, 0.0, points)
