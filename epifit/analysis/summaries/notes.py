"""Sentences on the limitations of an analysis, and on the reasons for missing values."""

from collections.abc import Iterator

import numpy as np

from epifit.analysis.array_types import Array, Mask
from epifit.analysis.draw_table import DrawTable
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.equations.stratified_batch import StratifiedBatch
from epifit.analysis.numerics.matrices import quantiles
from epifit.analysis.sampled_check import sample_size
from epifit.analysis.stability import reproduction
from epifit.analysis.stability.long_run import CYCLE_RANGE, LEVELS, needs_initial_cases
from epifit.models.rate_faults import non_finite_rate
from epifit.models.values import DAYS

_VACCINATION_COLUMNS = ("phi_", "coverage_", "doses_")


def caveats(table: DrawTable) -> Iterator[str]:
    """Yield a sentence or two on each limitation of the results."""
    system = table.system
    if isinstance(system, StratifiedBatch):
        count = sample_size(system)
        sample = "every draw" if table.size <= count else f"up to {count} draws of each regime"
        yield (
            "Equilibria were found from a fixed point in the forces of infection. That search is not "
            f"exhaustive, so the regime was also checked on trajectories, for {sample}."
        )
    elif system.reduction is None:
        yield (
            "The model declares no [equilibria] table, so equilibria were sought from many starts. That "
            "search is not exhaustive, so elimination and bistability were also checked on trajectories from "
            "the starting state."
        )
    if table.closed:
        yield (
            "The population is closed, so its disease-free state follows from the initial one and no "
            "infection is endemic. Read the final size and the herd-immunity threshold, not a vaccination "
            "rate."
        )
    if system.seasonal:
        yield (
            "R and the other thresholds are those of the whole seasonal cycle (from Floquet multipliers), "
            "and not values on one day. Equilibria, and what follows from them, are those of the mean rates."
        )
    only_locally_stable = np.concatenate(
        [batch.classification.only_locally_stable for batch in table.batches]
    )
    if only_locally_stable.any():
        yield (
            f"In {100 * only_locally_stable.mean():.3g}% of draws a state is stable, but a start far "
            "enough from it could still grow without limit or die out."
        )
    whole = system.strata.base_layout if isinstance(system, StratifiedBatch) else system.layout
    if names := [list(whole.model.states)[k] for k in whole.accumulating]:
        yield (
            f"Nothing leaves {' or '.join(names)} and no other state depends on it, so it only accumulates. "
            "It is left out of the equilibria's stability and of the number of people."
        )
    for part in (_oscillation, _population, _thresholds):
        yield from part(table)


def _in_draws(draws: Mask, sentence: str) -> str:
    """Return `sentence`, prefixed by the percentage of `draws` to which it applies unless that is all."""
    if draws.all():
        return sentence
    start = sentence if sentence[1].isdigit() or sentence[1].isupper() else sentence[0].lower() + sentence[1:]
    return f"In {100 * draws.mean():.3g}% of draws, {start}"


def _typical(values: Array) -> str:
    """Return the common value as text, or the median if the values differ."""
    median = quantiles(values, [0.5])[0]
    text = f"{median:,.0f}" if 1e3 <= median < 1e12 else f"{median:.4g}"
    return text if np.allclose(values, median, equal_nan=True) else f"{text} (median)"


def _oscillation(table: DrawTable) -> Iterator[str]:
    """Yield sentences on the draws in which infection oscillates."""
    if not (cycling := table.column("oscillates")).any():
        return
    period, low, high = (table.column(name) for name in ("oscillation_period", *CYCLE_RANGE))
    if (regular := cycling & np.isfinite(period)).any():
        yield _in_draws(
            regular,
            f"Infection oscillates for ever on a limit cycle, with a period of {_typical(period[regular])} "
            f"days and from {_typical(low[regular])} to {_typical(high[regular])} people infected. The "
            "endemic levels are means over the cycle.",
        )
    if (irregular := cycling & ~regular).any():
        yield _in_draws(
            irregular, "Infection persists and oscillates, but no cycle that repeats itself was found."
        )


def _population(table: DrawTable) -> Iterator[str]:
    """Yield sentences on a population that grows or shrinks freely."""
    system = table.system
    if not system.proportional.any():
        return
    yield _in_draws(
        system.proportional,
        "The size of the population can change without limit, so the analysis is of proportions. Numbers of "
        "people are given for a population of the starting size.",
    )
    growth, regime = table.column("long_run_population_growth"), table.column("regime")
    years = np.log(2) / np.abs(growth) / DAYS["year"]
    if (rows := growth > 0).any():
        yield _in_draws(rows, f"The population doubles every {_typical(years[rows])} years in the long run.")
    if (rows := (growth < 0) & (regime == "host_extinction")).any():
        yield _in_draws(
            rows,
            "Infection persists in proportions while the population declines: it halves every "
            f"{_typical(years[rows])} years. The disease is endemic for as long as there are people.",
        )
    if (rows := (growth < 0) & (regime != "host_extinction")).any():
        yield _in_draws(rows, f"The population halves every {_typical(years[rows])} years in the long run.")
    rows = (growth > 0) & (regime == "elimination")
    if rows.any():
        part = system.averaged().take(rows)
        numbers = reproduction.next_generation(part.in_numbers(), reproduction.disease_free(part))
        rows[rows] = reproduction.spectral_radius(*numbers) > 1
    if rows.any():
        yield _in_draws(
            rows,
            "The proportion infected falls to zero, but only because the population outgrows the infection: "
            "the number infected still rises.",
        )


