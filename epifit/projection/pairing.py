"""How a scenario shares the chance events of the baseline.

Over a segment, the baseline's equations give one amount, and chance gave another. The people whom a scenario
has in common with the baseline are taken to have had the same luck, and any further people to do what the
equations say. While the rates are linear in the states, that leaves the scenario's mean unbiased.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

Amounts = Float[np.ndarray, "draw segment"]


@np.errstate(all="ignore")
def share_chance(own: np.ndarray, base: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Return a scenario's amount `own`, given that chance took the baseline's from `base` to `drawn`.

    The result is exactly `drawn` where `own` equals `base`. It is `own` where `drawn` is NaN.
    """
    shared = np.where(own < base, drawn * (own / base), drawn + (own - base))
    return np.where(np.isnan(drawn), own, shared)


def sum_by_group(amounts: Amounts, group: Int[np.ndarray, " segment"], count: int) -> np.ndarray:
    """Return the sums over each of `count` groups of segments. A segment whose `group` is -1 is in none."""
    used = np.flatnonzero(group >= 0)
    members = sparse.csr_array((np.ones(len(used)), (group[used], used)), shape=(count, len(group)))
    return np.asarray(members @ amounts.T).T


@np.errstate(all="ignore")
def share_by_group(
    own: Amounts, base: Amounts, drawn: Float[np.ndarray, "draw group"], group: Int[np.ndarray, " segment"]
) -> Amounts:
    """Return `share_chance` of each segment, when what was `drawn` is known only for groups of them."""
    count, used = drawn.shape[1], group >= 0
    sums, index = sum_by_group(own, group, count), group[used]
    shared = share_chance(sums, sum_by_group(base, group, count), drawn)
    even = 1 / np.bincount(index)[index]
    found = own.copy()
    found[:, used] = shared[:, index] * np.where(sums[:, index] > 0, own[:, used] / sums[:, index], even)
    return found
