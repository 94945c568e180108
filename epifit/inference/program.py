"""All that is compiled for a problem. Problems that differ only in their counts share it."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from epifit.errors import InputError
from epifit.inference.compile import cache
from epifit.inference.likelihood.ode import BATCH, Forward, Solution, in_batches, infection_counters
from epifit.inference.reparam.transport import TransportMap
from epifit.inference.reparam.trend import TrendReparam, trend_reparam_of
from epifit.problem.problem import INITIAL_PREVALENCE, InitialPrevalencePrior, Problem

if TYPE_CHECKING:
    from epifit.inference.pymc.density import Density

PRIOR_DRAWS = 4000
GUIDE = "guide"
Arrays = dict[str, np.ndarray]
Data = dict[str, Any]

_KEPT = 4
_kernels: OrderedDict[str, "CompiledProgram"] = OrderedDict()
_lock = threading.Lock()


def data_of(problem: Problem) -> Arrays:
    """The values of the PyMC model's `pm.Data`: all that changes when only the counts do."""
    data = {f"{s.name}_data": s.data.values[s.seen] for s in problem.streams if s.seen.any()}
    if isinstance(seed := problem.sources.get(INITIAL_PREVALENCE), InitialPrevalencePrior):
        separate = problem.sharing.get(INITIAL_PREVALENCE) == "separate"
        data[f"{INITIAL_PREVALENCE}_guess"] = seed.logit if separate else np.asarray(np.mean(seed.logit))
    return data


def compiled_program(problem: Problem) -> "CompiledProgram":
    """The kernel for this problem; the last few stay in memory."""
    key = f"{problem.inputs.digest(counts=False)} {problem.regions} {problem.spec.sampler.max_tree_depth}"
    with _lock:
        _kernels[key] = kernel = _kernels.pop(key, None) or CompiledProgram(problem, key)
        while len(_kernels) > _KEPT:
            _kernels.popitem(last=False)
    return kernel


