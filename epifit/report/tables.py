"""The tables that the terminal, the notebook and the HTML report share, with their cells as text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from epifit.analysis import Probability
from epifit.analysis.draw_table import STRAIN
from epifit.checks.model_weights import WIDE_RANGE
from epifit.checks.prior_sensitivity import DRIVER_LABELS
from epifit.models.values import DAYS, Fixed
from epifit.posterior.estimates import BASELINE, NOW
from epifit.problem.at_risk import TOTAL
from epifit.projection.model_average import ModelAverage
from epifit.report import formatting as fmt
from epifit.report.answer.averaged import LABELS
from epifit.report.answer.between_regions import role_probability
from epifit.report.answer.probability_rows import ProbabilityRow
from epifit.report.answer.wording import condition_note
from epifit.report.context import RegionContext, ReportContext, SystemContext

_ESTIMATE = "Median (95% interval)"
_QUANTILES = ("median", "q025", "q975")


@dataclass(frozen=True, eq=False)
class Table:
    """A table of text.

    Attributes
    ----------
    row_notes : sequence of str
        A note for each row, which the report prints under the row's first cell.
    data : DataFrame, optional
        Unrounded values, which the report offers as a CSV file.
    half_width : bool
        Whether the table takes half the width of the page, beside a figure.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    row_notes: Sequence[str] = ()
    title: str = ""
    caption: str = ""
    data: pd.DataFrame | None = None
    half_width: bool = False

    def without_empty_columns(self) -> "Table":
        """Return the table without the columns in which every cell is empty."""
        kept = [k for k in range(len(self.header)) if any(row[k] for row in self.rows)]
        return replace(
            self, header=[self.header[k] for k in kept], rows=[[row[k] for k in kept] for row in self.rows]
        )


def probabilities(rows: Sequence[ProbabilityRow]) -> Table:
    """Return the table of the probabilities in an answer."""
    return Table(
        ("Statement", "Probability", "Monte Carlo error", "Prior probability", "Driven by"),
        [(row.label, row.value, row.error, row.prior, row.driver) for row in rows],
        [row.meaning for row in rows],
    ).without_empty_columns()


def averages(found: Sequence[ModelAverage]) -> Table:
    """Return the main probabilities: of each model and their average, or for many places of each average."""

    def cells(chances: Mapping[str, Probability], disagreements: Sequence[str] = ()) -> list[str]:
        return [
            fmt.probability(chances[name]) + "*" * (name in disagreements) if name in chances else ""
            for name in LABELS
        ]

    rows = [[one.place, "", *cells(one.chances, one.disagreements)] for one in found]
    if len(found) == 1:
        rows[0][0] = "Average"
        for result, weight in zip(found[0].results, found[0].weights, strict=True):
            rows.append([result.model, fmt.percent(weight), *cells(result.chances)])
    conditions = {result.setting.condition for one in found for result in one.results}
    sentences = [*condition_note(conditions)]
    if any(one.disagreements for one in found):
        sentences.append(f"* The models differ by {100 * WIDE_RANGE:.0f} percentage points or more.")
    header = ["Model" if len(found) == 1 else "Place", "Weight", *LABELS.values()]
    return Table(header, rows, caption=" ".join(sentences)).without_empty_columns()


def interval(
    row: pd.Series | Mapping[str, float], prefix: str = "", formatter: fmt.Formatter = fmt.number
) -> str:
    """Return "median (low to high)" from the entries `median`, `q025` and `q975`, each after `prefix`."""
    median, low, high = (formatter(row[prefix + quantile]) for quantile in _QUANTILES)
    return median if low == high else f"{median} ({low} to {high})"


def parameters(region: RegionContext, names: Sequence[str], *, with_prior: bool = True) -> Table:
    """Return the estimates of the named parameters, each with its unit and, if `with_prior`, its prior."""
    contractions, fitted = region.influence.contractions, not region.posterior.prior_only
    rows, notes = [], []
    for name in names:
        row = region.parameters.loc[name].copy()
        unit = row["unit"]
        if unit == "day" and row["median"] >= fmt.YEARS_FROM:
            columns = [prefix + quantile for prefix in ("", "prior_") for quantile in _QUANTILES]
            row[columns], unit = row[columns] / DAYS["year"], "year"
        formatter = fmt.reproduction_number if name in ("R0", "R_phi", NOW, BASELINE) else fmt.number
        prior = interval(row, "prior_", lambda value: fmt.number(value, 2)) if fitted and with_prior else ""
        driver = DRIVER_LABELS[contractions[name].driver] if fitted and name in contractions else ""
        rows.append((name, interval(row, formatter=formatter), fmt.unit(unit), prior, driver))
        long_run = ", in the long run" * (name in ("R0", "R_phi") and region.report.has_noise)
        note = row["description"] + long_run, row["prior"] and f"prior: {row['prior']}"
        notes.append("; ".join(filter(None, note)))
    header = ("Parameter", _ESTIMATE, "Unit", "Prior median (95% interval)", "Driven by")
    return Table(header, rows, notes).without_empty_columns()


