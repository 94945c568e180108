"""Conversion of results to the types that strict JSON allows."""

from types import MappingProxyType

import numpy as np

from epifit.analysis import Probability
from epifit.analysis.export import strict


def test_mappings_arrays_and_dataclasses_become_json_types():
    given = MappingProxyType(
        {1: np.array([[np.inf, np.nan], [-np.inf, 0.5]]), "p": (Probability(0.5, np.nan),)}
    )
    found = strict(given)
    assert found["1"] == [["inf", None], ["-inf", 0.5]]
    assert (found["p"][0]["value"], found["p"][0]["mcse"]) == (0.5, None)
