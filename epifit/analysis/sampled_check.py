"""The check by integration for a model with strata, in which only a sample of the draws can be integrated."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from epifit.analysis.array_types import Labels, PerDraw, Rows, States
from epifit.analysis.control_thresholds import critical_rate
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import spread
from epifit.analysis.stability.long_run import highest_stable
from epifit.analysis.stability.regimes import Classification
from epifit.analysis.stability.trajectory_check import check_bistability, check_elimination, check_endemic

# The draws of each regime that are integrated, and the most that are if one of those disagrees.
_SAMPLE, _MOST = 12, 1000
# The elimination rate is checked at this multiple of itself, since at the threshold nothing is decided.
_BEYOND = 1.05


def sample_size(system: ParameterBatch) -> int:
    """Return the number of draws of each regime that are integrated."""
    return system.affordable(_SAMPLE)


def _sampled(system: ParameterBatch, rows: Rows, regime: str, check: Callable[[Rows], Labels]) -> Labels:
    """Return `regime`, or the reason why it is not confirmed, for each of `rows`.

    If the sample has a contradiction, or no confirmation, the other draws cannot be trusted unchecked.
    """
    found, pending = np.full(len(rows), regime, dtype=object), np.ones(len(rows), dtype=bool)
    sample = spread(len(rows), sample_size(system))
    found[sample], pending[sample] = check(rows[sample]), False
    if "trajectory_disagrees" in found or regime not in found[sample]:
        found[pending] = "unchecked"
        rest = np.flatnonzero(pending)[: system.affordable(_MOST)]
        for first in range(0, len(rest), system.batch_size):
            part = rest[first : first + system.batch_size]
            found[part] = check(rows[part])
    return found


def checked_regimes(system: ParameterBatch, batches: Sequence[Classification]) -> list[Classification]:
    """Return the classifications of consecutive batches of a steady `system`, with their regimes checked."""
    regime, reason = (np.concatenate([getattr(x, name) for x in batches]) for name in ("regime", "reason"))
    firsts = np.cumsum([0, *(len(batch.regime) for batch in batches)])
    endemic: States = np.full(system.start.shape, np.nan)
    for first, batch in zip(firsts, batches, strict=False):
        top = highest_stable(system, batch.equilibria)
        endemic[first + top.draw[top.endemic]] = top.states[top.endemic]
    checks: dict[str, Callable[[Rows], Labels]] = {
        "elimination": lambda rows: check_elimination(system.take(rows)),
        "bistable": lambda rows: check_bistability(system.take(rows)),
        "endemic": lambda rows: check_endemic(system.take(rows), endemic[rows]),
    }
    for name, check in checks.items():
        # A draw that is endemic without a stable equilibrium was found to be so by integration.
        rows = np.flatnonzero((regime == name) & ((name != "endemic") | np.isfinite(endemic[:, 0])))
        if len(rows):
            found = _sampled(system, rows, name, check)
            regime[rows[found != name]], reason[rows[found != name]] = "unresolved", found[found != name]
    parts = (np.split(column, firsts[1:-1]) for column in (regime, reason))
    return [replace(x, regime=a, reason=b) for x, a, b in zip(batches, *parts, strict=True)]


def checked_rates(system: ParameterBatch, rates: PerDraw) -> PerDraw:
    """Return the elimination rates, with NaN where integration does not show that a little more is enough.

    Integration is at mean rates. If seasons or noise lower R, the check is of the critical rate at those.
    """
    beyond = np.minimum(_BEYOND * rates, system.maximum_vaccination)
    rows, rates = np.flatnonzero((beyond > rates) & np.isfinite(rates)), rates.copy()

    def check(at: Rows) -> Labels:
        part = system.averaged().take(at)
        rate = np.fmax(beyond[at], _BEYOND * critical_rate(part)) if system.varies else beyond[at]
        attainable = np.isfinite(rate) & (rate <= part.maximum_vaccination)
        found = np.full(len(at), "elimination", dtype=object)
        if attainable.any():
            found[attainable] = check_elimination(part.take(attainable).vaccinating(rate[attainable]))
        return found

    if len(rows):
        found = _sampled(system, rows, "elimination", check)
        rates[rows[found != "elimination"]] = np.nan
    return rates
