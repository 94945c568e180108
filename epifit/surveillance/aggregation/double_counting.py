"""Signs that rows which are about to be added up still hold some cases twice."""

import re

import numpy as np
import pandas as pd

from epifit.surveillance.aggregation.strata import Codes, Mask, Strata, joint_codes, wider_ages
from epifit.surveillance.calendars import Floats
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.vocabulary import words
from epifit.surveillance.reading import Reading

_OUTLINE = re.compile(r"[-–—.·•>_*+ ]*(?=[^\W\d])")


def check_double_counting(
    strata: Strata, marked: dict[str, Mask], kept: Mask, counts: Floats, reading: Reading
) -> None:
    """Warn of such signs among the `kept` rows. `marked` has, for each key, the rows labelled as totals."""
    if not _check_levels(strata, marked, kept, counts, reading):
        _check_multiples(counts[kept], strata.period[kept], reading)
        _check_twins(strata, counts * kept, reading)


def remedy_for_totals(strata: Strata, totals: Codes, sizes: Floats) -> str:
    """How to be rid of suspected totals. `sizes` has the cases that each stratum adds to the sums."""
    others = np.setdiff1d(np.flatnonzero(sizes > 0), totals)
    # Keeping the totals alone is right only if they hold all the others.
    flags = strata.selection(totals) if sizes[totals].sum() >= 0.9 * sizes[others].sum() else None
    flags = flags or (strata.selection(others) if len(others) else None)
    return f"give {flags}" if flags else "delete those rows from the file"


def _check_levels(
    strata: Strata, marked: dict[str, Mask], kept: Mask, counts: Floats, reading: Reading
) -> bool:
    """Warn, and return True, where labels show that the rows still to be added are of several levels."""
    # Only strata that share periods with others can count twice.
    rows = kept & (np.bincount(strata.period, kept)[strata.period] > 1)
    sizes = strata.sums(counts * rows)
    left = np.flatnonzero(sizes > 0)
    if len(left) < 2:
        return False
    # A row that is marked as a total, though no other column leads to its parts, is as large as the rest.
    suspects = [
        np.unique(strata.stratum[marks & rows])
        for marks in marked.values()
        if (np.bincount(strata.period, counts * rows * np.where(marks, 1, -0.9)) >= 0).all()
    ]
    for name, cells in strata.labels.items():
        depths = _depths(name, cells[left], sizes[left])
        if len(set(depths)) > 1:
            suspects.append(left[depths == depths.min()])
    for upper in (upper for upper in suspects if 0 < len(upper) < len(left)):
        reading.warn_seriously(
            f"By their labels, {strata.names(upper)} may hold other rows. "
            f"If so, those cases now count twice: {remedy_for_totals(strata, upper, sizes)}."
        )
        return True
    return False


def _check_multiples(counts: Floats, periods: Codes, reading: Reading) -> None:
    """Where each case is in two rows, every sum is even. By chance, ten are once in a thousand times."""
    for times, least in ((2, 10), (3, 7)):
        # A sum of multiples, such as rounded counts, shows nothing.
        telling = np.bincount(periods, counts % times > 0) > 0
        if not reading.counts or reading.options.cumulative or telling.sum() < least:
            continue
        if not (np.bincount(periods, counts) % times).any():
            reading.warn_seriously(
                f"Every sum is a multiple of {times}, as if the rows held totals beside their parts, so that "
                "cases count twice or more. Keep one level of places or ages with --where."
            )
            return


def _check_twins(strata: Strata, counts: Floats, reading: Reading) -> None:
    """Notice one series under two labels, as where a region has a single district."""
    sizes = strata.sums(counts)
    # Two weighted sums, with weights that follow no pattern, agree only if the series do.
    codes = joint_codes(sizes, strata.sums(counts * np.cos(strata.period + 1.0)))
    twinned = (np.bincount(codes)[codes] > 1) & (sizes >= 50)
    if not (twinned.any() and strata.keys and reading.counts) or strata.repeats.any():
        return
    twins = np.flatnonzero(codes == codes[np.argmax(sizes * twinned)])
    if len(np.unique(counts[strata.stratum == twins[0]])) > 2:
        reading.warnings.append(
            f"{strata.names(twins)} have the same count in every period. If one holds the other, those cases "
            "now count twice: delete the rows of one."
        )


def _depths(name: str, labels: np.ndarray, sizes: Floats) -> Codes:
    """The level of each label, from 0 at the top, by a column of levels, ages, indenting or nested codes."""
    places = v.SUBJECT | {"national", "nation", "regional", "provincial", "subnational", "municipality"}
    values = pd.unique(labels)
    is_level = words(name) & v.LEVEL and words(name) & (v.SUBJECT | {"admin", "geo", "spatial", "unit"})
    if len(values) <= 6 and (is_level or all(len(words(x)) == 1 and words(x) & places for x in values)):
        codes = joint_codes(labels)
        return (codes != np.bincount(codes).argmin()).astype(np.int64)
    if outer := wider_ages(labels):
        return np.array([label not in outer for label in labels], dtype=np.int64)
    indents = np.array([match.end() if (match := _OUTLINE.match(label)) else 0 for label in labels])
    if (indents > 0).sum() > 1:
        return indents
    # AFR::AGO holds AFR::AGO::Luanda and US holds US-CA, but Nord does not hold Nord-Est.
    held: dict[str, float] = dict.fromkeys(values, 0.0)
    for label, size in zip(labels, sizes, strict=True):
        joins = list(re.finditer(r"::| ?[/>|] ?" + r"|[-._]" * (label == label.upper()), label))
        if joins and label[: joins[-1].start()] in held:
            held[label[: joins[-1].start()]] += size
    own = pd.Series(sizes).groupby(labels).sum()
    return np.array([not 0 < held[label] <= 1.05 * own[label] for label in labels], dtype=np.int64)
