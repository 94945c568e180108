"""The events, against closed forms and an exact simulation."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from noisy_posterior import CALM, GAMMA, with_last_state, with_simulated_path
from scipy import stats
from scipy.integrate import solve_ivp

import epifit
from epifit.projection.event_rules import report_rules
from epifit.projection.events import Events
from epifit.projection.long_horizon import LongProjector
from epifit.projection.schema import EventsConfig

POISSON = {"overdispersion": 1e-9}
HALF_YEAR = {
    "waiting_time": {"horizon": "26 weeks"},
    "year_free": {"horizon": "26 weeks", "duration": "20 weeks"},
}


def assert_chance(event, expected, other_error=0.0):
    found = event.probability
    assert 0.05 < expected < 0.98, "Such a test could hardly fail."
    assert abs(found.value - expected) < 4 * np.hypot(found.mcse, other_error), (found, expected)
    assert found.mcse < 0.02


def chance_of_a_run(chance, run, trials):
    """Return the chance of so many successes in a row, by the Markov chain of the current run's length."""
    step = np.diag(np.full(run, chance), 1)
    step[:run, 0], step[run, run] = 1 - chance, 1
    return np.linalg.matrix_power(step, trials)[0, run]


def gone_given_no_report(infected, beta, imports, reported, days):
    """Solve the backward equations of the birth-death process in which a reported birth ends the path."""
    unreported = np.exp(-reported)

    def slopes(_, y):
        return [
            *(beta * unreported * y[:2] ** 2 - (beta + GAMMA) * y[:2] + GAMMA),
            unreported * (y[0] - y[1]),
        ]

    gone, silent, exponent = solve_ivp(slopes, (0, days[-1]), [0, 1, 0], t_eval=days, rtol=1e-9, atol=1e-12).y
    return (gone / silent) ** infected * np.exp(imports * exponent)


def test_imports_alone_give_the_runs_of_independent_poisson_counts(ending_with, table):
    events = HALF_YEAR | {"resurgence": {"duration": "1 week", "cases": 1, "factor": 1.5}}
    fit = ending_with(0, 1e-9, 0.05, keys={"data": table([9, 9, 9, 9, 9, 1]), "events": events}, **POISSON)
    # A count is Poisson about the number of imports, which is Poisson itself.
    imports = np.arange(30)
    at_most = [stats.poisson.pmf(imports, 0.35) @ stats.poisson.cdf(count, imports) for count in (0, 1)]
    assert_chance(fit.events.interruption, chance_of_a_run(at_most[0], 8, 26))
    assert_chance(fit.events.resurgence, 1 - at_most[1] ** 26)
    assert fit.events.resurgence.definition == "the next 26 weeks include one whose reports total at least 2"
    assert fit.events.free_now.probability.value == fit.events.year_free.probability.value == 1
    assert str(fit.events.waiting_time) == "It is already 95% sure that infection is gone."


def test_the_waiting_time_is_that_of_the_birth_death_process(ending_with):
    keys = {"events": HALF_YEAR}
    found = ending_with(3, 0.22, keys=keys, reporting_fraction=0.05, **POISSON).events
    exact = gone_given_no_report(3, 0.22, 0, 0.05, 7.0 * np.arange(27))
    waiting = found.waiting_time
    assert waiting.from_now and waiting.periods - np.argmax(exact >= 0.95) in (0, 1)
    assert_chance(waiting, exact[waiting.periods])
    assert str(waiting).startswith(f"It takes {waiting.periods} more weeks without a report to be 95% sure")
    assert found.free_now.probability.value == 0


def test_under_imports_no_waiting_time_is_enough(ending_with):
    waiting = ending_with(1, 0.1, 0.05, keys={"events": HALF_YEAR}, reporting_fraction=0.05, **POISSON)
    waiting = waiting.events.waiting_time
    assert waiting.periods is None and waiting.longest == 26
    assert_chance(waiting, gone_given_no_report(1, 0.1, 0.05, 0.05, [182.0])[0])
    assert "up to 26 weeks, makes it 95% sure" in str(waiting) and "coming from imports" in str(waiting)


