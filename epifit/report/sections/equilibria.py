"""The section on equilibria and their stability."""

from collections.abc import Iterator

import numpy as np

from epifit.errors import InputError
from epifit.models.conditions import LABEL
from epifit.report import formatting as fmt
from epifit.report.context import RegionContext, ReportContext
from epifit.report.sections.blocks import Block, Section, chart
from epifit.report.tables import Table


def section(context: ReportContext) -> Iterator[Section]:
    """Yield the section for a fit without regions, unless the population is closed."""
    if context.has_regions or context.closed:
        return
    region = context.first_region
    caption = (
        "The eigenvalues at every equilibrium of a sample of draws, on signed log scales. An equilibrium is "
        "stable if all its eigenvalues lie to the left of the dashed line."
    )
    blocks = [_bifurcation_chart(region), chart(region, "eigenvalues", "Eigenvalues", caption)]
    if context.has_noise:
        introduction = (
            "These are the equilibria of the equations with the noise at its mean, and without imports. With "
            "noise, an epidemic fluctuates about a stable endemic equilibrium and never comes to rest."
        )
        blocks.insert(0, introduction)
    if region.analysis.model.conditions:
        blocks.append(Section(LABEL, [_published_conditions(region)]))
    yield Section("Equilibria", blocks)


def _bifurcation_chart(region: RegionContext) -> Block:
    try:
        diagram = region.control.bifurcation
    except InputError as error:
        return f"The bifurcation diagram is not drawn. {error}"
    variable = region.analysis.model.variables[diagram.parameter]
    infected = diagram.branches["infected"]
    if (
        diagram.points.empty
        and diagram.branches["branch"].nunique() == 1
        and np.ptp(infected) <= 0.01 * infected.max()
    ):
        return (
            f"In a central draw, changing {fmt.described(variable.name, variable.description)} does not "
            f"change the equilibrium, at which {fmt.count(infected.max())} people are infected."
        )
    caption = (
        f"The equilibria of one central draw as {fmt.described(variable.name, variable.description)} varies; "
        "other draws may differ qualitatively. The epidemic can settle on a solid line, but not on a dashed "
        "one."
    )
    if (backward := np.mean(region.control.thinned.column("bifurcation") == "backward")) >= 0.01:
        among = "all" if backward == 1 else f"{fmt.percent(backward)} of"
        caption += f" In {among} draws the bifurcation at R = 1 is backward."
    return chart(region, "bifurcation", "Bifurcation diagram", caption)


def _published_conditions(region: RegionContext) -> Table:
    conditions = list(region.control.thinned.conditions().itertuples())
    return Table(
        ("Condition", "Probability that it holds"),
        [(row.title, fmt.probability(row.probability)) for row in conditions],
        [
            " ".join(fmt.sentence(text) for text in (row.source, row.claim, row.refuted) if text)
            for row in conditions
        ],
    )
