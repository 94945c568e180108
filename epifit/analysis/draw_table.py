"""The answers for each draw, worked out when first asked for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epifit.analysis import control_thresholds
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import Array, Mask
from epifit.analysis.probability import Probability, estimate, parse_statement
from epifit.analysis.stability import long_run, reproduction
from epifit.analysis.stability.bifurcation_direction import bifurcation_direction
from epifit.analysis.stability.regimes import REASONS, REGIMES, Classification, classify
from epifit.analysis.stability.unresolved_draws import long_run_growth
from epifit.errors import InputError, choose_from
from epifit.models.expressions import Expression, parse_expression

STRAIN = "R0_strain_"
# The columns that hold words, and the words.
WORDS = {
    "regime": REGIMES,
    "heading": REGIMES,
    "unresolved_reason": ("", *REASONS),
    "bifurcation": ("forward", "backward", "none"),
}
# Entries of the Jacobians that are worked on together: enough to hide Python's overhead, few enough to bound
# the memory. The general search has a Jacobian for each start, and a seasonal model one for each step.
_BATCH = 260_000
_SLOW_BATCH = 20_000


def column_names(system: ParameterBatch, *, heading: bool) -> tuple[str, ...]:
    """The columns that mean something for a model, those that every model has first."""
    names = ["R0", "R_phi", "phi_critical", "regime", "n_equilibria", "n_stable", "unresolved_reason"]
    if system.model.file.vaccination_rate:
        names += ["R_limit", "phi_elimination"]
        names += [f"{kind}_{aim}" for aim in ("critical", "elimination") for kind in ("coverage", "doses")]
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
    names += [] if system.reduction else ["R0_at_start"]
    names += ["long_run_population_growth"] if layout.host_gain.any() and not system.reduction else []
    return tuple(names)


class Batch:
    """As many draws as are worked on together. `state` is where each one's epidemic stands now."""

    def __init__(self, system: ParameterBatch, state: Array | None) -> None:
        self.system, self.state = system, state
        self._known: dict[str, NDArray[Any]] = {}

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._known:
            with np.errstate(all="ignore"):
                self._known |= self._work_out(name)
        return self._known[name]

    @cached_property
    @np.errstate(all="ignore")
    def verdict(self) -> Classification:
        return classify(self.system)

    @cached_property
    @np.errstate(all="ignore")
    def equilibrium_states(self) -> Array:
        """The states of each equilibrium. One that only accumulates is infinite where it keeps growing."""
        found, piles = self.verdict.equilibria, self.system.layout.accumulating
        part, states = self.system.in_numbers().take(found.draw), found.states.copy()
        if piles:
            inflow = part.stack(part.flows(states)) @ part.layout.moves[:, piles]
            states[:, piles] = np.where(inflow > 0, np.inf, part.start[:, piles])
        return states

    @cached_property
    @np.errstate(all="ignore")
    def uneven(self) -> Mask:
        return control_thresholds.uneven(self.system, self["phi_critical"], self["phi_elimination"])

    def _work_out(self, name: str) -> dict[str, NDArray[Any]]:
        system = self.system
        kind, _, aim = name.partition("_")
        if name in system.model.conditions:
            from epifit.analysis.stability.published_conditions import evaluate_conditions

            return dict(evaluate_conditions(system.averaged(), self.verdict.equilibria))
        if name.startswith(STRAIN):
            numbers = reproduction.strain_reproduction_numbers(self._fully_susceptible)
            return {STRAIN + strain: number for strain, number in numbers.items()}
        if name in (*long_run.LEVELS, *long_run.CYCLE_RANGE):
            return dict(long_run.levels(system.averaged(), self.verdict))
        if kind in ("coverage", "doses"):
            coverage, doses = control_thresholds.programme(system, self[f"phi_{aim}"])
            return {f"coverage_{aim}": coverage, f"doses_{aim}": doses}
        makers: dict[str, Callable[[], NDArray[Any]]] = {
            "R0": lambda: reproduction.reproduction_number(self._fully_susceptible),
            "R0_at_start": lambda: reproduction.number_at_start(self._fully_susceptible),
            "type_R0": lambda: reproduction.type_reproduction_number(self._fully_susceptible),
            "type_R_phi": lambda: reproduction.type_reproduction_number(system),
            "oscillates": lambda: self.verdict.oscillates,
            "long_run_population_growth": lambda: long_run_growth(
                system.averaged(), self.verdict.equilibria, self.verdict.followed
            ),
            "R_phi": lambda: reproduction.reproduction_number(system),
            "R_limit": lambda: control_thresholds.limit(system),
            "phi_critical": lambda: control_thresholds.critical_rate(system),
            "phi_elimination": lambda: control_thresholds.elimination_rate(system, self["phi_critical"]),
            "regime": lambda: self.verdict.regime,
            "unresolved_reason": lambda: self.verdict.reason,
            "n_equilibria": lambda: np.bincount(self.verdict.equilibria.draw, minlength=system.size),
            "n_stable": lambda: self.verdict.equilibria.count(self.verdict.equilibria.stable, system.size),
            "carrier_growth": lambda: reproduction.carrier_growth(system),
            "control_critical": lambda: control_thresholds.critical_control(system),
            "bifurcation": lambda: bifurcation_direction(system.averaged()),
            "herd_immunity_threshold": self._herd_immunity,
            "final_size": self._final_size,
            "heading": self._heading,
        }
        return {name: makers[name]()}

    @cached_property
    def _fully_susceptible(self) -> ParameterBatch:
        return reproduction.fully_susceptible(self.system)

    def _herd_immunity(self) -> Array:
        layout = self.system.layout
        number = self["type_R0" if layout.has_vectors else "R0"]
        # No immunity in people ends an infection that animals, or the water, keep by themselves.
        reservoir = np.isinf(number) & (layout.infected != layout.cases)
        return np.where(reservoir, np.inf, np.maximum(1 - 1 / number, 0))

    def _final_size(self) -> Array:
        size, closed = np.full(self.system.size, np.nan), self.system.closed
        if closed.any():
            size[closed] = long_run.final_size(self.system.averaged().take(closed))
        return size

    def _heading(self) -> NDArray[Any]:
        assert self.state is not None
        heading = self.verdict.regime.copy()
        if (rows := heading == "bistable").any():
            found = self.verdict.equilibria.of(rows)
            heading[rows] = long_run.heading(self.system.averaged().take(rows), found, self.state[rows])
        return heading


