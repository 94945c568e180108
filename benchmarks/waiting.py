"""Time the commands that a user waits for, from the first import to the written report.

With --against, the first release's command for the same files is timed beside them. With --workflows, it
gives the time and the peak memory of bundled workflows instead.
"""

import argparse
import io
import json
import subprocess
import sys
import tarfile
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import median

from speed.problems import ROOT
from speed.processes import Finished, caches_in, machine, run
from speed.tables import figure, spread, table

# Each has a country, its population, and the last day of its reports, which begin in September 2023.
FIRST, SECOND = ("Zimbabwe", 16.3e6, "2024-06-30"), ("Mozambique", 33.9e6, "2024-07-28")
# An update adds the week after each of these days. After the second, reports stop abruptly.
UPDATES = {"an ordinary week": ("2024-05-26", "2024-06-02"), "a surprising week": (SECOND[2], "2024-08-04")}
PRESET, TREND = ["--disease", "cholera"], ["--model", "carrier_vaccination", "--trend"]
LIMIT = 3600


def epifit(arguments: list[object], source: Path, home: Path, out: str) -> Finished:
    """Run the epifit that is in `source`, with the caches and the results under `home`."""
    home.mkdir(exist_ok=True)
    command = [sys.executable, "-m", "epifit", *map(str, arguments), "--out", home / out]
    finished = run(command, caches_in(home / "cache") | {"PYTHONPATH": str(source)}, home / "log.txt", LIMIT)
    # Status 3 is a fit that did not converge, for which a user has waited all the same.
    if finished.status not in (0, 3):
        raise SystemExit(f"{command} failed:\n{(home / 'log.txt').read_text(errors='replace')[-1500:]}")
    print(f"{home.name}, {out}: {finished.seconds:.1f} s, status {finished.status}", flush=True)
    return finished


def fit(place: tuple[str, float, str], seed: int) -> list[object]:
    reading = "--where", f"country={place[0]}", "--count", "cases", "--from", "2023-09-01", "--to", place[2]
    return ["fit", ROOT / "data" / "africa_cholera.csv", *reading, "--population", place[1], "--seed", seed]


def commands(seeds: list[int], against: str | None, scratch: Path) -> str:
    if against:
        archive = subprocess.run(
            ["git", "archive", against], cwd=ROOT, capture_output=True, check=True
        ).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(scratch / "earlier", filter="data")
    seconds, others = defaultdict(list), defaultdict(list)
    for seed in seeds:
        home, before = scratch / f"seed {seed}", scratch / f"trend {seed}"
        for name, place in {"empty cache": FIRST, "new country": SECOND}.items():
            seconds[name].append(epifit([*fit(place, seed), *PRESET], ROOT, home, name).seconds)
            if against:
                others[name].append(
                    epifit([*fit(place, seed), *TREND], scratch / "earlier", before, name).seconds
                )
        for name, days in UPDATES.items():
            updated, fresh = update(days, seed, home)
            seconds[f"update with {name}"].append(updated)
            others[f"update with {name}"].append(fresh)
    rows = [
        [
            name,
            spread(own),
            spread(others[name]),
            figure(median(others[name]) / median(own)) if others[name] else "",
        ]
        for name, own in seconds.items()
    ]
    header = "command", "seconds", f"seconds of {against or 'no other commit'}, or of a fresh fit", "ratio"
    return table(header, rows)


def update(days: tuple[str, str], seed: int, home: Path) -> tuple[float, float]:
    """Return the seconds to update a fit from the first of these days to the second, and to fit afresh."""
    earlier, later = ([*fit((*SECOND[:2], day), seed), *PRESET] for day in days)
    epifit(earlier, ROOT, home, "earlier")
    fresh = epifit(later, ROOT, home, "fresh")
    updated = epifit([*later, "--update", home / "earlier"], ROOT, home, "update")
    print(json.loads((home / "update" / "summary.json").read_text())["diagnostics"]["update"], flush=True)
    return updated.seconds, fresh.seconds


def workflows(names: list[str], scratch: Path) -> str:
    names = names or sorted(path.stem for path in (ROOT / "workflows").glob("*.toml"))
    found = {name: epifit(["run", name], ROOT, scratch / name, "out") for name in names}
    rows = [[name, figure(one.seconds), f"{one.peak_gb:.2f}", one.status] for name, one in found.items()]
    return table(["workflow", "seconds with an empty cache", "peak GB", "exit status"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument(
        "--against", metavar="COMMIT", help="a commit whose --trend is timed too, such as d8e16af"
    )
    parser.add_argument("--workflows", nargs="*", metavar="NAME", help="these bundled workflows, or else all")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="epifit-bench-") as folder:
        if options.workflows is None:
            text = commands(options.seeds, options.against, Path(folder))
        else:
            text = workflows(options.workflows, Path(folder))
    print(f"\n{machine()}.\n\n{text}")
