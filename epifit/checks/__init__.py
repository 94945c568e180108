"""Convergence, predictive checks, prior influence and calibration."""

from epifit.checks.cautions import Caution, Check
from epifit.checks.learning import Learning
from epifit.checks.predictive import SeriesCheck
from epifit.checks.reviewing import Lessons, Review, review
from epifit.checks.sampling import SolverError
from epifit.checks.statements import Statement

__all__ = [
    "Caution",
    "Check",
    "Learning",
    "Lessons",
    "Review",
    "SeriesCheck",
    "SolverError",
    "Statement",
    "review",
]
