"""The analysis of regions that infect each other as one system, from the analysis of each region alone."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from epifit.analysis.array_types import Array, Mask, Rows
from epifit.analysis.equations.noise_process import LEVELS, NoiseProcess
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.equations.stratified_batch import (
    VARIATION,
    VARIATION_IF_SET,
    StratifiedBatch,
    common_and_factors,
    regional,
)
from epifit.analysis.numerics.matrices import spread
from epifit.analysis.result import Analysis
from epifit.analysis.stability import reproduction
from epifit.analysis.stability.variation_factor import moves_disease_free_state, with_variation_factor
from epifit.errors import InputError
from epifit.models import Structure
from epifit.models.coupled import STRENGTH, coupled

ROLES = ("sustains", "seeded", "neither", "unresolved")
MAX_STATES = 1500
# Up to this many states, 4,000 draws are analysed. The cost of a draw rises as about the power 2.5 of that.
_FULL_STATES, _FULL_DRAWS, _FEWEST_DRAWS = 100, 4000, 40
# The prior's probabilities are only for comparison, and this many draws give them an error below 0.02.
_PRIOR_DRAWS = 1000


def check_size(region: Structure, regions: int) -> None:
    """Raise an InputError if this many coupled regions have too many states to be analysed."""
    if (states := regions * len(region.states)) > MAX_STATES:
        raise InputError(
            f"{regions} coupled regions with {len(region.states)} states each make {states:,} states, and at "
            f"most {MAX_STATES:,} can be analysed. Merge some regions or age groups, or remove the coupling."
        )


def analysed_rows(states: int, size: int, chains: int) -> Rows:
    """Return the draws that are analysed in a system of this many states. Every chain has as many."""
    if states <= _FULL_STATES:
        return np.arange(size)
    count = max(_FULL_DRAWS * (_FULL_STATES / states) ** 2.5, _FEWEST_DRAWS)
    length = size // chains
    return (length * np.arange(chains)[:, None] + spread(length, int(np.ceil(count / chains)))).ravel()


def _side_by_side(arrays: Sequence[Array | float], shape: tuple[int, ...], rows: Rows) -> Array:
    """Return each region's array at some of the draws, with the regions as the second axis."""
    return np.stack([np.broadcast_to(array, shape)[rows] for array in arrays], axis=1)


def coupled_batch(
    region: Structure, weights: Array, values: Mapping[str, Mapping[str, Array]], size: int, rows: Rows
) -> StratifiedBatch:
    """Return the batch of the coupled system at some `rows` of `size` draws, with constant rates.

    `values` has each region's parameters, `coupling`, `population` and initial states, by the region's name.
    """
    check_size(region, len(values))
    model = coupled(region, list(values), weights)

    def each(name: str) -> Array:
        return _side_by_side([own[name] for own in values.values()], (size,), rows)

    people, found = each("population"), {}
    for name in model.parameters:
        found[name], found[regional(name)] = common_and_factors(each(name), people)
    found["population"] = people.sum(axis=1)
    found[regional("population")] = people / found["population"][:, None]
    starts = np.stack([each(name) for name in region.initials], axis=2).reshape(len(rows), -1)
    return StratifiedBatch(model, found | dict(zip(model.initials, starts.T, strict=True)), len(rows), None)


def _seasons(system: StratifiedBatch, parts: Sequence[Analysis], rows: Rows) -> dict[str, Array]:
    """Return the regional factor of each seasonal parameter, as (draw, region, phase)."""
    found = {}
    for name in dict.fromkeys(name for part in parts for name in part.system.seasonal):
        cycles = [part.system.seasonal.get(name, part.system[name][:, None]) for part in parts]
        values = _side_by_side(cycles, np.broadcast_shapes(*(x.shape for x in cycles)), rows)
        common = system[name][:, None, None]
        found[regional(name)] = np.where(common > 0, values / common, 1.0)
    return found


def _noise(parts: Sequence[Analysis], rows: Rows) -> Iterator[NoiseProcess]:
    """Yield each process of the regions' noise, with an axis of regions in its arrays."""
    size = parts[0].size
    for own in zip(*(part.noise for part in parts), strict=True):
        factors = {
            regional(name): _side_by_side([x.factors.get(name, 1.0) for x in own], (size, len(LEVELS)), rows)
            for name in dict.fromkeys(name for process in own for name in process.factors)
        }
        if factors:
            yield NoiseProcess(_side_by_side([process.memory for process in own], (size,), rows), factors)


def _exact_if_uncoupled(system: StratifiedBatch) -> StratifiedBatch:
    """Return the batch in which draws without coupling have the threshold of their worst region."""
    rows = system[STRENGTH.name] == 0
    if not rows.any() or not system.noise:
        return system
    factors = {name: np.array(system[name]) for name in (VARIATION, VARIATION_IF_SET)}
    for name, part in zip(factors, (system.take(rows), system.take(rows).vaccinating(0.0)), strict=True):
        assert isinstance(part, StratifiedBatch)
        alone = reproduction.reproduction_number(with_variation_factor(part.each_region_alone()))
        mean = reproduction.reproduction_number(part.averaged())
        factors[name][rows] = np.where(mean > 0, alone.reshape(part.size, -1).max(axis=1) / mean, 1.0)
    return replace(system, values={**system.values, **factors})


