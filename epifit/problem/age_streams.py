"""Counts and surveys by age, which become one stream for each band. The bands share their variables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from epifit.errors import InputError
from epifit.models import Structure
from epifit.models.rewriting import Term, total
from epifit.problem.schema import ObservationConfig, band_keys
from epifit.problem.streams import Stream, read_stream
from epifit.problem.timeline import Clock, Panel


def read_bands(
    name: str,
    key: str,
    table: ObservationConfig,
    panels: Mapping[str, Panel],
    structure: Structure,
    clock: Clock,
) -> list[Stream]:
    """Return a stream for each band of the series `key`. There are none if it does not come by age."""
    found = []
    for own, band in band_keys(panels, key).items():
        if not structure.ages:
            raise InputError(f"Stream {name} comes by age, but the model has no age groups. Add [ages].")
        trials, groups = panels.get(f"{name}.trials[{band}]"), structure.ages.groups.select(band)
        label = f"{name}[{band.replace('/', '-')}]"
        found.append(read_stream(label, table, panels[own], trials, structure, clock, groups))
    return found


def as_total(whole: Stream, bands: Sequence[Stream]) -> Stream:
    """Return the stream of the bands' sum. It is shown and forecast, but only the bands are fitted."""
    flows = tuple(dict.fromkeys(flow for band in bands for flow in band.flows))
    states = [Term.of(band.state) for band in bands if band.state]
    if whole.trials is not None:
        tested = np.array([band.tested.sum() for band in bands])
        states = [weight * state for weight, state in zip(tested / tested.sum(), states, strict=True)]
    return replace(whole, flows=flows, state=total(states).expression if states else None, fitted=False)


def with_gaps_of(band: Stream, before: Stream, after: Stream) -> Stream:
    """Return the band without the periods that were taken out of the total, which was `before` at first."""
    removed, period = before.seen & ~after.seen, before.data.period_of((band.data.start + band.data.end) / 2)
    gaps = removed[:, period] & (period >= 0)
    values, below = (np.where(gaps, np.nan, part) for part in (band.data.values, band.data.below))
    return replace(band, data=replace(band.data, values=values, below=below))
