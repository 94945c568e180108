"""Tests of a simulation-based calibration: uniformity of ranks, and reliability of probabilities."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from scipy import stats

from epifit.checks.sbc import RANKED_DRAWS
from epifit.models.toml_files import Document

# The probability that a correct method fails at least one of the tests.
LEVEL = 0.01
# Failed runs are limited, because they may be exactly the ones that would have shown miscalibration.
MAX_FAILED_PROPORTION = 0.05
BIN_EDGES = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
_REPLICATES = 20_000
_FRACTIONAL_RANKS = np.arange(1, RANKED_DRAWS + 1) / (RANKED_DRAWS + 1)


def _gamma_statistic(below: Int[np.ndarray, "*batch rank"], runs: int) -> Float[np.ndarray, "*batch"]:
    """Return the gamma statistic of Säilynoja, Bürkner and Vehtari (2022).

    `below` is the cumulative number of runs at each rank. The statistic is the smallest binomial tail
    probability of those numbers, if ranks are uniform.
    """
    counts = np.arange(runs + 1)[:, None]
    tails = np.minimum(
        stats.binom.cdf(counts, runs, _FRACTIONAL_RANKS), stats.binom.sf(counts - 1, runs, _FRACTIONAL_RANKS)
    )
    return tails[below, np.arange(RANKED_DRAWS)].min(axis=-1)


@lru_cache(maxsize=4)
def _null_gamma_statistics(runs: int) -> Float[np.ndarray, " replicate"]:
    """Return a sample of the gamma statistic under the null hypothesis of uniform ranks."""
    uniform = np.full(RANKED_DRAWS + 1, 1 / (RANKED_DRAWS + 1))
    counts = np.random.default_rng(0).multinomial(runs, uniform, _REPLICATES)
    return _gamma_statistic(counts.cumsum(axis=1)[:, :-1], runs)


def _p_value(as_extreme: Bool[np.ndarray, " replicate"]) -> float:
    return float((as_extreme.sum() + 1) / (as_extreme.size + 1))


@dataclass(frozen=True, eq=False)
class RankTest:
    """A test that ranks are uniform. A run's rank is the number of posterior draws below the true value."""

    ranks: Int[np.ndarray, " run"]

    @cached_property
    def _below(self) -> Int[np.ndarray, " rank"]:
        return np.bincount(self.ranks, minlength=RANKED_DRAWS + 1).cumsum()[:-1]

    @cached_property
    def p(self) -> float:
        """Return the probability that uniform ranks would depart from uniformity at least this much."""
        runs = len(self.ranks)
        return _p_value(_null_gamma_statistics(runs) <= _gamma_statistic(self._below, runs))

    @property
    def coverage_90(self) -> float:
        """Return the proportion of runs whose central 90% interval contained the true value."""
        return float(np.mean(np.abs((self.ranks + 0.5) / (RANKED_DRAWS + 1) - 0.5) < 0.45))

    def ecdf_difference(self) -> tuple[Float[np.ndarray, " rank"], ...]:
        """Return the fractional ranks, their ECDF minus the uniform one, and the limits of its 95% band.

        The band is simultaneous: with uniform ranks, the whole curve lies inside it with probability 0.95.
        """
        runs = len(self.ranks)
        tail = np.quantile(_null_gamma_statistics(runs), 0.05)
        lines = (
            self._below,
            stats.binom.ppf(tail, runs, _FRACTIONAL_RANKS),
            stats.binom.isf(tail, runs, _FRACTIONAL_RANKS),
        )
        return _FRACTIONAL_RANKS, *(line / runs - _FRACTIONAL_RANKS for line in lines)


