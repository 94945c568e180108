"""Zeros that are late reports: which are found, and what becomes of them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from epifit.errors import InputError
from epifit.problem.build import build_problem
from epifit.projection.periods import main_cadence
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import BUNDLED, checked_study
from epifit.workflow.study.truncate import inputs_at_origin

LATE = {"late_reports": True}
NAN = np.nan


def missing(problem, region=0):
    return np.flatnonzero(~problem.streams[0].seen[region]).tolist()


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ([102, 317, 0, 0, 0, 428, 200, 150, 90], [2, 3, 4, 5]),
        ([40, 50, NAN, 0, 45, 30], [2, 3, 4]),
        ([40, 50, 45, 0, 0], [3, 4]),
        ([30, 40, 20, 0, 31, 0], [3, 4, 5]),
        ([9, 8, 0, 0, 8, 9, 7], [2, 3, 4]),
        # These could be real: before the outbreak, beside small counts, after a lone cluster, or for long.
        ([0, 0, 40, 50], []),
        ([40, 14, 0, 50, 60], []),
        ([4, 4, 0, 0, 0, 0, 4], []),
        ([0, 0, 30, 0], []),
        ([40, 50, 0, 0, 0, 0, 0, 45], []),
    ],
)
def test_improbable_zeros_and_the_count_after_them_become_missing(make_problem, table, counts, expected):
    problem = make_problem(data=table(counts), observation=LATE)
    assert missing(problem) == expected
    assert problem.end == 7 * len(counts) and main_cadence(problem).days == 7


def test_every_change_is_in_the_notes_and_so_are_long_runs_that_stay(make_problem, table):
    counts = [90, 102, 317, 0, 0, 428, 200, 150, 0, 0, 0, 0, 0, 80, 70, 0]
    changed, kept = make_problem(data=table(counts), observation=LATE).notes
    assert changed.endswith(
        "the zeros for 2024-01-22 to 2024-02-04, and the next count (428); the zero for 2024-04-15 to "
        "2024-04-21."
    )
    assert "2024-02-26 to 2024-03-31 begin abruptly" in kept


def test_without_the_key_nothing_changes_and_only_a_fit_with_noise_points_to_it(make_problem, table):
    data = table([102, 317, 0, 428, 200])
    plain, noisy = make_problem(data=data), make_problem(data=data, noise=True)
    assert missing(plain) == missing(noisy) == [] and not plain.notes
    assert "2024-01-15 to 2024-01-21. If those reports were late, set late_reports = true" in noisy.notes[0]
    assert not make_problem(noise=True).notes


def test_each_region_and_stream_loses_only_its_own_counts(make_problem, table):
    data = {"A": table([50, 60, 0, 130, 70, 60]), "B": table([50, 60, 65, 65, 70, 60])}
    streams = {"ill": {"data": data, "of": "I"} | LATE, "other": {"data": data}}
    problem = make_problem(
        data=data, population={"A": 1e5, "B": 1e5}, regions={}, observation=LATE, streams=streams
    )
    assert (missing(problem, 0), missing(problem, 1)) == ([2, 3], [])
    # A count of the people who are ill has no backlog.
    assert np.argwhere(~problem.streams[1].seen).tolist() == [[0, 2]]
    assert problem.streams[2].seen.all() and "cases in A" in problem.notes[0]


def test_weekday_effects_keep_the_zeros_of_days_that_never_report(make_problem, table):
    counts = np.tile([90, 30, 30, 30, 30, 0, 0], 4)
    counts[16] = 0
    problem = make_problem(data=table(counts, days=1), observation=LATE | {"day_of_week": True})
    assert missing(problem) == [16, 17]


def test_a_backtest_decides_from_the_counts_before_its_origin(table):
    def at_origin(later):
        keys = {"model": "sir", "population": 1e5, "data": table([30, 40, 50, 45, 0, *later])}
        study = checked_study(keys | {"observation": LATE}, "test")
        whole = build_problem(load_inputs(study))
        return build_problem(inputs_at_origin(study, whole, 35)).streams[0].data.values

    for later in ([100, 50], [1, 0], [0] * 6):
        assert_array_equal(at_origin(later), [[30, 40, 50, 45, NAN]])


def test_surveys_and_series_that_are_mostly_late_are_refused(make_problem, table):
    with pytest.raises(InputError, match="Sum the counts over longer periods"):
        make_problem(data=table([50, 0] * 6), observation=LATE)
    survey = {"of": "R / N", "likelihood": "binomial", "trials": table([100] * 12)}
    with pytest.raises(InputError, match="a zero is a result"):
        make_problem(observation=LATE | survey)


@pytest.mark.parametrize(
    ("file", "where", "weeks"),
    [
        ("africa_cholera", {"country": "South Sudan"}, ["2023-04-23", "2023-04-30", "2023-05-07"]),
        ("africa_cholera", {"country": "Zimbabwe"}, ["2025-01-19", "2025-02-02", "2025-02-16", "2025-02-23"]),
        ("africa_cholera", {"country": "Zambia"}, ["2025-11-02"]),
        ("africa_cholera", {"country": "Mozambique"}, ["2025-06-15"]),
        ("england_measles", {"town": "Hastings"}, []),
        ("england_measles", {"town": "Halesworth"}, []),
    ],
)
def test_the_documented_late_reports_are_found_and_real_fade_outs_are_not(make_problem, file, where, weeks):
    data = {"file": BUNDLED / "data" / f"{file}.csv", "where": where, "count": "cases"}
    problem = make_problem(data=data, population=1e7, observation=LATE)
    stream, raw = problem.streams[0], problem.inputs.series["data"][""].count
    ends = stream.data.end[(raw == 0) & ~stream.seen[0]]
    found = {problem.clock.label(end, end_of_day=True) for end in ends}
    assert found >= set(weeks) and bool(found) == bool(weeks)
