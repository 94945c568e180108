"""Time epifit against Stan, NumPyro with diffrax, PyMC with nutpie, and pymc.ode.

All have the same model, priors, tolerances and cores; pymc.ode alone cannot set its tolerances. Each peer's
log density is compared with epifit's at eight draws, and its posterior wherever it gets enough draws.

The peers get two things free that epifit pays for. Their chains start at the first draws of epifit's. And
their dense metric is the covariance of epifit's draws, but for nutpie, which takes none and learns a low-rank
one. A slow peer runs shorter chains, with the same share of warm-up, and is stopped when its budget is spent.

ESS is the least bulk ESS of the free variables. Its seconds include warm-up, and epifit's search for starting
points and its retries, but no compiling. Cold is from the start of a process, with every cache empty, to its
first draws. A refit is a new process with those caches and new counts of the same length.

The peers are installed into .venv-bench. The exit status is 1 if a step failed, or if a peer that did not
diverge disagrees.
"""

import argparse
import json
import os
import platform
import sys
import tempfile
import time
from dataclasses import asdict
from pathlib import Path

import psutil
from speed.problems import FREE, ROOT, write_studies
from speed.processes import python_of, versions
from speed.steps import ENVIRONMENTS, Plan, Record, command_step, sampling_step
from speed.tables import faults, markdown
from speed.task import Task

PEERS = ("stan", "command", "numpyro", "nutpie", "pymc_ode")
SHORT = (2, 150, 300)
PLANS = {
    "boarding_school": {
        "stan": Plan(20),
        "numpyro": Plan(15),
        "nutpie": Plan(20),
        "pymc_ode": Plan(35, 2, 50, 100),
    },
    "zimbabwe_cholera": {peer: Plan(20, *SHORT) for peer in ("stan", "numpyro", "nutpie")},
    "synthetic_seasonal": {"stan": Plan(75, *SHORT), "numpyro": Plan(35, *SHORT), "nutpie": Plan(35, *SHORT)},
}
# Seconds that epifit may spend on all its seeds, and that anyone may spend before sampling.
EPIFIT_BUDGET = 150
COMPILING = 150


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("--problems", nargs="+", choices=list(FREE), default=list(FREE))
    add("--peers", nargs="*", choices=PEERS, default=PEERS, help="`command` is epifit with its report")
    add("--seeds", nargs="+", type=int, default=[1, 2, 3], help="as many are run as fit the budget")
    add("--minutes", type=float, help="stop by then, installing aside (default: 25, or none with --long)")
    add("--long", type=float, metavar="MINUTES", help="full-length chains, and this budget for each peer")
    add("--out", type=Path, default=ROOT / "results" / "bench.json", help="written after every step")
    add("--resume", action="store_true", help="keep the steps of --out, and run those that failed or remain")
    add("--show", action="store_true", help="only print the tables of --out")
    return parser.parse_args()


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines() if sys.platform == "linux" else []
    name = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    memory = psutil.virtual_memory().total / 2**30
    return f"{os.cpu_count()} cores ({name}), {memory:.0f} GiB, Python {platform.python_version()}"


def measure(
    problem: str, contender: str, kind: str, study: Path, home: Path, options: argparse.Namespace, end: float
) -> Record:
    """`kind` is cold or refit; `home` is the problem's scratch folder."""
    folder, cache = home / f"{contender}-{kind}", home / f"{contender}-cache"
    brief = options.out.absolute().with_suffix(".briefs") / f"{problem}-{kind}.json"
    brief.parent.mkdir(exist_ok=True)
    if contender == "epifit":
        brief.unlink(missing_ok=True)
    seeds = list(dict.fromkeys(options.seeds)) if kind == "cold" else [max(options.seeds) + 1]
    if contender in ("epifit", "command"):
        plan = Plan(max(EPIFIT_BUDGET, 60 * (options.long or 0)))
    else:
        plan = Plan(60 * options.long) if options.long else PLANS[problem][contender]
    if end - time.time() < 5:
        return {"state": "out of time"}
    latest = min(end, time.time() + plan.budget + max(COMPILING, plan.budget))
    if contender == "command":
        return command_step(study, seeds[0], folder, cache, latest)
    if contender != "epifit" and not brief.exists():
        return {"state": "not run"}
    task = Task(problem, str(study), str(folder), str(brief), seeds, **asdict(plan))
    return sampling_step(contender, task, cache, latest)


def benchmark(options: argparse.Namespace, scratch: Path) -> Record:
    found = {}
    for name in ["epifit", *options.peers]:
        found |= versions(python_of(ENVIRONMENTS.get(name)))
    end = time.time() + 60 * (options.minutes or (float("inf") if options.long else 25))
    command = " ".join(["python benchmarks/run.py", *sys.argv[1:]])
    results = {"command": command, "machine": machine(), "load": os.getloadavg()[0], "versions": found}
    results["problems"] = {}
    if options.resume:
        earlier = json.loads(options.out.read_text())
        results = earlier | {"command": f"{earlier['command']}; {command}"}
        results["versions"] |= found
    studies = {}
    for problem in options.problems:
        (scratch / problem).mkdir(exist_ok=True)
        studies[problem] = dict(
            zip(("cold", "refit"), write_studies(problem, scratch / problem), strict=True)
        )

    # What the targets need comes first, in case time runs out.
    first = ["epifit", *({"stan"} & set(options.peers))]
    order = [(problem, name) for problem in studies for name in first]
    later = [name for name in PEERS[1:] if name in options.peers]
    order += [(p, name) for p in studies for name in later if name == "command" or name in PLANS[p]]
    options.out.parent.mkdir(parents=True, exist_ok=True)
    for problem, name in order:
        kept = results["problems"].get(problem, {}).get(name)
        if kept and all("first_s" in step or "partial" in step for step in kept.values()):
            continue
        for kind, study in studies[problem].items():
            began = time.time()
            step = measure(problem, name, kind, study, scratch / problem, options, end)
            results["problems"].setdefault(problem, {}).setdefault(name, {})[kind] = step
            options.out.write_text(json.dumps(results, indent=1))
            print(f"{problem}, {name}, {kind}: {step['state']} after {time.time() - began:.0f} s", flush=True)
            # The refit of a shortened run would say little, and take as long again.
            shortened = name in PLANS[problem] and not options.long and PLANS[problem][name].chains < 4
            if shortened or "first_s" not in step:
                break
    return results


def main() -> int:
    options = arguments()
    if options.show:
        results = json.loads(options.out.read_text())
    else:
        with tempfile.TemporaryDirectory(prefix="epifit-bench-") as scratch:
            results = benchmark(options, Path(scratch))
    print(f"\n{markdown(results)}")
    return 1 if faults(results) else 0


if __name__ == "__main__":
    sys.exit(main())
