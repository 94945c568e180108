"""The table of long-run probabilities that follows the answer."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from epifit.analysis import Probability
from epifit.checks.prior_sensitivity import DRIVER_LABELS
from epifit.report import formatting as fmt
from epifit.report.context import RegionContext, ReportContext


class Statement(NamedTuple):
    """How a statement is named in a table, and a clause that explains it."""

    label: str
    meaning: str


STATEMENTS = {
    "elimination": Statement(
        "Elimination", "the disease dies out in the long run, and no endemic state exists"
    ),
    "bistable": Statement("Bistable", "the disease can die out or persist, depending on the starting point"),
    "endemic": Statement("Endemic", "the disease persists"),
    "host_extinction": Statement("Population dies out", "the model's population falls to zero"),
    "unbounded": Statement("Unlimited growth", "a state of the model grows without limit"),
    "unresolved": Statement("Unresolved", "the analysis could not determine the outcome"),
    "R_phi_below_1": Statement("R(φ) below 1", "transmission between people cannot start an epidemic"),
    "carriers_die_out": Statement("Carriers die out", "the carrier population cannot sustain itself"),
}


@dataclass(frozen=True)
class ProbabilityRow:
    """One row of the table of probabilities, as text. A cell that does not apply is empty."""

    label: str
    meaning: str
    value: str
    error: str
    prior: str
    driver: str


def drivers_of(context: ReportContext, region: RegionContext | None) -> Mapping[str, str]:
    """Return whether the prior or the data drive each probability of a `region`, or of all of them."""
    sensitivities = region.influence.sensitivities if region else context.review.sensitivities
    return {} if context.posterior.prior_only else {key: one.driver for key, one in sensitivities.items()}


def probability_rows(context: ReportContext, region: RegionContext | None) -> tuple[ProbabilityRow, ...]:
    """Return the rows for a `region`, or for all of them. A rare regime is left out if no draw has it."""
    probabilities = region.control.probabilities if region else context.probabilities
    closed = region.analysis.closed if region else context.closed
    drivers, symbol = drivers_of(context, region), (region or context.first_region).control.r_symbol
    always = ("R_phi_below_1", "carriers_die_out", *(() if closed else ("elimination", "endemic")))
    rows = [
        _row(Statement(label.replace("R(φ)", symbol), meaning), probabilities[key], drivers.get(key, ""))
        for key, (label, meaning) in STATEMENTS.items()
        if key in probabilities and (key in always or (not closed and probabilities[key].value > 0))
    ]
    if region:
        for text in dict.fromkeys(region.problem.spec.analysis.probabilities):
            if region.problem.coupled and not region.analysis.table.defines(text):
                continue
            rows.append(
                _row(Statement(text, "requested in the study"), region.analysis.probability(text), "")
            )
    return tuple(replace(row, prior="") if context.posterior.prior_only else row for row in rows)


def _row(statement: Statement, probability: Probability, driver: str) -> ProbabilityRow:
    meaning = statement.meaning
    if probability.undefined:
        meaning += f"; counted as false where undefined ({fmt.percent(probability.undefined)} of draws)"
    return ProbabilityRow(
        statement.label,
        meaning,
        fmt.probability(probability),
        fmt.monte_carlo_error(probability),
        fmt.prior_probability(probability),
        DRIVER_LABELS.get(driver, ""),
    )
