"""The section whose sliders vary vaccination and carrier control."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from epifit.problem.at_risk import AT_RISK
from epifit.report import formatting as fmt
from epifit.report import tables
from epifit.report.context import RegionContext, ReportContext
from epifit.report.sections.blocks import Footnote, Section, Slider, SliderPanel, Sliders
from epifit.report.sections.regions import MAX_DETAILED_REGIONS
from epifit.report.what_if import SETTINGS, WhatIf, what_if

# Without scripts, a table has the coverages that are multiples of this many percent.
_TABLE_STEP = 10


def section(context: ReportContext) -> Iterator[Section]:
    """Yield the section if something can be varied in a converged fit. Separate regions get a panel each."""
    regions = [context.whole] if context.whole else list(context.regions.values())
    if context.unconverged or len(regions) > MAX_DETAILED_REGIONS:
        return
    grids = [(region, grid) for region in regions if (grid := what_if(region.control))]
    if not grids:
        return
    data = pd.concat(
        [grid.table.assign(region=region.name) if region.name else grid.table for region, grid in grids]
    )
    panels = Sliders([_panel(region, grid) for region, grid in grids], data)
    yield Section("What if we do more?", [panels, Footnote(" ".join(_explanation(*grids[0])))])


def _panel(region: RegionContext, grid: WhatIf) -> SliderPanel:
    model, table = region.analysis.model, grid.table
    efficacies, extras, coverages = (table[name].unique() for name in SETTINGS)
    control = model.variables.get(str(model.file.carrier_control))
    sliders = [
        Slider(
            "efficacy",
            "Vaccine efficacy",
            ["as in the fit" if np.isnan(value) else fmt.percent(value) for value in efficacies],
            len(efficacies) - 1 if grid.all_or_nothing else 0,
        ),
        Slider(
            "extra_control",
            f"Extra {'vector' if region.control.has_vectors else 'carrier'} control",
            [fmt.quantity(extra, control.unit) if extra and control else "none" for extra in extras],
            0,
        ),
        Slider(
            "coverage",
            "Vaccination coverage",
            [f"{coverage:.0%}" for coverage in coverages],
            list(coverages).index(grid.coverage_now),
        ),
    ]
    header = [f"{region.control.r_symbol} (95% interval)", "Probability of elimination", "Doses a year"]
    cells = [
        [
            tables.interval(row, "R_phi_", fmt.reproduction_number),
            fmt.probability_or_bound(row["p_elimination"], row["p_elimination_bound"]),
            fmt.number(row["doses_per_year"], 2),
        ][: 2 + (len(coverages) > 1)]
        for row in table.to_dict("records")
    ]
    # The table varies the coverage if it can be varied, and otherwise the control.
    varied = sliders[2 if len(coverages) > 1 else 1]
    first, last = sliders[0].start * len(extras) * len(coverages), len(varied.positions) - 1
    rows = [
        [text, *cells[first + k]]
        for k, text in enumerate(varied.positions)
        if varied.name != "coverage"
        or k in (varied.start, last)
        or round(100 * coverages[k]) % _TABLE_STEP == 0
    ]
    header = header[: len(cells[0])]
    return SliderPanel(region.name, sliders, header, cells, tables.Table([varied.label, *header], rows))


def _explanation(region: RegionContext, grid: WhatIf) -> Iterator[str]:
    analysis, table = region.analysis, grid.table
    condition = f", {region.condition}" if region.condition else ""
    yield f"These results are for the long run{condition}, with the measures kept up indefinitely."
    if table["coverage"].any():
        if analysis.bounded_vaccination:
            variable = analysis.model.variables[str(analysis.model.file.vaccination_rate)]
            yield f"Coverage is the model's {fmt.described(variable.name, variable.description)}."
        else:
            people = "the people at risk" if AT_RISK in analysis.values else "people"
            yield (
                f"Coverage is the proportion of {people} whose vaccination has not waned, as a median over "
                "the draws."
            )
        yield "The doses maintain that coverage, and include no catch-up campaign."
    if grid.all_or_nothing:
        yield (
            "The model has no efficacy of its own, so efficacy here is the proportion of doses that work as "
            "its vaccine does. The others give no protection. The rest of the report assumes 100%."
        )
    if table["extra_control"].any():
        variable = analysis.model.variables[str(analysis.model.file.carrier_control)]
        yield f"Extra control is added to {fmt.described(variable.name, variable.description)}."
    draws = region.control.thinned.size
    other_sliders = table["extra_control"].any() or (not grid.all_or_nothing and table["efficacy"].any())
    if draws < analysis.size and (other_sliders or region.control.for_recommendations.size == draws):
        yield (
            f"Most results use {draws:,} of the {analysis.size:,} draws, so a probability near 50% has a "
            f"Monte Carlo error of up to {fmt.number(50 / np.sqrt(draws), 1)} percentage points."
        )
