"""The sections that say what was found in one place."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epifit.errors import InputError
from epifit.models.conditions import LABEL
from epifit.problem.effects import Doses
from epifit.problem.streams import Stream
from epifit.report import numerals as n
from epifit.report import tables
from epifit.report.context import RegionContext
from epifit.report.data_description import extent, measure
from epifit.report.sections.blocks import Aside, Block, Section, chart, notes
from epifit.report.tables import Table


def fitted_series(place: RegionContext, *, forecast: bool) -> Iterator[Block]:
    for stream in place.problem.streams:
        prior = place.posterior.prior_only
        title = f"{measure(stream)}: reports and {'what the priors imply' if prior else 'the model'}"
        ahead = forecast and (place.own(place.findings.forecast.table)["stream"] == stream.name).any()
        yield chart(
            place,
            "fit",
            title,
            _fit_caption(place, stream),
            wide=True,
            stream=stream.name,
            forecast=ahead,
            log=prior,
        )


def _fit_caption(place: RegionContext, stream: Stream) -> str:
    text = (
        f"{n.sentence(extent(stream, place.problem.clock))} The line is the model's median, and the bands "
        "are where it expects 50% and 90% of reports."
    )
    for check in place.findings.review.predictive:
        if (
            (check.stream, check.region) == (stream.name, place.name)
            and check.cells
            and check.coverage_90 >= 0
        ):
            text += f" {n.percent(check.coverage_90)} lie inside the 90% band."
    if any(isinstance(effect, Doses) and np.nansum(effect.series.values) for effect in place.problem.effects):
        text += " A bar at the top marks when vaccine doses were given."
    return text


def through_time(place: RegionContext, *, wide: bool | None = None) -> Iterator[Block]:
    found, clock = place.transmission, place.problem.clock
    last = found.table.iloc[-1]
    below = n.share_of(last["p_R_effective_below_1"], min(place.analysis.size, 1000))
    caption = (
        "The people whom one case infects directly, given the immunity and the rates of that day. Below 1, "
        f"spread between people is shrinking. On {clock.label(place.problem.end, end_of_day=True)} it is "
        f"{tables.interval(last, 'R_effective_', n.threshold)}; the probability that it is below 1 is "
        f"{below}."
    )
    wide = found.carrier_share is None if wide is None else wide
    yield chart(place, "transmission", "Reproduction number through time", caption, wide=wide)
    if found.carrier_share is not None and not place.name:
        caption = (
            f"Over the whole series, carriers caused {n.spread(found.carrier_share, n.percent)} of "
            "infections."
        )
        yield chart(place, "carrier_share", "Share of infections that come through carriers", caption)


def threshold(place: RegionContext) -> Iterator[Block]:
    analysis, prospects = place.analysis, place.prospects
    symbol, below = prospects.symbol, prospects.probabilities["R_phi_below_1"]
    caption = (
        f"{symbol} is {n.spread(analysis.column('R_phi'), n.threshold, named=True)}. The probability that it "
        f"is below 1 is {n.odds(below)}"
    )
    caption += "." if prospects.prior_only else f"; before the data it was {n.prior_odds(below)}."
    yield chart(
        place,
        "reproduction",
        f"{symbol} before {'any' if prospects.prior_only else 'and after the'} data",
        caption,
    )
    if analysis.closed:
        yield _elasticities(place)
    else:
        caption = "Each draw's long-run outcome, from all its equilibria and their stability."
        if reasons := analysis.unresolved():
            caption += (
                " Unresolved: "
                + "; ".join(
                    f"in {'all' if share == 1 else n.percent(share) + ' of'} draws {why}"
                    for why, share in reasons.items()
                )
                + "."
            )
        yield chart(place, "regimes", "What happens in the long run", caption)
    yield tables.thresholds(place)


def _elasticities(place: RegionContext) -> Block:
    caption = "Each rate raised by 1% while the others are held: the median, and the 95% interval as a line."
    return chart(place, "elasticities", f"What moves {place.prospects.symbol}", caption)


def elimination_curve(place: RegionContext) -> Block:
    caption = (
        "Routine vaccination, kept up for ever. Where the solid line is under the dashed one, R(φ) is below "
        "1 but elimination is still not assured."
    )
    return chart(place, "elimination", "Probability of elimination against vaccination", caption)


def what_it_takes(place: RegionContext) -> Iterator[Block]:
    analysis, prospects = place.analysis, place.prospects
    if analysis.closed:
        return
    if analysis.vaccinates:
        yield elimination_curve(place)
        caption = "φ is the rate at which susceptible people are vaccinated. With no limit to it"
        if analysis.bounded_vaccination:
            caption = f"φ is the model's parameter {analysis.model.file.vaccination_rate}. At its upper bound"
        caption += f", R(φ) falls to {n.spread(prospects.thin.column('R_limit'), n.threshold)}."
        yield chart(place, "vaccination", "R(φ) against the vaccination rate", caption)
    if prospects.controls_carriers:
        control = analysis.model.variables[str(analysis.model.file.carrier_control)]
        against = "vaccination and carrier control" if analysis.vaccinates else "carrier control"
        caption = f"Extra control is added to {control.name}" + (
            f" ({control.description})" if control.description else ""
        )
        yield chart(
            place,
            "control",
            f"Probability of elimination against {against}",
            f"{caption}, and kept up for ever.",
        )
    yield _elasticities(place)
    if analysis.vaccinates:
        caption = (
            "The least routine vaccination, with nothing else changed. Doses keep up the share once it is "
            "reached"
        )
        caption += ", if protection is for life as assumed." if prospects.protection_lasts else "."
        yield replace(tables.needs(place), title="Vaccination needed", caption=caption, data=prospects.curve)
    if prospects.thin.size < analysis.size:
        yield Aside(
            f"These figures use {prospects.thin.size:,} evenly spaced draws of the {analysis.size:,}."
        )


def stability(place: RegionContext) -> Iterator[Block]:
    analysis = place.analysis
    if analysis.closed:
        return
    try:
        diagram = place.prospects.bifurcation
    except InputError as error:
        yield f"The bifurcation diagram is not drawn. {error}"
    else:
        variable = analysis.model.variables[diagram.parameter]
        meaning = f" ({variable.description})" if variable.description else ""
        caption = (
            f"One central draw, as {variable.name}{meaning} varies; other draws may differ in kind. "
            "The epidemic can settle on a solid line, but not on a dashed one."
        )
        if (backward := np.mean(place.prospects.thin.column("bifurcation") == "backward")) >= 0.01:
            among = "all" if backward == 1 else f"{n.percent(backward)} of"
            caption += f" In {among} draws the bifurcation at R = 1 is backward."
        yield chart(place, "bifurcation", "Bifurcation diagram", caption)
    caption = (
        "At every equilibrium of a sample of draws, on signed log scales. "
        "An equilibrium is stable if all its eigenvalues lie left of the dashed line."
    )
    yield chart(place, "eigenvalues", "Eigenvalues", caption)
    if analysis.model.conditions:
        found = list(place.prospects.thin.conditions().itertuples())
        remarks = [
            " ".join(n.sentence(text) for text in (c.source, c.claim, c.refuted) if text) for c in found
        ]
        table = Table(
            ("Condition", "Probability that it holds"),
            [(c.title, n.odds(c.probability)) for c in found],
            remarks,
        )
        yield Section(LABEL, [table])


def parameters(place: RegionContext) -> Iterator[Block]:
    table, key = place.parameters, tables.key_names(place)
    caption = (
        "A prior written as a range is a 90% range. The intervals before the data are 95% ones, as after."
    )
    yield replace(tables.parameters(place, key), caption=caption, data=table.reset_index())
    if place.name:
        return
    if not place.posterior.prior_only:
        caption = (
            "Each posterior on the scale of its own prior. A thick bar that fills the grey band means that "
            "the data taught nothing; a narrow one, that they taught much; one at an edge, that they "
            "disagree with the prior."
        )
        height = max(1.0, 0.24 * len(place.fitted))
        yield chart(place, "parameters", "What the data taught", caption, wide=True, height=height)
    yield from notes(
        "What the data cannot tell apart", place.findings.review.lessons[place.name].unidentified
    )
    if others := [name for name in table.index[2:] if name not in key]:
        yield Section("Numbers that follow from these", [tables.parameters(place, others)])
    yield Section("Numbers that were fixed", [tables.fixed(place)])
