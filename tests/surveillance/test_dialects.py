"""Seeded properties: any dialect gives the series back, and any damage gives a series or a message."""

import csv
import datetime as dt
import gzip
import io
import itertools
import random

import numpy as np
import pytest

from epifit.errors import InputError
from epifit.surveillance import read_cases

DATES = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%y",
    "%m/%d/%y",
    "%d-%b-%y",
    "%B %d, %Y",
    "%Y%m%d",
    "serial",
]
LABELS = {
    "day": [],
    "week": ["%G-W%V", "%GW%V", "%G-KW%V", "%G%V", "%G|%V"],
    "month": ["%Y-%m", "%b %Y", "%b-%y", "%Y%m", "%Y|%m", "%Y|%B"],
}


def random_series(rng):
    """A unit, the edges of its periods, and counts with a few missing inside."""
    unit, length = rng.choice(list(LABELS)), rng.randint(16, 60)
    first = dt.date(1975, 1, 6) + dt.timedelta(weeks=rng.randrange(2300))
    if unit == "month":
        months = range(first.year * 12 + first.month, first.year * 12 + first.month + length + 1)
        edges = [dt.date(month // 12, month % 12 + 1, 1) for month in months]
    else:
        edges = [first + dt.timedelta(i * (7 if unit == "week" else 1)) for i in range(length + 1)]
    counts = [int(10 ** rng.uniform(-0.3, 4.5)) for _ in range(length)]
    counts[0] = rng.randint(100, 999)
    for i in rng.sample(range(1, length - 1), rng.randint(0, 2)):
        counts[i] = None
    return unit, edges, counts


def write(rng, unit, edges, counts):
    """The series as bytes in a random dialect, with the options that a user would give."""
    delimiter, blank = rng.choice(",;\t"), rng.choice(["", "NA", "-", None])
    thousands, decimals = rng.choice(
        [("", ""), ("", ".0"), ("", ",0"), (",", ""), (".", ""), ("\xa0", ",00")]
    )
    style = rng.choice(rng.choice([DATES, LABELS[unit] or DATES]))
    layout = rng.choice(["plain", "long", "places", "wide", "spans"])
    if (layout == "spans" and style not in DATES) or (
        layout == "wide" and style in ("serial", "%G%V", "%Y%m", "%Y%m%d", "%G|%V", "%Y|%m", "%Y|%B")
    ):
        layout = "long"

    def when(day):
        return (
            [str((day - dt.date(1899, 12, 30)).days)] if style == "serial" else day.strftime(style).split("|")
        )

    def number(count):
        return blank or "" if count is None else f"{count:,}".replace(",", thousands) + decimals

    periods = [
        (a, b, n)
        for (a, b), n in zip(itertools.pairwise(edges), counts, strict=True)
        if n is not None or blank is not None
    ]
    time = ["date"] if style in DATES else ["year", unit] if "|" in style else [unit]
    options = {"where": {"REGION": "são tomé "}} if layout in ("long", "wide") else {}
    if layout == "wide":
        header = ["region", *(when(a)[0] for a, _, _ in periods)]
        rows = [["São Tomé", *(number(n) for _, _, n in periods)], ["Príncipe", *["1"] * len(periods)]]
    elif layout == "long":
        header = ["region", *time, "cases", "deaths"]
        rows = [["São Tomé", *when(a), number(n), "0"] for a, _, n in periods]
        rows += [["Príncipe", *when(a), "1", "0"] for a, _, _ in periods]
    elif layout == "places":
        header, options = [*time, "Príncipe", "São Tomé"], {"count": "São Tomé"}
        rows = [[*when(a), "1", number(n)] for a, _, n in periods]
    elif layout == "spans":
        header = ["start", "end", "cases"]
        rows = [[*when(a), *when(b - dt.timedelta(1)), number(n)] for a, b, n in periods]
    else:
        header, rows = [*time, "cases"], [[*when(a), number(n)] for a, _, n in periods]
    rng.choice([list, list.reverse, rng.shuffle])(rows)
    header = [rng.choice([str, str.upper, str.title, " {} ".format])(name) for name in header]
    if rng.random() < 0.3:
        header, rows = ["", *header], [[str(i), *row] for i, row in enumerate(rows)]
    if rng.random() < 0.3:
        rows.append(["Total", *[""] * (len(header) - 2), number(sum(filter(None, counts)))])
    if rng.random() < 0.3:
        rows.insert(rng.randrange(len(rows)), [""] * len(header))
    above = rng.choice(
        [[], [["Cholera bulletin no. 12"]], [["Ministry of Health"], ["Issued", "2024-05-17"], []]]
    )
    below = rng.choice([[], [[], ["Source: district reports, 2024"]], [["* Figures are provisional."]]])
    lines = [*above, header, *rows, *below]
    if rng.random() < 0.5:
        lines = [line + [""] * (len(header) - len(line)) for line in lines]
    text = io.StringIO()
    quoting, ending = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), rng.choice(["\n", "\r\n"])
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending).writerows(lines)
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])), options


