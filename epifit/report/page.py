"""The report as one HTML file, with no script and nothing to fetch."""

from collections.abc import Iterator
from dataclasses import replace

from epifit.report import tables
from epifit.report.answer import answer
from epifit.report.context import RegionContext, ReportContext
from epifit.report.data_description import extent
from epifit.report.markup import fill
from epifit.report.recommendations import levers, levers_in
from epifit.report.reliability import trust
from epifit.report.sections import methods, projections, results
from epifit.report.sections.blocks import Block, Points, Section, chart, notes

# Past this many regions, each gets its fit but no other figure, to keep the page quick to make and to send.
_DETAILED_REGIONS = 12
_PROBABILITIES = (
    "A probability is the share of plausible parameter sets (draws) in which the statement holds, if the "
    "model is right. Monte Carlo error, in percentage points, is only what comes from having a finite "
    "number of draws; “below” and “above” give a 95% bound where no draw, or every draw, agrees."
)


def render(findings: ReportContext) -> str:
    """The whole page."""
    said, problem = answer(findings), findings.posterior.problem
    sections = [*(_of_regions(findings) if findings.regions else _of_one(findings.places[""]))]
    sections += [
        Section("Checks", [*methods.checks(findings)]),
        Section("The model", [*methods.model(findings)]),
        Section("Repeating this run", [*methods.repeating(findings)]),
    ]
    people = f"{sum(problem.inputs.populations.values()):,.0f} people"
    where = f"{len(findings.regions)} regions, {people}" if findings.regions else people
    caption = _PROBABILITIES + " Each draw counts by its worst region." * bool(findings.regions)
    return fill(
        "report.html",
        findings=findings,
        byline=f"Model {problem.structure.name} · {where} · {extent(problem.streams[0], problem.clock)}",
        answer=said,
        trust=trust(findings),
        levers=levers(findings),
        summary=[
            replace(tables.probabilities(said.rows), caption=caption),
            *notes("What these figures assume", findings.notes),
        ],
        sections=[section for section in sections if section.blocks],
    )


def _series(place: RegionContext) -> Iterator[Block]:
    findings = place.findings
    obstacle = projections.obstacle(findings)
    yield from results.fitted_series(place, forecast=obstacle is None)
    if obstacle is None:
        yield from projections.forecast(place, drawn=not place.name)
    if not place.name:
        yield from _about_forecast(findings)
    yield from projections.fade_out(place)


def _about_forecast(findings: ReportContext) -> Iterator[Block]:
    obstacle = projections.obstacle(findings)
    if obstacle is None:
        yield from notes("Assumed in the forecast", findings.forecast.notes)
    elif obstacle:
        yield obstacle


def _of_one(place: RegionContext) -> Iterator[Section]:
    title = "The priors against the data" if place.posterior.prior_only else "Fit and forecast"
    yield Section(title, [*_series(place), *results.through_time(place)])
    yield Section(
        "The outbreak threshold" if place.analysis.closed else "Will it persist?", [*results.threshold(place)]
    )
    yield Section("What elimination would take", [*results.what_it_takes(place)])
    yield Section("Equilibria", [*results.stability(place)])
    yield Section("Scenarios", [*projections.scenarios(place.findings)])
    yield Section("Parameters", [*results.parameters(place)])


def _of_regions(findings: ReportContext) -> Iterator[Section]:
    places = list(findings.places.values())
    caption = "Probabilities are followed by their Monte Carlo error. "
    if not findings.posterior.prior_only:
        caption += "“Before the data” and “Driven by” are about the last probability in each row."
    height = 0.3 + 0.24 * len(places)
    title = f"{places[0].prospects.symbol} by region"
    sharing = findings.posterior.problem.sharing
    kinds = {"shared": "The same in all regions", "pooled": "Partly pooled", "separate": "Separate for each"}
    fitted = {label: [name for name in sharing if sharing[name] == kind] for kind, label in kinds.items()}
    overview = [
        chart(
            places[0],
            "regions",
            title,
            "Left of the dashed line, spread between people dies away.",
            wide=True,
            height=height,
        ),
        replace(tables.regions(findings), caption=caption),
        Points("", [(label, ", ".join(names)) for label, names in fitted.items() if names], small=True),
        *_about_forecast(findings),
    ]
    yield Section("The regions side by side", overview)
    yield Section("Scenarios", [*projections.scenarios(findings)])
    for place in places:
        yield Section(place.name, [*_of_region(place, detailed=len(places) <= _DETAILED_REGIONS)])


def _of_region(place: RegionContext, *, detailed: bool) -> Iterator[Block]:
    findings = place.findings
    said = answer(findings, place)
    yield " ".join([said.sentence, *said.details])
    yield tables.probabilities(said.rows)
    if detailed and not findings.stamp and (found := levers_in(place)):
        yield Points("What would change it", [(lever.name, lever.text) for lever in found])
    yield from _series(place)
    if detailed:
        yield from results.through_time(place, wide=not place.analysis.vaccinates)
        if place.analysis.vaccinates:
            yield results.elimination_curve(place)
    if projections.has_scenarios(findings):
        yield projections.scenario_paths(place)
        yield from projections.scenario_tables(findings, place.name)
    yield Section("Parameters", [*results.parameters(place), tables.fixed(place)])
