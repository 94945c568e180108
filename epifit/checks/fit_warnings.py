"""The result of a check, and the coded warnings that a check can raise."""

from collections.abc import Iterable
from dataclasses import dataclass

from epifit.errors import listed

# In order of seriousness. The codes are part of the format of summary.json.
CODES = (
    "prior_only",
    "not_converged",
    "repeated_doses",
    "separate_modes",
    "missed_optimum",
    "filter_disagrees",
    "poor_fit",
    "below_benchmark",
    "external_infections",
    "prior_conflict",
    "prior_dominated",
    "solver_error",
    "failed_solves",
    "filter_unchecked",
    "unresolved_regime",
    "suspect_data",
    "extreme_forecast",
    "high_rhat",
    "low_ess",
    "divergences",
    "outliers",
    "tree_depth",
)


@dataclass(frozen=True)
class FitWarning:
    """A warning about a fit.

    Attributes
    ----------
    code : str
        One of `CODES`.
    cause, remedy : str
        What was found and what the user can do about it, each in whole sentences.
    serious : bool
        Whether the headline answer may be wrong, or may mean less than it seems to.
    """

    code: str
    cause: str
    remedy: str
    serious: bool = True

    @property
    def message(self) -> str:
        """Return the cause followed by the remedy."""
        return f"{self.cause} {self.remedy}"


@dataclass(frozen=True)
class Check:
    """The result of one check. `finding` states the measured values, whether or not the check passed.

    If the check does not apply to the fit, `finding` says why.
    """

    title: str
    finding: str
    warnings: tuple[FitWarning, ...] = ()
    applies: bool = True

    @property
    def passed(self) -> bool:
        """Return whether the check raised no warning."""
        return not self.warnings


def short_list(names: Iterable[str]) -> str:
    """Return the distinct `names` as an English list that is short enough for a warning."""
    return listed(dict.fromkeys(names), 5)
