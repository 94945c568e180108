"""Which parameters drive the answers."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epifit.analysis.numerics.matrices import Array, quantiles
from epifit.analysis.stability import long_run, sensitivity

if TYPE_CHECKING:
    from epifit.analysis.draw_table import Batch
    from epifit.analysis.result import Analysis

_ANSWERS = ("R_phi", "phi_elimination", "carrier_growth", "endemic_prevalence", "final_size")


def _endemic(batch: "Batch") -> Array:
    system = batch.system.averaged()
    top = long_run.highest(system, batch.verdict.equilibria)
    top = top.take(top.endemic)
    if not len(top.draw):
        return np.empty((0, len(system.model.parameters)))
    return sensitivity.endemic_elasticities(system.take(top.draw), top.states)


@np.errstate(all="ignore")
def elasticities(analysis: "Analysis") -> pd.DataFrame:
    slopes = {
        "R_phi": [
            sensitivity.reproduction_elasticities(batch.system.averaged()) for batch in analysis.batches
        ],
        "endemic_infected": [_endemic(batch) for batch in analysis.batches],
    }
    rows = []
    for answer, parts in slopes.items():
        for name, column in zip(analysis.model.parameters, np.concatenate(parts).T, strict=True):
            known = column[np.isfinite(column)]
            # Terms that cancel leave rounding, whose sign means nothing.
            known[np.abs(known) < 1e-12] = 0
            if len(known):
                rows.append(
                    (answer, name, *quantiles(known, [0.5, 0.025, 0.975]), np.mean(known > 0), len(known))
                )
    return pd.DataFrame(
        rows, columns=["answer", "parameter", "median", "q025", "q975", "p_positive", "draws"]
    )


def _varying(columns: dict[str, Array]) -> dict[str, Array]:
    """Those that differ between draws by more than rounding."""
    known = {name: column[~np.isnan(column)] for name, column in columns.items()}
    return {
        k: columns[k] for k, v in known.items() if len(v) and not np.allclose(v, v[0], rtol=1e-12, atol=0)
    }


def rank_correlations(analysis: "Analysis") -> pd.DataFrame:
    inputs = _varying({name: analysis.column(name) for name in analysis.values if name not in _ANSWERS})
    answers = {name: analysis.column(name) for name in _ANSWERS if name in analysis.columns}
    answers = _varying(answers | {"elimination": analysis.indicator("elimination").astype(float)})
    # Ranked first, because pandas takes an infinite rate for a missing one.
    ranks = pd.DataFrame(inputs).rank()
    with np.errstate(all="ignore"):
        found = {
            name: ranks[~np.isnan(column)].rank().corrwith(pd.Series(column).rank())
            for name, column in answers.items()
        }
    return pd.DataFrame(found, index=pd.Index(list(inputs), name="parameter"))
