"""The sections on how the answer was reached: the checks, the model, and what repeats the run."""

from collections.abc import Iterator

from epifit.models import Structure
from epifit.models.symbolic.formulas import equations, reproduction_formulas
from epifit.report import numerals as n
from epifit.report.context import ReportContext
from epifit.report.figures.diagram import MOST_STATES
from epifit.report.sections.blocks import Block, Code, Formulas, Points, Section, chart, notes
from epifit.report.tables import Table


def checks(findings: ReportContext) -> Iterator[Block]:
    review = findings.review
    if review.warnings:
        items = [
            (f"{'Warning' if w.serious else 'Minor warning'} ({w.code})", w.message) for w in review.warnings
        ]
        yield Points("Warnings, and what to do about them", items)
    rows = [(check.title, "passed" if check.passed else "WARNING") for check in review.checks]
    yield Table(("Check", "Result"), rows, [check.finding for check in review.checks])
    if findings.posterior.prior_only:
        return
    key = "R_phi_below_1" if findings.closed else "elimination"
    if not findings.regions:
        place = findings.places[""]
        caption = "If the model suits the data, the points scatter about 0 with no runs or trend."
        yield chart(place, "residuals", "Residuals of the main series", caption, height=1.7)
        caption = "One line for each chain. Chains that have converged overlap, and none of them drifts."
        yield chart(place, "trace", "The sampler's chains", caption, height=1.9)
    statement, subject = review.statements[key], "R(φ) below 1" if findings.closed else "elimination"
    if 0 < statement.value < 1:
        moved = {
            "the priors moved by one standard deviation either way": statement.shifted,
            "the priors weakened or strengthened (powers 0.8 and 1.25)": statement.prior_scaling,
            "the data weakened or strengthened (the same powers)": statement.likelihood_scaling,
        }
        size = findings.posterior.size
        rows = [
            (f"With {how}", " and ".join(n.share_of(p, size) for p in pair)) for how, pair in moved.items()
        ]
        title = f"How firm is the probability of {subject}, {n.percent(statement.value)}?"
        yield Table(("Change", "Probability"), rows, title=title)


def model(findings: ReportContext) -> Iterator[Block]:
    structure = findings.posterior.problem.structure
    file = structure.file
    source = f", after {file.reference}" if file.reference else ""
    yield " ".join(
        filter(
            None,
            [
                f"{structure.name}{': ' * bool(file.title)}{file.title}{source}.",
                file.description,
                file.caveat,
            ],
        )
    )
    if len(structure.states) <= MOST_STATES:
        key = ", ".join(
            f"{k}\u00a0{flow.name.replace('_', ' ')}" for k, flow in enumerate(structure.flows, 1)
        )
        place, height = next(iter(findings.places.values())), 0.8 * len(structure.states)
        yield chart(
            place,
            "flows",
            "Flows between states",
            f"Orange arrows are new infections. {_influences(structure)}Flows: {key}.",
            height=height,
            key=False,
        )
    yield Formulas("Equations", equations(structure))
    formulas = reproduction_formulas(structure)
    if formulas.formulas or formulas.note:
        yield Formulas("Reproduction numbers, at constant rates", formulas.formulas, formulas.note)
    rows = [
        (f"{k} {flow.name}", flow.source or "outside", flow.target or "outside")
        for k, flow in enumerate(structure.flows, 1)
    ]
    table = Table(
        ("Flow, and its rate per day", "From", "To"), rows, [flow.written.text for flow in structure.flows]
    )
    yield Section("The rate of each flow", [table])


def _influences(structure: Structure) -> str:
    """No arrow shows that carriers, or water, drive a flow of people."""
    text = ""
    for state in (state for state in structure.states if state not in structure.hosts):
        flows = enumerate(structure.flows, 1)
        driven = [str(k) for k, f in flows if state in f.rate.names and state not in (f.source, f.target)]
        text += f"{state} acts on {n.listing(driven, 20)}. " if driven else ""
    return text


def repeating(findings: ReportContext) -> Iterator[Block]:
    posterior = findings.posterior
    yield (
        "Run “epifit run workflow.toml” in the folder of results. The same inputs, seed and versions give "
        "the same draws."
    )
    rows = [
        ("Hash of the data, model and priors (SHA-256)", posterior.problem.inputs.digest()),
        ("Seed", str(posterior.seed)),
        (
            "Draws",
            f"{posterior.size:,}"
            + ("" if posterior.prior_only else f" in {posterior.chains} chain{'s' * (posterior.chains > 1)}"),
        ),
        ("Versions", ", ".join(f"{name} {version}" for name, version in findings.versions.items())),
    ]
    yield Points("", rows)
    yield from notes("How the data were read", posterior.problem.assumptions)
    yield Code("The study file", findings.study_text)
