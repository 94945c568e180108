"""An analysis in words."""

import html
import textwrap
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from epifit.analysis.columns import WORDS
from epifit.analysis.matrices import quantiles

if TYPE_CHECKING:
    from epifit.analysis.result import Analysis

MEANINGS = {
    "R0": "with nobody vaccinated or immune",
    "R_phi": "at the present vaccination rate",
    "R_limit": "at an unlimited vaccination rate",
    "phi_critical": "per day; past it R is below 1",
    "coverage_critical": "that rate as long-run coverage",
    "doses_critical": "that rate as doses a year",
    "phi_elimination": "per day; past it the regime is elimination",
    "coverage_elimination": "that rate as long-run coverage",
    "doses_elimination": "that rate as doses a year",
    "carrier_growth": "per day; carriers invade if it is above 0",
    "control_critical": "the control past which they cannot",
    "bifurcation": "its direction at R = 1",
    "endemic_infected": "people",
    "endemic_prevalence": "share of the population",
    "endemic_incidence": "infections a year",
    "return_time": "days for a disturbance to shrink by a factor e",
    "oscillation_period": "days",
    "herd_immunity_threshold": "share immune that brings R0 to 1",
    "final_size": "share ever infected",
    "heading": "where the epidemic goes from its present state",
}


def renamed(states: Mapping[str, Any], taken: Collection[str]) -> dict[str, Any]:
    """Columns of states, under names that do not clash with a table's own."""
    return {f"{name}_" if name in taken else name: column for name, column in states.items()}


def caveats(analysis: "Analysis") -> Iterator[str]:
    """What limits the answers."""
    if analysis.system.reduction is None:
        yield (
            "The model declares no [equilibria] table, so equilibria were sought from many starts. "
            "That search is not exhaustive: it can miss one, and so overstate elimination."
        )
    if analysis.closed:
        yield (
            "The population is closed, so its disease-free state is the initial one and no infection "
            "is endemic. Read the final size and the herd-immunity threshold, not a vaccination rate."
        )
    if analysis.system.seasonal:
        yield (
            "R, the critical rates and the carriers' growth are those of the whole seasonal cycle (Floquet "
            "multipliers). Equilibria, endemic levels, elasticities, where a bistable draw is heading, "
            "and published conditions are those of mean rates."
        )
    fragile = np.concatenate([batch.verdict.fragile for batch in analysis.batches])
    if fragile.any():
        yield (
            f"In {100 * fragile.mean():.3g}% of draws a state is stable, but a start far enough from it "
            "could still grow without limit or die out."
        )


def _summary(name: str, column: np.ndarray) -> str:
    if name in WORDS:
        words, counts = np.unique(column, return_counts=True)
        shares = (f"{word} {count / len(column):.1%}" for word, count in zip(words, counts, strict=True))
        return str(words[0]) if len(words) == 1 else ", ".join(shares)
    missing = np.isnan(column)
    if missing.all():
        return ""
    if len(column) == 1:
        return f"{column[0]:,.0f}" if 1e5 <= column[0] < 1e12 else f"{column[0]:.6g}"
    median, low, high = quantiles(column, [0.5, 0.025, 0.975])
    among = f" in {100 * (1 - missing.mean()):.3g}% of draws" if missing.any() else ""
    return f"{median:.4g} ({low:.4g} to {high:.4g}){among}"


def _rows(analysis: "Analysis") -> tuple[str, list[tuple[str, str, str]]]:
    if analysis.size == 1:
        title = f"{analysis.model.name}, one parameter set"
        rows = [("regime", str(analysis.column("regime")[0]), "".join(analysis.unresolved()))]
    else:
        title = f"{analysis.model.name}, {analysis.size:,} draws: probabilities, then medians (95% intervals)"
        rows = [(f"P({name})", str(found), "") for name, found in analysis.probabilities().items()]
        rows += [("  unresolved", f"{100 * share:.3g}%", why) for why, share in analysis.unresolved().items()]
    for name, meaning in MEANINGS.items():
        if name in analysis.columns and (text := _summary(name, analysis.column(name))):
            rows.append((name, text, meaning))
    return title, rows


def as_text(analysis: "Analysis") -> str:
    title, rows = _rows(analysis)
    first, second = (max(len(row[k]) for row in rows if row[2]) for k in (0, 1))
    lines = [f"  {name:<{first}}  {value:<{second}}  {meaning}".rstrip() for name, value, meaning in rows]
    notes = [textwrap.fill(f"Note: {note}", 100, subsequent_indent="  ") for note in analysis.notes]
    return "\n".join([title, *lines, *notes])


def as_html(analysis: "Analysis") -> str:
    title, rows = _rows(analysis)
    cells = ("".join(f'<td style="text-align:left">{html.escape(cell)}</td>' for cell in row) for row in rows)
    body = "".join(f"<tr>{row}</tr>" for row in cells)
    notes = "".join(f"<p>{html.escape(note)}</p>" for note in analysis.notes)
    return f"<table><caption>{html.escape(title)}</caption>{body}</table>{notes}"
