"""What a check found, and the coded warnings that it raises."""

from collections.abc import Iterable
from dataclasses import dataclass

# Most serious first. The codes are part of summary.json's format.
CODES = (
    "prior_only",
    "not_converged",
    "repeated_doses",
    "separate_modes",
    "missed_optimum",
    "poor_fit",
    "prior_conflict",
    "prior_dominated",
    "solver_error",
    "failed_solves",
    "unresolved_regime",
    "suspect_data",
    "high_rhat",
    "low_ess",
    "divergences",
    "outliers",
    "tree_depth",
)
_MOST_LISTED = 5


@dataclass(frozen=True)
class FitWarning:
    """A warning. It is `serious` if the headline answer may be wrong, or may mean less than it seems to."""

    code: str
    cause: str
    remedy: str
    serious: bool = True

    @property
    def message(self) -> str:
        return f"{self.cause} {self.remedy}"


@dataclass(frozen=True)
class Check:
    """One thing that was checked. `finding` gives the figures, whether or not it passed."""

    title: str
    finding: str
    cautions: tuple[FitWarning, ...] = ()

    @property
    def passed(self) -> bool:
        return not self.cautions


def listed(items: Iterable[str]) -> str:
    """As in "a, b and c"; a long list is cut short."""
    names = list(dict.fromkeys(items))
    if len(names) > _MOST_LISTED + 1:
        names[_MOST_LISTED:] = [f"{len(names) - _MOST_LISTED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def plain_name(variable: str) -> str:
    """A variable of the sampler's own, by the name of what it stands for."""
    return variable.removesuffix("_raw").removesuffix("_offset")
