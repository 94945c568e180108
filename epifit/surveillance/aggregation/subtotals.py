"""Find, from their counts, the strata that add up other strata, though no label says so.

Counts can agree by chance. Evidence is therefore measured in bits: an agreement that is worth `b` bits would
arise by chance once in about `2**b` tries. The logarithm of the number of tries is taken off.
"""

import math
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from epifit.surveillance.aggregation.strata import Codes, Mask, joint_codes, wider_ages
from epifit.surveillance.aggregation.subset_sums import equal, subset_with_sum
from epifit.surveillance.calendars import Floats
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.vocabulary import words
from epifit.surveillance.layout.table import Cells

# Bits that settle a search, that settle a comparison suggested by labels, and that are worth a warning.
_PROOF, _SUGGESTED, _HINT = 10.0, 5.5, 3.0
# Subtotals explain a whole table if their parts hold this share of its cases.
_WHOLE = 0.9
_MOST_PERIODS, _MOST_SEARCHES, _MOST_CANDIDATES = 100, 40, 300
# Ways in which the labels of one level may differ from those of another.
_FORMS: tuple[Callable[[str], object], ...] = (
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
    """Strata whose counts together equal those of their `parts`.

    They are `certain` if chance is ruled out, and `throughout` unless one side is zero for part of the time.
    They are not `exact` if the sums differ by a few cases.
    """

    totals: Codes
    parts: Codes
    certain: bool = True
    throughout: bool = True
    exact: bool = True


def find_subtotals(counts: Floats, labels: dict[str, Cells], *, cumulative: bool) -> list[Subtotals]:
    """The certain subtotals among strata in the file's order, then at most one doubtful set.

    `counts` is (stratum, period), and `labels` has a cell for each stratum.
    """
    busiest = np.sort(np.argsort(-np.abs(counts).sum(axis=0), kind="stable")[:_MOST_PERIODS])
    counts, left = counts[:, busiest], np.flatnonzero(counts[:, busiest].sum(axis=1) > 0)
    found: list[Subtotals] = []
    while len(left) > 2:
        search = _Search(counts[left], {name: cells[left] for name, cells in labels.items()}, cumulative)
        doubts: list[Subtotals] = []
        for method in (search.by_label, search.by_position, search.by_levels, search.by_any_subset):
            matches = [replace(m, totals=left[m.totals], parts=left[m.parts]) for m in method()]
            doubts += [match for match in matches if not match.certain]
            if certain := [match for match in matches if match.certain]:
                break
        if not certain:
            return found + doubts[:1]
        found += certain
        left = np.setdiff1d(left, np.concatenate([match.totals for match in certain]))
    return found


@dataclass(frozen=True, eq=False)
class _Search:
    counts: Floats
    labels: dict[str, Cells]
    cumulative: bool

    def bits(self, total: Floats) -> float:
        """The evidence in an exact agreement. Two Poisson counts of mean m agree once in over 2 sqrt(m)."""
        new = np.diff(total, prepend=0) if self.cumulative else total
        return float(np.log2(1 + 2 * np.sqrt(np.abs(new))).sum())

    def by_label(self) -> list[Subtotals]:
        """Two sets of strata that their labels set apart, and whose sums agree."""
        doubts = []
        for one, other, suggested in self._splits():
            fewer, more = sorted((one, other), key=np.sum)
            if (match := self._compared(fewer, more, suggested)) and match.certain:
                return [match]
            doubts += [match] if match else []
        return doubts

    def _splits(self) -> Iterator[tuple[Mask, Mask, bool]]:
        """Pairs of sets, and whether the labels give reason to expect that one totals the other."""
        sizes = self.counts.sum(axis=1)
        largest = np.arange(len(sizes)) == sizes.argmax()
        yield largest, ~largest, True
        for name, cells in self.labels.items():
            values = joint_codes(cells)
            by_value = np.bincount(values, sizes)
            largest = values == by_value.argmax()
            yield largest, ~largest, _is_shared(np.delete(by_value, by_value.argmax()))
            yield from _pairs(values, bool(words(name) & v.LEVEL))
            # A wide group may hold narrower ones that hold others in turn; those are left out first.
            for outer, inner in sorted(wider_ages(cells).items(), key=lambda item: len(item[1])):
                yield cells == outer, np.isin(cells, inner), True
            for form in _FORMS:
                yield from _pairs(joint_codes(np.array(list(map(form, cells)))), True)
            # "North Region" and "Ash District".
            for word, _ in Counter(word for cell in cells for word in sorted(words(cell))).most_common(4):
                has = np.array([word in words(cell) for cell in cells])
                yield has, ~has, word in v.SUBJECT
        # A level that replaces another begins, or ends, in all its rows at once.
        for counts in (self.counts, self.counts[:, ::-1]):
            idle = (counts != 0).argmax(axis=1)
            late = idle == np.bincount(idle, sizes * (idle > 0)).argmax()
            yield late, ~late, bool(idle[late].all() and late.sum() > 1)
        first = np.cumsum(sizes) <= sizes.sum() / 2
        yield first, ~first, False

    def _compared(self, fewer: Mask, more: Mask, suggested: bool) -> Subtotals | None:
        total, parts = self.counts[fewer].sum(axis=0), self.counts[more].sum(axis=0)
        if not fewer.any() or more.sum() < 2 or self._mirrored(fewer, more):
            return None
        match = Subtotals(np.flatnonzero(fewer), np.flatnonzero(more))
        suggested = suggested and fewer.sum() < more.sum()
        if equal(total, parts):
            bits = self.bits(total)
            if bits >= (_SUGGESTED if suggested else _PROOF) and (total > 0).sum() > 1:
                return match
            return replace(match, certain=False) if bits >= (_HINT if suggested else _PROOF) else None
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
            and self.bits(total[both]) >= _SUGGESTED
        ):
            return replace(match, throughout=False)
        # While a publisher changes over, the two levels are not counted at quite the same time.
        compared, allowed = (both, 0.15) if changes_over else (np.arange(len(total)), 0.05)
        close = len(total) > 1 and np.abs(total - parts)[compared].sum() < allowed * total[compared].sum()
        if not (close and _is_shared(self.counts[more].sum(axis=1)) and 2 * fewer.sum() <= more.sum()):
            return None
        # A total may hold cases of unknown place. Otherwise it must be closer than two separate counts are.
        bits = self.bits(total[compared]) - np.log2(1 + 2 * np.abs(total - parts)[compared]).sum()
        if bits >= 5 * _PROOF and np.abs(total - parts).sum() < 0.01 * total.sum():
            return replace(match, exact=False)
        likely = changes_over or (total >= parts).all() or bits >= 1.5 * len(total)
        return replace(match, certain=False) if likely else None

    def _mirrored(self, one: Mask, other: Mask) -> bool:
        """Whether two sets have the same rows, in which case neither is a total."""
        return one.sum() == other.sum() and equal(*(np.sort(self.counts[m], axis=0) for m in (one, other)))

    def by_position(self) -> list[Subtotals]:
        """Strata that equal the run of strata below them, or the run above."""
        forward = np.arange(len(self.counts))
        doubts = []
        for order in (forward[::-1], forward):
            matches = self._judged(self._blocks(order[::-1]) or self._runs(order, 0), exact=False)
            if any(match.certain for match in matches):
                return matches
            # Cases of unknown district make a region a little more than its parts.
            near = [match for match, _ in self._runs(order, 0.03)]
            if sum(len(m.parts) > 1 for m in near) > 1 and self._explain_all(near):
                matches.append(_merged(near, certain=False))
            doubts += matches
        return doubts

    def _blocks(self, order: Codes) -> list[tuple[Subtotals, float]]:
        """The subtotals, if the whole table is blocks of a subtotal and then its parts, in this order."""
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

    def _runs(self, order: Codes, tolerance: float) -> list[tuple[Subtotals, float]]:
        """Each stratum that equals the last few before it in this order, not counting other subtotals."""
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
        """All strata but the largest, if they hold its cases two or more times over, once at each level."""
        largest = self.counts.sum(axis=1).argmax()
        total, rest = self.counts[largest], np.delete(np.arange(len(self.counts)), largest)
        levels = round(self.counts[rest].sum() / total.sum())
        if not 2 <= levels <= min(4, len(rest) / 2) or not equal(
            self.counts[rest].sum(axis=0), levels * total
        ):
            return []
        certain = self.bits(total) >= _PROOF and not self._proportional()
        return [Subtotals(rest, np.array([largest]), certain)] if self.bits(total) >= _SUGGESTED else []

    def _proportional(self) -> bool:
        """Whether the strata are all multiples of one series, so that further periods add no evidence."""
        sizes = self.counts.sum(axis=1)
        return equal(self.counts * sizes.sum(), np.outer(sizes, self.counts.sum(axis=0)))

    def by_any_subset(self) -> list[Subtotals]:
        """Strata that equal any set of others, as where regions and districts are sorted by name."""
        found: list[tuple[Subtotals, float]] = []
        free = np.ones(len(self.counts), dtype=bool)
        corrected, failures = (self.counts < 0).any(axis=0), 0
        for i in np.argsort(-self.counts.sum(axis=1), kind="stable"):
            own, free[i] = self.counts[i], False
            candidates = np.flatnonzero(free & ((self.counts <= own) | corrected).all(axis=1))
            # Among too many candidates, some set adds up by chance.
            if not 0 < len(candidates) <= min(max(2 * self.bits(own), 10), _MOST_CANDIDATES):
                continue
            if (chosen := subset_with_sum(self.counts[candidates], own)) is not None:
                cost = math.log2(2 * math.comb(len(candidates), int(chosen.sum())))
                found.append((Subtotals(np.array([i]), candidates[chosen]), cost))
            elif (failures := failures + 1) > _MOST_SEARCHES + 10 * len(found):
                break
        return self._judged(found, exact=True)

    def _judged(self, found: list[tuple[Subtotals, float]], *, exact: bool) -> list[Subtotals]:
        """Weigh matches, each given with the bits that its search took.

        Matches that explain the whole table are weighed together. If `exact`, they must leave nothing over.
        """
        bits = {match: self.bits(self.counts[match.totals[0]]) - cost for match, cost in found}
        # A region with one district equals it, but so may two places; that needs other subtotals beside it.
        sums = [match for match in bits if len(match.parts) > 1]
        doubt = []
        if sums and self._explain_all(list(bits)):
            together = sum(max(evidence, 0) for evidence in bits.values())
            if together >= _PROOF and (not exact or self._are_whole_levels(list(bits))):
                return list(bits)
            doubt = [_merged(list(bits), certain=False)] * (together >= _SUGGESTED)
        tries = math.log2(2 * len(self.counts))
        return doubt + [
            replace(match, certain=bits[match] - tries >= _PROOF and not self._proportional())
            for match in sums
            if bits[match] - tries >= _SUGGESTED
        ]

    def _explain_all(self, matches: list[Subtotals]) -> bool:
        """Whether nearly all cases outside the subtotals are in their parts, as in a table of levels."""
        whole, sizes = _merged(matches, certain=True), self.counts.sum(axis=1)
        return bool(sizes[whole.parts].sum() >= _WHOLE * (sizes.sum() - sizes[whole.totals].sum()))

    def _are_whole_levels(self, matches: list[Subtotals]) -> bool:
        """Whether the subtotals hold the cases of all other strata exactly once, or twice, and so on."""
        totals = self.counts[_merged(matches, certain=True).totals].sum(axis=0)
        parts = self.counts.sum(axis=0) - totals
        return not self._proportional() and equal(totals, round(totals.sum() / parts.sum()) * parts)


def _is_shared(parts: Floats) -> bool:
    """Men are about as many as women and people of unknown sex together. True parts are more even."""
    return bool(parts.max(initial=0) < 0.9 * parts.sum())


def _pairs(classes: Codes, suggested: bool) -> Iterator[tuple[Mask, Mask, bool]]:
    if 0 < classes.max() < 6:
        for one, other in combinations(range(classes.max() + 1), 2):
            yield classes == one, classes == other, suggested and (classes.max() < 3 or other == one + 1)


def _merged(matches: list[Subtotals], *, certain: bool) -> Subtotals:
    totals = np.unique(np.concatenate([match.totals for match in matches]))
    return Subtotals(totals, np.setdiff1d(np.concatenate([m.parts for m in matches]), totals), certain)
