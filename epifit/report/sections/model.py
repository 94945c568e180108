"""The section that describes the model: its flow diagram, equations and reproduction numbers."""

from collections.abc import Iterator

from epifit.dynamics.vector_field import COUPLING
from epifit.errors import listed
from epifit.models import Structure
from epifit.models.symbolic.formulas import equations, reproduction_formulas
from epifit.problem.problem import Problem
from epifit.report.context import ReportContext
from epifit.report.figures.flow_diagram import MAX_STATES
from epifit.report.noise_description import noise_subject
from epifit.report.reliability import model_caveat
from epifit.report.sections.blocks import Block, Formulas, Section, chart
from epifit.report.tables import Table


def section(context: ReportContext) -> Iterator[Section]:
    """Yield the section, which every report has."""
    yield Section("The model", [*_blocks(context)])


def _blocks(context: ReportContext) -> Iterator[Block]:
    problem = context.posterior.problem
    structure = problem.structure.unstratified
    file, flows = structure.file, list(enumerate(structure.flows, 1))
    source = f", based on {file.reference}" if file.reference else ""
    heading = f"{structure.name}{': ' * bool(file.title)}{file.title}{source}."
    yield " ".join(filter(None, [heading, file.description, model_caveat(problem)]))
    if strata := _strata_note(problem):
        yield strata
    if len(structure.states) <= MAX_STATES:
        key = ", ".join(f"{number}\u00a0{flow.name.replace('_', ' ')}" for number, flow in flows)
        caption = f"Orange arrows are new infections. {_undrawn_effects(structure)}Flows: {key}."
        height = 0.8 * len(structure.states)
        yield chart(context.first_region, "flows", "Flows between states", caption, height=height, key=False)
    yield Formulas("Equations", equations(structure), _noise_note(context))
    reproduction = reproduction_formulas(structure)
    if reproduction.formulas or reproduction.note:
        title = f"Reproduction numbers{' of one well-mixed population' * bool(strata)}, at constant rates"
        yield Formulas(title, reproduction.formulas, reproduction.note)
    table = Table(
        ("Flow, and its rate per day", "From", "To"),
        [
            (f"{number} {flow.name}", flow.source or "outside", flow.target or "outside")
            for number, flow in flows
        ],
        [flow.written.text for flow in structure.flows],
    )
    yield Section("The rate of each flow", [table])


def _strata_note(problem: Problem) -> str:
    """Return how age groups and coupling extend the equations, or an empty string if there are neither."""
    sentences = []
    if problem.structure.ages:
        sentences.append(
            "Each age group follows them, but is infected by the people whom it meets, as under “Age groups”."
        )
    if problem.coupled:
        sentences.append(
            "Each region follows them. Besides its own force of infection, it feels the sum of the other "
            f"regions' forces, each times {COUPLING} and the weight between the two regions."
        )
    opening = "The diagram and the equations are those of one well-mixed population."
    return " ".join([opening, *sentences]) if sentences else ""


def _noise_note(context: ReportContext) -> str:
    """Return what the fitted model adds to its equations, or an empty string if it has no noise."""
    problem = context.posterior.problem
    if not problem.noise:
        return ""
    subjects = listed(dict.fromkeys(noise_subject(problem, noise) for noise in problem.noise))
    return (
        "These equations give the expected rates of change. In the fitted model, people move between states "
        f"at random at these rates, infections may be imported, and {subjects} is multiplied by a factor "
        "whose logarithm is an Ornstein-Uhlenbeck process."
    )


def _undrawn_effects(structure: Structure) -> str:
    """Return sentences naming the flows that depend on carriers or a reservoir, which no arrow shows."""
    text = ""
    for state in (state for state in structure.states if state not in structure.hosts):
        affected = [
            number
            for number, flow in enumerate(structure.flows, 1)
            if state in flow.rate.names and state not in (flow.source, flow.target)
        ]
        if affected:
            text += f"{state} affects flow{'s' * (len(affected) > 1)} {listed(affected, 19)}. "
    return text
