"""Chains on threads: a warm-up in windows that all chains learn from, then the draws."""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epifit.inference.likelihood.ode import cores
from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.inference.reparam.transport import TransportMap, learn

if TYPE_CHECKING:
    from epifit.inference.program import CompiledProgram

# Transitions in one compiled call: between calls a chain reports, is saved, and can be stopped.
STRETCH = 50
STATISTICS = (
    "lp",
    "energy",
    "acceptance_rate",
    "n_steps",
    "tree_depth",
    "diverging",
    "failed_solve",
    "step_size",
)
# The share of the warm-up in each window. The last only tunes the step size.
_WINDOWS = (0.02, 0.03, 0.05, 0.1, 0.22, 0.4, 0.18)


class Run(NamedTuple):
    """(chain, draw, ...) arrays in the model's coordinates, and the step size that the chains settled on."""

    x: np.ndarray
    gradient: np.ndarray
    statistics: np.ndarray
    step_size: float


@dataclass(frozen=True)
class Chains:
    """`advance` is told of each number of transitions done, from any thread."""

    kernel: "CompiledProgram"
    data: dict[str, np.ndarray]
    seed: int
    checkpoint: Checkpoint
    advance: Callable[[int], None]

    def warm_up(
        self, attempt: int, points: np.ndarray, geometry: TransportMap, tune: int, target: float | None
    ) -> tuple[Run, TransportMap, float]:
        """Gives the last window, the geometry, and the acceptance rate that was aimed at in the end.

        After the first attempt, the points are already in the posterior's bulk and the geometry is a fair
        one.
        """
        shares = np.cumsum((0, *((0.7, 0.3) if attempt else _WINDOWS)))
        counts = np.diff(np.unique(np.round(tune * shares).astype(int)))
        step_size, earlier = points.shape[1] ** -0.25 / 2, None
        for window, count in enumerate(counts):
            last = window == len(counts) - 1
            # A posterior that had to be straightened keeps corners, which need shorter steps.
            curved = last and (self.kernel.guide is not None or geometry.curved)
            aim = target or (0.92 if curved else 0.8)
            run = self.run((attempt, window), points, geometry, count, step_size, aim)
            points, step_size = run.x[:, -1], run.step_size
            if not last:
                x, gradient = run.x, run.gradient
                if earlier is not None and window > 1:
                    x, gradient = np.hstack([earlier.x, x]), np.hstack([earlier.gradient, gradient])
                geometry, earlier = self.relearn(f"{attempt}-{window}", geometry, x, gradient), run
        return run, geometry, aim

    def relearn(self, name: str, geometry: TransportMap, x: np.ndarray, gradient: np.ndarray) -> TransportMap:
        owners = self.kernel.owners
        scalars = [index for index, owner in enumerate(owners) if not self.kernel.dims[owner]]
        return TransportMap(
            **self.checkpoint.step(
                f"geometry-{name}", lambda: learn(geometry, x, gradient, scalars)._asdict()
            )
        )

    def run(
        self,
        stage: tuple[int, int],
        points: np.ndarray,
        geometry: TransportMap,
        count: int,
        step_size: float,
        target: float,
    ) -> Run:
        """`count` transitions of each chain. A `target` acceptance rate of 0 holds the step size."""
        stop = threading.Event()

        def stretch(
            path: tuple[int, ...], u: np.ndarray, tuning: np.ndarray, size: int
        ) -> dict[str, np.ndarray]:
            value, gradient = self.kernel.evaluate(geometry.forward(u)[0], self.data)
            key = np.random.SeedSequence(self.seed, spawn_key=path).generate_state(2)
            start = u, np.float64(value), gradient
            tuning, *rows = self.kernel.stretch(
                key, np.int64(size), start, tuple(geometry), tuning, np.float64(target), self.data
            )
            return {
                "tuning": tuning,
                **{k: row[:size] for k, row in zip(("u", "gradient", "statistics"), rows, strict=True)},
            }

        def chain(index: int) -> list[Mapping[str, np.ndarray]]:
            u = geometry.to_sampler(points[index], np.zeros_like(points[index]))[0]
            # BlackJAX's dual averaging: log step size, its average, the count, the mean error, and the
            # anchor.
            tuning, parts = (
                np.array([np.log(step_size), np.log(step_size), 1, 0, np.log(1.5 * step_size)]),
                [],
            )
            for done in range(0, count, STRETCH):
                if stop.is_set():
                    break
                path, size = (*stage, index, done), min(STRETCH, count - done)
                parts.append(
                    self.checkpoint.step("-".join(map(str, path)), partial(stretch, path, u, tuning, size))
                )
                u, tuning = parts[-1]["u"][-1], parts[-1]["tuning"]
                self.advance(size)
            return parts

        with ThreadPoolExecutor(min(len(points), 2 * cores())) as pool:
            try:
                chains = list(pool.map(chain, range(len(points))))
            finally:
                stop.set()
        u, gradient, statistics = (
            np.array([np.concatenate([part[name] for part in parts]) for parts in chains])
            for name in ("u", "gradient", "statistics")
        )
        settled = float(np.exp(np.median([parts[-1]["tuning"][1] for parts in chains])))
        return Run(*geometry.to_model(u, gradient), statistics, settled)
