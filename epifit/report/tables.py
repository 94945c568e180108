"""The tables that the terminal, the notebook and the page share, as text."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epifit.analysis.draw_table import STRAIN
from epifit.models.values import DAYS, Fixed
from epifit.posterior.estimates import BASELINE
from epifit.report import numerals as n
from epifit.report.answer import DRIVERS, Row
from epifit.report.context import RegionContext, ReportContext

INTERVAL = "Median (95% interval)"


@dataclass(frozen=True, eq=False)
class Table:
    """`remarks` go under each row's first cell, and `data` is what its link to a CSV file holds."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    remarks: Sequence[str] = ()
    title: str = ""
    caption: str = ""
    data: pd.DataFrame | None = None
    half: bool = False

    def without_empty_columns(self) -> "Table":
        kept = [k for k in range(len(self.header)) if any(row[k] for row in self.rows)]
        return replace(
            self, header=[self.header[k] for k in kept], rows=[[row[k] for k in kept] for row in self.rows]
        )


def probabilities(rows: Sequence[Row]) -> Table:
    return Table(
        ("Statement", "Probability", "Monte Carlo error", "Before the data", "Driven by"),
        [(row.label, row.value, row.error, row.prior, row.driver) for row in rows],
        [row.meaning for row in rows],
    ).without_empty_columns()


def interval(row: pd.Series, prefix: str = "", form: Callable[[float], str] = n.number) -> str:
    median, low, high = (form(row[prefix + level]) for level in ("median", "q025", "q975"))
    return median if low == high else f"{median} ({low} to {high})"


def parameters(place: RegionContext, names: Sequence[str]) -> Table:
    table, lessons = place.parameters, place.findings.review.lessons[place.name].parameters
    rows, remarks = [], []
    for name in names:
        row, unit = table.loc[name].copy(), table.loc[name, "unit"]
        if unit == "day" and row["median"] >= 730:
            figures = [prefix + level for prefix in ("", "prior_") for level in ("median", "q025", "q975")]
            row[figures], unit = row[figures] / DAYS["year"], "year"
        form = n.threshold if name in ("R0", "R_phi", BASELINE) else n.number
        driver = DRIVERS[lessons[name].driver] if name in lessons and not place.posterior.prior_only else ""
        unit = {"day": "days", "year": "years", "1/day": "per day"}.get(unit, unit)
        rows.append(
            (
                name,
                interval(row, form=form),
                unit,
                "" if place.posterior.prior_only else interval(row, "prior_", lambda v: n.number(v, 2)),
                driver,
            )
        )
        remarks.append(
            "; ".join(filter(None, [row["description"], row["prior"] and f"prior: {row['prior']}"]))
        )
    header = ("Parameter", INTERVAL, "Unit", "Before the data", "Driven by")
    return Table(header, rows, remarks).without_empty_columns()


def key_names(place: RegionContext) -> list[str]:
    """The thresholds, and each number that has a prior of its own."""
    table = place.parameters
    same = (
        np.isclose(table.loc["R0", "median"], table.loc["R_phi", "median"]) and place.prospects.symbol == "R0"
    )
    return [
        "R0",
        *([] if same else ["R_phi"]),
        *(name for name in table.index[2:] if table.loc[name, "prior"]),
    ]


def key_parameters(place: RegionContext) -> Table:
    table = parameters(place, key_names(place))
    kept = [k for k, name in enumerate(table.header) if name != "Before the data"]
    return replace(
        table, header=[table.header[k] for k in kept], rows=[[row[k] for k in kept] for row in table.rows]
    )


def fixed(place: RegionContext) -> Table:
    """What was given a value, by the study or by the model's defaults."""
    problem = place.problem
    known = {name: source for name, source in problem.sources.items() if isinstance(source, Fixed)}
    rows = []
    for name, source in known.items():
        unit = (
            ""
            if any(letter.isalpha() for letter in source.text.replace("e", ""))
            else problem.variables[name].unit
        )
        text = f"{source.value:,.0f}" if name == "population" else source.text
        rows.append(
            (name, f"{text} {n.unit(unit)}".strip(), "the study" if name in problem.given else "default")
        )
    return Table(("Fixed", "Value", "From"), rows, [problem.variables[name].description for name in known])


