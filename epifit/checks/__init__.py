"""Convergence, predictive checks, prior influence and calibration."""

from epifit.checks.contraction import Learning
from epifit.checks.fit_warnings import Check, FitWarning
from epifit.checks.predictive import SeriesCheck
from epifit.checks.prior_sensitivity import Statement
from epifit.checks.run_checks import Lessons, Review, review
from epifit.checks.sampling import SolverError

__all__ = [
    "Check",
    "FitWarning",
    "Learning",
    "Lessons",
    "Review",
    "SeriesCheck",
    "SolverError",
    "Statement",
    "review",
]
