"""How a peer with NUTS is tuned and timed."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from speed.task import Task

# A peer's log density may err by as much as epifit's does, and by this much in any case.
TOLERATED_ERROR = 0.01
# The draws of each chain in the untimed runs that find the metric for latent noise.
_PILOT_DRAWS = (60, 120, 300)


class Setting(NamedTuple):
    """A solver with its tolerances, or "rk4", the classical Runge-Kutta method, with `steps` a segment."""

    solver: str
    steps: int = 1
    rtol: float = 0.0
    atol: float = 0.0

    def __str__(self) -> str:
        return (
            f"rk4, {self.steps} a segment"
            if not self.rtol
            else f"{self.solver}, {self.rtol:g}, {self.atol:g}"
        )


def fixed_steps() -> list[Setting]:
    return [Setting("rk4", steps) for steps in (1, 2, 3, 4, 6, 8, 12)]


def adaptive(solver: str, atol: float) -> list[Setting]:
    return [Setting(solver, 1, 10.0**-digits, atol) for digits in range(2, 10)]


class Peer(Protocol):
    """`families` each list settings from the cheapest to the most accurate."""

    families: Sequence[Sequence[Setting]]

    def densities(self, setting: Setting, points: np.ndarray) -> np.ndarray:
        """Return the log density at each point, up to a constant, or NaN where it fails."""

    def gradient_seconds(self, setting: Setting, points: np.ndarray) -> float:
        """Return the mean time of a gradient at these points."""

    def prepare(self, setting: Setting) -> None:
        """Compile whatever sampling with this setting needs."""

    def sample(
        self, setting: Setting, seed: int, starts: np.ndarray, covariance: np.ndarray, tune: int, draws: int
    ) -> tuple[np.ndarray, int]:
        """Return (chain, draw, coordinate) and the divergences. The warm-up adapts only the step size."""


def compete(task: Task, peer: Peer) -> None:
    """Choose the peer's quickest setting that is accurate enough, and time a run for each seed."""
    starts, covariance = np.array(task.brief["starts"]), np.array(task.brief["covariance"])
    points, accurate = np.array(task.brief["points"]), np.array(task.brief["log_density"])
    if task.latent:
        # This is another model than epifit's, so it is compared with its own most accurate solve.
        starts, covariance, points = _latent_pilot(task, peer, starts, covariance)
        accurate = peer.densities(fixed_steps()[-1], points)
    allowed, found = max(task.brief["own_error"], TOLERATED_ERROR), {}
    for family in peer.families:
        for setting in family:
            # Constant terms cancel in the range of the differences.
            if (error := float(np.ptp(peer.densities(setting, points) - accurate))) <= allowed:
                found[setting] = peer.gradient_seconds(setting, points), error
                break
    if not found:
        raise SystemExit(
            f"No setting gives epifit's log density to {allowed:.2g}. The last erred by {error:.2g}."
        )
    best = min(found, key=found.__getitem__)
    tried = {str(setting): seconds for setting, (seconds, _) in found.items()}
    peer.prepare(best)
    task.say("chosen", setting=str(best), error=found[best][1], gradient_seconds=tried)
    for seed in task.seeds:
        began = time.perf_counter()
        draws, divergences = peer.sample(best, seed, starts, covariance, task.tune, task.draws)
        task.keep(seed, time.perf_counter() - began, draws[..., : task.data["D"]], divergences=divergences)


def _latent_pilot(
    task: Task, peer: Peer, starts: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return starts, a covariance and some draws, with the noise's shocks. The peers share them."""
    saved, shocks = Path(task.brief_file).with_suffix(".latent.npz"), task.data["T"]
    if not saved.exists():
        starts = np.pad(starts, ((0, 0), (0, shocks)))
        covariance = np.diag(np.r_[np.diag(covariance), np.full(shocks, 0.3)])
        for seed, count in enumerate(_PILOT_DRAWS, 1000):
            chains = peer.sample(Setting("rk4", 3), seed, starts, covariance, 50, count)[0]
            starts, draws = chains[:, -1], chains.reshape(-1, chains.shape[-1])
            covariance = np.cov(draws.T) + 1e-4 * np.eye(len(covariance))
        np.savez(saved, starts, covariance, draws[:: len(draws) // 24])
    starts, covariance, points = np.load(saved).values()
    return starts, covariance, points
