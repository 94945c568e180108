"""An index page over many fits."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

import pandas as pd

from epifit.report import numerals as n
from epifit.report.markup import fill


def _chance(row: Mapping[str, Any], key: str) -> str:
    if f"p_{key}" not in row:
        return ""
    prior = row.get(f"p_{key}_prior")
    before = "" if prior is None else f" (prior: {n.chance(prior, None).replace('in ', '')})"
    return n.chance(row[f"p_{key}"], row.get(f"p_{key}_bound")) + before


def _entry(row: Mapping[str, Any]) -> dict[str, Any]:
    median, low, high = (row.get(f"R_phi{level}", math.nan) for level in ("", "_q025", "_q975"))
    cells = (
        "" if math.isnan(median) else f"{n.threshold(median)} ({n.threshold(low)} to {n.threshold(high)})",
        _chance(row, "R_phi_below_1"),
        "does not apply" if row.get("closed") else _chance(row, "elimination"),
    )
    # Quoted, so that a name such as "javascript:x" is only ever a relative path.
    return {"link": quote(row.get("link", "")), "cells": cells} | {
        key: row.get(key, "") for key in ("name", "status", "message")
    }


def render_index(title: str, rows: pd.DataFrame) -> str:
    """A page with a line for each fit, failed ones included.

    Parameters
    ----------
    rows : DataFrame
        `name`, `link` (a relative path), `status` and `message`; and, where known, `closed`, `R_phi` with its
        `_q025` and `_q975`, and `p_R_phi_below_1` and `p_elimination`, each with its `_prior` and `_bound`.
    """
    entries = [
        _entry({key: value for key, value in row.items() if not pd.isna(value)})
        for row in rows.to_dict("records")
    ]
    tally = n.listing(
        [f"{count} {status}" for status, count in Counter(entry["status"] for entry in entries).items()]
    )
    return fill("index.html", title=title, entries=entries, tally=tally, data=rows)
