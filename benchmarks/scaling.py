"""Check that a gradient's cost and memory grow linearly with the series' length and the number of regions.

Run `python benchmarks/scaling.py`. The model is the synthetic seasonal one of `run.py`, weekly, and
with noise an endemic SIRS model. Each size
is measured in a process of its own. A gradient is timed at the centre of the priors, as the least of ten
medians. Its memory is what XLA sets aside for a call; the peak of the process includes compiling. Then 500
weeks are fitted. The exit status is 1 if growth is faster than linear, or the fit takes `MOST_MEGABYTES`.

That 200 fits do not grow a process is a slow test: `pytest -m slow tests/workflow/test_memory.py`.
"""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from speed.problems import write_seasonal
from speed.tables import figure, table

# Pairs of (weeks, regions, noise). Two regions are the fewest that make a joint fit.
SIZES = {
    "length": ((52, 1, False), (520, 1, False)),
    "regions": ((52, 2, False), (52, 20, False)),
    "length with noise": ((500, 1, True), (5000, 1, True)),
}
# Ten times the size costs 10 times as much if growth is linear, and 100 times if it is quadratic.
# The limits are for a gradient's time, its memory and the peak. Padding can double a gradient's memory.
MOST_GROWTH = np.array([15, 20, 15])
MOST_MEGABYTES = 2000
MOST_SECONDS = 150


def peak_megabytes() -> float:
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )


def write_noisy_study(folder: Path, weeks: int) -> Path:
    """An endemic infection, whose counts are as large in any year, so that each costs about the same."""
    import epifit

    known = {"omega": 0.005, "initial_immune": 0.4, "initial_prevalence": 0.005}
    fitted = {"R0": 2.0, "infectious_period": 4.5, "reporting_fraction": 0.3, "imports": 0.1}
    fitted |= {"noise_sd": 0.2, "noise_memory": 23}
    run = epifit.simulate(
        "sir", known | fitted, population=1e6, days=7 * weeks, period=7, counts=True, noise=True, seed=1
    )
    rows = "".join(f"{week},{count:.0f}\n" for week, count in enumerate(run.count, 1))
    (folder / "noisy.csv").write_text(f"week,cases\n{rows}")
    values = "".join(f"{name} = {value}\n" for name, value in known.items())
    study = folder / "noisy.toml"
    study.write_text(f'model = "sir"\npopulation = 1e6\ndata = "noisy.csv"\nnoise = true\n[set]\n{values}')
    return study


def write_study(folder: Path, weeks: int, regions: int, noise: bool) -> Path:
    """The seasonal study, cut to `weeks`, with the same counts in every region; or the noisy one."""
    if noise:
        return write_noisy_study(folder, weeks)
    study = write_seasonal(folder)
    header, *rows = study.with_suffix(".csv").read_text().splitlines()[: weeks + 1]
    if regions > 1:
        places = [f"place{index}" for index in range(regions)]
        header, rows = f"place,{header}", [f"{place},{row}" for place in places for row in rows]
        people = ", ".join(f"{place} = 1e6" for place in places)
        text = study.read_text().replace("population = 1e6", f"population = {{ {people} }}")
        study.write_text(text + '\n[regions]\ncolumn = "place"\n')
    study.with_suffix(".csv").write_text("\n".join([header, *rows]) + "\n")
    return study


def gradient(study: Path) -> tuple[float, float, float]:
    """Microseconds and kilobytes for one gradient, and the process's peak in megabytes."""
    from epifit.inference.program import CompiledProgram
    from epifit.problem.build import build_problem
    from epifit.workflow.study.inputs import load_inputs
    from epifit.workflow.study.schema import read_study

    problem = build_problem(load_inputs(read_study(study)))
    program = CompiledProgram(problem)
    point, data = np.median(program.prior_points, axis=0), program.arguments
    if not np.isfinite(program.evaluate(point, data)[0]):
        raise RuntimeError("The solve failed, so its time would mean nothing.")
    times = np.zeros((10, 20))
    for index in np.ndindex(times.shape):
        began = time.perf_counter()
        program.evaluate(point, data)
        times[index] = time.perf_counter() - began
    memory = program._evaluate.wait().memory_analysis()
    return 1e6 * np.median(times, axis=1).min(), memory.temp_size_in_bytes / 1e3, peak_megabytes()


def fit(study: Path) -> float:
    """The peak in megabytes of a whole run, with its report."""
    import epifit

    epifit.run(study, seed=1, out=study.parent / "out", progress=False)
    return peak_megabytes()


def alone(measure: Callable[[Path], Any], weeks: int, regions: int, noise: bool = False) -> Any:
    with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("spawn").Pool(1) as pool:
        os.environ["EPIFIT_CACHE"] = folder
        return pool.apply_async(measure, [write_study(Path(folder), weeks, regions, noise)]).get(MOST_SECONDS)


def main() -> int:
    rows, linear = [], True
    for name, sizes in SIZES.items():
        small, large = (np.array(alone(gradient, *size)) for size in sizes)
        rows += [[*size[:2], *map(figure, found)] for size, found in zip(sizes, (small, large), strict=True)]
        rows.append([f"ten times the {name}", "", *(f"x {growth:.1f}" for growth in large / small)])
        linear &= bool(np.all(large / small <= MOST_GROWTH))
    print(table(["weeks", "regions", "gradient, microseconds", "gradient, kB", "process's peak, MB"], rows))
    print(f"\nGrowth is {'at most' if linear else 'FASTER THAN'} linear.", flush=True)
    peak = alone(fit, 500, 1)
    print(
        f"A cold run on 500 weeks, with its report, peaks at {peak:,.0f} MB; the limit is {MOST_MEGABYTES:,}."
    )
    return 0 if linear and peak < MOST_MEGABYTES else 1


if __name__ == "__main__":
    sys.exit(main())
