"""Check for signs that rows which are about to be added up still include some cases twice."""

import re

import numpy as np
import pandas as pd

from epifit.surveillance.aggregation.strata import Strata, joint_codes, nested_age_groups
from epifit.surveillance.array_types import Cells, Floats, Integers, Mask
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.vocabulary import words
from epifit.surveillance.context import ReaderContext

_OUTLINE = re.compile(r"[-–—.·•>_*+ ]*(?=[^\W\d])")


def check_double_counting(
    strata: Strata, marked: dict[str, Mask], kept: Mask, counts: Floats, context: ReaderContext
) -> None:
    """Warn if the `kept` rows seem to overlap. `marked` has, for each key, the rows labelled as totals."""
    if not _check_levels(strata, marked, kept, counts, context):
        _check_multiples(counts[kept], strata.period[kept], context)
        _check_identical_strata(strata, counts * kept, context)


def remedy_for_totals(strata: Strata, totals: Integers, sizes: Floats) -> str:
    """Return a clause that says how to exclude suspected totals. `sizes` has each stratum's cases."""
    others = np.setdiff1d(np.flatnonzero(sizes > 0), totals)
    # Keeping the totals alone is right only if they hold all the others.
    flags = strata.where_options(totals) if sizes[totals].sum() >= 0.9 * sizes[others].sum() else None
    flags = flags or (strata.where_options(others) if len(others) else None)
    return f"give {flags}" if flags else "delete those rows from the file"


def _check_levels(
    strata: Strata, marked: dict[str, Mask], kept: Mask, counts: Floats, context: ReaderContext
) -> bool:
    """Warn, and return True, if labels show that the kept rows are of several levels of a hierarchy."""
    # Only strata that share periods with others can count twice.
    rows = kept & (np.bincount(strata.period, kept)[strata.period] > 1)
    sizes = strata.sums(counts * rows)
    remaining = np.flatnonzero(sizes > 0)
    if len(remaining) < 2:
        return False
    # A row that is marked as a total, though no other column leads to its parts, is as large as the rest.
    suspects = [
        np.unique(strata.stratum[marks & rows])
        for marks in marked.values()
        if (np.bincount(strata.period, counts * rows * np.where(marks, 1, -0.9)) >= 0).all()
    ]
    for name, cells in strata.labels.items():
        depths = _depths(name, cells[remaining], sizes[remaining])
        if len(set(depths)) > 1:
            suspects.append(remaining[depths == depths.min()])
    for upper in (upper for upper in suspects if 0 < len(upper) < len(remaining)):
        context.warn_seriously(
            f"By their labels, {strata.describe(upper)} may include other rows. "
            f"If so, those cases now count twice: {remedy_for_totals(strata, upper, sizes)}."
        )
        return True
    return False


def _check_multiples(counts: Floats, periods: Integers, context: ReaderContext) -> None:
    """Warn if the sum of every period is a multiple of 2 or 3, as when each case is in that many rows.

    Ten sums are all even by chance about once in a thousand times.
    """
    for factor, minimum in ((2, 10), (3, 7)):
        # A sum of multiples, such as rounded counts, shows nothing.
        informative = np.bincount(periods, counts % factor > 0) > 0
        if not context.counts or context.options.cumulative or informative.sum() < minimum:
            continue
        if not (np.bincount(periods, counts) % factor).any():
            context.warn_seriously(
                f"Every sum is a multiple of {factor}, as if the rows had totals beside their parts, so that "
                "cases count twice or more. Keep one level of places or ages with --where."
            )
            return


def _check_identical_strata(strata: Strata, counts: Floats, context: ReaderContext) -> None:
    """Warn if one series appears under two labels, as where a region has a single district."""
    sizes = strata.sums(counts)
    # Two weighted sums, with weights that follow no pattern, agree only if the series do.
    codes = joint_codes(sizes, strata.sums(counts * np.cos(strata.period + 1.0)))
    has_copy = (np.bincount(codes)[codes] > 1) & (sizes >= 50)
    if not (has_copy.any() and strata.keys and context.counts) or strata.repeats.any():
        return
    identical = np.flatnonzero(codes == codes[np.argmax(sizes * has_copy)])
    if len(np.unique(counts[strata.stratum == identical[0]])) > 2:
        context.warnings.append(
            f"{strata.describe(identical)} have the same count in every period. If one includes the other, "
            "those cases now count twice: delete the rows of one."
        )


def _depths(name: str, labels: Cells, sizes: Floats) -> Integers:
    """Return each label's level in a hierarchy, from 0 at the top.

    Levels are inferred from a column that names them, or from age groups, indentation or nested codes.
    """
    places = v.SUBJECT | {"national", "nation", "regional", "provincial", "subnational", "municipality"}
    values = pd.unique(labels)
    is_level = words(name) & v.LEVEL and words(name) & (v.SUBJECT | {"admin", "geo", "spatial", "unit"})
    if len(values) <= 6 and (is_level or all(len(words(x)) == 1 and words(x) & places for x in values)):
        codes = joint_codes(labels)
        return (codes != np.bincount(codes).argmin()).astype(np.int64)
    if outer := nested_age_groups(labels):
        return np.array([label not in outer for label in labels], dtype=np.int64)
    indents = np.array([match.end() if (match := _OUTLINE.match(label)) else 0 for label in labels])
    if (indents > 0).sum() > 1:
        return indents
    # AFR::AGO holds AFR::AGO::Luanda and US holds US-CA, but Nord does not hold Nord-Est.
    child_cases: dict[str, float] = dict.fromkeys(values, 0.0)
    for label, size in zip(labels, sizes, strict=True):
        joins = list(re.finditer(r"::| ?[/>|] ?" + r"|[-._]" * (label == label.upper()), label))
        if joins and label[: joins[-1].start()] in child_cases:
            child_cases[label[: joins[-1].start()]] += size
    own_cases = pd.Series(sizes).groupby(labels).sum()
    return np.array(
        [not 0 < child_cases[label] <= 1.05 * own_cases[label] for label in labels], dtype=np.int64
    )