def _thresholds(table: DrawTable) -> Iterator[str]:
    """Yield sentences on why R is missing, or may differ from what a reader expects."""
    system, number = table.system, table.column("R0")
    missing = np.isnan(number) | np.isnan(table.column("R_phi"))
    for draws, reason in _why_r_is_undefined(system, missing):
        yield _in_draws(draws, f"R0 or R_phi is left out. {reason}")
    if "R0_at_start" in table.columns and not system.varies:
        early = table.column("R0_at_start")
        if (rows := np.isfinite(early) & ~np.isclose(early, number, rtol=0.01)).any():
            later = (
                f", and {_typical(number[rows])} in the long run" if np.isfinite(number[rows]).any() else ""
            )
            yield _in_draws(
                rows,
                f"R0 is {_typical(early[rows])} at the start{later}, because the model moves away from its "
                "starting state even without infection. The regime is that of the long run, and does not "
                "rule out an early outbreak.",
            )
    if system.layout.has_vectors and (rows := np.isinf(table.column("type_R0"))).any():
        yield _in_draws(
            rows,
            "Vectors or animal hosts sustain the infection by themselves, so no immunity in people ends it.",
        )
    if system.layout.has_vectors and (rows := number == 0).any():
        yield _in_draws(
            rows,
            "R0 is 0: nothing passes the infection on. If that is not intended, check that the vectors have "
            "a starting value or births, and keep pace with the people.",
        )


def _why_r_is_undefined(system: ParameterBatch, draws: Mask) -> Iterator[tuple[Mask, str]]:
    """Yield each cause of an undefined R among `draws`, as a mask of the draws and a sentence."""
    if not draws.any():
        return
    system = system.averaged().in_numbers()
    empty = system.uninfected_start.copy()
    empty[:, system.layout.carriers] = 0
    undefined = draws & ~np.isfinite(system.stack(system.flows(empty))).all(axis=1)
    for row in np.flatnonzero(undefined)[:1]:
        part, states = system.take(np.array([row])), empty[[row]]
        if isinstance(part, StratifiedBatch) and part.strata.coupled:
            states = part.arrays.by_region(states)
            part = part.each_region_alone()
        at = np.isfinite(part.stack(part.flows(states))).all(axis=1).argmin()
        values = {name: part[name][at] for name in part.model.parameters}
        yield undefined, str(non_finite_rate(part.model, values, states[at], "while nobody is infected"))
    imported = draws & ~undefined & system.change(empty)[:, system.layout.infected].any(axis=1)
    if imported.any():
        yield imported, "Infections arise while nobody is infected, so there is no disease-free state."
    if (rest := draws & ~undefined & ~imported).any():
        yield (
            rest,
            "Without infection the model was not found to settle in a state at which infection has a finite "
            "growth rate. Most often the population grows or dies out, and the rates depend on its size.",
        )


def omissions(table: DrawTable) -> dict[str, str]:
    """Return the reasons for the missing values in each column that has any, as sentences."""
    found = {}
    for name in table.columns:
        column = table.column(name)
        if column.dtype != float or not (left := np.isnan(column)).any():
            continue
        sentences = []
        for draws, reason in _causes(table, name):
            if (rows := left & draws).any():
                sentences.append(_in_draws(rows, reason))
                left &= ~rows
            if not left.any():
                break
        found[name] = " ".join(sentences)
    return found


def _causes(table: DrawTable, name: str) -> Iterator[tuple[Mask | bool, str]]:
    """Yield (draws, sentence) for each possible cause of missing values in a column, in order of priority."""
    system, regime = table.system, table.column("regime")
    if name.startswith(_VACCINATION_COLUMNS):
        yield not table.model.file.vaccination_rate, "The model has no vaccination."
        yield system.closed, "In a closed population any rate of vaccination reaches everyone in the end."
    if name == "final_size":
        yield ~system.closed, "The population is not closed, so an outbreak has no final size."
        yield (
            needs_initial_cases(system.averaged()),
            "The outbreak can grow only for a time, so its size depends on the number infected at the start. "
            f"Give initial_{table.model.unstratified.infections[0].target}.",
        )
    if name in (*LEVELS, *CYCLE_RANGE):
        cycling = table.column("oscillates")
        yield cycling, "Infection oscillates, but no cycle that repeats itself was found."
        yield name in CYCLE_RANGE, "Infection does not cycle for ever."
        yield (
            np.isfinite(table.column("return_time")),
            "The stable state is approached without oscillation.",
        )
        yield regime == "endemic", "Infection persists, but not at an isolated equilibrium."
        yield True, "There is no stable state at which to calculate it."
    if name == "long_run_population_growth":
        yield ~system.proportional, "The population does not grow or shrink freely."
        yield True, "There is no stable state at which to calculate it."
    if name != "final_size":
        lacking = np.isnan(table.column("R0")) | np.isnan(table.column("R_phi"))
        yield from _why_r_is_undefined(system, lacking)
    if name.startswith("doses_"):
        yield True, "The population has no steady size to count doses in."
    yield True, "The numerical search for it did not converge."