def exact_paths(paths, weeks, people, infected, beta, imports, rng):
    """Return the weekly local infections, imports and number infected of SIR, by Gillespie's method."""
    s, i, t = np.full(paths, people - infected), np.full(paths, infected), np.zeros(paths)
    counts = np.zeros((3, paths, weeks))
    while len(rows := np.flatnonzero(t < 7 * weeks)):
        rates = np.cumsum([beta * i[rows] * s[rows] / people, imports * s[rows] / people, GAMMA * i[rows]], 0)
        t[rows] += rng.exponential(size=len(rows)) / np.maximum(rates[-1], 1e-300)
        kind = (rng.random(len(rows)) * rates[-1] > rates).sum(axis=0)
        inside = t[rows] < 7 * weeks
        rows, kind = rows[inside], kind[inside]
        counts[kind, rows, (t[rows] // 7).astype(int)] += 1
        s[rows] -= kind < 2
        i[rows] += np.where(kind < 2, 1, -1)
    return counts[0], counts[1], infected + np.cumsum(counts[0] + counts[1] - counts[2], axis=1)


def has_run(weeks, length):
    return np.mean(["1" * length in "".join(map(str, row.astype(int))) for row in weeks])


def test_the_events_are_those_of_an_exact_simulation(ending_with, table, monkeypatch):
    continued, sizes = LongProjector.continued, []
    monkeypatch.setattr(
        LongProjector, "continued", lambda *given: sizes.append(len(given[2])) or continued(*given)
    )
    events = HALF_YEAR | {"year_free": {"horizon": "130 weeks", "duration": "26 weeks"}}
    keys = {"data": table([3, 3, 3, 3, 3, 3]), "events": events}
    found = ending_with(
        4, 0.3, 0.02, draws=2000, people=1000, keys=keys, reporting_fraction=0.5, dispersion=5
    )
    rng, paths = np.random.default_rng(0), 3000
    local, imported, _ = exact_paths(paths, 130, 1000, 4, 0.3, 0.02, rng)
    reports = rng.negative_binomial(5, 5 / (5 + 0.5 * (local + imported)[:, :26]))
    totals = [np.convolve(row, np.ones(4), "valid").max() for row in reports]
    error = np.sqrt(0.25 / paths)
    assert_chance(found.events.interruption, has_run(reports == 0, 8), error)
    assert_chance(found.events.resurgence, np.mean(np.array(totals) >= 40), error)
    assert_chance(found.events.year_free, has_run(local == 0, 26), error)
    # A draw is put aside once the event is decided.
    assert len(sizes) == 4 and np.all(np.diff([2000, *sizes]) < 0)


def test_while_cases_are_common_the_wait_is_counted_from_the_last_report(ending_with):
    # The exact chances after two and three weeks are 0.85 and 0.97, both far from this confidence.
    events = HALF_YEAR | {"waiting_time": {"horizon": "26 weeks", "confidence": 0.9}}
    fit = ending_with(300, 0.15, draws=2000, keys={"events": events}, reporting_fraction=0.3, **POISSON)
    rng, waiting = np.random.default_rng(0), fit.events.waiting_time
    local, _, infected = exact_paths(2000, 26, 10**12, 300, 0.15, 0, rng)
    silent = ["".join(map(str, (row == 0).astype(int))) for row in rng.poisson(0.3 * local)]

    def gone_after(weeks):
        starts = np.array([text.find("1" * weeks) for text in silent])
        return np.mean(infected[starts >= 0, starts[starts >= 0] + weeks - 1] == 0)

    assert str(waiting).startswith("Once reports stop, it takes")
    assert_chance(waiting, gone_after(waiting.periods), waiting.probability.mcse)
    assert gone_after(waiting.periods - 1) < 0.9 < gone_after(waiting.periods)


def test_a_year_free_goes_on_across_the_parts_of_the_simulation_and_is_saved(ending_with, monkeypatch):
    """With no imports, the last infection of a birth-death process has a known distribution."""
    events = HALF_YEAR | {"year_free": {"horizon": "55 weeks"}}
    found = ending_with(2, 0.22, draws=2000, keys={"events": events}).events
    growth = np.exp((0.22 - GAMMA) * 21)
    # This is the generating function of the number infected after 3 weeks, at the chance of no offspring.
    z = GAMMA / (0.22 + GAMMA)
    above, below = (rate * (z - 1) * growth - 0.22 * z + GAMMA for rate in (GAMMA, 0.22))
    assert_chance(found.year_free, (above / below) ** 2)
    loaded = Events.from_document(json.loads(json.dumps(found.document(), allow_nan=False)))
    assert vars(loaded) == vars(found)


def test_a_draw_that_fails_is_counted(ending_with):
    fit = ending_with(3, 0.2, draws=100, keys={"events": HALF_YEAR})
    fit._posterior.last_states.states[:3] = np.nan
    assert fit.events.failed == 3 and "3 of 100 draws could not be" in fit.events.notes[0]
    assert fit.events.free_now.probability.value == 0
    fit = ending_with(np.nan, 0.2, draws=100)
    assert not fit.events.given and "No draw could be simulated" in fit.events.year_free.reason


def test_a_fit_without_noise_has_no_events_and_compiles_nothing_for_them(made, school, compilations):
    found = made().events.document()["events"]
    assert {event["value"] for event in found.values()} == {None} and not compilations
    assert school.summary["events"] == found and "--noise" in repr(school.events)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"events": {"interruption": {"duration": 8}}}, "with its unit"),
        ({"events": {"year_free": {"horizon": "26 weeks"}}}, "52 weeks, is longer than the horizon"),
        ({"events": {"resurgence": {"horizon": "0 days"}}}, "from 1 day to 100 years"),
        ({"events": {"waiting_time": {"confidence": 95}}}, "less than 1"),
        ({"events": {"resurgance": {}}}, "Did you mean 'resurgence'"),
        ({"events": {"resurgence": {"cases": 10}}, "noise": False}, "Add noise = true"),
    ],
)
def test_a_faulty_table_is_refused_before_the_fit(weekly, keys, message):
    with pytest.raises(epifit.InputError, match=message):
        epifit.fit("sir", weekly(), population=1e4, **{"noise": True} | keys)