@dataclass(frozen=True, eq=False)
class ReliabilityTest:
    """A test that an event occurs as often as its posterior probabilities say.

    For each run, `stated` is the posterior probability of the event, and `true` is whether the event holds at
    the true parameter values.
    """

    stated: Float[np.ndarray, " run"]
    true: Bool[np.ndarray, " run"]

    @cached_property
    def _in_bin(self) -> Float[np.ndarray, "run bin"]:
        """Return 1 where a run is in a bin of probability and 0 elsewhere, leaving out empty bins."""
        bins = np.digitize(self.stated, BIN_EDGES[1:-1])
        return (bins[:, None] == np.unique(bins)).astype(float)

    @cached_property
    def _null_counts(self) -> Float[np.ndarray, "replicate bin"]:
        """Return simulated numbers of events in each bin, assuming that the probabilities are correct."""
        rng = np.random.default_rng(0)
        # An estimate of 0 from a finite sample shows only that the probability is small.
        probabilities = np.clip(self.stated, 1e-3, 1 - 1e-3)
        batches = (
            (rng.random((_REPLICATES // 20, len(probabilities))) < probabilities) @ self._in_bin
            for _ in range(20)
        )
        return np.concatenate(list(batches))

    @cached_property
    def p(self) -> float:
        """Return the p-value of a chi-squared statistic over the bins, by simulation."""
        mean, variance = self._null_counts.mean(axis=0), self._null_counts.var(axis=0)

        def distance(counts: Float[np.ndarray, "*batch bin"]) -> Float[np.ndarray, "*batch"]:
            # Adding 0.5 stops one unexpected outcome in a bin with tiny variance from dominating the sum.
            return np.sum((counts - mean) ** 2 / (variance + 0.5), axis=-1)

        return _p_value(distance(self._null_counts) >= distance(self.true @ self._in_bin) - 1e-9)

    @property
    def brier(self) -> float:
        """Return the Brier score: the mean squared difference between probability and outcome."""
        return float(np.mean((self.stated - self.true) ** 2))

    def bins(self) -> list[dict[str, float]]:
        """Return a record for each bin that has runs.

        Its keys are `runs`, the mean probability `stated`, the observed proportion `true`, and the 95% range
        `low` to `high` of that proportion if the probabilities are correct.
        """
        runs = self._in_bin.sum(axis=0)
        low, high = np.quantile(self._null_counts, [0.025, 0.975], axis=0)
        totals = {"stated": self.stated @ self._in_bin, "true": self.true @ self._in_bin}
        means = {name: total / runs for name, total in (totals | {"low": low, "high": high}).items()}
        return [
            {"runs": int(count)} | {name: float(mean[index]) for name, mean in means.items()}
            for index, count in enumerate(runs)
        ]


@dataclass(frozen=True, eq=False)
class Calibration:
    """The tests of a set of results from `Experiment.trial`.

    Fits that did not converge are included, because leaving them out would make the method look better.
    """

    trials: Sequence[Document]

    @cached_property
    def counts(self) -> dict[str, int]:
        """Return the number of runs with each status."""
        counts = Counter(trial["status"] for trial in self.trials)
        return {status: counts[status] for status in ("converged", "not converged", "failed")}

    def _columns(self, key: str) -> dict[str, Shaped[np.ndarray, " run"]]:
        rows = [trial[key] for trial in self.trials if key in trial]
        return {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}

    @cached_property
    def ranks(self) -> dict[str, RankTest]:
        """Return the rank test of each quantity."""
        return {name: RankTest(column) for name, column in self._columns("ranks").items()}

    @cached_property
    def reliabilities(self) -> dict[str, ReliabilityTest]:
        """Return the reliability test of each event that ever occurred or had a positive probability."""
        true = self._columns("true")
        return {
            name: ReliabilityTest(stated, true[name])
            for name, stated in self._columns("stated").items()
            if stated.any() or true[name].any()
        }

    @property
    def threshold(self) -> float:
        """Return the p-value below which a test fails.

        It is Bonferroni-corrected, but never lower than a simulated p-value can be.
        """
        return max(LEVEL / max(len(self.ranks) + len(self.reliabilities), 1), 2 / _REPLICATES)

    @property
    def faults(self) -> list[str]:
        """Return a sentence for each reason why the calibration fails. The list is empty if it passes."""
        faults = [
            f"The ranks of {name} are not uniform (p = {test.p:.2g})."
            for name, test in self.ranks.items()
            if test.p < self.threshold
        ]
        faults += [
            f"The probabilities of {name} do not match how often it was true (p = {test.p:.2g})."
            for name, test in self.reliabilities.items()
            if test.p < self.threshold
        ]
        if self.counts["failed"] > MAX_FAILED_PROPORTION * len(self.trials):
            faults.append(f"{self.counts['failed']} of {len(self.trials)} runs gave no posterior.")
        return faults

    def summary(self) -> Document:
        """Return the test results for `calibration.json`."""
        return {
            "runs": len(self.trials),
            **{status.replace(" ", "_"): count for status, count in self.counts.items()},
            "passed": not self.faults,
            "faults": self.faults,
            "threshold": self.threshold,
            "ranks": {
                name: {"p": test.p, "coverage_90": test.coverage_90} for name, test in self.ranks.items()
            },
            "statements": {
                name: {
                    "p": test.p,
                    "true": int(test.true.sum()),
                    "expected": float(test.stated.sum()),
                    "brier": test.brier,
                    "bins": test.bins(),
                }
                for name, test in self.reliabilities.items()
            },
            "failures": dict(Counter(trial["message"] for trial in self.trials if "message" in trial)),
        }
