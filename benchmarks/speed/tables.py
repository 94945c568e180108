"""The results as Markdown. What is a bound or a projection, and not a measurement, says so."""

from collections.abc import Iterable, Sequence
from statistics import median
from typing import Any

import numpy as np

Record = dict[str, Any]
NAMES = {"command": "epifit, whole command", "stan": "Stan", "numpyro": "NumPyro", "pymc_ode": "pymc.ode"}
# The solvers differ, each within its tolerance; a wrong term or prior shows as 0.1 or more.
MOST_DENSITY_ERROR = 0.02
# Fewer effective draws than this cannot tell their own Monte Carlo error.
LEAST_ESS = 100
MOST_Z = 4
# epifit's own limit. A sampler that diverges more often leaves out part of the posterior.
DIVERGENT_SHARE = 0.005


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])


def figure(value: float | None) -> str:
    return "" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def rates(step: Record) -> list[float]:
    return [run["ess"] / run["seconds"] for run in step.get("runs", [])]


def ceiling(step: Record) -> float | None:
    """Transitions a second, with those under way: the ESS rate if each were an independent draw."""
    part = step.get("partial")
    return (part["transitions"] + part["chains"]) / part["seconds"] if part else None


def disagreement(ours: Record, theirs: Record) -> float | None:
    """The largest difference in a mean or standard deviation, in Monte Carlo standard errors."""
    sides = [[run for run in step.get("runs", []) if run["ess"] >= LEAST_ESS] for step in (ours, theirs)]
    if not all(sides):
        return None
    means = [np.mean([run["moments"] for run in runs], axis=0) for runs in sides]
    variances = [np.mean([np.square(run["mcse"]) for run in runs], axis=0) / len(runs) for runs in sides]
    return float(np.max(np.abs(means[0] - means[1]) / np.sqrt(sum(variances))))


def diverged(step: Record) -> bool:
    runs = step.get("runs", [])
    draws = sum(np.prod(run["shape"]) for run in runs)
    return bool(sum(run["divergences"] for run in runs) > DIVERGENT_SHARE * draws)


def _speed_row(step: Record, ours: Record) -> list[str]:
    if own := rates(step):
        chains, draws = step["runs"][0]["shape"]
        return [
            f"{figure(median(own))} ({figure(min(own))} to {figure(max(own))})",
            figure(median(rates(ours)) / median(own)),
            f"{len(own)} of {chains} x {draws}",
            figure(min(run["ess"] for run in step["runs"])),
            f"{max(run['rhat'] for run in step['runs']):.3f}",
            str(sum(run["divergences"] for run in step["runs"])),
        ]
    if most := ceiling(step):
        reached = f"none: {step['partial']['transitions']} transitions in {step['partial']['seconds']:.0f} s"
        return [f"bound: under {figure(most)}", f"bound: over {figure(median(rates(ours)) / most)}", reached]
    return ["", "", step["state"]]


def _time(step: Record) -> str:
    if "first_s" in step:
        return figure(step["first_s"])
    if "partial" in step:
        return f"over {figure(step['build_s'] + step['partial']['seconds'])} (stopped)"
    return step.get("state", "not run")


def _verdict(value: float | None, most: float, text: str) -> str:
    return "" if value is None else f"{value:.2g}: {text if value <= most else 'NOT ' + text}"


