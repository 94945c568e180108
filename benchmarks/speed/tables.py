"""The results as Markdown. A ratio is given only between runs that converged."""

from collections.abc import Iterable, Sequence
from statistics import median
from typing import Any

import numpy as np

Record = dict[str, Any]
NAMES = {
    "stan": "Stan",
    "numpyro": "NumPyro",
    "stan_latent": "Stan, latent",
    "numpyro_latent": "NumPyro, latent",
}
# Two samplers disagree if a mean or a standard deviation differs by more Monte Carlo errors than this.
MOST_Z = 4
QUICK = "**This is a quick run. Its chains are too short to compare speeds, so it gives no ratios.**"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def spread(values: Sequence[float]) -> str:
    """Return the median, and the range if there are several values."""
    ends = f" ({figure(min(values))} to {figure(max(values))})" if len(values) > 1 else ""
    return figure(median(values)) + ends if values else "none"


def converged(step: Record) -> list[Record]:
    return [run for run in step["runs"] if run["converged"]]


def rates(step: Record) -> list[float]:
    return [run["ess"] / run["seconds"] for run in converged(step)]


def disagreement(ours: Record, theirs: Record) -> float | None:
    """Return the largest difference in a mean or standard deviation, in Monte Carlo standard errors."""
    sides = converged(ours), converged(theirs)
    if not all(sides):
        return None
    means = [np.mean([run["moments"] for run in runs], axis=0) for runs in sides]
    variances = [np.mean([np.square(run["mcse"]) for run in runs], axis=0) / len(runs) for runs in sides]
    return float(np.max(np.abs(means[0] - means[1]) / np.sqrt(sum(variances))))


def faults(results: Record) -> list[str]:
    """Return what makes a comparison void: a failed step, or another posterior for the same model."""
    found = []
    for problem, steps in results["problems"].items():
        for name, step in steps.items():
            if step["state"] == "failed":
                found.append(f"{problem}, {name}: failed.\n\n```\n{step['log']}\n```")
            elif "latent" not in name and (disagreement(steps["epifit"], step) or 0) > MOST_Z:
                found.append(f"{problem}, {name}: the posterior differs from epifit's.")
    return found


def _sampler_row(step: Record, ours: Record, quick: bool) -> list[str]:
    compared = step is not ours and rates(step) and rates(ours)
    gap = disagreement(ours, step) if step is not ours else None
    return [
        spread(rates(step)),
        figure(median(rates(ours)) / median(rates(step))) if compared and not quick else "",
        f"{len(converged(step))} of {len(step['runs'])}" + ", then stopped" * (step["state"] == "stopped"),
        "; ".join(f"{run['ess']:.0f}, {run['rhat']:.3f}, {run['divergences']}" for run in step["runs"]),
        f"{step['error']:.1g}" if "error" in step else "",
        "" if gap is None else f"{gap:.1f}",
    ]


def _searches(step: Record, ours: Record, quick: bool) -> str:
    """Return the table of pypomp's searches beside epifit's converged runs."""
    reached = [search["seconds"] for search in step["searches"] if search["reached"]]
    own = [run["seconds"] for run in converged(ours)]
    # A median over the successes alone would flatter pypomp.
    whole = own and reached and len(reached) == len(step["searches"]) and not quick
    row = spread(own), spread(reached), f"{len(reached)} of {len(step['searches'])}"
    header = "epifit, seconds", "pypomp, seconds", "searches that came within 10", "ratio"
    return table(header, [[*row, figure(median(reached) / median(own)) if whole else ""]])


def markdown(results: Record) -> str:
    speeds, solvers, searches, quick = [], [], [], results["quick"]
    for problem, steps in results["problems"].items():
        for name, step in steps.items():
            lead = problem, NAMES.get(name, name)
            if name == "pypomp":
                searches.append(_searches(step, steps["epifit"], quick))
                continue
            speeds.append([*lead, *_sampler_row(step, steps["epifit"], quick)])
            for setting, seconds in step.get("gradient_seconds", {}).items():
                solvers.append(
                    [*lead, setting + " (used)" * (setting == step["setting"]), figure(1e6 * seconds)]
                )
    header = (
        "effective draws a second",
        "epifit's ratio",
        "converged",
        "ESS, R-hat and divergences of each run",
    )
    parts = [
        *[QUICK] * quick,
        f"{results['machine']}. {'; '.join(f'{k}: {v}' for k, v in results['versions'].items())}.",
        table(["problem", "sampler", *header, "error in the log density", "difference in MCSEs"], speeds),
        table(["problem", "sampler", "accurate solver", "microseconds for a gradient"], solvers),
        *searches,
        *faults(results),
    ]
    return "\n\n".join(parts)
