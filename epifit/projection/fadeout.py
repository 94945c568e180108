"""The chance that nobody is infected by a date. An ODE never reaches zero, so people are simulated whole."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from epifit.analysis.probability import Probability, as_printed
from epifit.dynamics import tau_leaping
from epifit.dynamics.vector_field import VectorField
from epifit.inference.compile.batches import DrawFunction, in_batches
from epifit.inference.likelihood.failures import Failure
from epifit.models import Structure
from epifit.posterior.posterior import Posterior
from epifit.problem.data import pad
from epifit.problem.problem import Problem
from epifit.problem.shape import ModelShape, size_class
from epifit.problem.timeline import SAME_TIME
from epifit.projection import periods, results
from epifit.projection.by_region import System, stacked, unstacked
from epifit.projection.interventions import BASELINE, Scenario
from epifit.projection.noisy import projector_of
from epifit.projection.schema import ForecastConfig
from epifit.projection.trajectories import ProjectedRun, Projector, SolverInputs
from epifit.rounding import percent, proportion_of_draws

# Without noise, at most this many draws are simulated, once each. They are evenly spaced in every chain.
DRAWS = 2000
_ROWS_SHOWN = 12
# A batch is filled up with copies, each of which costs as much as a realisation that is wanted.
_BATCH_SIZE = 20


@dataclass(frozen=True, eq=False, repr=False)
class FadeOut(results.Projection):
    """How likely the infection is to have died out.

    Attributes
    ----------
    table : DataFrame
        A row for each region and period. `p_no_infected` is the chance that nobody is infected when the day
        `end` is over, and `p_stays_clear` that nobody is from then to `until`.
    probability : mapping of str to Probability
        For each region, that nobody is infected on the last day. A fit without regions has the one key "".
        For coupled regions, that key and the rows with no region are of all of them together.
    until : str
        That day.
    """

    table: pd.DataFrame
    probability: Mapping[str, Probability]
    until: str

    def _shown(self) -> Mapping[str, pd.DataFrame | str]:
        ends = self.table["end"].unique()
        rows = self.table[self.table["end"].isin(ends[:: -int(np.ceil(len(ends) / _ROWS_SHOWN))])]
        shown = {"p_no_infected": "nobody infected", "p_stays_clear": "and nobody again"}
        names = {"": "All regions"} if len(self.probability) > 1 else {}
        places = {names.get(region, region): found for region, found in self.probability.items()}
        answers = (f"{place}{': ' * bool(place)}{as_printed(found)}." for place, found in places.items())
        return {
            "Chance of fade-out": rows[["region", "end", *shown]]
            .replace({"region": names})
            .assign(**{name: [proportion_of_draws(p, self.draws) for p in rows[name]] for name in shown})
            .rename(columns=shown),
            f"Chance that nobody is infected on {self.until}": " ".join(answers),
        }


class Realisations(NamedTuple):
    """Simulations as (realisation, time), at the ends of the main stream's periods and at the very end.

    `rows` are the draws that they follow, and `stop` is where each one failed, as in a `ProjectedRun`.
    """

    times: np.ndarray
    infected: np.ndarray
    stays_clear: np.ndarray
    finished: np.ndarray
    at_start: np.ndarray
    rows: np.ndarray
    stop: np.ndarray

    def chance(self, chains: int, column: int = -1) -> Probability:
        return results.chance(self.infected[:, column] == 0, self.finished, chains, self.at_start)


def simulate(
    projector: Projector, scenario: Scenario, runs: Mapping[str, ProjectedRun], draws: int
) -> dict[str, Realisations]:
    """Return each region's realisations from its state at the data's end, for at most this many `draws`.

    A run that is already one of whole people gives all of its own. Scenarios share their random numbers.
    """
    if projector.problem.noise:
        every = np.arange(projector.posterior.size)
        paths = {name: (run.infected, run.ever_infected, run.solved, run.stop) for name, run in runs.items()}
        return {name: _at_period_ends(projector, runs[name], every, *own) for name, own in paths.items()}
    posterior, found = projector.posterior, {}
    by_chain = posterior.by_chain(np.arange(posterior.size))
    each = min(by_chain.shape[1], max(draws // posterior.chains, 1))
    rows = by_chain[:, np.linspace(0, by_chain.shape[1] - 1, each).astype(int)].ravel()
    for regions in projector.systems:
        for name, (infected, peak, finished, stop) in _leap(projector, regions, scenario, runs, rows).items():
            run = runs[name]
            stop = np.where(run.solved[rows, None], stop, run.stop[rows])
            found[name] = _at_period_ends(
                projector, run, rows, infected, peak, finished & run.solved[rows], stop
            )
    return found


def _at_period_ends(
    projector: Projector, run: ProjectedRun, rows: np.ndarray, *path: np.ndarray | None
) -> Realisations:
    """Return the realisations of the draws `rows`, whose `path` has the fields of a `Realisation`."""
    problem, (infected, peak, finished, stop) = projector.problem, map(np.asarray, path)
    # It is 0 if nobody is infected in any segment after this one.
    later = np.maximum.accumulate(np.c_[peak[:, 1:], infected[:, -1]][:, ::-1], axis=1)[:, ::-1]
    ends = projector.streams[0].data.end
    times = np.append(
        ends[(ends > problem.end + SAME_TIME) & (ends < projector.until - SAME_TIME)], projector.until
    )
    columns = projector.edge(times) - projector.edge(problem.end) - 1
    states = run.states[rows, projector.change_index(problem.end)]
    at_start = states @ np.isin(list(problem.structure.states), problem.structure.with_role("infected"))
    return Realisations(times, infected[:, columns], later[:, columns] == 0, finished, at_start, rows, stop)


def _leap(
    projector: Projector,
    regions: System,
    scenario: Scenario,
    runs: Mapping[str, ProjectedRun],
    rows: np.ndarray,
) -> dict[str, tuple[np.ndarray, ...]]:
    """Return the fields of each region's `tau_leaping.Realisation`, in the draws `rows`."""
    posterior, problem = projector.posterior, projector.problem
    edges, at = projector.edges[projector.edge(problem.end) :], projector.change_index(problem.end)
    rng = np.random.default_rng([posterior.seed, 72, list(posterior.parts).index(regions[0])])
    keys = rng.integers(2**32, size=(posterior.size, 2), dtype=np.uint32)
    make = partial(_simulator, projector.shape, projector.field)
    function, widths = DrawFunction(f"tau-leaping {projector.key}", make, scalar_loops=False), np.diff(edges)

    def batch(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        inputs = stacked([projector.inputs(region, scenario, rows, edges) for region in regions])
        start = stacked(
            [np.c_[runs[name].states[rows, at], runs[name].undosed[rows, at]] for name in regions]
        )
        padded = pad(widths, size_class(len(widths)))
        return function(len(rows), (inputs, start, keys[rows]), padded, problem.inputs.coupling)

    infected, peak, finished, stop = in_batches(batch, rows, min(len(rows), _BATCH_SIZE))
    stop[..., 0] += problem.end - problem.start
    return unstacked((infected[..., : len(widths)], peak[..., : len(widths)], finished, stop), regions)


def _simulator(shape: ModelShape, field: VectorField) -> Callable[..., tau_leaping.Realisation]:
    """Return the function that simulates one draw. It has no access to the problem's numbers."""

    def realise(
        draw: tuple[SolverInputs, jax.Array, jax.Array], widths: jax.Array, weights: jax.Array | None
    ) -> tau_leaping.Realisation:
        (inputs, y0), key = draw[:2], jax.random.wrap_key_data(draw[2], impl="threefry2x32")
        if shape.coupled or shape.structure.ages:
            values = {**shape.literals, **inputs.values}
            return tau_leaping.simulate_strata(field, weights, values, y0, inputs.levels, widths, key)
        inputs, y0 = jax.tree.map(lambda part: part[0], (inputs, y0))
        found = tau_leaping.simulate(
            field, {**shape.literals, **inputs.values}, y0, inputs.levels, widths, key
        )
        return jax.tree.map(lambda part: part[None], found)

    return realise


def together(problem: Problem, realisations: Mapping[str, Realisations]) -> dict[str, Realisations]:
    """Return the realisations of coupled regions as one place, under the name "". Others have none."""
    if not problem.coupled:
        return {}
    parts = list(realisations.values())
    infected = np.sum([own.infected for own in parts], axis=0)
    at_start = np.sum([own.at_start for own in parts], axis=0)
    clear = np.all([own.stays_clear for own in parts], axis=0)
    return {"": parts[0]._replace(infected=infected, stays_clear=clear, at_start=at_start)}


def unfinished(
    projector: Projector, realisations: Mapping[str, Realisations], scenario: Scenario
) -> Iterator[Failure]:
    """Yield a failure for each realisation, in each region, that did not reach the end."""
    for region, own in realisations.items():
        yield from projector.failures(region, scenario, own.rows[~own.finished], own.stop[~own.finished])


def fade_out(posterior: Posterior, table: ForecastConfig | None = None) -> FadeOut:
    """Return the chance of fade-out in each region, simulated to `table.until`."""
    problem, table, stamp = posterior.problem, table or ForecastConfig(), results.status_of(posterior)
    projector = projector_of(posterior, periods.last_time(problem, table.until), table)
    realisations = simulate(projector, BASELINE, projector.runs(), DRAWS)
    finished = np.all([own.finished for own in realisations.values()], axis=0)
    failed, notes = results.failures(finished, unfinished(projector, realisations, BASELINE), "simulated")
    frames, last = [], {}
    for region, own in (realisations | together(problem, realisations)).items():
        own = own._replace(finished=finished)
        chances = [own.chance(posterior.chains, column) for column in range(len(own.times))]
        columns = {
            "region": region,
            "end": periods.days(problem.clock, own.times),
            "p_no_infected": [found.value for found in chances],
            "mcse": [found.mcse for found in chances],
            "p_stays_clear": own.stays_clear[finished].mean(axis=0),
        }
        frames.append(pd.DataFrame(columns))
        last[region] = chances[-1]
    notes += [*caveats(projector, realisations), *results.assumptions(projector)]
    until = problem.clock.label(projector.until, end_of_day=True)
    return FadeOut(tuple(notes), stamp, len(finished), failed, results.joined(frames, stamp), last, until)


def reservoirs(structure: Structure) -> tuple[str, ...]:
    """Return the states, other than infected people, from which infection can come back."""
    return structure.carriers + structure.with_role("pathogen", "infected_vector")


def mixing(problem: Problem) -> str:
    """Return how the people of a region mix, as an adverb."""
    return "as the contact matrix says" if problem.structure.ages else "evenly"


def caveats(projector: Projector, realisations: Mapping[str, Realisations]) -> Iterator[str]:
    """Yield what the simulation assumes, and where it is unreliable."""
    problem, structure = projector.problem, projector.problem.structure
    yield (
        "Fade-out is simulated stochastically from each draw's last state. It counts all who are "
        f"infected, reported or not, and takes them to mix {mixing(problem)}, with no superspreading."
    )
    if sources := reservoirs(structure):
        yield (
            f"Infection can come back from {' and '.join(sources)}, which stays a continuous amount, so a "
            "day with nobody infected need not be the end."
        )
    if "imports" not in projector.shape.literals or "imports" in projector.field.varying:
        yield "Imported infections can start transmission again after a day with nobody infected."
    else:
        yield "Nobody brings the infection in from outside" + (
            ", or from another region." if problem.regions and not problem.coupled else "."
        )
    if problem.coupled:
        yield "The regions infect each other, so one with nobody infected can be seeded again."
    if problem.noise:
        if not projector.posterior.prior_only:
            yield (
                "Where few are infected, each last state is drawn by a particle filter. "
                "So it allows for the chance that the infection has died out, or goes on unreported."
            )
        return
    for region, own in realisations.items():
        if (few := np.mean(own.at_start[own.finished] < 10)) > 0.5:
            yield (
                f"In {percent(few)} of draws{f' for {region}' * bool(region)}, under 10 people are infected "
                "at the end of the data. The fit's equations ignore chance at such numbers, so the chance of "
                "fade-out is rough. A fit with noise (--noise) allows for it."
            )
