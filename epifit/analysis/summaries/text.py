"""The printed summary of an analysis, as plain text and as HTML."""

import html
import textwrap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epifit.analysis.array_types import Array, States
from epifit.analysis.draw_table import CATEGORIES, STRAIN, DrawTable
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.equations.stratified_batch import StratifiedBatch
from epifit.analysis.numerics.matrices import quantiles
from epifit.analysis.probability import Probability, as_printed
from epifit.analysis.stability.long_run import CYCLE_RANGE
from epifit.rounding import number, percent, reproduction_number

MEANINGS = {
    "R0": "with nobody vaccinated or immune",
    "R0_at_start": "R0 at the starting state, at mean rates",
    "R_phi": "at the present vaccination rate",
    "type_R0": "type reproduction number: people infected by one person, by way of vectors too",
    "type_R_phi": "type reproduction number at the present vaccination rate",
    "R_limit": "at an unlimited vaccination rate",
    "phi_critical": "per day; above it R is below 1",
    "coverage_critical": "that rate as long-run coverage",
    "doses_critical": "that rate as doses a year",
    "phi_elimination": "per day; above it the regime is elimination",
    "coverage_elimination": "that rate as long-run coverage",
    "doses_elimination": "that rate as doses a year",
    "carrier_growth": "per day; carriers invade if it is above 0",
    "control_critical": "the control above which carriers cannot invade",
    "bifurcation": "direction of the bifurcation at R = 1",
    "endemic_infected": "people",
    "endemic_prevalence": "proportion of the population",
    "endemic_incidence": "infections a year",
    "return_time": "days for a disturbance to shrink by a factor e",
    "oscillation_period": "days",
    "cycle_minimum": "people infected at the lowest point of the cycle",
    "cycle_maximum": "people infected at its highest point",
    "long_run_population_growth": "per day",
    "herd_immunity_threshold": "proportion immune that brings R0 to 1",
    "final_size": "proportion ever infected",
    "heading": "where the epidemic goes from its present state",
}


@dataclass(frozen=True)
class Summary:
    """An analysis as it is printed: a title, rows of (name, value, meaning), and remarks."""

    title: str
    rows: list[tuple[str, str, str]]
    remarks: list[str]

    def as_text(self) -> str:
        """Return the summary as plain text with aligned columns."""
        first, second = (max(len(row[k]) for row in self.rows if row[2]) for k in (0, 1))
        lines = [f"  {name:<{first}}  {value:<{second}}  {text}".rstrip() for name, value, text in self.rows]
        remarks = [textwrap.fill(remark, 100, subsequent_indent="  ") for remark in self.remarks]
        return "\n".join([self.title, *lines, *remarks])

    def as_html(self) -> str:
        """Return the summary as an HTML table, followed by a paragraph for each remark."""
        cell = '<td style="text-align:left">{}</td>'
        rows = ("".join(cell.format(html.escape(text)) for text in row) for row in self.rows)
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        remarks = "".join(f"<p>{html.escape(remark)}</p>" for remark in self.remarks)
        return f"<table><caption>{html.escape(self.title)}</caption>{body}</table>{remarks}"


def summarise(
    table: DrawTable,
    probabilities: Mapping[str, Probability],
    notes: Sequence[str],
    omitted: Mapping[str, str],
) -> Summary:
    """Return the summary of a table. `probabilities` are shown only if it has more than one draw."""
    return Summary(*_rows(table, probabilities), _remarks(table, notes, omitted))


def named_states(system: ParameterBatch, states: States) -> dict[str, Array]:
    """Return each column of `states` by name, after the totals over any age groups and regions."""
    found = dict(zip(system.model.states, states.T, strict=True))
    if not isinstance(system, StratifiedBatch):
        return found
    base, kind = system.strata.base, system.strata.kind
    counted = (*base.hosts, *base.with_role("vector", "infected_vector"))
    totals = {name: states[:, kind == k].sum(axis=1) for k, name in enumerate(base.states) if name in counted}
    return totals | found


def state_columns(states: Mapping[str, Array], taken: Collection[str]) -> dict[str, Array]:
    """Return the columns of states, with an underscore added to each name that is already `taken`."""
    return {f"{name}_" if name in taken else name: column for name, column in states.items()}


