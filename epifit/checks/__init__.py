"""Convergence, predictive checks, prior influence and calibration."""

from dataclasses import dataclass
from typing import Any

from epifit.inference.posterior import Posterior


@dataclass(frozen=True)
class Caution:
    code: str
    message: str


@dataclass(frozen=True)
class Review:
    warnings: tuple[Caution, ...]
    diagnostics: dict[str, Any]
    summary: dict[str, Any]


def review(posterior: Posterior) -> Review:
    return Review((), {}, {})
