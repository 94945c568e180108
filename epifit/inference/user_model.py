"""The PyMC model that `epifit.build` returns, and what else needs PyMC's own view of a problem."""

from collections.abc import Mapping

import numpy as np
import pymc as pm

from epifit.inference.prior_draws import bounded_priors, prior_draws, require_free_variables
from epifit.inference.pymc.model import build_model, log_jacobians, prior_model
from epifit.inference.pymc.precision import keep_float64
from epifit.problem.parameters import parameters_of
from epifit.problem.problem import Problem


def standalone_model(problem: Problem) -> pm.Model:
    """Return the model for a user to sample, after checking its priors.

    Chains start from PyMC's own point, the priors' centres. Initial values of our own would make PyMC refuse
    `do`, `observe` and `compute_log_likelihood`.
    """
    keep_float64()
    require_free_variables(prior_draws(problem, 1000, np.random.default_rng(0)))
    return build_model(problem, bounded_priors(parameters_of(problem)))


def transform_log_jacobians(problem: Problem, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the log Jacobian of each free variable's transform, by draw. This compiles nothing."""
    return log_jacobians(prior_model(problem, bounded_priors(parameters_of(problem)))[0], values)