def months(values, step=1):
    start = pd.date_range("2023-01-01", periods=len(values) + 1, freq=f"{step}MS")
    return pd.DataFrame({"start": start[:-1], "end": start[1:] - pd.Timedelta(days=1), "count": values})


def test_lengths_are_whole_periods_and_gaps_are_passed_over(make_problem, table):
    def definitions(data, **keys):
        rules = report_rules(make_problem(data=data, **keys), EventsConfig()).values()
        return [rule if isinstance(rule, str) else rule.definition for rule in rules]

    assert definitions(table([1] * 10 + [2] * 28, days=1)) == [
        "the next 182 days include 56 in a row with no reported case",
        "the next 182 days include 28 in a row whose reports total at least 112",
    ]
    assert definitions(months([5] * 13 + [70])) == [
        "the next 6 months include 2 in a row with no reported case",
        "the next 6 months include one whose reports total at least 140",
    ]
    assert "once a quarter, which is too seldom" in definitions(months([5] * 6, 3))[1]
    assert definitions(table([900, 10, 20, np.nan, 30, 40, np.nan]))[1].endswith("at least 200")
    assert definitions(table([900, 10, "<11", 30, 40]))[1].endswith("at least 170")
    assert definitions(table([3, 3, 3, 3]))[1].endswith("at least 40")
    uneven = pd.concat([table([9] * 6), table([60], "2024-02-12", days=21)])
    assert definitions(uneven)[1].endswith("at least 138")
    assert definitions(table([10, 20, 30]))[1].endswith("at least 160")
    assert "readings of I" in definitions(table([5] * 6), observation={"of": "I"})[0]


