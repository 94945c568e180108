"""Conversion of an analysis to strict JSON, and reading and writing of draws as CSV files."""

import csv
import math
import warnings
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epifit.analysis.numerics.matrices import quantiles
from epifit.analysis.result import Analysis
from epifit.analysis.summaries.text import named_states
from epifit.errors import InputError
from epifit.files import save
from epifit.tables import csv_bytes


def strict(value: object) -> Any:
    """Return `value` in the types that strict JSON allows: infinity becomes "inf", and NaN becomes None.

    Dataclasses and mappings become dictionaries with string keys. Arrays and tuples become lists.
    """
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def record(analysis: Analysis) -> dict[str, Any]:
    """Return every result for one parameter set, or probabilities and quantiles for many, for `strict`."""
    model = analysis.model
    if analysis.size > 1:
        levels = {"median": 0.5, "q025": 0.025, "q975": 0.975}
        summary = {
            name: dict(zip(levels, quantiles(column.to_numpy(), list(levels.values())), strict=True))
            for name, column in analysis.draws.select_dtypes(float).items()
        }
        body = {"draws": analysis.size, "probabilities": analysis.probabilities(), "summary": summary}
    else:
        found = analysis.batches[0].classification.equilibria
        body = {
            "case": "",
            "parameters": {name: analysis.system[name][0] for name in model.parameters},
            **{name: analysis.column(name)[0] for name in analysis.columns},
            "equilibria": [
                {
                    "state": {name: x[0] for name, x in named_states(analysis.system, state[None]).items()},
                    "stable": stable,
                    "eigenvalues": np.c_[values.real, values.imag],
                }
                for state, stable, values in zip(
                    analysis.batches[0].equilibrium_states, found.stable, found.eigenvalues, strict=True
                )
            ],
        }
    return {"model": model.name, **body, "notes": analysis.notes, "omitted": analysis.omitted}


def read_table(path: Path) -> pd.DataFrame:
    """Return the draws in a CSV file that has a column for each parameter and a row for each draw."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file, warnings.catch_warnings():
            # A row that is too long would otherwise lose its end with only a warning.
            warnings.simplefilter("error", pd.errors.ParserWarning)
            header = file.readline()
            separator = max(",;\t", key=header.count)
            names = next(csv.reader([header], delimiter=separator), [])
            table = pd.read_csv(
                file,
                sep=separator,
                names=range(len(names)),
                index_col=False,
                skip_blank_lines=False,
                low_memory=False,
            )
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except (ValueError, csv.Error, pd.errors.ParserWarning) as error:
        raise InputError(
            f"{path} is not a table of draws ({str(error).strip()}). Give a UTF-8 CSV file with the "
            "parameters' names in its first line, and as many values in every other."
        ) from None
    table.columns = names
    filled = np.flatnonzero(table.notna().any(axis=1))
    # pandas and R write row labels in a column without a name.
    return table.iloc[: filled.max(initial=-1) + 1, [k for k, name in enumerate(names) if name.strip()]]


def write_table(analysis: Analysis, path: Path) -> None:
    """Write `Analysis.draws` as a CSV file. If writing fails, an existing file is left unchanged."""
    content = csv_bytes(analysis.draws)
    # A device or a pipe is written to, not replaced.
    if path.is_char_device() or path.is_fifo():
        path.write_bytes(content)
    else:
        save(path, content)