def meanings(table: DrawTable) -> dict[str, str]:
    """Return the columns that are printed, in order, each with what it means for this model."""
    found = dict(MEANINGS)
    if table.system.layout.has_vectors:
        found["herd_immunity_threshold"] = "proportion of people immune that brings type_R0 to 1"
        found["control_critical"] = "the control above which R is below 1"
    if not table.system.layout.carriers:
        del found["carrier_growth"]
    if table.bounded_vaccination:
        name = table.model.file.vaccination_rate
        found |= {
            "R_phi": f"at the present value of {name}",
            "R_limit": f"at the highest value of {name}",
            "phi_critical": f"the value of {name} above which R is below 1",
            "phi_elimination": f"the value of {name} above which the regime is elimination",
        }
        found = {key: text.replace("that rate", "that value") for key, text in found.items()}
    if table.column("oscillates").any():
        found["oscillation_period"] = "days from one epidemic to the next"
    else:
        found = {name: text for name, text in found.items() if name not in CYCLE_RANGE}
    if "R0_at_start" in table.columns and np.allclose(
        table.column("R0_at_start"), table.column("R0"), rtol=0.01
    ):
        del found["R0_at_start"]
    if not table.system.proportional.any():
        del found["long_run_population_growth"]
    if not table.model.file.vaccination_rate:
        del found["phi_critical"]
    strains = {
        STRAIN + name: f"R0 of the strain in {name}, while the others are absent"
        for name in table.system.layout.strains
    }
    ordered = {"R0": found["R0"]} | strains | found
    return {name: text for name, text in ordered.items() if name in table.columns}


def _summary(name: str, column: np.ndarray) -> str:
    """Return a column as text: one value, a median and 95% interval, or the frequency of each category."""
    if name in CATEGORIES:
        categories, counts = np.unique(column, return_counts=True)
        proportions = (
            f"{category} {percent(count / len(column))}"
            for category, count in zip(categories, counts, strict=True)
        )
        return str(categories[0]) if len(categories) == 1 else ", ".join(proportions)
    missing = np.isnan(column)
    if missing.all():
        return ""
    if len(column) == 1:
        return f"{column[0]:,.0f}" if 1e5 <= column[0] < 1e12 else f"{column[0]:.6g}"
    rounded = reproduction_number if name.startswith(("R0", "R_", "type_R")) else number
    median, low, high = map(rounded, quantiles(column, [0.5, 0.025, 0.975]))
    among = f" in {percent(1 - missing.mean())} of draws" if missing.any() else ""
    return f"{median}{f' ({low} to {high})' * (low != high)}{among}"


def _rows(
    table: DrawTable, probabilities: Mapping[str, Probability]
) -> tuple[str, list[tuple[str, str, str]]]:
    """Return the title, and a (name, value, meaning) row for each result."""
    if table.size == 1:
        title = f"{table.model.name}, one parameter set"
        cycle = "infection oscillates" if table.column("oscillates")[0] else ""
        rows = [("regime", str(table.column("regime")[0]), "".join(table.unresolved()) or cycle)]
    else:
        title = f"{table.model.name}, {table.size:,} draws: probabilities, then medians (95% intervals)"
        rows = [(f"P({name})", as_printed(found), "") for name, found in probabilities.items()]
        rows += [("  unresolved", percent(proportion), why) for why, proportion in table.unresolved().items()]
    for name, meaning in meanings(table).items():
        if text := _summary(name, table.column(name)):
            rows.append((name, text, meaning))
    return title, rows


def _remarks(table: DrawTable, notes: Sequence[str], omitted: Mapping[str, str]) -> list[str]:
    """Return the notes, followed by the reasons for missing results, grouped by reason."""
    reasons: dict[str, list[str]] = {}
    for name in meanings(table):
        if name in omitted:
            reasons.setdefault(omitted[name], []).append(name)
    lines = [f"Left out: {', '.join(names)}. {reason}" for reason, names in reasons.items()]
    return [*(f"Note: {note}" for note in notes), *lines]
