"""The section on the reproduction number and the long-run outcome."""

from collections.abc import Iterator

from epifit.analysis import REGIMES
from epifit.report import formatting as fmt
from epifit.report import tables
from epifit.report.answer.probability_rows import STATEMENTS
from epifit.report.context import RegionContext, ReportContext
from epifit.report.control_results import FLAT
from epifit.report.sections.blocks import Block, Section, chart


def section(context: ReportContext) -> Iterator[Section]:
    """Yield the section unless the regions are separate. A closed population has no long-run outcome."""
    if not (region := context.whole):
        return
    title = "The outbreak threshold" if context.closed else "Will the disease persist?"
    first = _reproduction_chart(region)
    second = elasticities_chart(region) if context.closed else _regimes_chart(region)
    subject = [
        "These results are for all the regions together, as they infect each other."
    ] * context.has_regions
    yield Section(title, [*subject, first, second, tables.thresholds(region)])


def _reproduction_chart(region: RegionContext) -> Block:
    control = region.control
    symbol, below_1 = control.r_symbol, control.probabilities["R_phi_below_1"]
    caption = (
        f"{'In the long run, ' * region.report.has_noise}{symbol} is "
        f"{fmt.estimate(region.analysis.column('R_phi'), fmt.reproduction_number, named=True)}. "
        f"The probability that it is below 1 is {fmt.probability(below_1)}"
    )
    caption += "." if control.prior_only else f"; the prior probability was {fmt.prior_probability(below_1)}."
    title = f"{'Prior' if control.prior_only else 'Prior and posterior'} distribution of {symbol}"
    return chart(region, "reproduction", title, caption)


def _regimes_chart(region: RegionContext) -> Block:
    """Return the figure of the regimes, or a sentence if the prior and the posterior have only one."""
    caption = "The outcome in each draw is determined from all its equilibria and their stability."
    if region.report.has_noise:
        caption += (
            " In a small population, a disease that is endemic may still fade out by chance, until an import "
            "brings it back."
        )
    if reasons := region.analysis.unresolved():
        clauses = (
            f"in {'all' if proportion == 1 else fmt.percent(proportion) + ' of'} draws {reason}"
            for reason, proportion in reasons.items()
        )
        caption += f" Unresolved: {'; '.join(clauses)}."
    for name in REGIMES:
        chance = region.control.probabilities[name]
        if min(chance.value, 1 if chance.prior is None else chance.prior) > 1 - FLAT:
            text = f"The probability that {STATEMENTS[name].meaning} is {fmt.probability(chance)}."
            if not region.control.prior_only:
                text += f" Under the priors alone it was {fmt.prior_probability(chance)}."
            return f"{text} {caption}"
    return chart(region, "regimes", "Long-run outcome", caption)


def elasticities_chart(region: RegionContext) -> Block:
    """Return the figure of the elasticity of R(φ) to each parameter."""
    caption = (
        "The effect of raising each parameter by 1% with the others fixed (its elasticity). Bars are "
        "medians, and lines are 95% intervals."
    )
    variables = region.analysis.model.variables
    shown = [variables[name] for name in region.control.elasticities["parameter"] if name in variables]
    if key := [f"{one.name}: {one.description}" for one in shown if one.description]:
        caption += f" {'; '.join(key)}."
    return chart(
        region, "elasticities", f"Sensitivity of {region.control.r_symbol} to each parameter", caption
    )
