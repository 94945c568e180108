"""The table of results with one row for each draw. A column is calculated when it is first read."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from epifit.analysis import control_thresholds
from epifit.analysis.array_types import Array, Column, Mask
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.equations.stratified_batch import StratifiedBatch
from epifit.analysis.numerics.threads import one_thread
from epifit.analysis.probability import Probability, estimate, parse_statement
from epifit.analysis.sampled_check import checked_rates, checked_regimes
from epifit.analysis.stability import long_run, reproduction
from epifit.analysis.stability.bifurcation_direction import bifurcation_direction
from epifit.analysis.stability.regimes import REASONS, REGIMES, Classification, classify, with_variation
from epifit.analysis.stability.unresolved_draws import long_run_growth
from epifit.errors import InputError, choose_from
from epifit.models.expressions import Expression, parse_expression

STRAIN = "R0_strain_"
# The columns of strings, and the values that each can take.
CATEGORIES = {
    "regime": REGIMES,
    "heading": REGIMES,
    "unresolved_reason": ("", *REASONS),
    "bifurcation": ("forward", "backward", "none"),
}


def column_names(system: ParameterBatch, *, heading: bool) -> tuple[str, ...]:
    """Return the names of the columns that apply to a model, starting with those that every model has."""
    names = ["R0", "R_phi", "phi_critical", "regime", "n_equilibria", "n_stable", "unresolved_reason"]
    if system.model.file.vaccination_rate:
        names += ["R_limit", "phi_elimination"]
        names += [
            f"{kind}_{target}" for target in ("critical", "elimination") for kind in ("coverage", "doses")
        ]
    layout = system.layout
    names += ["carrier_growth"] if system.model.carriers else []
    if system.model.file.carrier_control and (system.model.carriers or layout.has_vectors):
        names += ["control_critical"]
    names += ["bifurcation", *long_run.LEVELS, "herd_immunity_threshold"]
    names += ["final_size"] if system.closed.any() else []
    names += [*(["heading"] if heading else []), *system.model.conditions]
    names += ["oscillates", *long_run.CYCLE_RANGE]
    names += ["type_R0", "type_R_phi"] if layout.has_vectors else []
    names += [STRAIN + name for name in layout.strains]
    # Strata have no [equilibria] table, but without births and deaths their population stays as it starts.
    if not system.reduction and not (isinstance(system, StratifiedBatch) and system.closed.all()):
        names += ["R0_at_start", *(["long_run_population_growth"] if layout.host_gain.any() else [])]
    return tuple(names)


class Batch:
    """The results for a subset of draws that are calculated together. `state` is their present state."""

    def __init__(self, system: ParameterBatch, state: Array | None, check: "_Check | None" = None) -> None:
        self.system, self.state, self._check = system, state, check
        self._columns: dict[str, Column] = {}

    def __getitem__(self, name: str) -> Column:
        """Return the column `name` for these draws."""
        if name not in self._columns:
            with np.errstate(all="ignore"), one_thread():
                self._columns |= self._calculate(name)
        return self._columns[name]

    @cached_property
    @np.errstate(all="ignore")
    @one_thread()
    def classification(self) -> Classification:
        """Return the equilibria and the regime of each draw."""
        if self._check is None:
            return classify(self.system)
        mean = self._check.classifications[self]
        return with_variation(self.system, mean) if self.system.varies else mean

    @cached_property
    @np.errstate(all="ignore")
    def equilibrium_states(self) -> Float[np.ndarray, "equilibrium state"]:
        """Return the states at each equilibrium. A cumulative state that keeps growing is infinite."""
        found, accumulating = self.classification.equilibria, self.system.layout.accumulating
        part, states = self.system.in_numbers().take(found.draw), found.states.copy()
        if accumulating:
            inflow = part.stack(part.flows(states)) @ part.layout.moves[:, accumulating]
            states[:, accumulating] = np.where(inflow > 0, np.inf, part.start[:, accumulating])
        return states

    @cached_property
    @np.errstate(all="ignore")
    @one_thread()
    def non_monotone(self) -> Mask:
        """Return the draws in which more vaccination can undo elimination."""
        return control_thresholds.non_monotone(self.system, self["phi_critical"], self["phi_elimination"])

    def _calculate(self, name: str) -> dict[str, Column]:
        """Return the column `name`, and any other columns that the same calculation gives."""
        system = self.system
        kind, _, target = name.partition("_")
        if name in system.model.conditions:
            from epifit.analysis.stability.published_conditions import evaluate_conditions

            return dict(evaluate_conditions(system.averaged(), self.classification.equilibria))
        if name.startswith(STRAIN):
            numbers = reproduction.strain_reproduction_numbers(self._fully_susceptible)
            return {STRAIN + strain: number for strain, number in numbers.items()}
        if name in (*long_run.LEVELS, *long_run.CYCLE_RANGE):
            return dict(long_run.levels(system.averaged(), self.classification))
        if kind in ("coverage", "doses"):
            coverage, doses = control_thresholds.coverage_and_doses(system, self[f"phi_{target}"])
            return {f"coverage_{target}": coverage, f"doses_{target}": doses}
        calculations: dict[str, Callable[[], Column]] = {
            "R0": lambda: reproduction.reproduction_number(self._fully_susceptible),
            "R0_at_start": lambda: reproduction.number_at_start(self._fully_susceptible),
            "type_R0": lambda: reproduction.type_reproduction_number(self._fully_susceptible),
            "type_R_phi": lambda: reproduction.type_reproduction_number(system),
            "oscillates": lambda: self.classification.oscillates,
            "long_run_population_growth": lambda: long_run_growth(
                system.averaged(), self.classification.equilibria, self.classification.trajectories
            ),
            "R_phi": lambda: reproduction.reproduction_number(system),
            "R_limit": lambda: control_thresholds.limiting_reproduction_number(system),
            "phi_critical": lambda: control_thresholds.critical_rate(system),
            "phi_elimination": lambda: self._check.rates[self] if self._check else self.elimination_rate(),
            "regime": lambda: self.classification.regime,
            "unresolved_reason": lambda: self.classification.reason,
            "n_equilibria": lambda: np.bincount(self.classification.equilibria.draw, minlength=system.size),
            "n_stable": lambda: self.classification.equilibria.count(
                self.classification.equilibria.stable, system.size
            ),
            "carrier_growth": lambda: reproduction.carrier_growth(system),
            "control_critical": lambda: control_thresholds.critical_control(system),
            "bifurcation": lambda: bifurcation_direction(system.averaged()),
            "herd_immunity_threshold": self._herd_immunity,
            "final_size": self._final_size,
            "heading": self._heading,
        }
        return {name: calculations[name]()}

    def elimination_rate(self) -> Array:
        """Return the elimination rates, before any check of a sample of them."""
        return control_thresholds.elimination_rate(self.system, self["phi_critical"])

    @cached_property
    def _fully_susceptible(self) -> ParameterBatch:
        return reproduction.fully_susceptible(self.system)

    def _herd_immunity(self) -> Array:
        layout = self.system.layout
        number = self["type_R0" if layout.has_vectors else "R0"]
        # No immunity in people ends an infection that an animal or environmental reservoir sustains.
        reservoir = np.isinf(number) & (layout.infected != layout.cases)
        return np.where(reservoir, np.inf, np.maximum(1 - 1 / number, 0))

    def _final_size(self) -> Array:
        size, closed = np.full(self.system.size, np.nan), self.system.closed
        if closed.any():
            size[closed] = long_run.final_size(self.system.averaged().take(closed))
        return size

    def _heading(self) -> Column:
        assert self.state is not None
        heading = self.classification.regime.copy()
        if (rows := heading == "bistable").any():
            found = self.classification.equilibria.of(rows)
            heading[rows] = long_run.heading(self.system.averaged().take(rows), found, self.state[rows])
        return heading


class _Check:
    """The results of a model with strata that are checked by integration, on a sample from all `batches`."""

    def __init__(self, system: ParameterBatch) -> None:
        self.system = system
        self.batches: list[Batch] = []

    @cached_property
    def classifications(self) -> dict[Batch, Classification]:
        """Return the classification of each batch at mean rates."""
        found = [classify(batch.system.averaged()) for batch in self.batches]
        return dict(zip(self.batches, checked_regimes(self.system.averaged(), found), strict=True))

    @cached_property
    def rates(self) -> dict[Batch, Array]:
        """Return the elimination rates of each batch."""
        rates = [batch.elimination_rate() for batch in self.batches]
        found = checked_rates(self.system, np.concatenate(rates))
        return dict(
            zip(
                self.batches, np.split(found, np.cumsum([len(x) for x in rates[:-1]], dtype=int)), strict=True
            )
        )


class DrawTable:
    """The results for each draw, by column, and the probabilities of statements about them.

    `values` has the inputs by name, each a number or one value a draw, chain after chain. `state` is each
    draw's present state, shaped (draw, state), or None. A column is calculated when it is first read.
    """

    def __init__(
        self, system: ParameterBatch, values: Mapping[str, Array], chains: int, state: Array | None
    ) -> None:
        self.system, self.model, self.size = system, system.model, system.size
        self.values, self.chains, self._state = values, chains, state
        parts = np.array_split(np.arange(self.size), -(-self.size // system.batch_size))
        check = _Check(system) if isinstance(system, StratifiedBatch) else None
        self.batches = [
            Batch(system.take(rows), None if state is None else state[rows], check) for rows in parts
        ]
        if check:
            check.batches = self.batches

    @cached_property
    @np.errstate(all="ignore")
    def closed(self) -> bool:
        """Return whether the population is closed in every draw."""
        return bool(self.system.closed.all())

    @property
    def vaccinates(self) -> bool:
        """Return whether vaccination thresholds exist: the model has vaccination and an open population."""
        return bool(self.model.file.vaccination_rate) and not self.closed

    @cached_property
    @np.errstate(all="ignore")
    def bounded_vaccination(self) -> bool:
        """Return whether the vaccination parameter has an upper bound, as a proportion has."""
        return self.vaccinates and bool(np.isfinite(self.system.maximum_vaccination).all())

    @cached_property
    @np.errstate(all="ignore")
    def columns(self) -> tuple[str, ...]:
        """Return the names of the columns of results."""
        return column_names(self.system, heading=self._state is not None)

    def column(self, name: str) -> Column:
        """Return one column of results, or one input, with a value for each draw."""
        if name in self.columns:
            return np.concatenate([batch[name] for batch in self.batches])
        if name in self.values:
            return np.broadcast_to(self.values[name], self.size).copy()
        raise InputError(f"There is no column {name!r}. {choose_from(name, [*self.columns, *self.values])}")

    def parse(self, statement: str) -> Expression:
        """Return a checked statement about the draws, or raise an InputError."""
        categories = {name: CATEGORIES[name] for name in self.columns if name in CATEGORIES}
        numbers = [name for name in (*self.columns, *self.values, "inf") if name not in categories]
        return parse_statement(
            statement, numbers, [*REGIMES, "oscillates", *self.model.conditions], categories
        )

    def _read(self, statement: Expression) -> dict[str, Column]:
        def read(name: str) -> Column:
            if name in REGIMES:
                return self.column("regime") == name
            return np.full(self.size, np.inf) if name == "inf" else self.column(name)

        return {name: read(name) for name in statement.names}

    @np.errstate(all="ignore")
    def indicator(self, statement: str) -> Mask:
        """Return whether `statement` is true in each draw."""
        parsed = self.parse(statement)
        return np.broadcast_to(parsed(self._read(parsed)), self.size).astype(bool)

    def proportion(self, is_true: Mask, numbers: Sequence[Array] = ()) -> Probability:
        """Return the proportion of draws that `is_true` selects, with its Monte Carlo error.

        If it selects all or none, the effective sample size is that of `numbers`, which are the columns that
        `is_true` depends on. They default to R_phi and the carriers' growth rate.
        """

        def proxies() -> Iterator[Column]:
            yield from numbers or [self.column("R_phi")]
            if not numbers and self.system.layout.carriers:
                yield self.column("carrier_growth")

        return estimate(is_true, self.chains, proxies)

    def unresolved(self) -> dict[str, float]:
        """Return the proportion of draws that are unresolved for each reason, keyed by its description."""
        reasons = self.column("unresolved_reason")
        proportions = {sentence: float(np.mean(reasons == name)) for name, sentence in REASONS.items()}
        return {sentence: proportion for sentence, proportion in proportions.items() if proportion}

    def defines(self, statement: str) -> bool:
        """Return whether the table has every name that `statement` reads."""
        names = parse_expression(statement, where="probability", logic=True).names
        return names <= {*self.columns, *self.values, *REGIMES, "inf"}

    def probability(self, statement: str) -> Probability:
        """Return the proportion of draws in which `statement` is true, with its Monte Carlo error."""
        numbers = [column for column in self._read(self.parse(statement)).values() if column.dtype == float]
        found = self.proportion(self.indicator(statement), numbers)
        return replace(found, undefined=float(np.isnan(numbers).any(axis=0).mean()) if numbers else 0.0)
