"""Check the far tail of `zimbabwe_cholera`, where saturation is weak, against a long run of NumPyro.

The posterior is 10 to 20 times narrower there than elsewhere, so NUTS with its usual steps diverges and stays
out. NumPyro has its own program and none of epifit's changes of variables, and takes very short steps. The
exit status is 1 if the two disagree, or if NumPyro's run is too poor to tell.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats
from speed.problems import FREE, ROOT, study_of
from speed.steps import run_step
from speed.tables import MOST_Z, disagreement, table
from speed.task import Task

PROBLEM = "zimbabwe_cholera"
# The tails are above these logarithms of `half_saturation`.
LIMITS = -6, -5, -4, -3


def tails(file: Path) -> np.ndarray:
    """Return the proportion of the draws in each tail, and its Monte Carlo error."""
    logs = np.load(file)[..., FREE[PROBLEM].split().index("half_saturation")]
    return np.array([[np.mean(logs > x), array_stats.mcse(1.0 * (logs > x), method="mean")] for x in LIMITS])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2500, help="in each of four chains")
    parser.add_argument("--target-accept", type=float, default=0.995, help="NumPyro's")
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "weak_saturation")
    options = parser.parse_args()
    out = options.out.absolute()
    ours = Task(
        PROBLEM, *map(str, (study_of(PROBLEM, out), out / "epifit", out / "brief.json")), [1], options.draws
    )
    theirs = replace(ours, folder=str(out / "numpyro"), tune=300, target_accept=options.target_accept)
    steps, found, rows = {}, {}, []
    for name, task in {"epifit": ours, "numpyro": theirs}.items():
        steps[name] = run_step(name, task, 24 * 3600)
        if steps[name]["state"] != "done":
            raise SystemExit(f"{name} did not finish. {steps[name].get('log', '')}")
        (own,), found[name] = steps[name]["runs"], tails(out / name / "1.npy")
        shares = (f"{100 * value:.1f} ± {100 * error:.1f}" for value, error in found[name])
        rows.append([name, *shares, f"{own['ess']:.0f}", f"{own['rhat']:.3f}", own["divergences"]])
    print(table(["sampler", *(f"% above {x}" for x in LIMITS), "least ESS", "R-hat", "divergences"], rows))
    (values, errors), (others, their_errors) = (one.T for one in found.values())
    in_tails, in_moments = (
        np.max(np.abs(values - others) / np.hypot(errors, their_errors)),
        disagreement(*steps.values()),
    )
    if in_moments is None:
        print("A run did not converge. Give more --draws, or a higher --target-accept.")
        return 1
    print(
        f"The tails differ by at most {in_tails:.1f} Monte Carlo errors, and the moments by {in_moments:.1f}."
    )
    return int(not max(in_tails, in_moments) <= MOST_Z)


if __name__ == "__main__":
    sys.exit(main())
