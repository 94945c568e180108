"""epifit with its defaults, timed; then the brief that tells the peers what it fitted."""

import json
from pathlib import Path
from typing import Any

import numpy as np

import epifit
from speed.problems import FREE
from speed.task import Task


def prior_of(problem: Any, name: str) -> tuple[Any, float, float]:
    """The map to the scale that has no bounds, and the prior's location and scale."""
    from scipy import special

    from epifit.models.values import Range

    if name not in problem.priors:
        return np.asarray, 0.0, 1.0
    variable, prior = problem.variables[name], problem.priors[name]
    free = special.logit if variable.upper == 1 else np.log if variable.lower == 0 else np.asarray
    if isinstance(prior, Range):
        ends = free([prior.low, prior.high])
        return free, ends.mean(), np.ptp(ends) / (2 * special.ndtri(0.95))
    if prior.name == "Normal":
        return free, *prior.args
    return free, 0.0, {"Exponential": 1 / prior.args[0], "HalfNormal": prior.args[0]}[prior.name]


def unbounded_draws(posterior: Any, names: list[str]) -> np.ndarray:
    columns = [prior_of(posterior.problem, name)[0](posterior.values[name]) for name in names]
    return posterior.by_chain(np.column_stack(columns))


def constants_of(problem: Any) -> dict[str, Any]:
    """What the peers' programs take as data, besides the priors' locations and scales."""
    from epifit.dynamics.vector_field import SMOOTH_NODES
    from epifit.problem.effects import TREND_MEAN_SD, Doses, Season, Trend
    from epifit.problem.problem import INITIAL_PREVALENCE, InitialPrevalencePrior

    series, solver = problem.streams[0].data, problem.spec.solver
    widths = series.end - series.start
    data = {name: value for name, value in problem.constants.items() if np.isfinite(value)}
    data |= {"T": len(widths), "counts": series.values[0].astype(int), "times": series.end, "widths": widths}
    data |= {"rtol": solver.rtol, "atol": solver.atol}
    if isinstance(seed := problem.sources[INITIAL_PREVALENCE], InitialPrevalencePrior):
        data |= {"seed_centre": seed.logit[0], "seed_sd": seed.sd}
    nodes = series.start[:, None] + widths[:, None] * SMOOTH_NODES
    for effect in problem.effects:
        if isinstance(effect, Season):
            radians = 2 * np.pi / effect.period
            data |= {"radians": radians, "phase": radians * effect.offset}
        elif isinstance(effect, Doses):
            data["doses"] = effect.level({}, nodes, 0.0)[:, 0]
        elif isinstance(effect, Trend):
            each = effect.level({"trend_knots": np.eye(effect.size)}, nodes, 1.0)
            data |= {"K": effect.size, "modes": effect.modes, "level_sd": TREND_MEAN_SD}
            data["basis"] = np.log(each).reshape(effect.size, -1).T
            data["to_cubic"] = np.linalg.inv(np.vander(SMOOTH_NODES, increasing=True))
    return data


def brief_of(problem: Any, names: list[str], runs: list[np.ndarray]) -> dict[str, Any]:
    """The model's constants, starting points, a dense metric, and the log density at some draws."""
    from epifit.inference.program import CompiledProgram

    program = CompiledProgram(problem)
    owners = np.array(program.owners)
    # Where each of the peers' coordinates is among those of the PyMC model.
    order = np.concatenate([np.flatnonzero(owners == name) for name in names])
    if len(order) != len(owners):
        raise SystemExit(f"The model's free variables are now {set(owners)}. Bring the peers up to date.")
    draws = np.concatenate([run.reshape(-1, len(order)) for run in runs])
    points = draws[np.linspace(0, len(draws) - 1, 8).astype(int)]
    _, location, scale = zip(*(prior_of(problem, name) for name in owners[order]), strict=True)
    metric = {"centre": draws.mean(axis=0), "root": np.linalg.cholesky(np.cov(draws.T))}
    return {
        "data": constants_of(problem) | {"location": location, "scale": scale} | metric,
        "order": order,
        "starts": [run[:, 0] for run in runs],
        "points": points,
        "log_density": [program.evaluate(x, program.arguments)[0] for x in points[:, np.argsort(order)]],
    }


def main(task: Task) -> None:
    names, runs = FREE[task.problem].split(), []
    for seed in task.seeds_in_budget():
        # Without `out`, this is `epifit.fit` with its arguments in a file.
        totals: dict[str, int | None] = {}
        fit = epifit.run(
            task.study, seed=seed, progress=lambda stage, _, total, own=totals: own.update({stage: total})
        )
        posterior = fit._posterior
        runs.append(unbounded_draws(posterior, names))
        task.keep(
            seed,
            posterior.timing["sample_s"],
            runs[-1],
            divergences=int(posterior.convergence.divergences),
            transitions=sum(total or 0 for total in totals.values()),
        )
        brief = brief_of(posterior.problem, names, runs)
        Path(task.brief_file).write_text(json.dumps(brief, default=lambda array: array.tolist()))


if __name__ == "__main__":
    main(Task.given())
