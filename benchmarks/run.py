"""Time epifit's sampler against CmdStan, NumPyro and pypomp. docs/methods/performance.md gives the method.

The peers are installed into .venv-bench. The exit status is 1 if a step failed, or if a peer that converged
disagrees with epifit.
"""

import argparse
import json
import re
import sys
import time
from pathlib import Path

from speed.problems import ROOT, study_of
from speed.processes import find_cmdstan, machine, python_of, versions
from speed.steps import Record, run_step
from speed.tables import faults, markdown
from speed.task import Task

# The draws in each of a peer's four chains, and its target acceptance rate. They are enough to converge.
PLANS = {
    "boarding_school": {"stan": (1000, 0.8), "numpyro": (1000, 0.8)},
    "synthetic_seasonal": {"stan": (1000, 0.98), "numpyro": (1000, 0.98)},
    "zimbabwe_preset": {
        "stan": (600, 0.8),
        "numpyro": (600, 0.8),
        "stan_latent": (1500, 0.8),
        "numpyro_latent": (1500, 0.8),
    },
    "london_measles": {"pypomp": (0, 0.0), "numpyro": (300, 0.8), "stan": (300, 0.8)},
}
PEERS = sorted({peer for plan in PLANS.values() for peer in plan})
QUICK = {"problems": ["boarding_school", "zimbabwe_preset"], "peers": ["stan", "numpyro"], "seeds": [1]}
QUICK_DRAWS = 50


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("--problems", nargs="+", choices=list(PLANS))
    add("--peers", nargs="*", choices=PEERS)
    add("--seeds", nargs="+", type=int)
    add("--quick", action="store_true", help="only check that the programs run and have the same density")
    add("--cmdstan", type=Path, metavar="FOLDER", help="by default CMDSTAN, or one from conda-forge")
    add("--minutes", type=float, default=120, help="the limit for each contender on each problem")
    add("--out", type=Path, default=ROOT / "results" / "bench", help="results are saved here after each step")
    add("--resume", action="store_true", help="keep the finished steps in --out, and run the others")
    options = parser.parse_args()
    defaults = QUICK if options.quick else {"problems": list(PLANS), "peers": PEERS, "seeds": [1, 2, 3]}
    vars(options).update({key: value for key, value in defaults.items() if getattr(options, key) is None})
    return options


def benchmark(options: argparse.Namespace) -> Record:
    out, programs = options.out.absolute(), {peer.removesuffix("_latent") for peer in options.peers}
    out.mkdir(parents=True, exist_ok=True)
    results: Record = {"machine": machine(), "quick": options.quick, "versions": {}, "problems": {}}
    if options.resume and (out / "results.json").exists():
        results = json.loads((out / "results.json").read_text())
        results["quick"] |= options.quick
    for program in sorted({"epifit", *programs} - {"stan"}):
        found = versions(python_of(program))
        results["versions"][program] = ", ".join(f"{name} {version}" for name, version in found.items())
    cmdstan = find_cmdstan(options.cmdstan) if "stan" in programs else ""
    if cmdstan:
        stated = re.findall(r"CMDSTAN_VERSION := (\S+)", (cmdstan / "makefile").read_text())
        results["versions"]["CmdStan"] = "".join(stated)
    for problem in options.problems:
        study, steps = study_of(problem, out), results["problems"].setdefault(problem, {})
        for name in ["epifit", *(peer for peer in PLANS[problem] if peer in options.peers)]:
            if steps.get(name, {}).get("state") == "done":
                continue
            draws, target = PLANS[problem].get(name, (0, 0.8))
            task = Task(
                problem,
                *map(str, (study, out / problem / name, out / f"{problem}.json")),
                options.seeds,
                min(draws, QUICK_DRAWS) if options.quick else draws,
                target_accept=target,
                latent=name.endswith("_latent"),
                cmdstan=str(cmdstan),
            )
            began = time.time()
            steps[name] = run_step(name.removesuffix("_latent"), task, 60 * options.minutes)
            (out / "results.json").write_text(json.dumps(results, indent=1))
            print(f"{problem}, {name}: {steps[name]['state']} after {time.time() - began:.0f} s", flush=True)
            if steps["epifit"]["state"] != "done":
                break
    return results


if __name__ == "__main__":
    measured = benchmark(arguments())
    print(f"\n{markdown(measured)}")
    sys.exit(1 if faults(measured) else 0)