@np.errstate(all="ignore")
def analyse_coupled(regions: Mapping[str, Analysis], weights: Array, notes: Sequence[str] = ()) -> Analysis:
    """Return the analysis of the system of `regions`, whose own analyses have `coupling` among their values.

    Only their inputs are read. A large system is analysed in some of the draws, which `analysed_rows` gives.
    If every region has the prior's analysis beside it, so has the system.
    """
    first = next(iter(regions.values()))
    states, prior = len(regions) * len(first.model.states), None
    priors = {name: part.prior for name, part in regions.items() if part.prior}
    if first.prior and len(priors) == len(regions):
        rows = analysed_rows(states, first.prior.size, 1)
        prior = _analyse_rows(priors, weights, rows[spread(len(rows), _PRIOR_DRAWS)], 1, None, ())
    rows = analysed_rows(states, first.size, first.chains)
    return _analyse_rows(regions, weights, rows, first.chains, prior, notes)


def _analyse_rows(
    regions: Mapping[str, Analysis],
    weights: Array,
    rows: Rows,
    chains: int,
    prior: Analysis | None,
    notes: Sequence[str],
) -> Analysis:
    parts = list(regions.values())
    first = parts[0]
    given = {name: part.values for name, part in regions.items()}
    steady = coupled_batch(first.model, weights, given, first.size, rows)
    cycle, noise = max(part.system.cycle for part in parts), tuple(_noise(parts, rows))
    varying = replace(steady, seasonal=_seasons(steady, parts, rows), cycle=cycle, noise=noise)
    system = with_variation_factor(varying.in_proportions())
    assert isinstance(system, StratifiedBatch)
    values = {name: steady[name] for name in (*steady.model.parameters, "population")}
    people = _side_by_side([x["population"] for x in given.values()], (first.size,), rows)
    for name in sorted(first.values.keys() - {*values, *first.model.initials}):
        if all(np.ndim(x[name]) <= 1 for x in given.values()):
            each = _side_by_side([x[name] for x in given.values()], (first.size,), rows)
            values[name] = np.average(each, axis=1, weights=people)
    if "imports" in first.values:
        values["imports"] = _side_by_side([x["imports"] for x in given.values()], (first.size,), rows).sum(1)
    states = [part.state[rows] for part in parts if part.state is not None]
    return Analysis(
        _exact_if_uncoupled(system),
        values,
        chains=chains,
        prior=prior,
        state=np.hstack(states) if len(states) == len(parts) else None,
        notes=(*notes, *_notes(system, first.size, prior)),
    )


def thinning_note(system: ParameterBatch, size: int) -> Iterator[str]:
    """Yield a note if a coupled system has only some of a fit's `size` draws."""
    if system.size < size:
        yield (
            f"The coupled system has {len(system.model.states):,} states, so it is analysed in only "
            f"{system.size:,} evenly spaced draws of the {size:,}. The Monte Carlo errors allow for that."
        )


def _notes(system: StratifiedBatch, size: int, prior: Analysis | None) -> Iterator[str]:
    yield (
        "The regions infect each other, so R and the regime are those of all of them together. A critical "
        "vaccination rate is one rate for every region, and coverage is over all their people. Any other "
        "parameter stands for its mean over the people."
    )
    yield from thinning_note(system, size)
    if prior:
        yield (
            f"The system's prior probabilities are from {prior.size:,} draws, so their Monte Carlo error is "
            f"at most {0.5 / np.sqrt(prior.size):.2g}."
        )
    if system.noise:
        yield (
            "Each region has its own noise. Infection spreads from whichever region the noise favours, so "
            "the system's R can be well above that of every region alone, even if the coupling is weak. That "
            "R comes from a simulated long-run growth rate (the top Lyapunov exponent), with an error of "
            "about 2%. It does not allow for infection dying out by chance in a deep trough. Equilibria, "
            "endemic levels and elasticities are those of the mean rates, without noise."
        )
    if system.noise and moves_disease_free_state(system):
        yield "The seasons or the noise also move the disease-free state. The system's R is at its mean."


def _persists(analysis: Analysis) -> tuple[Mask, Mask]:
    """Return the draws in which infection can persist or break out, and those in which it dies out."""
    regime = analysis.column("regime")
    return np.isin(regime, ("endemic", "bistable")) | (analysis.column("R_phi") > 1), regime == "elimination"


def region_roles(system: Analysis, regions: Mapping[str, Analysis]) -> pd.DataFrame:
    """Return the probability of each of `ROLES`, with a row for each region of a coupled `system`.

    A region `sustains` infection if it would be endemic or bistable alone, or have R(φ) above 1. It is
    `seeded` if it would eliminate infection alone, but the system does not and infection reaches it. It is
    `neither` if it eliminates infection even so, and `unresolved` if one of these regimes is not known.
    """
    batch, first = system.system, next(iter(regions.values()))
    assert isinstance(batch, StratifiedBatch)
    rows = analysed_rows(len(system.model.states), first.size, first.chains)
    sustains, clears = np.array([_persists(part) for part in regions.values()]).transpose(1, 2, 0)[:, rows]
    persists, dies_out = (x[:, None] for x in _persists(system))
    feels = batch.in_regions(STRENGTH.name).reshape(system.size, -1) > 0
    # If no region is known to sustain infection alone, they may do so together.
    reached = np.zeros_like(sustains)
    sources = np.where(sustains.any(axis=1, keepdims=True), ~clears, True)
    for _ in regions:
        reached = feels & ((sources | reached) @ (batch.strata.weights.T > 0))
    seeded, neither = clears & persists & reached, clears & (dies_out | ~reached)
    shares = [x.mean(axis=0) for x in (sustains, seeded, neither, ~(sustains | seeded | neither))]
    return pd.DataFrame(dict(zip(ROLES, shares, strict=True)), index=pd.Index(list(regions), name="region"))
