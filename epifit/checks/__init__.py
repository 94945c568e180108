"""Checks of a fit: convergence, predictive checks, prior sensitivity and calibration."""

from epifit.checks.fit_warnings import Check, FitWarning
from epifit.checks.run_checks import Review, review

__all__ = ["Check", "FitWarning", "Review", "review"]