@pytest.mark.parametrize(
    ("later", "interruption", "resurgence"),
    [
        ([1] * 18 + [0] * 8, True, False),
        ([1] * 19 + [0] * 8, False, False),
        ([0] * 7 + [20] * 4 + [0] * 7 + [1] * 8, False, True),
        ([0] * 7 + [20, 20, 20, 19] + [0] * 15, True, False),
        ([0] * 8 + [20] * 17, None, None),
        ([0] * 8 + [np.nan] + [1] * 17, True, None),
        ([0] * 7 + [np.nan] + [80] * 18, None, True),
        ([0] * 7 + ["<5"] + [1] * 18, None, False),
    ],
)
def test_real_reports_decide_an_event_only_if_the_unknown_ones_cannot_change_it(
    make_problem, table, later, interruption, resurgence
):
    rules = report_rules(make_problem(data=table([10] * 6)), EventsConfig())
    data = make_problem(data=table([10] * 6 + later)).streams[0].data
    assert [rule.outcome(data) for rule in rules.values()] == [interruption, resurgence]
    shifted = replace(data, start=data.start + 1, end=data.end + 1)
    assert [rule.outcome(shifted) for rule in rules.values()] == [None, None]


def test_regions_together_have_an_event_only_at_the_same_time(ending_with, table):
    data = pd.concat([table([5] * 6, place=name) for name in "AB"])
    keys = {"data": data, "regions": {"column": "place"}, "population": {"A": 1e6, "B": 1e6}}
    found = ending_with([0, 1], 1e-9, 0.05, draws=2000, keys=keys | {"events": HALF_YEAR}, **POISSON).events
    silent = np.exp(-0.35 * -np.expm1(-1))
    assert_chance(found.interruption, chance_of_a_run(silent**2, 8, 26))
    assert_chance(found.regions["B"].interruption, chance_of_a_run(silent, 8, 26))
    assert [own.free_now.probability.value for own in (found, *found.regions.values())] == [0, 1, 0]
    assert [own.resurgence.definition[-2:] for own in (found, found.regions["A"])] == ["80", "40"]


@pytest.mark.slow
def test_infection_is_not_gone_while_the_water_can_bring_it_back(made):
    values = CALM | {"R0": 0.8, "infectious_period": 4, "imports": 1e-12, "reporting_fraction": 0.05}
    fit = made(model="siwr", noise=True, set=values, draws=1000, events=HALF_YEAR)
    states = list(fit._posterior.problem.structure.states)
    found = with_last_state(fit, [[*({"S": 1e6, "W": 2}.get(name, 0) for name in states), 0, 0]]).events
    assert found.free_now.probability.value == 1 and found.waiting_time.periods > 2


@pytest.mark.slow
def test_daily_and_monthly_reports_give_the_runs_of_their_own_periods(ending_with, table):
    def found(data):
        events = {"waiting_time": {"horizon": "8 weeks"}, "year_free": {"horizon": "60 weeks"}}
        return ending_with(0, 1e-9, 0.05, draws=2000, keys={"data": data, "events": events}, **POISSON).events

    rate = 0.05 * -np.expm1(-1)
    daily, monthly = found(table([1] * 40, days=1)), found(months([1] * 6))
    assert_chance(daily.interruption, chance_of_a_run(np.exp(-rate), 56, 182))
    assert_chance(monthly.interruption, chance_of_a_run(np.exp(-rate * 184 / 6), 2, 6))
    assert daily.year_free.probability.value == monthly.year_free.probability.value == 1


@pytest.mark.slow
def test_the_events_begin_when_the_last_stream_ends(made, table):
    """The main stream would have 1,860 reports in the week after its own end, and 80 after the other's."""
    values = CALM | POISSON | {"beta": 0.1, "gamma": GAMMA, "initial_I": 1e5, "reporting_fraction": 1}
    keys = {"population": 1e10, "data": table([9] * 3), "streams": {"later": {"data": table([9] * 6)}}}

    def chance(cases):
        rule = {"horizon": "1 week", "duration": "1 week", "cases": cases}
        fit = made(noise=True, set=values, events=HALF_YEAR | {"resurgence": rule}, **keys)
        return with_simulated_path(fit).events.resurgence.probability.value

    assert (chance(20), chance(400)) == (1, 0)