def regions(findings: ReportContext) -> Table:
    rows, records, closed = [], [], findings.closed
    symbol = next(iter(findings.places.values())).prospects.symbol
    for name, place in findings.places.items():
        found, threshold = place.prospects.probabilities, place.analysis.column("R_phi")
        key = "R_phi_below_1" if closed else "elimination"
        driver = (
            ""
            if findings.posterior.prior_only
            else DRIVERS[findings.review.lessons[name].statements[key].driver]
        )
        chances = [
            f"{n.odds(found[own])} {n.error(found[own])}".strip() for own in ("R_phi_below_1", "elimination")
        ]
        rows.append(
            (
                name,
                n.spread(threshold, n.threshold),
                chances[0],
                "" if closed else chances[1],
                "" if findings.posterior.prior_only else n.prior_odds(found[key]),
                driver,
            )
        )
        levels = dict(zip(("R_phi", "R_phi_q025", "R_phi_q975"), n.middle(threshold), strict=True))
        records.append(
            {"region": name, **levels, **{f"p_{own}": value.value for own, value in found.items()}}
        )
    header = (
        "Region",
        f"{symbol} (95% interval)",
        f"{symbol} below 1",
        "Elimination",
        "Before the data",
        "Driven by",
    )
    return Table(header, rows, data=pd.DataFrame(records)).without_empty_columns()


def _needed(proportion: float) -> str:
    return "none is enough" if np.isinf(proportion) else n.percent(proportion)


def thresholds(place: RegionContext) -> Table:
    """What follows from each draw in the long run, among the draws in which it exists."""
    analysis = place.analysis
    wanted: dict[str, tuple[str, str, Callable[[float], str]]] = {
        "R0": ("R0", "people whom one case infects directly, with nobody vaccinated or immune", n.threshold),
        "R_phi": ("R(φ)", "the same, with those whom routine vaccination or the start protects", n.threshold),
        "herd_immunity_threshold": (
            "Herd-immunity threshold",
            "share fully immune that brings R0 to 1",
            _needed,
        ),
    }
    if place.prospects.has_vectors:
        wanted["R0"] = ("R0", "growth in one generation of infection, with nobody immune", n.threshold)
        wanted["type_R0"] = (
            "Type reproduction number",
            "people infected by one, by way of vectors",
            n.threshold,
        )
        label, *_ = wanted.pop("herd_immunity_threshold")
        wanted["herd_immunity_threshold"] = (
            label,
            "proportion of people immune that brings it to 1",
            _needed,
        )
    for strain in analysis.system.layout.strains:
        wanted[STRAIN + strain] = (f"R0 of strain {strain}", "while the others are absent", n.threshold)
    if place.prospects.symbol == "R0":
        del wanted["R_phi"]
    if analysis.closed:
        wanted["final_size"] = ("Final size", "share of the population ever infected", n.percent)
    else:
        wanted["endemic_incidence"] = ("Infections a year", "reported or not, at the endemic state", n.count)
        wanted["return_time"] = (
            "Return time",
            "for a departure from that state to shrink by 63%",
            n.duration,
        )
        wanted["oscillation_period"] = (
            "Time between waves",
            "on the cycle, or as they fade"
            if analysis.column("oscillates").any()
            else "as they fade towards that state",
            n.duration,
        )
        wanted["cycle_minimum"] = ("Fewest infected", "at the lowest point of the cycle", n.number)
        wanted["cycle_maximum"] = ("Most infected", "at the highest point of the cycle", n.number)
    rows, remarks = [], []
    for name, (label, meaning, form) in wanted.items():
        draws = analysis.column(name)
        known = ~np.isnan(draws)
        if name in ("endemic_incidence", "return_time", "oscillation_period"):
            known &= analysis.column("endemic_incidence") > 0
        if known.mean() >= 0.02:
            rows.append(
                (
                    label,
                    n.spread(draws[known], form),
                    "" if known.all() else f"{n.percent(known.mean())} of draws",
                )
            )
            remarks.append(meaning)
    return Table(("Quantity", INTERVAL, "Applies in"), rows, remarks).without_empty_columns()


def needs(place: RegionContext) -> Table:
    """The routine vaccination that each of several probabilities of elimination takes."""
    rows, bounded = [], place.analysis.bounded_vaccination
    for aim in (0.5, 0.8, 0.9, 0.95):
        least = place.prospects.for_advice.least_rate(aim)
        if 0 < least.rate < np.inf:
            cells = (
                n.requirement(least.coverage),
                n.count(least.doses_per_year),
                n.number(least.rate * (1 if bounded else DAYS["year"])),
            )
        else:
            cells = "no amount is enough" if least.rate else "none needed", "", ""
        rows.append((n.percent(aim), *cells))
    parameter = "Parameter φ" if bounded else "Rate φ per year"
    header = ("Probability of elimination", "Share kept vaccinated", "Doses a year", parameter)
    return Table(header, rows).without_empty_columns()
