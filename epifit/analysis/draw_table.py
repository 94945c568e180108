"""The answers for each draw, worked out when first asked for."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epifit.analysis import control_thresholds
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import Array, Mask
from epifit.analysis.stability import long_run, reproduction, sensitivity
from epifit.analysis.stability.regimes import REASONS, REGIMES, Classification, classify
from epifit.analysis.stability.unresolved_draws import long_run_growth

STRAIN = "R0_strain_"
# The columns that hold words, and the words.
WORDS = {
    "regime": REGIMES,
    "heading": REGIMES,
    "unresolved_reason": ("", *REASONS),
    "bifurcation": ("forward", "backward", "none"),
}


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
            "bifurcation": lambda: sensitivity.bifurcation_direction(system.averaged()),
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