def main_parameter_names(region: RegionContext) -> list[str]:
    """Return the names of the reproduction numbers, and of each parameter that has a prior of its own."""
    table = region.parameters
    same = region.control.r_symbol == "R0" and np.isclose(*table.loc[["R0", "R_phi"], "median"])
    shown = (
        name for name in table.index[2:] if table.loc[name, "prior"] or (name == NOW and region.problem.noise)
    )
    return ["R0", *([] if same else ["R_phi"]), *shown]


def main_estimates(context: ReportContext) -> Table:
    """Return the one table of estimates that a summary shows: by region, or else by parameter."""
    if context.has_regions:
        return coupled_regions(context.system) if context.system else regions(context)
    return parameters(context.first_region, main_parameter_names(context.first_region), with_prior=False)


def fixed_values(region: RegionContext) -> Table:
    """Return the parameters that were fixed, whether by the study, by its preset or by default."""
    problem = region.problem
    fixed = {name: source for name, source in problem.sources.items() if isinstance(source, Fixed)}
    rows = []
    for name, source in fixed.items():
        # A letter other than the "e" of an exponent means that the value was written with its own unit.
        has_unit = any(letter.isalpha() for letter in source.text.replace("e", ""))
        unit = "" if has_unit else fmt.unit(problem.variables[name].unit)
        text = f"{source.value:,.0f}" if name in ("population", TOTAL) else source.text
        origin = "the preset" if name in problem.from_preset else "default"
        rows.append((name, f"{text} {unit}".strip(), "the study" if name in problem.given else origin))
    descriptions = [problem.variables[name].description for name in fixed]
    return Table(("Fixed parameter", "Value", "Source"), rows, descriptions)


def regions(context: ReportContext) -> Table:
    """Return R(φ) and the headline probabilities, with a row for each region."""
    rows, records = [], []
    event, fitted = context.headline_event, not context.posterior.prior_only
    for name, region in context.regions.items():
        results, r_phi = region.control.probabilities, region.analysis.column("R_phi")
        below_1, elimination = (
            f"{fmt.probability(results[key])} {fmt.monte_carlo_error(results[key])}".strip()
            for key in ("R_phi_below_1", "elimination")
        )
        rows.append(
            (
                name,
                fmt.estimate(r_phi, fmt.reproduction_number),
                fmt.estimate(region.r_now, fmt.reproduction_number) if context.has_noise and fitted else "",
                below_1,
                "" if context.closed else elimination,
                fmt.prior_probability(results[event]) if fitted else "",
                DRIVER_LABELS[region.influence.sensitivities[event].driver] if fitted else "",
            )
        )
        quantiles = zip(("R_phi", "R_phi_q025", "R_phi_q975"), fmt.median_and_interval(r_phi), strict=True)
        records.append({"region": name, **dict(quantiles), **{f"p_{k}": p.value for k, p in results.items()}})
    symbol = context.first_region.control.r_symbol
    header = (
        "Region",
        f"{'Long-run ' * context.has_noise}{symbol} (95% interval)",
        NOW,
        f"{symbol} below 1",
        "Elimination",
        "Prior probability",
        "Driven by",
    )
    return Table(header, rows, data=pd.DataFrame(records)).without_empty_columns()


def coupled_regions(system: SystemContext) -> Table:
    """Return the reproduction numbers of a coupled system, then those of each region alone and its role."""
    context, rows, records = system.report, [], []
    now = not (context.posterior.prior_only or context.survey_alone)
    for region in (system, *context.regions.values()):
        name, r_phi = region.name or "All, coupled", region.analysis.column("R_phi")
        roles = system.roles.loc[region.name].to_dict() if region.name else {}
        rows.append(
            (
                name + " alone" * region.alone,
                fmt.estimate(r_phi, fmt.reproduction_number),
                fmt.estimate(region.r_now, fmt.reproduction_number) if now else "",
                *(
                    role_probability(system, region.name, role) if roles else ""
                    for role in ("sustains", "seeded")
                ),
            )
        )
        quantiles = zip(("R_phi", "R_phi_q025", "R_phi_q975"), fmt.median_and_interval(r_phi), strict=True)
        records.append({"region": name, **dict(quantiles), **{f"p_{k}": p for k, p in roles.items()}})
    symbol = f"{'Long-run ' * context.has_noise}{system.control.r_symbol} (95% interval)"
    header = ("Region", symbol, NOW, "Sustains infection", "Only seeded")
    return Table(header, rows, data=pd.DataFrame(records)).without_empty_columns()


class _Quantity(NamedTuple):
    """How a column of the analysis is shown in the table of thresholds."""

    label: str
    meaning: str
    formatter: fmt.Formatter = fmt.reproduction_number


