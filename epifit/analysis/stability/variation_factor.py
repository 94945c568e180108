"""The factor by which seasons and noise multiply the R of a model with strata.

A Floquet or Lyapunov exponent of all the strata is too slow to find at every step of a search. So the factor
is found once for each draw, and for fewer states: age groups in which infection takes the same course are
merged, with the weights of the leading eigenvectors at mean rates. The error of that is of second order.
"""

from dataclasses import dataclass, replace

import numpy as np

from epifit.analysis.array_types import Array, Matrices, PerDraw, States
from epifit.analysis.equations.noise_process import LEVELS, NoiseProcess
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.equations.stratified_batch import VARIATION, VARIATION_IF_SET, StratifiedBatch, regional
from epifit.analysis.numerics.matrices import null_vectors
from epifit.analysis.numerics.threads import one_thread
from epifit.analysis.stability import noisy, periodic, regional_noise, reproduction
from epifit.analysis.stability.regional_noise import RareInfection

# The two levels of the noise, in standard deviations, between which its effect on a rate is measured.
_LEVELS = np.searchsorted(LEVELS, [-1.5, 1.5])


@np.errstate(all="ignore")
def with_variation_factor(system: ParameterBatch) -> ParameterBatch:
    """Return the batch with the factors among its values, unless it needs the general calculation."""
    if not isinstance(system, StratifiedBatch) or not system.varies:
        return system
    strata, layout = system.strata, system.layout
    special = moves_disease_free_state(system) or layout.has_vectors or layout.strains
    if special and not (strata.coupled and system.noise):
        return system
    own = _factor(system)
    unvaccinated, name = own.copy(), system.model.file.vaccination_rate
    if name and (rows := system[name] != 0).any():
        part = system.take(rows).vaccinating(0.0)
        assert isinstance(part, StratifiedBatch)
        unvaccinated[rows] = _factor(part)
    return replace(system, values={**system.values, VARIATION: own, VARIATION_IF_SET: unvaccinated})


def moves_disease_free_state(system: StratifiedBatch) -> bool:
    """Return whether seasons or noise act on a flow that goes on while nobody is infected."""
    varied = {*system.seasonal, *(name for process in system.noise for name in process.factors)}
    layout, flows = system.region_layout, system.strata.region.flows
    idle = np.asarray(layout.moves[:, layout.infected + layout.carriers].any(axis=1))
    read = {name for flow, off in zip(flows, idle, strict=True) if not off for name in flow.rate.names}
    return bool(varied & {*read, *map(regional, read)})


@dataclass(frozen=True)
class _Merged:
    """The disease-free `states` of some draws, and the weights that merge their infected states.

    `right` has each state's weights as (class, draw and region, group). `left` is (draw, merged, infected).
    """

    states: States
    right: dict[str, Array] | None
    left: Array | None
    radius: PerDraw | float = 1.0

    def matrices(self, rows: ParameterBatch) -> tuple[Matrices, Matrices]:
        """Return F / `radius` and V as (draw, case, n, n), from a batch with each draw's cases as rows."""
        assert isinstance(rows, StratifiedBatch)
        size = len(self.states)
        count, right = rows.size // size, self.right
        if right is not None:
            right = {
                name: np.repeat(x.reshape(len(x), size, -1), count, axis=1).reshape(len(x), -1, x.shape[-1])
                for name, x in right.items()
            }
        states = np.repeat(self.states, count, axis=0)
        found = rows.next_generation(states, None, rows.layout.new_infections, right)
        infections, transitions = (x.reshape(size, count, *x.shape[1:]) for x in found)
        infections /= np.reshape(self.radius, (-1, 1, 1, 1))
        if self.left is None:
            return infections, transitions
        return self.left[:, None] @ infections, self.left[:, None] @ transitions


def _merged(mean: StratifiedBatch, states: States) -> _Merged:
    """Return the merging of the age groups of a steady batch, within each region."""
    strata = mean.strata
    if strata.ages is None:
        return _Merged(states, None, None)
    alone = mean.each_region_alone() if strata.coupled else mean
    infections, transitions = reproduction.next_generation(alone, mean.arrays.by_region(states))
    radius = reproduction.spectral_radius(infections, transitions)
    vectors = null_vectors(infections / np.where(radius > 0, radius, 1.0)[:, None, None] - transitions)
    # A group that infection never reaches still needs a weight.
    left, right = (x + 1e-9 for x in vectors)
    weights, members, kinds = {}, [], strata.kind[alone.layout.infected]
    for kind, name in zip(np.unique(kinds), strata.names(alone.layout.infected), strict=True):
        classes = strata.classes if name in strata.base.hosts else np.ones((1, 1))
        weights[name] = classes[:, None] * right[:, kinds == kind]
        members.append(np.zeros((len(classes), len(kinds))))
        members[-1][:, kinds == kind] = classes
    rows = np.concatenate(members) * left[:, None]
    rows = (rows / (rows @ right[..., None])).reshape(mean.size, strata.regions, -1, len(kinds))
    by_region = np.einsum("drai,rs->drasi", rows, np.eye(strata.regions))
    return _Merged(states, weights, by_region.reshape(mean.size, -1, strata.regions * len(kinds)))


@one_thread()
def _factor(system: StratifiedBatch) -> PerDraw:
    """Return the factor of each draw. It is 1 where R at mean rates is 0, infinite or undefined."""
    factor, simulated = np.ones(system.size), []
    # The matrices are held for every phase of the seasons, but only over the infected states.
    for rows in system.chunks(8):
        mean, states = reproduction.threshold_state(system.take(rows).averaged())
        assert isinstance(mean, StratifiedBatch)
        radius = reproduction.spectral_radius(*reproduction.next_generation(mean, states))
        usable = (radius > 0) & np.isfinite(radius)
        if not usable.any():
            continue
        rows, merged = rows[usable], _merged(mean.take(usable), states[usable])
        part = system.take(rows)
        merged = replace(merged, radius=reproduction.spectral_radius(*merged.matrices(part.averaged()))[:, 0])
        year = merged.matrices(
            periodic.phases_of(part.averaged_over_noise()) if part.seasonal else part.averaged()
        )
        if system.strata.coupled and system.noise:
            noise = [(merged.matrices(_at_two_levels(part, one)), one.memory) for one in part.noise]
            simulated.append((rows, RareInfection.of(year, noise, float(np.ptp(LEVELS[_LEVELS])))))
            continue
        factor[rows] = reproduction.periodic_threshold(*year, system.cycle)
        for process in part.noise:
            factor[rows] *= noisy.threshold_factor(*merged.matrices(part.at_levels(process)), process.memory)
    if simulated:
        draws, pieces = zip(*simulated, strict=True)
        factor[np.concatenate(draws)] = regional_noise.threshold(RareInfection.joined(pieces), system.cycle)
    return factor


def _at_two_levels(system: StratifiedBatch, process: NoiseProcess) -> ParameterBatch:
    """Return a row for each draw at each of `_LEVELS` of a process, in all regions at once."""
    levels = system.averaged().take(np.repeat(np.arange(system.size), 2))
    moved = {}
    for name, factors in process.factors.items():
        relative = factors[..., _LEVELS] / process.means[name][..., None]
        moved[name] = levels.values[name] * relative.swapaxes(1, 2).reshape(levels.size, -1)
    return replace(levels, values={**levels.values, **moved})
