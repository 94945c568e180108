"""The cost of age groups and coupled regions: compiling, a solve, a gradient and the analysis.

Run `python benchmarks/strata.py`. The model is `seir` with births and routine vaccination, without noise, and
each region has 52 weekly counts and its own R0. Each size is measured in a process of its own, with an empty
cache, and every time is in CPU-seconds. Then 4,000 draws with 16 age groups are analysed in full. The exit
status is 1 if compiling grows with the number of strata, or if that analysis takes a minute by the clock.
"""

import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scaling import peak_megabytes
from speed.tables import figure, table

# Age groups, regions, and the draws that are analysed.
SIZES = ((1, 1, 400), (16, 1, 400), (1, 20, 400), (4, 5, 400), (16, 5, 40), (16, 20, 4))
WEEKS, PEOPLE = 52, 1e6
# From the smallest size with both ages and regions to the largest, there are 16 times as many strata.
MOST_GROWTH_IN_COMPILING = 2
MOST_SECONDS = 60


def ages_table(count: int) -> dict[str, pd.DataFrame]:
    """Return equal bands up to the age of 80, in which people mostly meet those of their own age."""
    first = np.arange(count) * (80 // count)
    bands = [f"{age}-{age + 80 // count - 1}" for age in first[:-1]] + [f"{first[-1]}+"]
    people = np.exp(-first / 40) / np.exp(-first / 40).sum()
    contacts = (5 + 30 * np.exp(-np.abs(first[:, None] - first) / 5)) * people
    return {
        "file": pd.DataFrame({"age": bands, "population": PEOPLE * people}),
        "contacts": pd.DataFrame(contacts, columns=bands).assign(age=bands)[["age", *bands]],
    }


def study_table(ages: int, regions: int) -> dict[str, Any]:
    weeks, places = np.arange(1, WEEKS + 1), [f"place {k}" for k in range(regions)]
    counts = pd.DataFrame({"week": weeks, "cases": np.round(5 + 9000 * np.exp(-(((weeks - 20) / 6) ** 2)))})
    study = {
        "model": "seir",
        "population": PEOPLE,
        "data": {"file": counts, "time": "week", "count": "cases"},
        "set": {"life_expectancy": "60 years", "phi": 3e-5},
        "priors": {"R0": "1.2 to 3", "latent_period": "3 to 5 days", "infectious_period": "4 to 6 days"},
    }
    if regions > 1:
        rows = pd.concat([counts.assign(place=place) for place in places], ignore_index=True)
        latitude, longitude = np.random.default_rng(0).uniform(0, 5, (2, regions))
        coordinates = pd.DataFrame({"name": places, "latitude": latitude, "longitude": longitude})
        study["data"] = {"file": rows, "time": "week", "count": "cases"}
        study["population"] = dict.fromkeys(places, PEOPLE)
        study["regions"] = {"column": "place", "coupling": {"coordinates": coordinates}}
    return study | ({"ages": ages_table(ages)} if ages > 1 else {})


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """Return the least CPU time of some runs."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def measure(ages: int, regions: int, draws: int) -> list[float]:
    """Return the seconds to compile, to solve, for a gradient and for the analysis, and the peak in MB."""
    from epifit.inference.likelihood.draws import solve_draws
    from epifit.inference.program import CompiledProgram
    from epifit.posterior.frozen_rates import analyse_frozen, analyse_system
    from epifit.problem.build import build_problem
    from epifit.workflow.study.inputs import load_inputs
    from epifit.workflow.study.schema import checked_study

    problem = build_problem(load_inputs(checked_study(study_table(ages, regions), "benchmark")))
    program = CompiledProgram(problem)
    point = np.median(program.prior_points, axis=0)

    def gradient() -> None:
        if not np.isfinite(program.evaluate(point, program.arguments)[0]):
            raise RuntimeError("The solve failed, so its time would mean nothing.")

    first, each = seconds(gradient), seconds(gradient, 10)
    values = {name: value[:draws] for name, value in program.prior_values.items()}
    solution = solve_draws(problem, values, batch_size=4)
    solve = seconds(lambda: solve_draws(problem, values, batch_size=4)) / draws

    def alone(index: int, name: str) -> Any:
        part = problem.region(name) if name else problem
        own = {
            key: value[:, index] if "region" in program.parameters[key].dims else value
            for key, value in values.items()
            if key not in part.constants
        }
        paths = {key: getattr(solution, key)[:, [index]] for key in ("states", "undosed", "solved")}
        return analyse_frozen(part, own, problem.spec.analysis, solution._replace(**paths))

    def analyse() -> None:
        parts = {name: alone(index, name) for index, name in enumerate(problem.regions or [""])}
        analysis = analyse_system(problem, parts) if problem.coupled else parts[""]
        analysis.column("R_phi")
        if "unresolved" in analysis.column("regime"):
            raise RuntimeError("A regime was not found, so the time would mean nothing.")

    return [first - each, 1e3 * solve, 1e3 * each, seconds(analyse), peak_megabytes()]


def full_analysis() -> tuple[float, float]:
    """Return the CPU-seconds and the seconds by the clock for every column of 4,000 draws with 16 ages."""
    import epifit

    centres = {"R0": 4, "latent_period": 8, "infectious_period": 5, "life_expectancy": 24_000, "phi": 1.3e-4}
    spreads, random = (0.5, 0.15, 0.15, 0.05, 0.5), np.random.default_rng(1)
    draws = pd.DataFrame(
        random.lognormal(np.log([*centres.values()]), spreads, (4000, 5)), columns=[*centres]
    )
    began = time.perf_counter()
    cost = seconds(lambda: epifit.analyze("seir", draws, ages=ages_table(16)).draws)
    return cost, time.perf_counter() - began


def in_new_process(work: Callable[..., Any], *arguments: int) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["EPIFIT_CACHE"] = folder
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return pool.apply(work, arguments)


def main() -> int:
    header = [
        "ages",
        "regions",
        "compiling, s",
        "solve, ms",
        "gradient, ms",
        "draws",
        "analysis, s",
        "peak, MB",
    ]
    print(table(header, []))
    compiling = []
    for ages, regions, draws in SIZES:
        costs = in_new_process(measure, ages, regions, draws)
        compiling += [costs[0]] if ages > 1 and regions > 1 else []
        cells = [ages, regions, *map(figure, costs[:3]), draws, *map(figure, costs[3:])]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    growth = compiling[-1] / compiling[0]
    print(f"\nWith 16 times the strata, compiling takes {growth:.2f} times as long.", flush=True)
    cost, elapsed = in_new_process(full_analysis)
    print(f"4,000 draws with 16 ages, every column: {cost:.0f} CPU-seconds, {elapsed:.0f} by the clock.")
    return 0 if growth < MOST_GROWTH_IN_COMPILING and elapsed < MOST_SECONDS else 1


if __name__ == "__main__":
    sys.exit(main())