def _threshold_quantities(region: RegionContext) -> dict[str, _Quantity]:
    """Return the columns of the analysis that apply to the region's model, in the order of the table."""
    analysis, has_vectors = region.analysis, region.control.has_vectors
    r0 = "growth per generation of infection" if has_vectors else "people infected directly by one case"
    r0 += " in the long run" * region.report.has_noise
    quantities = {"R0": _Quantity("R0", f"{r0}, with nobody vaccinated or immune")}
    if region.control.r_symbol != "R0":
        quantities["R_phi"] = _Quantity(
            "R(φ)", "the same, allowing for routine vaccination or initial immunity"
        )
    if has_vectors:
        quantities["type_R0"] = _Quantity(
            "Type reproduction number", "people infected by one case, via vectors"
        )
    quantities["herd_immunity_threshold"] = _Quantity(
        "Herd-immunity threshold",
        f"proportion of people fully immune that reduces {'that number' if has_vectors else 'R0'} to 1",
        fmt.attainable,
    )
    for strain in analysis.system.layout.strains:
        quantities[STRAIN + strain] = _Quantity(f"R0 of strain {strain}", "with the other strains absent")
    if analysis.closed:
        final_size = _Quantity("Final size", "proportion of the population ever infected", fmt.percent)
        return quantities | {"final_size": final_size}
    waves = "of the damped oscillations around that state"
    if analysis.column("oscillates").any():
        waves = f"of the limit cycle, or {waves}"
    return quantities | {
        "endemic_incidence": _Quantity(
            "Infections per year", "reported or not, at the endemic state", fmt.count
        ),
        "return_time": _Quantity(
            "Return time",
            "for the slowest deviation from that state to shrink by 63%; often a lifetime",
            fmt.duration,
        ),
        "oscillation_period": _Quantity("Time between waves", f"period {waves}", fmt.duration),
        "cycle_minimum": _Quantity("Minimum number infected", "at the trough of the cycle", fmt.number),
        "cycle_maximum": _Quantity("Maximum number infected", "at the peak of the cycle", fmt.number),
    }


def thresholds(region: RegionContext) -> Table:
    """Return the reproduction numbers and long-run quantities, each over the draws in which it is defined."""
    analysis = region.analysis
    rows, notes = [], []
    for column, (label, meaning, formatter) in _threshold_quantities(region).items():
        draws = analysis.column(column)
        defined = ~np.isnan(draws)
        if column in ("endemic_incidence", "return_time", "oscillation_period"):
            defined &= analysis.column("endemic_incidence") > 0
        if defined.mean() >= 0.02:
            applies = "" if defined.all() else f"{fmt.percent(defined.mean())} of draws"
            rows.append((label, fmt.estimate(draws[defined], formatter), applies))
            notes.append(meaning)
    caption = ""
    if region.report.has_noise:
        others = "The final size is that" if analysis.closed else "The endemic state and its waves are those"
        caption = f"{others} of the equations without noise or imports."
        if not region.posterior.prior_only:
            position = sum(row[0] in ("R0", "R(φ)") for row in rows)
            rows.insert(position, (NOW, fmt.estimate(region.r_now, fmt.reproduction_number), ""))
            notes.insert(position, "at the end of the data, with the immunity and transmission of that time")
    header = ("Quantity", _ESTIMATE, "Applies in")
    return Table(header, rows, notes, caption=caption).without_empty_columns()


def log_likelihoods(context: ReportContext) -> Table:
    """Return the log likelihoods of a fit beside that of the benchmark."""
    values = context.review.log_likelihood

    def row(label: str, value: float, error: str = "") -> tuple[str, str, str]:
        return label, f"{value:,.1f}{error}", f"{value - values.benchmark:+,.1f}"

    rows, notes = [row("The model", values.filter)], ["exact, at the best draw"]
    if context.has_noise:
        rows = [row("Gaussian filter", values.filter)]
        notes = ["the approximation with which the model was fitted, at its best draw"]
    if not np.isnan(values.particle):
        rows.append(row("Particle filter", values.particle, f" ± {values.particle_se:.1f}"))
        notes.append("the same draw, by stochastic simulation; ± is the standard error")
    rows.append(("Autoregression", f"{values.benchmark:,.1f}", ""))
    notes.append("a benchmark that predicts each count from the one before, and knows no epidemiology")
    caption = (
        "A higher log likelihood is better. A model that captures the epidemic should beat the benchmark."
    )
    return Table(("Method", "Log likelihood", "Above the benchmark"), rows, notes, "Log likelihood", caption)


def vaccination_needed(region: RegionContext) -> Table:
    """Return the minimum routine vaccination for each of several probabilities of elimination."""
    rows, bounded = [], region.analysis.bounded_vaccination
    for target in (0.5, 0.8, 0.9, 0.95):
        minimum = region.control.for_recommendations.least_rate(target)
        if 0 < minimum.rate < np.inf:
            cells = (
                fmt.percent_rounded_up(minimum.coverage),
                fmt.number(minimum.doses_per_year, 2),
                fmt.number(minimum.rate * (1 if bounded else DAYS["year"])),
            )
        else:
            cells = "no coverage is enough" if minimum.rate else "none needed", "", ""
        rows.append((fmt.percent(target), *cells))
    parameter = "Parameter φ" if bounded else "Rate φ per year"
    header = ("Probability of elimination", "Vaccination coverage", "Doses per year", parameter)
    return Table(header, rows).without_empty_columns()
