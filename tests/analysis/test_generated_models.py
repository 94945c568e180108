"""The regimes of models generated from parts, against long SciPy integrations."""

import multiprocessing
from collections import Counter

import pytest
from long_runs import examine

from epifit.analysis import REGIMES

# An integration that SciPy cannot finish confirms nothing, and is counted so.
pytestmark = pytest.mark.filterwarnings("ignore:lsoda")


def check(results, record_property):
    """An outbreak that burns out has no regime by definition, and SciPy must confirm that it does."""
    record_property(
        "regime or reason, and whether SciPy confirms it", sorted(Counter(results).items(), key=str)
    )
    assert [(seed, name) for seed, (name, confirmed) in enumerate(results) if confirmed is False] == []
    assert sum(confirmed is True for _, confirmed in results) > 0.95 * len(results)
    assert sum(name not in (*REGIMES, "outbreak") for name, _ in results) < 0.03 * len(results)
    assert {name for name, _ in results} >= set(REGIMES) - {"unresolved"}


@pytest.mark.slow
def test_no_wrong_regime_in_a_sample(record_property):
    check([examine(seed) for seed in range(100)], record_property)


def test_damped_epidemics_that_slowly_burn_out_are_not_a_cycle():
    """Deaths shrink the most active group for centuries, beside an unstable state with that group alone."""
    assert examine(1971) == ("outbreak", True)


@pytest.mark.slow
def test_no_wrong_regime_in_2000_models(record_property):
    with multiprocessing.get_context("spawn").Pool() as pool:
        check(pool.map(examine, range(2000), chunksize=10), record_property)
