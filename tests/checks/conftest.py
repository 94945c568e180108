from dataclasses import replace

import numpy as np
import pytest

from epifit.checks.sbc import with_counts
from epifit.posterior.sampling import sample
from epifit.problem.build import build_problem
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import BUNDLED, read_study


@pytest.fixture(scope="session")
def carrier_study():
    return BUNDLED / "workflows" / "calibration" / "carrier_discharge.toml"


@pytest.fixture(scope="session")
def carriers(carrier_study):
    """Ten weeks of a model with carriers. Every fit of it shares one compilation."""
    return build_problem(load_inputs(read_study(carrier_study)))


@pytest.fixture(scope="session")
def refit():
    """Fit a problem again with other counts or sampler settings, neither of which needs compiling."""

    def fit(problem, counts=None, **sampler):
        settings = problem.spec.sampler.model_copy(update={"chains": 2, "draws": 500, "retries": 0} | sampler)
        spec = problem.spec.model_copy(update={"sampler": settings})
        problem = replace(problem, inputs=replace(problem.inputs, spec=spec))
        if counts is not None:
            problem = with_counts(problem, {"cases": np.array([counts], float)})
        return sample(problem, 1)

    return fit
