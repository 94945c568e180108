"""Find, from their counts, the strata that add up other strata, though no label says so.

Counts can agree by chance. Evidence is therefore measured in bits: an agreement that is worth `b` bits would
arise by chance once in about `2**b` tries. The base-2 logarithm of the number of tries is subtracted.
"""

import math
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from epifit.surveillance.aggregation.strata import joint_codes, nested_age_groups
from epifit.surveillance.aggregation.subset_sums import equal, subset_with_sum
from epifit.surveillance.array_types import Cells, CountsByStratum, Floats, Integers, Mask
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.vocabulary import words

# The evidence needed to accept a match found by search, to accept one that labels suggest, and to warn.
_CERTAIN_BITS, _SUGGESTED_BITS, _WARNING_BITS = 10.0, 5.5, 3.0
# Subtotals explain a whole table if their parts have this proportion of its cases.
_MIN_EXPLAINED = 0.9
_MAX_PERIODS, _MAX_SEARCHES, _MAX_CANDIDATES = 100, 40, 300
# Ways in which the labels of one level may differ from those of another.
_LABEL_FEATURES: tuple[Callable[[str], object], ...] = (
    lambda label: re.sub(r"\w.*", "", label),
    lambda label: len(re.findall(r"[,:/|>.(_]+", label)),
    lambda label: label.count("-"),
    lambda label: len(label) if re.fullmatch(r"[A-Z\d]*", label) else -1,
    lambda label: len(label.rstrip("0")) if label.isdecimal() else -1,
    lambda label: any(map(str.isdigit, label)),
    str.isupper,
    bool,
)


@dataclass(frozen=True, eq=False)
class Subtotals:
    """A set of strata, `totals`, whose counts together equal those of another set, `parts`.

    `certain` is True if chance is ruled out. `throughout` is False if one set is zero for part of the time,
    and `exact` is False if the sums differ by a few cases.
    """

    totals: Integers
    parts: Integers
    certain: bool = True
    throughout: bool = True
    exact: bool = True


def find_subtotals(counts: CountsByStratum, labels: dict[str, Cells], *, cumulative: bool) -> list[Subtotals]:
    """Return the subtotals that are certain, followed by at most one uncertain set.

    The strata are in the file's order, and `labels` has a cell for each stratum.
    """
    busiest = np.sort(np.argsort(-np.abs(counts).sum(axis=0), kind="stable")[:_MAX_PERIODS])
    counts, remaining = counts[:, busiest], np.flatnonzero(counts[:, busiest].sum(axis=1) > 0)
    found: list[Subtotals] = []
    while len(remaining) > 2:
        search = _Search(
            counts[remaining], {name: cells[remaining] for name, cells in labels.items()}, cumulative
        )
        uncertain: list[Subtotals] = []
        for method in (search.by_label, search.by_position, search.by_levels, search.by_any_subset):
            matches = [replace(m, totals=remaining[m.totals], parts=remaining[m.parts]) for m in method()]
            uncertain += [match for match in matches if not match.certain]
            if certain := [match for match in matches if match.certain]:
                break
        if not certain:
            return found + uncertain[:1]
        found += certain
        remaining = np.setdiff1d(remaining, np.concatenate([match.totals for match in certain]))
    return found


