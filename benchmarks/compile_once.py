"""Compare the compile time of a first fit with that of another country's.

With --backtest, also count the programs that a backtest from ten origins compiles.

Each fit is a new process, and the first has an empty cache. The second country differs in its population, its
priors, its start date, its gaps and its length.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

DATA = Path(__file__).resolve().parents[1] / "data"
# (country, first day, weeks, rows left blank, population, prior of R0)
COUNTRIES = (
    ("Zimbabwe", "2023-09-01", 43, (), 16.3e6, None),
    ("Mozambique", "2023-01-01", 47, (5, 20, 21), 33.6e6, "0.9 to 3"),
)


def fit(number: int, trend: bool) -> float:
    """Return the seconds that this country's fit spends compiling."""
    import pandas as pd

    import epifit

    country, first, weeks, blank, population, prior = COUNTRIES[number]
    table = pd.read_csv(DATA / "africa_cholera.csv")
    table = table[table["country"] == country]
    cases = epifit.read_cases(table, count="cases", start=first).to_frame().head(weeks)
    cases["count"] = cases["count"].mask(cases.index.isin(blank))
    found = epifit.fit(
        "carrier_vaccination",
        cases,
        population=population,
        priors={"R0": prior} if prior else {},
        trend=trend,
        sampler={"tune": 20, "draws": 10, "retries": 0, "starts": 1, "chains": 2},
        seed=1,
        progress=False,
    )
    return found._posterior.timing["compile_s"]


def backtest() -> int:
    """Return the number of sampler programs that a backtest of Zimbabwe's wave from ten origins compiles."""
    import epifit
    from epifit.inference.compile import cache

    names, stored = set(), cache._stored
    cache._stored = lambda name, make: names.add(name) or stored(name, make)
    with tempfile.TemporaryDirectory() as out:
        epifit.backtest("zimbabwe_cholera", origins=10, horizon=4, out=out, progress=False)
    return sum(name.startswith("chunk") for name in names)


def in_new_process(cache: str, *task: object) -> float:
    """Return the result of one of the functions above, run with this cache."""
    command = [sys.executable, __file__, json.dumps(task)]
    done = subprocess.run(
        command, env=os.environ | {"EPIFIT_CACHE": cache}, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout)


def main() -> None:
    for trend in (False, True):
        with tempfile.TemporaryDirectory() as cache:
            first, second = (in_new_process(cache, "fit", number, trend) for number in (0, 1))
        print(
            f"trend = {trend}: {first:.1f} s, then {second:.2f} s, a ratio of {second / first:.3f}",
            flush=True,
        )
    if "--backtest" in sys.argv:
        with tempfile.TemporaryDirectory() as cache:
            print(f"A backtest from ten origins compiles {in_new_process(cache, 'backtest')} programs.")


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("["):
        name, *arguments = json.loads(sys.argv[1])
        print(json.dumps({"fit": fit, "backtest": backtest}[name](*arguments)))
    else:
        main()
