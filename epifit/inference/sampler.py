"""From a problem to draws of its posterior: find the modes, run the chains, and try again if need be."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from epifit.dynamics.jax_config import warn_if_jax_started_first
from epifit.inference.joint.modes import find_joint_modes, log_density
from epifit.inference.joint.program import JointProgram
from epifit.inference.joint.sampling import JointSampler
from epifit.inference.likelihood.draws import solve_draws
from epifit.inference.likelihood.failures import explain, failures_of
from epifit.inference.mcmc.chains import Chains, Run
from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.inference.mcmc.convergence import MIN_ESS, assess_convergence, mixing
from epifit.inference.mcmc.initialise import best_starts, find_modes, optimise, starting_points
from epifit.inference.mcmc.stats import STATISTICS
from epifit.inference.program import CompiledProgram
from epifit.inference.reparam.transport import TransportMap
from epifit.inference.reparam.trend import Reference
from epifit.inference.retries import budget, gradients_after, retry_settings, seconds_of
from epifit.inference.surrogate.program import MOST_COORDINATES, SurrogateProgram
from epifit.inference.surrogate.sampling import SurrogateSampler, Weighted
from epifit.problem.problem import Problem

# (what is going on, transitions done, transitions in all or None); called from any thread.
Progress = Callable[[str, int, int | None], None]


@dataclass(frozen=True, eq=False)
class Draws:
    """What the sampler returns. The fields are those of `Posterior`, which documents them."""

    chains: int
    values: dict[str, np.ndarray]
    prior: dict[str, np.ndarray]
    log_prior: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    record: dict[str, Any]
    mixing: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    timing: dict[str, float] = field(default_factory=dict)


def silent(stage: str, done: int, total: int | None) -> None:
    """Report no progress."""


def draw_posterior(problem: Problem, seed: int, checkpoint: Checkpoint, progress: Progress) -> Draws:
    """Return the draws. A problem and a seed give the same ones on any threads, and after a resume."""
    began = time.perf_counter()
    warn_if_jax_started_first()
    progress("Compiling", 0, None)
    program = CompiledProgram(problem)
    surrogate = _surrogate_for(program)
    program.compile(surrogate)
    compiled = time.perf_counter()
    # The matrices are small, and a sum's rounding must not depend on the number of cores.
    with threadpool_limits(1, "blas"):
        draws = _sample_with_retries(program, surrogate, seed, checkpoint, progress)
    draws.timing.update(compile_s=compiled - began, sample_s=time.perf_counter() - compiled)
    return draws


def _surrogate_for(program: CompiledProgram) -> SurrogateProgram | JointProgram | None:
    """Return the program for a surrogate, if the density is a filter's and each network has few inputs."""
    settings, joint = program.problem.spec.sampler, program.joint
    size = len(joint.shared) + joint.own.shape[1] if joint else len(program.owners)
    if not program.problem.noise or not settings.surrogate or size > MOST_COORDINATES:
        return None
    if joint:
        return JointProgram(joint, program.pooled, settings.max_tree_depth)
    return SurrogateProgram(size, program.pooled, settings.max_tree_depth)


