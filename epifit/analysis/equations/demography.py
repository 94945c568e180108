"""Whether the population of each draw is closed, tends to a fixed size, or grows or shrinks freely."""

from itertools import combinations, islice

import numpy as np
from scipy.sparse.csgraph import connected_components

from epifit.analysis.array_types import Mask
from epifit.analysis.equations.flow_graph import Layout
from epifit.analysis.equations.right_hand_side import RightHandSide
from epifit.analysis.numerics.matrices import abscissa, block

# A power of 2, so that multiplying by it rounds nothing.
_ENLARGEMENT = 2.0**20
_MAX_CHOICES = 64


def closed(system: RightHandSide) -> Mask:
    """Return which draws have no births or deaths without the disease, and no reinfection."""
    layout, model = system.layout, system.model
    gain = layout.moves[:, np.isin(list(model.states), model.hosts)].sum(axis=1)
    renewing = (layout.moves[:, layout.susceptible].sum(axis=1) > 0) | (gain > 0)
    active = system.active([])
    found = np.asarray(~active[:, renewing].any(axis=1))
    if found.any():
        found &= ~system.active(layout.infected + layout.carriers)[:, gain != 0].any(axis=1)
    if found.any() and _reinfects(layout, np.ones(len(gain), dtype=bool)):
        for pattern in np.unique(active[found], axis=0):
            found[(active == pattern).all(axis=1)] &= not _reinfects(layout, pattern)
    elsewhere = [i for i in layout.infected if i not in layout.cases]
    if found.any() and elsewhere:
        # An animal reservoir keeps the infection whatever becomes of the people.
        found &= ~(abscissa(block(system.linearise(system.uninfected_start).jacobian, elsewhere)) > 0)
    return np.asarray(found)


def unreachable(system: RightHandSide) -> Mask:
    """Return which states of uninfected people start empty and are never entered, as (draw, state)."""
    layout = system.layout
    found = (system.start == 0) & np.isin(np.arange(system.start.shape[1]), layout.hosts)
    found[:, layout.infected] = False
    while found.any():
        flowing = system.sample_flows([], 2, system.sizes * ~found).any(axis=0)
        entered = found & (flowing.T @ (layout.stoichiometry > 0))
        if not entered.any():
            break
        found &= ~entered
    return np.asarray(found)


def _reinfects(layout: Layout, active: Mask) -> bool:
    """Return whether the `active` flows can take a person out of infection and into it again."""
    moves = layout.moves[active]
    labels = connected_components(np.maximum(-moves, 0).T @ np.maximum(moves, 0), connection="strong")[1]
    return bool(
        {labels[i] for i in layout.cases} & {labels[i] for i in layout.hosts if i not in layout.cases}
    )


@np.errstate(all="ignore")
def scaled_states(system: RightHandSide) -> Mask:
    """Return, by row, the states to take in proportion to a population that grows or shrinks freely.

    That is possible where the equations are homogeneous: with twice the people, and twice as much of some
    other states, each of those changes twice as fast and the rest as before. The proportions then obey
    equations of their own (Busenberg and van den Driessche 1990). Rows whose population is constant have no
    such states, and nor have those in which people die of old age but nobody is born.
    """
    layout = system.layout
    scaled = np.zeros(system.start.shape, dtype=bool)
    gain, moves = layout.host_gain, layout.stoichiometry
    if not gain.any():
        return scaled
    flows = system.sample_flows([], 2)
    pending = (np.abs(gain @ flows) > 1e-13 * (np.abs(gain) @ np.abs(flows))).any(axis=0)
    if not pending.any():
        return scaled
    born = flows[:, gain > 0].any(axis=(0, 1))
    pending &= born | ~(closed(system) | system.active(layout.infected)[:, gain < 0].any(axis=1))
    others = [group for group in layout.groups if not set(group) & set(layout.hosts)]
    with_people = [i for group in layout.groups if group not in others for i in group]
    # The fewest states first: vectors whose number is constant are left so, if the rates allow that.
    choices = (choice for count in range(len(others) + 1) for choice in combinations(others, count))
    for choice in [*islice(choices, _MAX_CHOICES), others] if others else [()]:
        if not pending.any():
            break
        states = np.isin(np.arange(moves.shape[1]), with_people + [i for group in choice for i in group])
        factor = np.where(states, _ENLARGEMENT, 1.0)
        gap = (moves / factor).T @ system.sample_flows([], 2, system.sizes * factor) - moves.T @ flows
        homogeneous = (np.abs(gap) <= 1e-11 * (np.abs(moves).T @ np.abs(flows))).all(axis=(0, 1))
        scaled[pending & homogeneous] = states
        pending &= ~homogeneous
    return scaled