class CompiledProgram:
    """PyMC is imported, and its model built, only for what the cache lacks."""

    def __init__(self, problem: Problem, key: str) -> None:
        self._problem, self._key = problem, key
        self._compiled: dict[str, Future[Any]] = {}

    @cached_property
    def _density(self) -> "Density":
        # PyMC would make JAX start with 100 devices. Their number is in the key of JAX's cache, so a later
        # run, which has no need of PyMC, would compile everything again.
        jax.devices()
        from epifit.inference.pymc.density import Density
        from epifit.inference.pymc.model import build_model

        return Density(build_model(self._problem))

    @cached_property
    def _values(self) -> Any:
        # First wanted in the middle of a trace, whose tracers must not be kept.
        with jax.ensure_compile_time_eval():
            return self._density.variables(list(self.dims))

    @cached_property
    def guide(self) -> TrendReparam | None:
        return trend_reparam_of(self._problem, self.owners)

    def _to_model(self, point: Any, data: Any) -> tuple[Any, Any, Any]:
        if self.guide is None:
            return point, 0.0, 0.0
        return self.guide.to_model(point, self._values(point, data)[0], data[GUIDE])

    @cached_property
    def _log_density(self) -> Any:
        """With its gradient. Where either is not finite, it is -inf with a zero gradient."""
        of_model = self._density.log_density()

        def density(point: Any, data: Any) -> Any:
            x, log_jacobian, _ = self._to_model(point, data)
            return of_model(x, data) + log_jacobian

        def evaluate(point: Any, data: Any) -> Any:
            value, gradient = jax.value_and_grad(density)(point, data)
            good = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
            return jnp.where(good, value, -jnp.inf), jnp.where(good, gradient, 0.0)

        return jax.jit(evaluate)

    def data(self, problem: Problem) -> Data:
        """The arguments for this problem's counts, with the model's own coordinates."""
        return data_of(problem) | ({GUIDE: self.guide.unset()} if self.guide else {})

    def guided(self, point: np.ndarray, data: Data) -> tuple[np.ndarray, Data]:
        """Make `point` the guide's reference. Gives the same point in the new coordinates, and their data."""
        assert self.guide is not None
        x, _, values, _ = self._describe(point[None], data)
        reference = self.guide.reference(*jax.tree.map(lambda part: part[0], (x, values, self.solve(values))))
        reference["needed"] = self._describe(x, data | {GUIDE: reference})[1][0]
        x[0, self.guide.block] = 0
        return x[0], data | {GUIDE: reference}

    @cached_property
    def _layout(self) -> Arrays:
        def make() -> Arrays:
            from epifit.inference.pymc.variables import prior_draws

            found = prior_draws(self._problem, PRIOR_DRAWS, np.random.default_rng(0)).found
            if not found:
                raise InputError("Every parameter is fixed, so there is nothing to fit. Give one a prior.")
            return {
                "prior": self._density.unconstrain({name: value for name, (_, value) in found.items()}),
                "owners": np.repeat(list(self._density.shapes), self._density.sizes),
                "names": np.array(list(found)),
                "dims": np.array([" ".join(dims) for dims, _ in found.values()]),
            }

        return cache.arrays(f"{self._key} layout", make)

    @property
    def prior(self) -> np.ndarray:
        """Independent draws from the prior, as (draw, coordinate); the same for every seed."""
        return self._layout["prior"]

    @property
    def owners(self) -> np.ndarray:
        """The free variable that each coordinate belongs to."""
        return self._layout["owners"]

    @property
    def pooled(self) -> list[tuple[int, int]]:
        """The coordinates of each region's offset in a pooled variable, and of that variable's spread."""
        owners = self.owners.tolist()
        spreads = [owner.removesuffix("_offset_raw") + "_spread" for owner in owners]
        return [
            (index, owners.index(spread))
            for index, spread in enumerate(spreads)
            if owners[index].endswith("_offset_raw") and spread in owners
        ]

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """Every variable that is not a constant, with its dimensions."""
        pairs = zip(self._layout["names"].tolist(), self._layout["dims"].tolist(), strict=True)
        return {name: tuple(dims.split()) for name, dims in pairs}

    def _compile(self, name: str, make: Callable[[], Any], *example: Any) -> "Future[Any]":
        """Trace here, and leave the compiler to another thread while the next function is traced."""
        if name not in self._compiled:
            lowered = cache.lowered(f"{self._key} {name}", make, *example)
            pool = ThreadPoolExecutor(1)
            self._compiled[name] = pool.submit(cache.compiled, lowered)
            pool.shutdown(wait=False)
        return self._compiled[name]

    def _chunk(self) -> "Future[Any]":
        def make() -> Any:
            from epifit.inference.mcmc.nuts import build_chunk

            return build_chunk(self._log_density, self._problem.spec.sampler.max_tree_depth)

        x, number = self.prior[0], np.float64(0)
        transport = tuple(TransportMap.linear(x, np.eye(len(x)), self.pooled))
        example = np.zeros(2, np.uint32), np.int64(0), (x, number, x), transport, np.zeros(5), number
        return self._compile("chunk", make, *example, np.ones(len(x)), self.data(self._problem))

    def _evaluate(self) -> "Future[Any]":
        return self._compile("density", lambda: self._log_density, self.prior[0], self.data(self._problem))

    def _variables(self) -> "Future[Any]":
        def make() -> Any:
            def describe(point: Any, data: Any) -> Any:
                x, _, needed = self._to_model(point, data)
                return x, needed, *self._values(x, data)

            return lambda points, data: lax.map(lambda point: describe(point, data), points)

        return self._compile("variables", make, self.prior[:BATCH], self.data(self._problem))

    def _solve(self, values: Mapping[str, np.ndarray]) -> "Future[Any]":
        def make() -> Any:
            return lambda batch, tighten: lax.map(lambda one: tuple(self.forward(one, tighten)), batch)

        example = {name: np.zeros((BATCH, *value.shape[1:])) for name, value in values.items()}
        return self._compile(f"solve {sorted(values)}", make, example, np.float64(1))

    @cached_property
    def forward(self) -> Forward:
        """Its extra counters are all infections, then those by carriers."""
        return Forward(self._problem, infection_counters(self._problem), headroom=6)

    def prepare(self) -> None:
        """Compile all that sampling needs."""
        futures = [self._evaluate(), self._chunk(), self._variables()]
        futures.append(self._solve(self.variables(self.prior[:1], self.data(self._problem))[0]))
        for future in futures:
            future.result()

    def evaluate(self, x: np.ndarray, data: Data) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""
        value, gradient = (self._compiled.get("density") or self._evaluate()).result()(x, data)
        return float(value), np.asarray(gradient)

    def chunk(
        self,
        seed: np.ndarray,
        count: int,
        start: tuple[np.ndarray, float, np.ndarray],
        transport: TransportMap,
        adaptation: np.ndarray,
        target_accept: float,
        data: Data,
    ) -> list[np.ndarray]:
        """Return the results of `count` NUTS transitions, as `nuts.build_chunk` describes them."""
        u, value, gradient = start
        state, active = (u, np.float64(value), gradient), np.ones(len(u))
        return self.stretch(
            seed,
            np.int64(count),
            state,
            tuple(transport),
            adaptation,
            np.float64(target_accept),
            active,
            data,
        )

    def stretch(self, *arguments: Any) -> list[np.ndarray]:
        """Call the compiled function of `nuts.build_chunk`."""
        return [np.asarray(part) for part in self._compiled["chunk"].result()(*arguments)]

    def _describe(self, points: np.ndarray, data: Data) -> Any:
        function = self._variables().result()
        return in_batches(lambda batch: function(batch, data), points)

    def variables(self, points: np.ndarray, data: Data) -> tuple[Arrays, Arrays]:
        """From (draw, coordinate) to every variable's draws, and each free variable's log prior."""
        *_, values, log_prior = self._describe(points, self.data(self._problem) | data)
        return {name: values[name] for name in self.dims}, log_prior

    def log_jacobians(self, values: Mapping[str, np.ndarray]) -> Arrays:
        """See `Density.log_jacobians`. This imports PyMC, and compiles nothing."""
        return self._density.log_jacobians(values)

    def solve(self, values: Mapping[str, np.ndarray], tighten: float = 1.0) -> Solution:
        """Results lead with (draw, region). `tighten`, down to 0.001, multiplies the tolerances."""
        function = self._solve(values).result()
        return Solution(*in_batches(lambda batch: function(batch, np.float64(tighten)), dict(values)))
