"""Whether the outcomes of many trials look calibrated: uniform ranks, and probabilities that come true."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import stats

from epifit.checks.sbc import KEPT_DRAWS

# The chance that a right method fails any of the tests, taken together.
LEVEL = 0.01
# Runs that gave no posterior may be the very ones that would have failed.
MOST_FAILED = 0.05
BIN_EDGES = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
_REPLICATES = 20_000
_SHARES = np.arange(1, KEPT_DRAWS + 1) / (KEPT_DRAWS + 1)


def _least_tail(below: np.ndarray, runs: int) -> np.ndarray:
    """The gamma statistic of Säilynoja, Bürkner and Vehtari (2022), from the counts below each rank."""
    counts = np.arange(runs + 1)[:, None]
    tails = np.minimum(stats.binom.cdf(counts, runs, _SHARES), stats.binom.sf(counts - 1, runs, _SHARES))
    return tails[below, np.arange(KEPT_DRAWS)].min(axis=-1)


@lru_cache(maxsize=4)
def _uniform_tails(runs: int) -> np.ndarray:
    even = np.full(KEPT_DRAWS + 1, 1 / (KEPT_DRAWS + 1))
    counts = np.random.default_rng(0).multinomial(runs, even, _REPLICATES)
    return _least_tail(counts.cumsum(axis=1)[:, :-1], runs)


def _p_value(as_extreme: np.ndarray) -> float:
    return float((as_extreme.sum() + 1) / (as_extreme.size + 1))


@dataclass(frozen=True, eq=False)
class Ranks:
    """For each run, how many of `KEPT_DRAWS` posterior draws were below the truth."""

    ranks: np.ndarray

    @cached_property
    def _below(self) -> np.ndarray:
        return np.bincount(self.ranks, minlength=KEPT_DRAWS + 1).cumsum()[:-1]

    @cached_property
    def p(self) -> float:
        """The chance that uniform ranks would stray as far."""
        runs = len(self.ranks)
        return _p_value(_uniform_tails(runs) <= _least_tail(self._below, runs))

    @property
    def coverage_90(self) -> float:
        """The share of runs whose central 90% interval held the truth."""
        return float(np.mean(np.abs((self.ranks + 0.5) / (KEPT_DRAWS + 1) - 0.5) < 0.45))

    def curve(self) -> tuple[np.ndarray, ...]:
        """Fractional ranks, the excess of runs below each, and a simultaneous 95% band for that."""
        runs = len(self.ranks)
        tail = np.quantile(_uniform_tails(runs), 0.05)
        lines = self._below, stats.binom.ppf(tail, runs, _SHARES), stats.binom.isf(tail, runs, _SHARES)
        return _SHARES, *(line / runs - _SHARES for line in lines)


@dataclass(frozen=True, eq=False)
class Reliability:
    """For each run, the probability that the fit `stated`, and whether the statement was `true`."""

    stated: np.ndarray
    true: np.ndarray

    @cached_property
    def _members(self) -> np.ndarray:
        """Which runs are in each bin that has any, as (run, bin)."""
        bins = np.digitize(self.stated, BIN_EDGES[1:-1])
        return (bins[:, None] == np.unique(bins)).astype(float)

    @cached_property
    def _replicates(self) -> np.ndarray:
        """How many statements in each bin would come true if the probabilities were right."""
        rng = np.random.default_rng(0)
        # A finite sample that says 0 shows only that the probability is small.
        chances = np.clip(self.stated, 1e-3, 1 - 1e-3)
        parts = ((rng.random((_REPLICATES // 20, len(chances))) < chances) @ self._members for _ in range(20))
        return np.concatenate(list(parts))

    @cached_property
    def p(self) -> float:
        """The chance that right probabilities would miss by as much, by chi-squared over the bins."""
        mean, variance = self._replicates.mean(axis=0), self._replicates.var(axis=0)

        def distance(counts: np.ndarray) -> np.ndarray:
            # The addition keeps one surprise in a bin of near certainties from outweighing all else.
            return np.sum((counts - mean) ** 2 / (variance + 0.5), axis=-1)

        return _p_value(distance(self._replicates) >= distance(self.true @ self._members) - 1e-9)

    @property
    def brier(self) -> float:
        return float(np.mean((self.stated - self.true) ** 2))

    def bins(self) -> list[dict[str, float]]:
        """Each bin's runs, mean probability, share that came true, and the 95% range of that share."""
        runs = self._members.sum(axis=0)
        low, high = np.quantile(self._replicates, [0.025, 0.975], axis=0)
        totals = {"stated": self.stated @ self._members, "true": self.true @ self._members}
        shares = {name: total / runs for name, total in (totals | {"low": low, "high": high}).items()}
        return [
            {"runs": int(count)} | {name: float(share[index]) for name, share in shares.items()}
            for index, count in enumerate(runs)
        ]


@dataclass(frozen=True, eq=False)
class Calibration:
    """The outcomes of `Experiment.trial`. Unconverged fits stay in: leaving them out would flatter."""

    trials: Sequence[Mapping[str, Any]]

    @cached_property
    def counts(self) -> dict[str, int]:
        found = Counter(trial["status"] for trial in self.trials)
        return {status: found[status] for status in ("converged", "not converged", "failed")}

    def _columns(self, key: str) -> dict[str, np.ndarray]:
        rows = [trial[key] for trial in self.trials if key in trial]
        return {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}

    @cached_property
    def ranks(self) -> dict[str, Ranks]:
        return {name: Ranks(column) for name, column in self._columns("ranks").items()}

    @cached_property
    def statements(self) -> dict[str, Reliability]:
        """Those that were ever true, or given any chance."""
        true = self._columns("true")
        return {
            name: Reliability(stated, true[name])
            for name, stated in self._columns("stated").items()
            if stated.any() or true[name].any()
        }

    @property
    def threshold(self) -> float:
        """A test fails below this. It cannot be lower than the simulated p-values can reach."""
        return max(LEVEL / max(len(self.ranks) + len(self.statements), 1), 2 / _REPLICATES)

    @property
    def faults(self) -> list[str]:
        """Why the calibration fails; empty if it passes."""
        found = [
            f"The ranks of {name} are not uniform (p = {test.p:.2g})."
            for name, test in self.ranks.items()
            if test.p < self.threshold
        ]
        found += [
            f"The probabilities of {name} do not match how often it was true (p = {test.p:.2g})."
            for name, test in self.statements.items()
            if test.p < self.threshold
        ]
        if self.counts["failed"] > MOST_FAILED * len(self.trials):
            found.append(f"{self.counts['failed']} of {len(self.trials)} runs gave no posterior.")
        return found

    def summary(self) -> dict[str, Any]:
        """The figures, as JSON can hold them."""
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
                for name, test in self.statements.items()
            },
            "failures": dict(Counter(trial["message"] for trial in self.trials if "message" in trial)),
        }
