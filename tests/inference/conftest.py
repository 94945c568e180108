import numpy as np
import pandas as pd
import pytest

from epifit.problem.problem import build_problem
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import checked_study


def _table(values, first="2024-01-01", days=7, **columns):
    start = pd.Timestamp(first) + pd.to_timedelta(days * np.arange(len(values)), "D")
    return pd.DataFrame(
        {"start": start, "end": start + pd.Timedelta(days=days - 1), "count": values, **columns}
    )


@pytest.fixture(scope="session")
def table():
    """A series over equal periods."""
    return _table


@pytest.fixture(scope="session")
def posed():
    """The problem of a study's keys; by default `sir`, with twelve weeks from 2024-01-01."""

    def make(**keys):
        usual = {"model": "sir", "population": 1e5, "data": _table(np.arange(5, 17))}
        return build_problem(load_inputs(checked_study(usual | keys, "test")))

    return make