@pytest.mark.parametrize("seed", range(300))
def test_any_dialect_reads_back_unchanged(seed):
    rng = random.Random(seed)
    unit, edges, counts = random_series(rng)
    content, options = write(rng, unit, edges, counts)
    cases = read_cases(io.BytesIO(gzip.compress(content) if seed % 5 == 0 else content), **options)
    days = [(edge - edges[0]).days for edge in edges]
    assert (cases.origin, cases.start.tolist(), cases.end.tolist()) == (edges[0], days[:-1], days[1:])
    np.testing.assert_array_equal(cases.count, np.array(counts, dtype=float))


@pytest.mark.parametrize("seed", range(30))
def test_counts_running_totals_and_line_lists_agree(read, seed):
    rng = random.Random(seed)
    unit, edges, _ = random_series(rng)
    counts = [rng.randint(1, 4), *(rng.randrange(4) for _ in edges[3:]), rng.randint(1, 4)]
    totals = itertools.accumulate(counts, initial=rng.randrange(100))
    reports = [f"{edge - dt.timedelta(1)},{total}" for edge, total in zip(edges, totals, strict=True)]
    onsets = [
        str(first + dt.timedelta(rng.randrange((following - first).days)))
        for (first, following), count in zip(itertools.pairwise(edges), counts, strict=True)
        for _ in range(count)
    ]
    for cases in (
        read(" / ".join(["date,total", *rng.sample(reports, len(reports))]), cumulative=True),
        read(" / ".join(["onset", *rng.sample(onsets, len(onsets))]), linelist=True, period=unit),
    ):
        assert (cases.origin, cases.count.tolist()) == (edges[0], counts)
        assert cases.end.tolist() == [(edge - edges[0]).days for edge in edges[1:]]


DAMAGE = [b"", b",", b";", b'"', b"\n", b"-", b"0", b"99999", b"<", b"W", b".", b"/", b"\xff", b" ", b"e9"]
OPTIONS = [
    {"cumulative": True},
    {"linelist": True},
    {"period": "week"},
    {"period": "month"},
    {"period": "year"},
    {"blank": "zero"},
    {"duplicates": "sum"},
    {"duplicates": "last"},
    {"negative": "redistribute"},
    {"date_marks": "end"},
    {"week_system": "mmwr"},
    {"day_first": True},
    {"start": "1999-01-01"},
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(200))
def test_damage_gives_whole_counts_or_a_message(seed):
    rng = random.Random(seed)
    content, options = write(rng, *random_series(rng))
    for _ in range(rng.randint(0, 3)):
        at = rng.randrange(len(content))
        content = content[:at] + rng.choice(DAMAGE) + content[at + rng.choice([0, 1, 1, 5]) :]
    for extra in rng.sample(OPTIONS, rng.randint(0, 3)):
        options |= extra
    try:
        cases = read_cases(io.BytesIO(content), **options)
    except InputError as error:
        assert str(error).startswith("the BytesIO")
    else:
        known = cases.count[np.isfinite(cases.count)]
        assert (known >= 0).all() and (known % 1 == 0).all()
        np.testing.assert_array_equal(cases.start[1:], cases.end[:-1])
