"""The analysis of a set of draws."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from epifit.analysis.draw_table import DrawTable
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import Array, Mask
from epifit.analysis.probability import Probability
from epifit.analysis.stability.regimes import REGIMES
from epifit.analysis.summaries import bifurcation, sensitivity, text, vaccination
from epifit.analysis.summaries.notes import caveats, omissions
from epifit.models.expressions import Expression
from epifit.terminal import encodable


class Analysis:
    """Thresholds, equilibria and regimes of every draw, and the probabilities that follow.

    Get one from `epifit.analyze` or `Fit.analysis`; the constructor is internal, as is every attribute
    without a docstring. Nothing is computed until it is asked for. Rates are per day.

    Attributes
    ----------
    prior : Analysis or None
        The same analysis of draws from the prior.

    Examples
    --------
    >>> import epifit, pandas as pd
    >>> draws = pd.DataFrame({"R0": [0.8, 1.5, 2.0, 4.0], "infectious_period": 5.0})
    >>> analysis = epifit.analyze("sir", draws, fixed={"life_expectancy": "70 years", "population": 1e6})
    >>> analysis.draws["coverage_elimination"].round(2).tolist()
    [0.0, 0.33, 0.5, 0.75]
    >>> analysis.probability("elimination").value
    0.25
    """

    def __init__(
        self,
        system: ParameterBatch,
        values: Mapping[str, Any],
        *,
        chains: int,
        prior: "Analysis | None",
        state: Array | None,
        notes: Sequence[str],
    ) -> None:
        self.table = DrawTable(system, values, chains, state)
        self.prior, self._notes = prior, tuple(notes)
        self.system, self.model, self.size = system, system.model, system.size
        self.values, self.chains, self.batches = values, chains, self.table.batches

    @property
    def closed(self) -> bool:
        return self.table.closed

    @property
    def vaccinates(self) -> bool:
        return self.table.vaccinates

    @property
    def bounded_vaccination(self) -> bool:
        return self.table.bounded_vaccination

    @property
    def columns(self) -> tuple[str, ...]:
        return self.table.columns

    @cached_property
    @np.errstate(all="ignore")
    def notes(self) -> tuple[str, ...]:
        """What was assumed or held fixed, and what limits the answer, a sentence or two each."""
        return (*self._notes, *caveats(self.table))

    @cached_property
    @np.errstate(all="ignore")
    def omitted(self) -> dict[str, str]:
        """For each column of `draws` that has empty cells, why they are empty."""
        return omissions(self.table)

    def column(self, name: str) -> NDArray[Any]:
        """One column of `draws`, or one parameter, as an array. Only what it needs is computed."""
        return self.table.column(name)

    @cached_property
    def draws(self) -> pd.DataFrame:
        """A row for each draw, in the order given: R0, R_phi, phi_critical, regime and the rest."""
        return pd.DataFrame({name: self.column(name) for name in self.columns}).rename_axis("draw")

    @cached_property
    def equilibria(self) -> pd.DataFrame:
        """A row for each equilibrium of each draw: its states, stability and eigenvalues (per day)."""
        frames, first = [], 0
        for batch in self.batches:
            found = batch.verdict.equilibria
            columns = {"draw": found.draw + first, "endemic": found.endemic, "stable": found.stable}
            states = dict(zip(self.model.states, batch.equilibrium_states.T, strict=True))
            values = {f"eigenvalue_{k}": column for k, column in enumerate(found.eigenvalues.T, 1)}
            frames.append(pd.DataFrame(columns | text.renamed(states, columns) | values))
            first += batch.system.size
        return pd.concat(frames, ignore_index=True)

    def indicator(self, statement: str) -> Mask:
        """For each draw, whether `statement` holds; see `probability`."""
        return self.table.indicator(statement)

    def probability(self, statement: str) -> Probability:
        """How probable a statement is, with its Monte Carlo error and its probability under the prior.

        Parameters
        ----------
        statement : str
            Comparisons of the columns of `draws`, parameters and quantities, joined by ``and``, ``or``
            and ``not``, such as ``"R_phi < 1 and carrier_growth < 0"``. A regime's name or a condition's
            is a statement by itself.
        """
        found = self.table.probability(statement)
        if self.prior is None or not self.prior.table.defines(statement):
            return found
        before = self.prior.probability(statement)
        return replace(found, prior=before.value, prior_bound=before.bound)

    def probabilities(self) -> dict[str, Probability]:
        """The probability of ``R_phi_below_1``, and of every regime."""
        return {"R_phi_below_1": self.probability("R_phi < 1")} | {r: self.probability(r) for r in REGIMES}

    def _parse(self, statement: str) -> Expression:
        return self.table.parse(statement)

    def share(self, holds: Mask, numbers: Sequence[Array] = ()) -> Probability:
        return self.table.proportion(holds, numbers)

    def unresolved(self) -> dict[str, float]:
        return self.table.unresolved()

    def vaccination_curve(self, *, rates: ArrayLike | None = None) -> pd.DataFrame:
        """R(φ) and the probability of elimination, a row for each vaccination rate (per day)."""
        return vaccination.vaccination_curve(self.table, rates)

    def least_rate(self, probability: float = 0.9) -> vaccination.LeastRate:
        """The least vaccination rate that makes elimination this probable, or why there is none."""
        return vaccination.least_rate(self.table, probability)

    def control_map(
        self, *, rates: ArrayLike | None = None, controls: ArrayLike | None = None
    ) -> pd.DataFrame:
        """The probability of elimination for each vaccination rate and each extra control of carriers.

        `controls` are added to each draw's own value of the model's carrier-control parameter.
        """
        return vaccination.control_map(self.table, rates, controls)

    def bifurcation(
        self, parameter: str | None = None, *, span: tuple[Any, Any] | None = None, draw: int | None = None
    ) -> bifurcation.Bifurcation:
        """One draw's equilibria as a parameter varies, with folds and Hopf points.

        Parameters
        ----------
        parameter : str, optional
            A parameter, or a quantity such as R0. By default the vaccination rate, or else transmission.
        span : (low, high), optional
            The values to cover, which may carry units.
        draw : int, optional
            A row of `draws`. By default the most central one.
        """
        return bifurcation.diagram(self.table, parameter, span, draw)

    def elasticities(self) -> pd.DataFrame:
        """By how many percent R(φ) and the endemic level move when one parameter rises by 1%."""
        return sensitivity.elasticities(self.table)

    def rank_correlations(self) -> pd.DataFrame:
        """Spearman's correlation over draws between each input that varies and the main answers."""
        return sensitivity.rank_correlations(self.table)

    def conditions(self) -> pd.DataFrame:
        """The published sufficient conditions of the model, each with its probability."""
        texts = ("title", "source", "claim", "note", "refuted")
        rows = [
            (name, *(getattr(condition, text) for text in texts), self.probability(name))
            for name, condition in self.model.conditions.items()
        ]
        return pd.DataFrame(rows, columns=["name", *texts, "probability"])

    def _summary(self) -> text.Summary:
        probabilities = self.probabilities() if self.size > 1 else {}
        return text.summarise(self.table, probabilities, self.notes, self.omitted)

    def __repr__(self) -> str:
        return encodable(self._summary().as_text())

    def _repr_html_(self) -> str:
        return self._summary().as_html()
