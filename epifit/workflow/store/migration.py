"""Correct the fits that epifit 0.1.0 saved, in memory and when first needed. The file is not changed.

That release's `log_prior` included the Jacobian of the sampler's transforms, and it saved no
`prior_predictive`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from epifit.posterior.posterior import Arrays, Posterior
from epifit.problem.problem import Problem
from epifit.workflow.store.arviz import log_prior_group, prior_predictive_group


def _has_jacobian(log_prior: xr.Dataset) -> bool:
    return bool(log_prior.attrs.get("jacobian", 1))


def corrected_log_prior(group: xr.Dataset, problem: Problem, values: Arrays) -> Arrays:
    """Return each free variable's log prior for the draws `values`, from a saved group of any release."""
    saved = {str(name): array.values.ravel() for name, array in group.items()}
    return _WithoutJacobian(saved, problem, values) if _has_jacobian(group) else saved


def current_groups(groups: Mapping[str, xr.Dataset], posterior: Posterior) -> dict[str, xr.Dataset]:
    """Return the saved groups of this posterior as they would be saved today."""
    current = dict(groups)
    if _has_jacobian(groups["log_prior"]):
        current["log_prior"] = log_prior_group(posterior)
    if "prior_predictive" not in groups:
        current["prior_predictive"] = prior_predictive_group(posterior)
    return current


@dataclass(frozen=True, eq=False)
class _WithoutJacobian(Mapping[str, np.ndarray]):
    """Saved log priors, from which the log Jacobian is subtracted on first access.

    The correction needs PyMC and takes seconds, while most commands use only the variables' names.
    """

    saved: Arrays
    problem: Problem
    draws: Arrays

    @cached_property
    def _jacobians(self) -> Arrays:
        from epifit.inference.user_model import transform_log_jacobians

        return transform_log_jacobians(self.problem, self.draws)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.saved[name] - self._jacobians[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.saved)

    def __len__(self) -> int:
        return len(self.saved)
