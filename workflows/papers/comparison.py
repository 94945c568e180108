"""What the five scripts share: a paper's printed results beside the computed ones."""

from collections.abc import Mapping
from decimal import Decimal

import numpy as np
import pandas as pd

import epifit

Row = tuple[str, str, str, bool]


def figure(label: str, printed: str, computed: float) -> Row:
    """A number agrees when it is within one unit of the last printed digit, as the papers often truncate."""
    unit = 10.0 ** int(Decimal(printed).as_tuple().exponent)
    agrees = bool(abs(computed - float(printed)) < unit)
    gap = "" if agrees else f" ({computed / float(printed) - 1:+.2%})"
    return label, printed, f"{computed:.7g}{gap}", agrees


def finding(label: str, printed: str, computed: str) -> Row:
    return label, printed, computed, printed == computed


def condition(label: str, analysis: epifit.Analysis, name: str) -> Row:
    """A condition that the paper says its example meets."""
    return finding(label, "holds", "holds" if analysis.draws[f"condition_{name}"].item() else "fails")


def stable_states(analysis: epifit.Analysis) -> pd.DataFrame:
    """The one stable equilibrium of each parameter set."""
    found = analysis.equilibria.query("stable")
    if found["draw"].tolist() != analysis.draws.index.tolist():
        raise ValueError("Each parameter set must have exactly one stable equilibrium.")
    return found


def sweep(label: str, printed: str, model: str, example: Mapping[str, float], name: str, state: str) -> Row:
    """Which way a state's long-run level moves as one parameter goes from half its value to twice it."""
    values = example[name] * np.geomspace(0.5, 2, 9)
    level = stable_states(epifit.analyze(model, {**example, name: values}))[state].to_numpy()
    steps = np.diff(level)
    direction = "rises" if (steps > 0).all() else "falls" if (steps < 0).all() else "varies"
    computed = f"{direction}, {level[0]:.6g} to {level[-1]:.6g}"
    return f"{label}: {state} as {name} rises", printed, computed, direction == printed


def show(title: str, rows: list[Row]) -> None:
    lines = [
        ("", "printed", "computed", ""),
        *((*row[:3], "agrees" if row[3] else "DIFFERS") for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print(title, end="\n\n")
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
