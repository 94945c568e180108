"""Problems of one shape share their compiled code, and each still gets its own answer from it."""

import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose
from scipy import special, stats

from epifit.inference.compile import cache
from epifit.inference.likelihood.draws import solve_draws
from epifit.inference.program import CompiledProgram
from epifit.problem import shape


def country(table, weeks, first, people, scale, gaps=()):
    """Return the keys of a study that has every kind of input, and whose numbers all depend on `scale`."""
    counts = np.round(scale * (5.0 + np.arange(weeks) % 9))
    counts[list(gaps)] = np.nan
    later = str(np.datetime64(first) + int(40 * scale))
    return {
        "data": table(counts, first),
        "population": people,
        "trend": True,
        "seasonal": True,
        "steps": {"date": later, "factor": f"{0.3 * scale} to 2"},
        "covariates": {"data": table(np.sin(scale * np.arange(weeks)), first)},
        "doses": table(np.full(int(3 * scale), 100 * scale), later),
        "set": {"infectious_period": 3 * scale, "initial_immune": scale - 1},
        "priors": {"R0": f"1 to {2 * scale}", "overdispersion": f"Exponential({scale})"},
    }


def test_another_country_has_the_same_shape_and_argument_types(make_problem, table):
    first = CompiledProgram(make_problem(**country(table, 43, "2023-09-04", 1.6e7, 1)))
    other = CompiledProgram(make_problem(**country(table, 47, "2025-02-05", 3e5, 1.5, gaps=(0, 9, 10))))
    assert len(first.owners) != len(other.owners), "the trends must differ in their knots"
    assert first._key == other._key
    assert cache.signature(first.arguments) == cache.signature(other.arguments)


def test_a_prior_in_place_of_the_default_has_the_same_shape(make_problem):
    keys = ({}, {"R0": "1.1 to 3"}, {"R0": "LogNormal(0.5, 0.2)"}, {"reporting_fraction": "0.1 to 0.2"})
    assert len({CompiledProgram(make_problem(priors=priors))._key for priors in keys}) == 1


def test_whatever_is_compiled_in_changes_the_shape(make_problem, table):
    changes = [
        {},
        {"model": "seir"},
        {"set": {"imports": 0.1}},
        {"set": {"R0": 2}},
        {"priors": {"R0": "Gamma(4, 2)"}},
        {"priors": {"R0": "Gumbel(2, 0.5)"}},
        {"priors": {"R0": "Gumbel(2, 0.6)"}},
        {"observation": {"likelihood": "poisson"}},
        {"observation": {"of": "I"}},
        {"observation": {"outliers": True}},
        {"observation": {"delay": 3}},
        {"observation": {"delay": 3, "delay_stages": 3}},
        {"data": table([*range(5, 16), "<5"])},
        {"data": table(np.arange(40))},
        {"equilibrium_start": True},
        {"solver": {"rtol": 1e-8}},
        {"seasonal": True},
        {"seasonal": {"harmonics": 2}},
        {"seasonal": {"parameters": "gamma"}},
        {"noise": True},
        {"noise": {"parameters": "gamma"}},
    ]
    assert len({CompiledProgram(make_problem(**keys))._key for keys in changes}) == len(changes)


def test_shared_code_gives_each_problem_its_own_density(make_problem, table, compilations):
    def check(counts, first, people, period, low, high):
        known = {"infectious_period": period, "initial_I": 5, "reporting_fraction": 0.4, "dispersion": 8}
        day = 14 + period
        step = {"date": str(np.datetime64(first) + day), "factor": 1 / period}
        keys = {"data": table(counts, first), "population": people, "set": known, "steps": step}
        program = CompiledProgram(make_problem(**keys, priors={"R0": f"{low} to {high}"}))

        def rates(t, middle):
            return textbook.closed(beta=1.8 / period * (1 / period if middle > day else 1), gamma=1 / period)

        daily = textbook.solve(textbook.sir, rates, [people - 5, 5, 0], np.arange(7 * len(counts) + 1))[1]
        mean = 0.4 * daily.reshape(-1, 7).sum(axis=1)
        sd = np.log(high / low) / (2 * special.ndtri(0.95))
        exact = np.nansum(stats.nbinom.logpmf(counts, 8, 8 / (8 + mean)))
        exact += stats.norm.logpdf(np.log(1.8), np.log(low * high) / 2, sd)
        assert program.evaluate(np.log([1.8]), program.arguments)[0] == pytest.approx(exact, rel=1e-5)
        values = program.variables(np.log([[1.8]]), program.arguments)[0]
        assert_allclose(solve_draws(program.problem, values).expected[0][0, 0], mean, rtol=1e-4, atol=1e-8)

    check(np.array([9.0, 30, 80, 40, 9, 3, 1]), "2024-01-01", 1e5, 3, 1, 3)
    before = len(compilations)
    check(np.array([4, np.nan, 25, 12, np.nan, 3, 0, 1, 0]), "2019-06-13", 4e3, 5, 1.5, 6)
    assert len(compilations) == before


def test_padding_changes_neither_the_density_nor_the_variables(make_problem, table, monkeypatch):
    problem = make_problem(
        data=table([9, 14, 30, None, 77, 90, "<50", 118, 97, 80, 44]), trend={"parameters": "gamma"}
    )
    small = CompiledProgram(problem)
    monkeypatch.setattr(shape.size_class, "__defaults__", (68,))
    large = CompiledProgram(problem)
    assert len(large._active) > len(small._active) > len(small.owners)
    x = np.median(small.prior_points, axis=0) + 0.1
    for ours, theirs in zip(
        small.evaluate(x, small.arguments), large.evaluate(x, large.arguments), strict=True
    ):
        assert_allclose(ours, theirs, rtol=1e-10)
    values, log_prior = large.variables(x[None], large.arguments)
    assert values["trend_knots"].shape == (1, problem.trends[0].size)
    assert_allclose(log_prior["trend_raw"], stats.norm.logpdf(values["trend_raw"]).sum())


@pytest.mark.parametrize(
    ("size", "padded"), [(1, 17), (17, 17), (18, 34), (272, 272), (273, 544), (5000, 8704)]
)
def test_a_length_is_padded_to_the_next_class(size, padded):
    assert shape.size_class(size) == padded
