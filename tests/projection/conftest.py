import numpy as np
import pandas as pd
import pytest
from noisy_posterior import CALM, DRAWS, GAMMA, with_last_state
from scipy.integrate import solve_ivp

from epifit.inference.prior_draws import prior_draws
from epifit.posterior.posterior import Posterior
from epifit.problem.build import build_problem
from epifit.problem.parameters import parameters_of
from epifit.workflow.fit import Fit
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import checked_study


def _weekly(count=6, value=50, first="2024-01-01", name="cases"):
    start = pd.date_range(first, periods=count, freq="7D")
    return pd.DataFrame({"start": start, "end": start + pd.Timedelta(days=6), name: value})


def _made(*, draws=100, divergent=False, problem=None, **keys):
    """A fit whose posterior is its prior, so that the truth is known and nothing is sampled."""
    study = checked_study({"model": "sir", "population": 1e6, "seed": 1, "data": _weekly()} | keys, "test")
    problem = problem or build_problem(load_inputs(study))
    values = prior_draws(problem, draws, np.random.default_rng(0))
    dims = {name: info.dims for name, info in parameters_of(problem).items()}
    statistics = {"diverging": np.full((2, draws // 2), divergent)}
    return Fit(study, Posterior(problem, 1, 2, dims, values, values, {}, statistics, {}))


@pytest.fixture(scope="session")
def weekly():
    return _weekly


@pytest.fixture(scope="session")
def made():
    return _made


@pytest.fixture(scope="session")
def ending_with():
    """Return a fit of `sir` in a boundless population, with a given state on day 42. No filter is run."""

    def make(infected, beta, imports=1e-12, noise=0.0, draws=DRAWS, people=1e12, keys=None, **values):
        known = CALM | {"beta": beta, "gamma": GAMMA, "imports": imports, "reporting_fraction": 1}
        fit = _made(noise=True, set=known | values, draws=draws, **keys or {})
        return with_last_state(fit, [[people - own, own, 0, 0, noise] for own in np.atleast_1d(infected)])

    return make


@pytest.fixture(scope="session")
def sir():
    """SciPy's solution for a million people, 100 of them ill. Inputs may be functions of time."""

    def solve(times, beta=0.3, gamma=0.2, doses=0.0, phi=0.0):
        def slopes(t, y):
            b, g, given, routine = (x(t) if callable(x) else x for x in (beta, gamma, doses, phi))
            new, vaccinated = b * y[0] * y[1] / 1e6, (given / y[4] + routine) * y[0]
            return [-new - vaccinated, new - g * y[1], new, routine * y[0], -given - routine * y[0]]

        start = [1e6 - 100, 100, 0, 0, 1e6]
        found = solve_ivp(slopes, (0, times[-1]), start, t_eval=times, rtol=1e-10, atol=1e-9, max_step=0.5)
        return dict(zip(("S", "I", "infections", "routine", "undosed"), found.y, strict=True))

    return solve