@dataclass(frozen=True, eq=False)
class _Search:
    """The ways of searching one table of counts for subtotals."""

    counts: CountsByStratum
    labels: dict[str, Cells]
    cumulative: bool

    def bits(self, total: Floats) -> float:
        """Return the evidence, in bits, that an exact agreement with `total` provides.

        Two independent Poisson counts of mean m are equal less often than once in 2 sqrt(m) times.
        """
        new = np.diff(total, prepend=0) if self.cumulative else total
        return float(np.log2(1 + 2 * np.sqrt(np.abs(new))).sum())

    def by_label(self) -> list[Subtotals]:
        """Return matches between two sets of strata that differ in their labels and have the same sums."""
        uncertain = []
        for one, other, suggested in self._splits():
            fewer, more = sorted((one, other), key=np.sum)
            if (match := self._compare(fewer, more, suggested)) and match.certain:
                return [match]
            uncertain += [match] if match else []
        return uncertain

    def _splits(self) -> Iterator[tuple[Mask, Mask, bool]]:
        """Yield pairs of sets of strata, and whether their labels suggest that one set totals the other."""
        sizes = self.counts.sum(axis=1)
        largest = np.arange(len(sizes)) == sizes.argmax()
        yield largest, ~largest, True
        for name, cells in self.labels.items():
            values = joint_codes(cells)
            by_value = np.bincount(values, sizes)
            largest = values == by_value.argmax()
            yield largest, ~largest, _has_no_dominant_part(np.delete(by_value, by_value.argmax()))
            yield from _pairs(values, bool(words(name) & v.LEVEL))
            # A wide group may hold narrower ones that hold others in turn; those are left out first.
            for outer, inner in sorted(nested_age_groups(cells).items(), key=lambda item: len(item[1])):
                yield cells == outer, np.isin(cells, inner), True
            for feature in _LABEL_FEATURES:
                yield from _pairs(joint_codes(np.array(list(map(feature, cells)))), True)
            # "North Region" and "Ash District".
            for word, _ in Counter(word for cell in cells for word in sorted(words(cell))).most_common(4):
                has = np.array([word in words(cell) for cell in cells])
                yield has, ~has, word in v.SUBJECT
        # A level that replaces another begins, or ends, in all its rows at once.
        for counts in (self.counts, self.counts[:, ::-1]):
            leading_zeros = (counts != 0).argmax(axis=1)
            late = leading_zeros == np.bincount(leading_zeros, sizes * (leading_zeros > 0)).argmax()
            yield late, ~late, bool(leading_zeros[late].all() and late.sum() > 1)
        first = np.cumsum(sizes) <= sizes.sum() / 2
        yield first, ~first, False

    def _compare(self, fewer: Mask, more: Mask, suggested: bool) -> Subtotals | None:
        """Return a match if the `fewer` strata total the `more` strata, at least nearly; otherwise None."""
        total, parts = self.counts[fewer].sum(axis=0), self.counts[more].sum(axis=0)
        if not fewer.any() or more.sum() < 2 or self._mirrored(fewer, more):
            return None
        match = Subtotals(np.flatnonzero(fewer), np.flatnonzero(more))
        suggested = suggested and fewer.sum() < more.sum()
        if equal(total, parts):
            bits = self.bits(total)
            if bits >= (_SUGGESTED_BITS if suggested else _CERTAIN_BITS) and (total > 0).sum() > 1:
                return match
            return (
                replace(match, certain=False)
                if bits >= (_WARNING_BITS if suggested else _CERTAIN_BITS)
                else None
            )
        # A publisher may change from counties to states, and fill the other level with zeros.
        both = np.flatnonzero((total > 0) & (parts > 0))
        if not suggested or total[both].sum() < 20:
            return None
        unbroken = np.ptp(both) + 1 == len(both) and total[both].min() >= 10
        changes_over = unbroken and len(both) < len(total)
        if (
            changes_over
            and equal(total[both], parts[both])
            and len(both) > 1
            and self.bits(total[both]) >= _SUGGESTED_BITS
        ):
            return replace(match, throughout=False)
        # While a publisher changes over, the two levels are not counted at quite the same time.
        compared, allowed = (both, 0.15) if changes_over else (np.arange(len(total)), 0.05)
        close = len(total) > 1 and np.abs(total - parts)[compared].sum() < allowed * total[compared].sum()
        if not (
            close and _has_no_dominant_part(self.counts[more].sum(axis=1)) and 2 * fewer.sum() <= more.sum()
        ):
            return None
        # A total may hold cases of unknown place. Otherwise it must be closer than two separate counts are.
        bits = self.bits(total[compared]) - np.log2(1 + 2 * np.abs(total - parts)[compared]).sum()
        if bits >= 5 * _CERTAIN_BITS and np.abs(total - parts).sum() < 0.01 * total.sum():
            return replace(match, exact=False)
        likely = changes_over or (total >= parts).all() or bits >= 1.5 * len(total)
        return replace(match, certain=False) if likely else None

    def _mirrored(self, one: Mask, other: Mask) -> bool:
        """Return whether two sets have the same rows, in which case neither is a total."""
        return one.sum() == other.sum() and equal(*(np.sort(self.counts[m], axis=0) for m in (one, other)))

    def by_position(self) -> list[Subtotals]:
        """Return the strata that equal the sum of a run of strata directly below or above them."""
        forward = np.arange(len(self.counts))
        uncertain = []
        for order in (forward[::-1], forward):
            matches = self._weigh(self._blocks(order[::-1]) or self._runs(order, 0), exact=False)
            if any(match.certain for match in matches):
                return matches
            # Cases of unknown district make a region a little more than its parts.
            near = [match for match, _ in self._runs(order, 0.03)]
            if sum(len(m.parts) > 1 for m in near) > 1 and self._explain_all(near):
                matches.append(_merged(near, certain=False))
            uncertain += matches
        return uncertain

    def _blocks(self, order: Integers) -> list[tuple[Subtotals, float]]:
        """Return the subtotals if, in this order, the table consists of subtotals followed by their parts.

        Each comes with the cost of its search, in bits. The list is empty for any other table.
        """
        found, first = [], 0
        running = np.cumsum(self.counts[order].sum(axis=1))
        while first < len(order):
            own = self.counts[order[first]]
            last = int(np.searchsorted(running, running[first] + own.sum() * (1 - 1e-12)))
            parts = order[first + 1 : last + 1]
            if not equal(self.counts[parts].sum(axis=0), own):
                return []
            found.append((Subtotals(order[first : first + 1], parts), 1.0))
            first = last + 1
        return found

    def _runs(self, order: Integers, tolerance: float) -> list[tuple[Subtotals, float]]:
        """Return each stratum that equals the sum of the last few before it, with its search cost in bits.

        Other subtotals are left out of the sum, and `tolerance` is relative.
        """
        found = []
        parts: list[int] = []
        running, sizes = [np.zeros(self.counts.shape[1])], [0.0]
        for i in order:
            own = self.counts[i]
            near = bisect_left(sizes, sizes[-1] - own.sum())
            for first in (k for k in (near, near - 1) if 0 <= k < len(parts)):
                if np.abs(running[-1] - running[first] - own).sum() <= (tolerance + 1e-12) * own.sum():
                    found.append((Subtotals(np.array([i]), np.array(parts[first:])), 1.0))
                    break
            else:
                parts.append(i)
                running.append(running[-1] + own)
                sizes.append(sizes[-1] + own.sum())
        return found

    def by_levels(self) -> list[Subtotals]:
        """Return all strata but the largest as totals, if they add up to 2, 3 or 4 times the largest.

        That happens when each level of a hierarchy repeats the same cases.
        """
        largest = self.counts.sum(axis=1).argmax()
        total, rest = self.counts[largest], np.delete(np.arange(len(self.counts)), largest)
        levels = round(self.counts[rest].sum() / total.sum())
        if not 2 <= levels <= min(4, len(rest) / 2) or not equal(
            self.counts[rest].sum(axis=0), levels * total
        ):
            return []
        certain = self.bits(total) >= _CERTAIN_BITS and not self._proportional()
        return [Subtotals(rest, np.array([largest]), certain)] if self.bits(total) >= _SUGGESTED_BITS else []

    def _proportional(self) -> bool:
        """Return whether all strata are multiples of one series, so that more periods add no evidence."""
        sizes = self.counts.sum(axis=1)
        return equal(self.counts * sizes.sum(), np.outer(sizes, self.counts.sum(axis=0)))

    def by_any_subset(self) -> list[Subtotals]:
        """Return the strata that equal the sum of any others, in whatever order the rows are."""
        found: list[tuple[Subtotals, float]] = []
        free = np.ones(len(self.counts), dtype=bool)
        corrected, failures = (self.counts < 0).any(axis=0), 0
        for i in np.argsort(-self.counts.sum(axis=1), kind="stable"):
            own, free[i] = self.counts[i], False
            candidates = np.flatnonzero(free & ((self.counts <= own) | corrected).all(axis=1))
            # Among too many candidates, some set adds up by chance.
            if not 0 < len(candidates) <= min(max(2 * self.bits(own), 10), _MAX_CANDIDATES):
                continue
            if (chosen := subset_with_sum(self.counts[candidates], own)) is not None:
                cost = math.log2(2 * math.comb(len(candidates), int(chosen.sum())))
                found.append((Subtotals(np.array([i]), candidates[chosen]), cost))
            elif (failures := failures + 1) > _MAX_SEARCHES + 10 * len(found):
                break
        return self._weigh(found, exact=True)

    def _weigh(self, found: list[tuple[Subtotals, float]], *, exact: bool) -> list[Subtotals]:
        """Return the matches that have enough evidence, after subtracting each one's search cost in bits.

        Matches that explain the whole table are weighed together. If `exact`, they must then leave no cases
        over.
        """
        bits = {match: self.bits(self.counts[match.totals[0]]) - cost for match, cost in found}
        # A region with one district equals it, but so may two places; that needs other subtotals beside it.
        sums = [match for match in bits if len(match.parts) > 1]
        uncertain = []
        if sums and self._explain_all(list(bits)):
            together = sum(max(evidence, 0) for evidence in bits.values())
            if together >= _CERTAIN_BITS and (not exact or self._are_whole_levels(list(bits))):
                return list(bits)
            uncertain = [_merged(list(bits), certain=False)] * (together >= _SUGGESTED_BITS)
        tries = math.log2(2 * len(self.counts))
        return uncertain + [
            replace(match, certain=bits[match] - tries >= _CERTAIN_BITS and not self._proportional())
            for match in sums
            if bits[match] - tries >= _SUGGESTED_BITS
        ]

    def _explain_all(self, matches: list[Subtotals]) -> bool:
        """Return whether nearly all cases outside the subtotals are in their parts, as in a hierarchy."""
        whole, sizes = _merged(matches, certain=True), self.counts.sum(axis=1)
        return bool(sizes[whole.parts].sum() >= _MIN_EXPLAINED * (sizes.sum() - sizes[whole.totals].sum()))

    def _are_whole_levels(self, matches: list[Subtotals]) -> bool:
        """Return whether the subtotals add up to a whole multiple of the sum of all other strata."""
        totals = self.counts[_merged(matches, certain=True).totals].sum(axis=0)
        parts = self.counts.sum(axis=0) - totals
        return not self._proportional() and equal(totals, round(totals.sum() / parts.sum()) * parts)


def _has_no_dominant_part(parts: Floats) -> bool:
    """Return whether no part has 90% of the cases.

    A dominant part can match by coincidence: men are about as many as women and people of unknown sex
    together.
    """
    return bool(parts.max(initial=0) < 0.9 * parts.sum())


def _pairs(classes: Integers, suggested: bool) -> Iterator[tuple[Mask, Mask, bool]]:
    """Yield the masks of each pair of classes, if there are 2 to 6, and whether the pair is suggested."""
    if 0 < classes.max() < 6:
        for one, other in combinations(range(classes.max() + 1), 2):
            yield classes == one, classes == other, suggested and (classes.max() < 3 or other == one + 1)


def _merged(matches: list[Subtotals], *, certain: bool) -> Subtotals:
    totals = np.unique(np.concatenate([match.totals for match in matches]))
    return Subtotals(totals, np.setdiff1d(np.concatenate([m.parts for m in matches]), totals), certain)