def _initialise(program: CompiledProgram, seed: int) -> dict[str, np.ndarray]:
    """Return the modes, the chains' starting `points`, and the fields of the trend's reference, if any."""
    problem, arguments, rng = program.problem, program.arguments, np.random.default_rng(seed)
    settings = problem.spec.sampler
    prior = rng.permutation(program.prior_points)[: max(200, 2 * settings.starts)]
    spread = prior.std(axis=0)

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        return program.evaluate(point, arguments)

    def why(points: np.ndarray) -> tuple[str, bool]:
        values = program.variables(points, arguments)[0]
        return explain(failures_of(problem, values, solve_draws(problem, values)))

    if joint := program.joint:
        # Each of these searches tries hundreds of points in every region, so fewer of them are needed.
        starts = best_starts(partial(log_density, joint), prior, -(-settings.starts // 2), why)
        modes = find_joint_modes(joint, starts, spread, seed)
        return modes | {"points": starting_points(evaluate, modes, settings.chains, rng)}
    fields = {}
    if program.reparam:
        # Any fair fit will do as the first reference. In its coordinates the search is far easier.
        starts = best_starts(evaluate, prior, 2, why)
        for _ in range(4):
            best = max((optimise(evaluate, start, spread) for start in starts), key=lambda top: top[1])[0]
            point, reference = program.recentre(best, arguments)
            starts, arguments, fields = point[None], program.with_reference(reference), reference._asdict()
        others = best_starts(evaluate, program.centre_trend(prior), settings.starts, why)[1:]
        starts = np.vstack([starts, others])
    else:
        starts = best_starts(evaluate, prior, settings.starts, why)
    modes = find_modes(evaluate, starts, spread)
    return modes | fields | {"points": starting_points(evaluate, modes, settings.chains, rng)}


def _sample_with_retries(
    program: CompiledProgram,
    surrogate: SurrogateProgram | JointProgram | None,
    seed: int,
    checkpoint: Checkpoint,
    progress: Progress,
) -> Draws:
    settings, arguments = program.problem.spec.sampler, program.arguments
    progress("Finding starting points", 0, None)
    modes = checkpoint.step("modes", lambda: _initialise(program, seed))
    if program.reparam:
        arguments = program.with_reference(Reference(*(modes[name] for name in Reference._fields)))
    points = modes["points"]
    transport = TransportMap.linear(modes["position"][0], modes["root"][0].T, program.pooled)
    scalars = [index for index, owner in enumerate(program.owners) if not program.parameters[owner].dims]
    attempts: list[dict[str, float | int | str | bool]] = []
    kept: Run | None = None
    weighted: Weighted | None = None
    learnt: Iterator[Weighted] = iter(())
    common = scalars, settings, seed, checkpoint, partial(_progress_counter, progress)
    if isinstance(surrogate, JointProgram):
        learnt = JointSampler(surrogate, *common).attempts(modes)
    elif surrogate:
        evaluate = partial(program.evaluate, arguments=arguments)
        values_alone = partial(program.log_densities, arguments=arguments)
        learnt = SurrogateSampler(evaluate, values_alone, surrogate, *common).attempts(modes)
    seconds = partial(seconds_of, program.problem, reparameterised=program.reparam is not None)
    allowed = needed = 0.0
    while True:
        attempt = len(attempts)
        if kept:
            weighted = weighted.longer() if weighted else None
        else:
            # The last retry is left for NUTS on the exact density, which for a joint fit would take hours.
            exact = 0 < attempt == settings.retries and not program.joint
            weighted = None if exact else next(learnt, None)
        chains = Chains(program, arguments, scalars, program.reparam is not None, seed, checkpoint)
        if weighted:
            run, target_accept = weighted.run, weighted.target_accept
            settings = settings.model_copy(update={"target_accept": target_accept})
        else:
            stage = f"Sampling again ({attempt} of at most {settings.retries})" if attempt else "Sampling"
            transitions = settings.chains * (settings.draws + (0 if kept else settings.tune))
            chains = replace(chains, advance=_progress_counter(progress, stage, transitions))
            if kept:
                run = _continued(chains, attempt, kept, transport)
            else:
                warm, transport, target_accept = chains.warm_up(
                    attempt, points, transport, settings.tune, settings.target_accept
                )
                settings = settings.model_copy(update={"target_accept": target_accept})
                run = chains.run((attempt, 99), warm.x[:, -1], transport, settings.draws, warm.step_size, 0.0)
        settings = settings.model_copy(update={"draws": run.x.shape[1]})
        values, log_prior = program.variables(run.x.reshape(-1, run.x.shape[-1]), arguments)
        statistics = dict(zip(STATISTICS, np.moveaxis(run.statistics, -1, 0), strict=True))
        statistics |= {name: statistics[name].astype(bool) for name in ("diverging", "failed_solve")}
        statistics |= {name: statistics[name].astype(np.int64) for name in ("n_steps", "tree_depth")}
        record = {"attempts": attempts, "peaks": _mode_record(dict(modes), run.x)}
        diagnostics = {
            name: mixing(value.reshape(settings.chains, -1, *value.shape[1:]))
            for name, value in values.items()
        }
        convergence = assess_convergence(diagnostics, set(log_prior), statistics["diverging"])
        used = settings.model_dump(include={"draws", "tune", "target_accept"})
        used |= weighted.record if weighted else {}
        attempts.append(used | asdict(convergence) | {"converged": convergence.converged})
        draws = Draws(
            settings.chains, values, program.prior_values, log_prior, statistics, record, diagnostics
        )
        if convergence.converged or attempt == settings.retries:
            return draws
        # With enough effective draws and few divergences, a high R-hat comes from one long visit to a tail.
        # A new warm-up would not help with that, and the draws so far are valid.
        enough = min(convergence.min_ess_bulk, convergence.min_ess_tail) >= MIN_ESS
        # The chains of a fit with noise start short, so at first they may only need to be longer.
        enough |= bool(program.problem.noise) and not attempt and not weighted
        kept = run if enough and not convergence.diverges else None
        retry, steps = None if kept else retry_settings(settings, convergence), statistics["n_steps"].mean()
        if not attempt:
            allowed = budget(
                settings, 0.0 if weighted else seconds(gradients_after(settings, steps, settings))
            )
        # A retry through the surrogate takes few exact gradients, so only NUTS on the exact density counts.
        if not weighted or (retry and attempt + 1 == settings.retries and not program.joint):
            needed += seconds(gradients_after(settings, steps, retry))
            if needed > allowed:
                draws.record["retry_minutes_needed"] = math.ceil(needed / 60)
                return draws
        if retry:
            points, settings = run.x[:, -1], retry
            transport = chains.refit_transport(f"{attempt}-end", transport, run.x, run.gradient)


def _continued(chains: Chains, attempt: int, run: Run, transport: TransportMap) -> Run:
    """Return the chains of `run` at twice their length."""
    more = chains.run((attempt, 99), run.x[:, -1], transport, run.x.shape[1], run.step_size, 0.0)
    x, gradient, statistics = (np.hstack(parts) for parts in zip(run[:3], more[:3], strict=True))
    return Run(x, gradient, statistics, run.step_size)


def _progress_counter(progress: Progress, stage: str, total: int | None) -> Callable[[int], None]:
    done: list[int] = []

    def advance(count: int) -> None:
        done.append(count)
        progress(stage, sum(done), total)

    advance(0)
    return advance


def _mode_record(modes: dict[str, np.ndarray], x: np.ndarray) -> list[dict[str, float]]:
    """Return each mode's log density and Laplace mass, and the proportion of the draws nearest to it."""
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
    """Return independent draws from the priors, laid out as the chains of a posterior."""
    program = CompiledProgram(problem)
    values, log_prior = program.variables(program.prior_points, program.arguments)
    return Draws(4, values, values, log_prior, {}, {"attempts": [], "peaks": []})
