"""The analysis of a set of draws."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from epifit.analysis import control_thresholds
from epifit.analysis.draw_table import WORDS, Batch, column_names
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import Array, Mask
from epifit.analysis.probability import Probability, estimate, parse_statement
from epifit.analysis.stability.regimes import REASONS, REGIMES
from epifit.analysis.summaries import bifurcation, elasticities, text, vaccination
from epifit.analysis.summaries.notes import caveats, omissions
from epifit.errors import InputError, choose_from
from epifit.models.expressions import Expression
from epifit.terminal import encodable

# Entries of the Jacobians that are worked on together: enough to hide Python's overhead, few enough to bound
# the memory. The general search has a Jacobian for each start, and a seasonal model one for each step.
_BATCH = 260_000
_SLOW_BATCH = 20_000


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
        self.system, self.model, self.size = system, system.model, system.size
        self.values, self.chains, self.prior = values, chains, prior
        self._notes, self._state = tuple(notes), state
        step = 1 + (_BATCH if system.quick else _SLOW_BATCH) // len(self.model.states) ** 2
        parts = np.array_split(np.arange(self.size), -(-self.size // step))
        self.batches = [Batch(system.take(rows), None if state is None else state[rows]) for rows in parts]

    @cached_property
    @np.errstate(all="ignore")
    def closed(self) -> bool:
        return bool(self.system.closed.all())

    @property
    def vaccinates(self) -> bool:
        return bool(self.model.file.vaccination_rate) and not self.closed

    @cached_property
    @np.errstate(all="ignore")
    def bounded_vaccination(self) -> bool:
        return self.vaccinates and bool(np.isfinite(control_thresholds.most_vaccination(self.system)).all())

    @cached_property
    @np.errstate(all="ignore")
    def columns(self) -> tuple[str, ...]:
        return column_names(self.system, heading=self._state is not None)

    @cached_property
    @np.errstate(all="ignore")
    def notes(self) -> tuple[str, ...]:
        """What was assumed or held fixed, and what limits the answer, a sentence or two each."""
        return (*self._notes, *caveats(self))

    @cached_property
    @np.errstate(all="ignore")
    def omitted(self) -> dict[str, str]:
        """For each column of `draws` that has empty cells, why they are empty."""
        return omissions(self)

    def column(self, name: str) -> NDArray[Any]:
        """One column of `draws`, or one parameter, as an array. Only what it needs is computed."""
        if name in self.columns:
            return np.concatenate([batch[name] for batch in self.batches])
        if name in self.values:
            return np.broadcast_to(self.values[name], self.size).copy()
        raise InputError(f"There is no column {name!r}. {choose_from(name, [*self.columns, *self.values])}")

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

    def _parse(self, statement: str) -> Expression:
        words = {name: WORDS[name] for name in self.columns if name in WORDS}
        numbers = [name for name in (*self.columns, *self.values, "inf") if name not in words]
        return parse_statement(statement, numbers, [*REGIMES, "oscillates", *self.model.conditions], words)

    def _read(self, statement: Expression) -> dict[str, NDArray[Any]]:
        def read(name: str) -> NDArray[Any]:
            if name in REGIMES:
                return self.column("regime") == name
            return np.full(self.size, np.inf) if name == "inf" else self.column(name)

        return {name: read(name) for name in statement.names}

    @np.errstate(all="ignore")
    def indicator(self, statement: str) -> Mask:
        """For each draw, whether `statement` holds; see `probability`."""
        parsed = self._parse(statement)
        return np.broadcast_to(parsed(self._read(parsed)), self.size).astype(bool)

    def probability(self, statement: str) -> Probability:
        """How probable a statement is, with its Monte Carlo error and its probability under the prior.

        Parameters
        ----------
        statement : str
            Comparisons of the columns of `draws`, parameters and quantities, joined by ``and``, ``or``
            and ``not``, such as ``"R_phi < 1 and carrier_growth < 0"``. A regime's name or a condition's
            is a statement by itself.
        """
        parsed = self._parse(statement)
        numbers = [column for column in self._read(parsed).values() if column.dtype == float]
        found = self.share(self.indicator(statement), numbers)
        found = replace(found, undefined=float(np.isnan(numbers).any(axis=0).mean()) if numbers else 0.0)
        if self.prior is None or not parsed.names <= {
            *self.prior.columns,
            *self.prior.values,
            *REGIMES,
            "inf",
        }:
            return found
        before = self.prior.probability(statement)
        return replace(found, prior=before.value, prior_bound=before.bound)

    def share(self, holds: Mask, numbers: Sequence[Array] = ()) -> Probability:
        def witnesses() -> Iterator[NDArray[Any]]:
            yield from numbers or [self.column("R_phi")]
            if not numbers and self.system.layout.carriers:
                yield self.column("carrier_growth")

        return estimate(holds, self.chains, witnesses)

    def probabilities(self) -> dict[str, Probability]:
        """The probability of ``R_phi_below_1``, and of every regime."""
        return {"R_phi_below_1": self.probability("R_phi < 1")} | {r: self.probability(r) for r in REGIMES}

    def unresolved(self) -> dict[str, float]:
        reasons = self.column("unresolved_reason")
        shares = {sentence: float(np.mean(reasons == name)) for name, sentence in REASONS.items()}
        return {sentence: share for sentence, share in shares.items() if share}

    def vaccination_curve(self, *, rates: ArrayLike | None = None) -> pd.DataFrame:
        """R(φ) and the probability of elimination, a row for each vaccination rate (per day)."""
        return vaccination.vaccination_curve(self, rates)

    def least_rate(self, probability: float = 0.9) -> vaccination.LeastRate:
        """The least vaccination rate that makes elimination this probable, or why there is none."""
        return vaccination.least_rate(self, probability)

    def control_map(
        self, *, rates: ArrayLike | None = None, controls: ArrayLike | None = None
    ) -> pd.DataFrame:
        """The probability of elimination for each vaccination rate and each extra control of carriers.

        `controls` are added to each draw's own value of the model's carrier-control parameter.
        """
        return vaccination.control_map(self, rates, controls)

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
        return bifurcation.diagram(self, parameter, span, draw)

    def elasticities(self) -> pd.DataFrame:
        """By how many percent R(φ) and the endemic level move when one parameter rises by 1%."""
        return elasticities.elasticities(self)

    def rank_correlations(self) -> pd.DataFrame:
        """Spearman's correlation over draws between each input that varies and the main answers."""
        return elasticities.rank_correlations(self)

    def conditions(self) -> pd.DataFrame:
        """The published sufficient conditions of the model, each with its probability."""
        texts = ("title", "source", "claim", "note", "refuted")
        rows = [
            (name, *(getattr(condition, text) for text in texts), self.probability(name))
            for name, condition in self.model.conditions.items()
        ]
        return pd.DataFrame(rows, columns=["name", *texts, "probability"])

    def __repr__(self) -> str:
        return encodable(text.as_text(self))

    def _repr_html_(self) -> str:
        return text.as_html(self)
