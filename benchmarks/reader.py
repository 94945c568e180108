"""Check that a line list reads in time and memory linear in its size, and that the limits refuse quickly.

Run `python benchmarks/reader.py`. Each file is read in a process of its own. Times are CPU seconds, and
memory is the rise in the peak resident size. The exit status is 1 if growth is not linear, a count is
wrong, or a file past a limit is not refused within `MAX_SECONDS`.
"""

import datetime as dt
import gzip
import multiprocessing
import random
import resource
import sys
import tempfile
import time
from pathlib import Path

ROWS = (250_000, 1_000_000)
# Four times the rows cost 4 times as much if growth is linear, and 16 times if it is quadratic.
MAX_GROWTH = 6
MAX_SECONDS = 15


def write_line_list(path: Path, rows: int) -> int:
    """Write a line list with day-first dates, 2% of them blank, and return the number of dated cases."""
    rng = random.Random(0)
    days = [f"{dt.date(2022, 1, 1) + dt.timedelta(i):%d/%m/%Y}" for i in range(730)]
    dated = 0
    with path.open("w") as file:
        file.write("id,onset,district,age,outcome\n")
        for i in range(rows):
            onset = rng.choice(days) if rng.random() > 0.02 else ""
            dated += bool(onset)
            file.write(f"C{i:07},{onset},District {rng.randrange(60)},{rng.randrange(90)},recovered\n")
    return dated


def write_past_limits(folder: Path) -> dict[str, Path]:
    """Write one file that exceeds each limit, and return the paths by description."""
    files = {
        "over 1 GB": folder / "large.csv",
        "over 1 GB unpacked": folder / "packed.csv.gz",
        "over 100 million cells": folder / "cells.csv",
        "100,001 rows of periods": folder / "long.csv",
        "a gap of 200,000 periods": folder / "gap.csv",
    }
    large, packed, cells, long, gap = files.values()
    with large.open("wb") as file:
        file.truncate(10**9 + 1)
    packed.write_bytes(gzip.compress(b"1,2\n" * 2_500_000) * 101)
    with cells.open("wb") as file:
        file.writelines(b"1,2,3,4,5\n" * 100_000 for _ in range(201))
    long.write_text("day,cases\n" + "".join(f"{i},{i % 7}\n" for i in range(1, 100_002)))
    gap.write_text("day,cases\n1,1\n2,5\n3,2\n200000,4\n")
    return files


def read(path: Path, options: dict[str, bool]) -> tuple[float, float, float | str]:
    """Read a file, and return the CPU seconds, the megabytes, and the total count or the error message."""
    from epifit.errors import InputError
    from epifit.surveillance import read_cases

    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)

    seconds, megabytes = time.process_time(), peak()
    try:
        outcome: float | str = float(read_cases(path, **options).count.sum())
    except InputError as error:
        outcome = str(error)
    return time.process_time() - seconds, peak() - megabytes, outcome


def measure(path: Path, **options: bool) -> tuple[float, float, float | str]:
    """Return the result of `read` from a new process, whose peak memory no earlier file has raised."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(read, (path, options))


def main() -> int:
    passed, costs = True, []
    with tempfile.TemporaryDirectory() as name:
        path = Path(name) / "cases.csv"
        for rows in ROWS:
            dated = write_line_list(path, rows)
            seconds, megabytes, total = measure(path, linelist=True)
            size = path.stat().st_size / 1e6
            print(f"{rows:>9,} rows ({size:.0f} MB): {seconds:.1f} s, {megabytes:.0f} MB, {total} of {dated}")
            passed &= total == dated
            costs.append((seconds, megabytes))
        growth = [large / small for small, large in zip(*costs, strict=True)]
        print(
            f"{ROWS[1] // ROWS[0]} times the rows: {growth[0]:.1f} times the time, {growth[1]:.1f} the memory"
        )
        passed &= max(growth) < MAX_GROWTH
        for label, path in write_past_limits(Path(name)).items():
            seconds, _, outcome = measure(path)
            refused = "limit" in str(outcome)
            print(f"{label}: {'refused' if refused else outcome} in {seconds:.2f} s")
            passed &= refused and seconds < MAX_SECONDS
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