def _targets(steps: dict[str, Record]) -> Iterable[tuple[str, str, str]]:
    def judged(met: bool) -> str:
        return "met" if met else "MISSED"

    ours, stan = steps["epifit"]["cold"], steps.get("stan", {}).get("cold", {})
    target, rate = "ESS per second at least 5 times Stan's", median(rates(ours))
    if stan.get("density_error", 0) > MOST_DENSITY_ERROR:
        stan = {}
    if rates(stan):
        yield target, figure(ratio := rate / median(rates(stan))), judged(ratio >= 5)
    elif most := ceiling(stan):
        yield (
            target,
            f"bound: over {figure(rate / most)}",
            "met, by the bound" if rate >= 5 * most else "open",
        )
    else:
        yield target, "", "not measured"

    # What Stan's rate would make of a run as long as epifit's default one.
    full, spent, projected = 6000, None, None
    if rates(stan):
        first = stan["runs"][0]
        spent, projected = stan["first_s"], stan["build_s"] + first["seconds"] * full / first["transitions"]
    elif most := ceiling(stan):
        spent, projected = stan["build_s"] + stan["partial"]["seconds"], stan["build_s"] + full / most
    for contender, what in (("epifit", "fit"), ("command", "command")):
        cold, refit = (steps.get(contender, {}).get(kind, {}).get("first_s") for kind in ("cold", "refit"))
        target = f"cold {what} at most 1/2 of Stan's build and sampling"
        if not (cold and spent and projected):
            yield target, "", "not measured"
        elif np.isclose(spent, projected):
            yield target, figure(cold / spent), judged(cold <= spent / 2)
        else:
            ratios = (
                f"{figure(cold / spent)} of its shorter run; projected to full length, {cold / projected:.2g}"
            )
            yield (
                target,
                ratios,
                "met" if cold <= spent / 2 else f"{judged(cold <= projected / 2)}, by projection",
            )
        target = f"second {what} at most 1/3 of the cold one"
        yield (
            (target, figure(refit / cold), judged(refit <= cold / 3))
            if cold and refit
            else (target, "", "not measured")
        )


def faults(results: Record) -> list[str]:
    """What makes a comparison void: a failed step, another density, or a sound peer's other posterior."""
    found = []
    for problem, steps in results["problems"].items():
        for name, kinds in steps.items():
            for kind, step in kinds.items():
                if step["state"] == "failed":
                    found.append(f"{problem}, {name}, {kind}: failed.\n\n```\n{step['log']}\n```")
                if not step.get("density_error", 0) <= MOST_DENSITY_ERROR:
                    found.append(f"{problem}, {name}, {kind}: the log density is not epifit's.")
            gap = disagreement(steps["epifit"]["cold"], kinds["cold"]) or 0
            if gap > MOST_Z and not diverged(kinds["cold"]):
                found.append(f"{problem}, {name}: the posterior differs from epifit's.")
    return found


def markdown(results: Record) -> str:
    speed, times, sameness, targets = [], [], [], []
    for problem, steps in results["problems"].items():
        ours = steps["epifit"]["cold"]
        for contender, kinds in steps.items():
            lead, cold = [problem, NAMES.get(contender, contender)], kinds["cold"]
            others = (figure(cold.get(key)) for key in ("build_s", "peak_mb", "sampling_mb"))
            times.append([*lead, _time(cold), _time(kinds.get("refit", {})), *others])
            if contender != "command" and rates(ours):
                speed.append([*lead, *_speed_row(cold, ours), "", "", ""][:8])
            if "density_error" in cold:
                same = _verdict(cold["density_error"], MOST_DENSITY_ERROR, "the same")
                agree = _verdict(disagreement(ours, cold), MOST_Z, "in agreement")
                agree += "; the peer diverged" if agree and diverged(cold) else ""
                sameness.append([*lead, same, agree or "too few draws"])
        if rates(ours):
            targets += [[problem, *row] for row in _targets(steps)]
    lead = ["problem", "sampler"]
    runs = ["runs (chains x draws)", "least ESS", "worst R-hat", "divergences"]
    parts = [
        f"`{results['command']}` on {results['machine']}; load {results['load']:.1f} at the start.",
        ", ".join(f"{name} {version}" for name, version in results["versions"].items()) + ".",
        table([*lead, "least bulk ESS per second: median (range)", "epifit's ratio", *runs], speed),
        "A bound is no measurement: it takes every transition, warm-up included, for an independent draw.",
        table(
            [*lead, "cold, s", "refit, s", "imports and compiling, s", "peak MB", "peak MB once compiled"],
            times,
        ),
        table(
            [*lead, "log density: range of differences", "posterior: largest difference in MCSEs"], sameness
        ),
        table(["problem", "target", "ratio", "verdict"], targets),
        *faults(results),
    ]
    return "\n\n".join(parts)
