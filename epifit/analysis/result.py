"""The public `Analysis`, which gives the table of results and its summaries."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epifit.analysis.array_types import Array, Column, Mask
from epifit.analysis.draw_table import DrawTable
from epifit.analysis.equations.noise_process import NoiseProcess
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.threads import one_thread
from epifit.analysis.probability import Probability
from epifit.analysis.stability.regimes import REGIMES
from epifit.analysis.summaries import bifurcation, sensitivity, text, vaccination
from epifit.analysis.summaries.notes import caveats, omissions
from epifit.terminal import encodable


class Analysis:
    """Thresholds, equilibria and regimes of every draw, and the probabilities that follow.

    Get one from `epifit.analyze` or `Fit.analysis`. The constructor is internal, as is every attribute
    without a docstring. Each result is calculated when it is first read. Rates are per day.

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
        values: Mapping[str, Array],
        *,
        chains: int,
        prior: "Analysis | None",
        state: Array | None,
        notes: Sequence[str],
        noise: Sequence[NoiseProcess] = (),
        on_noise: Sequence[str] = (),
    ) -> None:
        # `noise` includes processes that move only the thresholds of coupled regions.
        self.state, self.noise = state, tuple(noise)
        self.table = DrawTable(system, values, chains, state)
        self.prior, self.assumptions, self._on_noise = prior, tuple(notes), tuple(on_noise)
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
        """Return the assumptions and limitations of the analysis, in a sentence or two each."""
        return (*self.assumptions, *self._on_noise, *caveats(self.table))

    @cached_property
    @np.errstate(all="ignore")
    def omitted(self) -> dict[str, str]:
        """Return the reason for the missing values in each column of `draws` that has any."""
        return omissions(self.table)

    def column(self, name: str) -> Column:
        """Return one column of `draws`, or one parameter, as an array. Other columns are not calculated."""
        return self.table.column(name)

    @cached_property
    def draws(self) -> pd.DataFrame:
        """Return a table with a row for each draw, in the order given: R0, R_phi, regime and the rest."""
        return pd.DataFrame({name: self.column(name) for name in self.columns}).rename_axis("draw")

    @cached_property
    def equilibria(self) -> pd.DataFrame:
        """Return a table of each draw's equilibria, with their states, stability and eigenvalues per day.

        With age groups or coupled regions, each state's total comes before its parts.
        """
        frames, first = [], 0
        for batch in self.batches:
            found = batch.classification.equilibria
            columns = {"draw": found.draw + first, "endemic": found.endemic, "stable": found.stable}
            states = text.named_states(self.system, batch.equilibrium_states)
            values = {f"eigenvalue_{k}": column for k, column in enumerate(found.eigenvalues.T, 1)}
            frames.append(pd.DataFrame(columns | text.state_columns(states, columns) | values))
            first += batch.system.size
        return pd.concat(frames, ignore_index=True)

    def indicator(self, statement: str) -> Mask:
        """Return whether `statement` is true in each draw. See `probability` for how to write one."""
        return self.table.indicator(statement)

    def probability(self, statement: str) -> Probability:
        """Return the probability of a statement, with its Monte Carlo error and its prior probability.

        Parameters
        ----------
        statement : str
            Comparisons of the columns of `draws`, parameters and quantities, joined by ``and``, ``or``
            and ``not``, such as ``"R_phi < 1 and carrier_growth < 0"``. A regime's name or a condition's
            is a statement by itself.

        Returns
        -------
        Probability
        """
        found = self.table.probability(statement)
        if self.prior is None or not self.prior.table.defines(statement):
            return found
        prior = self.prior.probability(statement)
        return replace(found, prior=prior.value, prior_bound=prior.bound)

    def probabilities(self) -> dict[str, Probability]:
        """Return the probability of ``R_phi_below_1`` and of each regime, by name."""
        return {"R_phi_below_1": self.probability("R_phi < 1")} | {r: self.probability(r) for r in REGIMES}

    def share(self, holds: Mask, numbers: Sequence[Array] = ()) -> Probability:
        return self.table.proportion(holds, numbers)

    def unresolved(self) -> dict[str, float]:
        return self.table.unresolved()

    @one_thread()
    def vaccination_curve(self, *, rates: ArrayLike | None = None) -> pd.DataFrame:
        """Return a table of R(φ) and the probability of elimination at each vaccination rate per day."""
        return vaccination.vaccination_curve(self.table, rates)

    @one_thread()
    def least_rate(self, probability: float = 0.9) -> vaccination.LeastRate:
        """Return the minimum vaccination rate for this probability of elimination, or why there is none."""
        return vaccination.least_rate(self.table, probability)

    @one_thread()
    def control_map(
        self, *, rates: ArrayLike | None = None, controls: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Return a table of the probability of elimination by vaccination rate and extra carrier control.

        `rates` are per day. `controls` are added to each draw's value of the carrier-control parameter.
        """
        return vaccination.control_map(self.table, rates, controls)

    @one_thread()
    def bifurcation(
        self,
        parameter: str | None = None,
        *,
        span: tuple[object, object] | None = None,
        draw: int | None = None,
    ) -> bifurcation.Bifurcation:
        """Return one draw's equilibria as a parameter varies, with folds and Hopf points.

        Parameters
        ----------
        parameter : str, optional
            A parameter, or a quantity such as R0. By default the vaccination rate, or else transmission.
        span : (low, high), optional
            The values to cover, which may carry units.
        draw : int, optional
            A row of `draws`. By default the one nearest the median.

        Returns
        -------
        Bifurcation
        """
        return bifurcation.diagram(self.table, parameter, span, draw)

    @one_thread()
    def elasticities(self) -> pd.DataFrame:
        """Return a table of the percentage change in R(φ) and the endemic level per 1% of each parameter."""
        return sensitivity.elasticities(self.table)

    def rank_correlations(self) -> pd.DataFrame:
        """Return Spearman's correlation over the draws between each varying input and the main results."""
        return sensitivity.rank_correlations(self.table)

    def conditions(self) -> pd.DataFrame:
        """Return a table of the model's published sufficient conditions, each with its probability."""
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