class DrawTable:
    """The results for each draw, by column, and the probabilities of statements about them.

    `values` has the inputs by name, each a number or one value a draw, chain after chain. `state` is each
    draw's present state, shaped (draw, state), or None. A column is calculated when it is first read.
    """

    def __init__(
        self, system: ParameterBatch, values: Mapping[str, Any], chains: int, state: Array | None
    ) -> None:
        self.system, self.model, self.size = system, system.model, system.size
        self.values, self.chains, self._state = values, chains, state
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
        return self.vaccinates and bool(np.isfinite(self.system.maximum_vaccination).all())

    @cached_property
    @np.errstate(all="ignore")
    def columns(self) -> tuple[str, ...]:
        return column_names(self.system, heading=self._state is not None)

    def column(self, name: str) -> NDArray[Any]:
        """One column of `draws`, or one parameter, as an array. Only what it needs is computed."""
        if name in self.columns:
            return np.concatenate([batch[name] for batch in self.batches])
        if name in self.values:
            return np.broadcast_to(self.values[name], self.size).copy()
        raise InputError(f"There is no column {name!r}. {choose_from(name, [*self.columns, *self.values])}")

    def parse(self, statement: str) -> Expression:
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
        parsed = self.parse(statement)
        return np.broadcast_to(parsed(self._read(parsed)), self.size).astype(bool)

    def proportion(self, holds: Mask, numbers: Sequence[Array] = ()) -> Probability:
        def witnesses() -> Iterator[NDArray[Any]]:
            yield from numbers or [self.column("R_phi")]
            if not numbers and self.system.layout.carriers:
                yield self.column("carrier_growth")

        return estimate(holds, self.chains, witnesses)

    def unresolved(self) -> dict[str, float]:
        reasons = self.column("unresolved_reason")
        shares = {sentence: float(np.mean(reasons == name)) for name, sentence in REASONS.items()}
        return {sentence: share for sentence, share in shares.items() if share}

    def defines(self, statement: str) -> bool:
        """Return whether the table has every name that `statement` reads."""
        names = parse_expression(statement, where="probability", logic=True).names
        return names <= {*self.columns, *self.values, *REGIMES, "inf"}

    def probability(self, statement: str) -> Probability:
        """Return the proportion of draws in which `statement` is true, with its Monte Carlo error."""
        numbers = [column for column in self._read(self.parse(statement)).values() if column.dtype == float]
        found = self.proportion(self.indicator(statement), numbers)
        return replace(found, undefined=float(np.isnan(numbers).any(axis=0).mean()) if numbers else 0.0)
