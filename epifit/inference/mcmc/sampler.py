"""From a problem to draws of its posterior: find the modes, run the chains, and try again if need be."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from epifit.dynamics.jax_config import warn_if_jax_started_first
from epifit.inference.likelihood.failures import explain, failures_of
from epifit.inference.mcmc.chains import Chains
from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.inference.mcmc.convergence import LEAST_ESS, Convergence, judge, mixing
from epifit.inference.mcmc.initialise import best_starts, find_modes, optimise, starting_points
from epifit.inference.mcmc.stats import STATISTICS
from epifit.inference.program import GUIDE, compiled_program
from epifit.inference.reparam.transport import TransportMap
from epifit.problem.problem import Problem
from epifit.problem.schema import SamplerConfig

# (what is going on, transitions done, transitions in all or None); called from any thread.
Progress = Callable[[str, int, int | None], None]


@dataclass(frozen=True, eq=False)
class Draws:
    """What the sampler returns. The fields are those of `Posterior`, which documents them."""

    chains: int
    dims: dict[str, tuple[str, ...]]
    values: dict[str, np.ndarray]
    prior: dict[str, np.ndarray]
    log_prior: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    record: dict[str, Any]
    timing: dict[str, float] = field(default_factory=dict)
    mixing: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)


def silent(stage: str, done: int, total: int | None) -> None:
    """Report no progress."""


def draw_posterior(problem: Problem, seed: int, checkpoint: Checkpoint, progress: Progress) -> Draws:
    """The same problem and seed give the same draws, on any number of threads and after a resume."""
    began = time.perf_counter()
    warn_if_jax_started_first()
    progress("Compiling", 0, None)
    program = compiled_program(problem)
    program.prepare()
    compiled = time.perf_counter()
    # The matrices are small, and a sum's rounding must not depend on the number of cores.
    with threadpool_limits(1, "blas"):
        posterior = _attempts(problem, seed, checkpoint, progress)
    posterior.timing.update(compile_s=compiled - began, sample_s=time.perf_counter() - compiled)
    return posterior


def _start(problem: Problem, seed: int) -> dict[str, np.ndarray]:
    """The modes, the chains' starting `points`, and the guide's reference if there is one."""
    program, settings, rng = compiled_program(problem), problem.spec.sampler, np.random.default_rng(seed)
    data, prior = program.data(problem), rng.permutation(program.prior)[: max(200, 2 * settings.starts)]
    spread = prior.std(axis=0)

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        return program.evaluate(point, data)

    def why(points: np.ndarray) -> tuple[str, bool]:
        values = program.variables(points, data)[0]
        return explain(failures_of(problem, values, program.solve(values)))

    def best(starts: np.ndarray) -> np.ndarray:
        return max((optimise(evaluate, start, spread) for start in starts), key=lambda top: top[1])[0]

    if program.guide:
        # Any fair fit will do as the first reference; in its coordinates the search is far easier.
        point, data = program.guided(best(best_starts(evaluate, prior, 2, why)), data)
        for _ in range(3):
            point, data = program.guided(best(point[None]), data)
        prior[:, program.guide.block] = 0
        starts = np.vstack([point, best_starts(evaluate, prior, settings.starts, why)[1:]])
    else:
        starts = best_starts(evaluate, prior, settings.starts, why)
    modes = find_modes(evaluate, starts, spread)
    reference = {f"{GUIDE}_{name}": value for name, value in data.get(GUIDE, {}).items()}
    return modes | reference | {"points": starting_points(evaluate, modes, settings.chains, rng)}


def _attempts(problem: Problem, seed: int, checkpoint: Checkpoint, progress: Progress) -> Draws:
    program, settings = compiled_program(problem), problem.spec.sampler
    progress("Finding starting points", 0, None)
    modes = checkpoint.step("modes", lambda: _start(problem, seed))
    data = program.data(problem)
    if program.guide:
        data[GUIDE] = {name: modes[f"{GUIDE}_{name}"] for name in data[GUIDE]}
    points = modes["points"]
    transport = TransportMap.linear(modes["position"][0], modes["root"][0].T, program.pooled)
    scalars = [index for index, owner in enumerate(program.owners) if not program.dims[owner]]
    attempts: list[dict[str, float | int | str | bool]] = []
    while True:
        attempt = len(attempts)
        stage = f"Sampling again ({attempt} of at most {settings.retries})" if attempt else "Sampling"
        advance = _counter(progress, stage, settings)
        chains = Chains(program, data, scalars, program.guide is not None, seed, checkpoint, advance)
        warm, transport, aim = chains.warm_up(
            attempt, points, transport, settings.tune, settings.target_accept
        )
        settings = settings.model_copy(update={"target_accept": aim})
        run = chains.run((attempt, 99), warm.x[:, -1], transport, settings.draws, warm.step_size, 0.0)
        values, log_prior = program.variables(run.x.reshape(-1, run.x.shape[-1]), data)
        statistics = dict(zip(STATISTICS, np.moveaxis(run.statistics, -1, 0), strict=True))
        statistics |= {name: statistics[name].astype(bool) for name in ("diverging", "failed_solve")}
        statistics |= {name: statistics[name].astype(np.int64) for name in ("n_steps", "tree_depth")}
        prior = program.variables(program.prior, program.data(problem))[0]
        record = {"attempts": attempts, "peaks": _mode_record(dict(modes), run.x)}
        diagnostics = {
            name: mixing(value.reshape(settings.chains, -1, *value.shape[1:]))
            for name, value in values.items()
        }
        verdict = judge(diagnostics, set(log_prior), statistics["diverging"])
        used = settings.model_dump(include={"draws", "tune", "target_accept"})
        attempts.append(used | asdict(verdict) | {"converged": verdict.converged})
        if verdict.converged or attempt == settings.retries:
            return Draws(
                settings.chains,
                program.dims,
                values,
                prior,
                log_prior,
                statistics,
                record,
                mixing=diagnostics,
            )
        points, settings = run.x[:, -1], _stronger(settings, verdict)
        transport = chains.refit_transport(f"{attempt}-end", transport, run.x, run.gradient)


def _counter(progress: Progress, stage: str, settings: SamplerConfig) -> Callable[[int], None]:
    done: list[int] = []

    def advance(count: int) -> None:
        done.append(count)
        progress(stage, sum(done), settings.chains * (settings.tune + settings.draws))

    advance(0)
    return advance


def _stronger(settings: SamplerConfig, verdict: Convergence) -> SamplerConfig:
    """Shorter steps against divergences, and more draws against slow mixing."""
    target, draws = settings.target_accept or 0.8, settings.draws
    if verdict.divergences:
        target = 1 - (1 - target) / (4 if verdict.diverges else 2)
    if not verdict.mixed:
        draws *= 2 if min(verdict.min_ess_bulk, verdict.min_ess_tail) > LEAST_ESS / 2 else 3
    return settings.model_copy(update={"target_accept": target, "draws": draws})


def _mode_record(modes: dict[str, np.ndarray], x: np.ndarray) -> list[dict[str, float]]:
    """Each mode's height and Laplace mass, and the share of draws that it explains better than any other."""
    draws = x.reshape(-1, x.shape[-1])
    distances = np.array(
        [
            np.sum(np.linalg.solve(root, (draws - at).T) ** 2, axis=0)
            for at, root in zip(modes["position"], modes["root"], strict=True)
        ]
    )
    nearest = np.argmax(modes["logp"][:, None] - distances / 2, axis=0)
    return [
        {"logp": float(logp), "log_mass": float(mass), "share": float(np.mean(nearest == index))}
        for index, (logp, mass) in enumerate(zip(modes["logp"], modes["log_mass"], strict=True))
    ]


def draw_prior(problem: Problem) -> Draws:
    """What the priors imply, in the shape of a posterior: independent draws, laid out as chains."""
    program = compiled_program(problem)
    values, log_prior = program.variables(program.prior, program.data(problem))
    return Draws(4, program.dims, values, values, log_prior, {}, {"attempts": [], "peaks": []})
