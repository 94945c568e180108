"""One search by iterated filtering (IF2) in pypomp, until it is near epifit's log likelihood for London.

The model is pypomp's own version of He, Ionides and King's (2010). The particle filters that score each stage
of the search are not timed, and nor is compiling.
"""

import time

import jax
import numpy as np
import pypomp

from speed.task import Task

NEAR = 10
PARTICLES, ITERATIONS, MOST_STAGES = 2000, 10, 16
# The random walk on each parameter's unbounded scale, and how much each stage shrinks it.
WALK, INITIAL_WALK, COOLING = 0.02, 0.1, 0.75
SCORING_PARTICLES, SCORING_RUNS = 2000, 3
INITIAL = "S_0", "E_0", "I_0", "R_0"
# Starts are log-uniform in these ranges, with time in years. The first three are those of epifit's priors,
# and the others lie about the published estimates.
RANGES = {
    "R0": (10, 50),
    "sigma": (365 / 12, 365 / 6),
    "gamma": (365 / 8, 365 / 3),
    "iota": (1, 5),
    "rho": (0.4, 0.6),
    "sigmaSE": (0.05, 0.12),
    "psi": (0.08, 0.16),
    "cohort": (0.3, 0.7),
    "amplitude": (0.3, 0.6),
}


def london(counts: np.ndarray, seed: int) -> pypomp.Pomp:
    """Return the model at a random start, with exactly these counts."""
    rng = np.random.default_rng(seed)
    theta = {name: float(np.exp(rng.uniform(*np.log(ends)))) for name, ends in RANGES.items()}
    theta |= dict(zip(INITIAL, (1 / theta["R0"], 5e-5, 5e-5, 1 - 1 / theta["R0"] - 1e-4), strict=True))
    model = pypomp.models.UKMeasles.pomp("London", pypomp.PompParameters(theta), clean=True)
    # Its first week began in 1949, so epifit leaves it out.
    model.ys = model.ys.astype(float)
    model.ys.iloc[0] = np.nan
    if not np.array_equal(model.ys["cases"].dropna(), counts):
        raise SystemExit("pypomp's counts for London are not epifit's.")
    model.fresh_key = jax.random.key(seed)
    return model


def advance(model: pypomp.Pomp, stage: int) -> None:
    walks = dict.fromkeys(RANGES, WALK) | dict.fromkeys(INITIAL, INITIAL_WALK)
    sizes = pypomp.RWSigma({name: size * COOLING**stage for name, size in walks.items()}, INITIAL)
    # pypomp states the cooling over 50 iterations.
    model.mif(J=PARTICLES, M=ITERATIONS, rw_sd=sizes.geometric_cooling(COOLING ** (50 / ITERATIONS)))


def main(task: Task) -> None:
    counts, target = task.data["counts"][task.data["seen"] > 0], task.brief["log_likelihood"] - NEAR
    task.say("chosen", setting=f"IF2 with {PARTICLES:,} particles")
    for seed in task.seeds:
        model, seconds, scores = london(counts, seed), [], []
        while len(scores) < MOST_STAGES and max(scores, default=-np.inf) < target:
            began = time.perf_counter()
            advance(model, len(scores))
            seconds.append(time.perf_counter() - began)
            model.pfilter(J=SCORING_PARTICLES, reps=SCORING_RUNS)
            scores.append(float(model.results()["logLik"].iloc[0]))
            print(f"Seed {seed}: {scores[-1]:.1f} after {sum(seconds):.0f} s", flush=True)
        # The first stage may compile, and otherwise does the same work as the rest.
        spent = len(seconds) * min(seconds)
        task.say(
            "searched", seed=seed, seconds=spent, scores=scores, target=target, reached=scores[-1] >= target
        )


if __name__ == "__main__":
    main(Task.given())
