"""Scenarios against the baseline, draw by draw."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epifit.analysis import REGIMES, Analysis, Probability
from epifit.analysis.coupled import thinning_note
from epifit.errors import InputError
from epifit.inference.likelihood.failures import explain
from epifit.posterior.frozen_rates import reference_period
from epifit.posterior.posterior import Posterior
from epifit.problem.effects import Season, Trend
from epifit.projection import fadeout, periods, results
from epifit.projection.build_scenario import build_scenarios, last_time
from epifit.projection.interventions import BASELINE, Scenario, parameters_set_by
from epifit.projection.long_run import long_run
from epifit.projection.noisy import projector_of
from epifit.projection.schema import ForecastConfig, ScenarioConfig
from epifit.projection.trajectories import ProjectedRun, Projector
from epifit.rounding import probability_or_bound

# Fade-out is the slow part, and is run for every scenario. This many give a Monte Carlo error near 0.02.
REALISATIONS = 600
Totals = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Scenarios(results.Projection):
    """Scenarios beside the baseline. With regions, rows whose `region` is "" are their sum.

    Attributes
    ----------
    descriptions : mapping of str to str
        What each scenario changes.
    until : str
        The last day that is counted.
    threshold : float
        The count that ``under_threshold`` refers to.
    averted : DataFrame
        For each outcome: the baseline's median total, the mean and quantiles of the baseline less the
        scenario, the chance that this is above 0, and the extra doses for each one averted.
    probabilities : DataFrame
        Of each regime, of a last report under the threshold, and of nobody infected on the last day.
        Coupled regions have their regimes only in the rows of all of them together.
    paths : DataFrame
        The main stream's expected reports in each period, and the chance of a report under the threshold.
    per_draw : DataFrame
        What each draw averts, and its extra doses. Empty cells mark a draw that could not be solved.
    """

    descriptions: Mapping[str, str]
    until: str
    threshold: float
    averted: pd.DataFrame
    probabilities: pd.DataFrame
    paths: pd.DataFrame
    per_draw: pd.DataFrame

    def _shown(self) -> Mapping[str, pd.DataFrame | str]:
        rows = self.averted
        averted = rows[["region", "scenario", "outcome"]].assign(
            baseline=rows["baseline"].map(results.figure),
            averted=results.intervals(rows["median"], rows["q025"], rows["q975"]),
        )
        if rows["doses_per_averted"].notna().any():
            ratios = (rows[f"doses_per_averted{end}"] for end in ("", "_q025", "_q975"))
            averted["doses for each"] = results.intervals(*ratios)
        events = self.probabilities.assign(text=rounded_probabilities)
        seen = events.groupby("event")["value"].transform("max") > 0
        wide = events[seen | ~events["event"].isin(REGIMES[1:])].pivot_table(
            "text", ["region", "event"], "scenario", "first", sort=False
        )
        wide.columns = [f"{name} " if name in ("region", "event") else name for name in wide.columns]
        chances = wide.reset_index().replace(
            {"event": {"under_threshold": f"report under {self.threshold:g}"}}
        )
        return {f"Scenario {name}": words for name, words in list(self.descriptions.items())[1:]} | {
            f"Averted by {self.until}: median (95% interval)": averted,
            f"Probabilities: regimes in the long run, the rest on {self.until}": chances.fillna(""),
        }


def rounded_probabilities(table: pd.DataFrame) -> list[str]:
    """Return each row of a table like `Scenarios.probabilities` as a percentage."""
    # Where a probability is given as a bound, that bound is the last word of its text.
    return [probability_or_bound(row.value, float(row.text.split()[-1])) for row in table.itertuples()]


def compare_scenarios(
    posterior: Posterior, tables: Sequence[ScenarioConfig], table: ForecastConfig | None = None
) -> Scenarios:
    """Return each scenario beside the baseline, run with the same draws, future trends and random numbers."""
    problem, table, stamp = posterior.problem, table or ForecastConfig(), results.status_of(posterior)
    if not tables:
        raise InputError(
            "There is no scenario. Give a change, as with --scale transmission=0.7 or --doses 1e6, "
            "or add [[scenarios]] to the study file."
        )
    scenarios = tuple(build_scenarios(problem, tables, posterior.size, posterior.seed))
    until = last_time(problem, scenarios, table.until)
    last_day = problem.clock.label(until, end_of_day=True)
    projector = projector_of(posterior, until, table, scenarios)
    runs = {scenario: projector.runs(scenario) for scenario in scenarios}
    solved = np.all([run.solved for by_region in runs.values() for run in by_region.values()], axis=0)
    # The baseline is last, as it may fail only because a scenario turns on a flow that is otherwise left out.
    causes = (
        failure for scenario in scenarios[::-1] for failure in projector.unsolved(runs[scenario], scenario)
    )
    failed, notes = results.failures(solved, causes)

    averted, per_draw, probabilities, paths = [], [], [], []
    for scenario in scenarios[1:]:
        priced = scenario.vaccinates(problem.structure)
        for region, base, own in _totals(projector, scenario, runs):
            labels = {"region": region, "scenario": scenario.name}
            averted.append(pd.DataFrame([labels | row for row in _averted(base, own, solved, priced)]))
            gains = {f"{name}_averted": base[name] - own[name] for name in base if name != "doses"}
            gains |= {"extra_doses": own["doses"] - base["doses"]} if "doses" in base else {}
            columns = {name: np.where(solved, gain, np.nan) for name, gain in gains.items()}
            per_draw.append(pd.DataFrame(labels | {"draw": np.arange(posterior.size)} | columns))

    realisations = {one: fadeout.simulate(projector, one, runs[one], REALISATIONS) for one in scenarios}
    finished = np.all(
        [own.finished for by_region in realisations.values() for own in by_region.values()], axis=0
    )
    on_regimes: dict[str, None] = {}
    for region in [*[""] * problem.coupled, *posterior.parts]:
        regimes: dict[Scenario, dict[str, Probability]] = {}
        # Coupled regions have one regime, which is that of all of them together.
        if not (problem.coupled and region):
            analyses = {one: long_run(projector, region, one, runs[one]) for one in scenarios}
            on_regimes |= dict.fromkeys(_regime_notes(posterior, analyses.values()))
            bistable = any(np.any(analysis.column("regime") == "bistable") for analysis in analyses.values())
            regimes = {one: _regimes(analysis, bistable) for one, analysis in analyses.items()}
        for scenario in scenarios:
            labels, events = {"region": region, "scenario": scenario.name}, regimes.get(scenario, {})
            if region in posterior.parts:
                path, under = _path(projector, region, runs[scenario][region], solved, table.threshold)
                paths.append(pd.DataFrame(labels | path))
                events |= under
            if finished.any():
                places = fadeout.together(problem, realisations[scenario]) | realisations[scenario]
                events["no_infected"] = places[region]._replace(finished=finished).chance(posterior.chains)
            rows = [
                {"event": name, "value": p.value, "mcse": p.mcse, "text": p.text}
                for name, p in events.items()
            ]
            probabilities.append(pd.DataFrame([labels | row for row in rows]))

    notes += [*_caveats(projector, runs, solved), *results.assumptions(projector), *on_regimes]
    causes = (
        failure
        for scenario in scenarios
        for failure in fadeout.unfinished(projector, realisations[scenario], scenario)
    )
    if finished.any():
        notes += results.failures(finished, causes, "simulated")[1]
        notes += fadeout.caveats(projector, realisations[BASELINE])
    else:
        lead = "No draw could be simulated stochastically, so the chance of fade-out is not given."
        notes.append(f"{lead} {explain(causes)[0]}".rstrip())
    joined = (results.joined(frames, stamp) for frames in (averted, probabilities, paths, per_draw))
    descriptions = {scenario.name: scenario.description for scenario in scenarios}
    return Scenarios(
        tuple(notes), stamp, posterior.size, failed, descriptions, last_day, table.threshold, *joined
    )


def _totals(
    projector: Projector, scenario: Scenario, runs: Mapping[Scenario, Mapping[str, ProjectedRun]]
) -> Iterator[tuple[str, Totals, Totals]]:
    """Yield each region's baseline and scenario totals, from the data's end or from an earlier change."""
    change_index = projector.change_index(min([projector.problem.end, *scenario.breaks]))
    base, own = (
        {
            region: {name: total[:, change_index] for name, total in run.totals.items()}
            for region, run in runs[one].items()
        }
        for one in (BASELINE, scenario)
    )
    if regions := projector.problem.regions:
        for totals in (base, own):
            totals[""] = {
                name: np.sum([totals[region][name] for region in regions], axis=0)
                for name in totals[regions[0]]
            }
    return ((region, base[region], own[region]) for region in base)


def _averted(base: Totals, own: Totals, solved: np.ndarray, priced: bool) -> Iterator[dict[str, object]]:
    doses = (own["doses"] - base["doses"])[solved] if "doses" in base else np.zeros(1)
    extra = float(np.median(doses))
    for name in (name for name in base if name != "doses"):
        gain = (base[name] - own[name])[solved]
        ratio = np.full(1, np.nan)
        # Any change in who is susceptible changes routine doses a little, which is not its cost.
        if extra and priced:
            with np.errstate(all="ignore"):
                # Doses that avert nothing have no finite price. For doses taken away, both signs turn.
                ratio = np.where(gain * np.sign(extra) > 0, doses / gain, np.inf)
        low, median, high = results.quantiles(ratio, (0.025, 0.5, 0.975))
        yield {
            "outcome": name,
            "baseline": np.median(base[name][solved]),
            **results.summary(gain),
            "p_fewer": np.mean(gain > 0),
            "extra_doses": extra,
            "doses_per_averted": median,
            "doses_per_averted_q025": low,
            "doses_per_averted_q975": high,
        }


def _path(
    projector: Projector, region: str, run: ProjectedRun, solved: np.ndarray, threshold: float
) -> tuple[dict[str, np.ndarray | float], dict[str, Probability]]:
    stream, expected = projector.streams[0], run.expected["cases"]
    under = results.run_reports(projector, region, stream, run) < threshold
    columns = periods.period_columns(projector.problem.clock, stream.data) | results.summary(expected[solved])
    if stream.trials is not None and threshold >= 1:
        return columns | {"p_under_threshold": np.nan}, {}
    last = results.chance(under[:, -1], solved, projector.posterior.chains, expected[:, -1])
    return columns | {"p_under_threshold": under[solved].mean(axis=0)}, {"under_threshold": last}


def _regimes(analysis: Analysis, bistable: bool) -> dict[str, Probability]:
    found = analysis.probabilities()
    if bistable:
        found["heading_for_elimination"] = analysis.probability("heading == 'elimination'")
    return found


def _regime_notes(posterior: Posterior, analyses: Iterable[Analysis]) -> Iterator[str]:
    for analysis in analyses:
        if posterior.problem.coupled:
            yield "The regions infect each other, so R and the regime are only for all of them together."
            yield from thinning_note(analysis.system, posterior.size)
        yield from (f"Unresolved: {reason}" for reason in analysis.unresolved())


def _caveats(
    projector: Projector, runs: Mapping[Scenario, Mapping[str, ProjectedRun]], solved: np.ndarray
) -> Iterator[str]:
    problem, structure, scenarios = projector.problem, projector.problem.structure, projector.scenarios[1:]
    yield (
        "Each draw is run with and without the scenario, so a difference is the model's answer for that "
        "draw. Totals run from the end of the data, or from an earlier change. An infection that is only "
        "put off beyond the last day counts as averted."
    )
    yield (
        f"Regimes assume that the rates {reference_period(problem, problem.spec.analysis)[2]} "
        "continue, with the "
        "changes that have no end. A campaign is temporary, so it does not change a regime."
    )
    interventions = [one for scenario in scenarios for one in scenario.interventions]
    if any(one.doses for one in interventions):
        eligible = "who has not had one" if projector.field.first_doses else "not in a vaccinated state"
        yield (
            f"Doses go at random to anyone {eligible}, the immune included, and protect at once. What they "
            "avert rests on the model's vaccine, of which case counts say little."
        )
    if problem.noise:
        yield (
            "A scenario changes long-run levels, and has the same path of the noise as the baseline. For "
            "what it averts, it also shares the baseline's chance events, and any further infections follow "
            "the equations. So those intervals leave out that an outbreak might die out by chance under only "
            "one of the two. The chances of a low report and of nobody infected do allow for that."
        )
    if problem.noise and any(one.first < problem.end for one in interventions):
        yield (
            "A change in the past keeps the fitted path of the noise as it was. The noise may have taken up "
            "part of what a campaign did, and people may have behaved otherwise without it."
        )
    if problem.trends and any(one.first < problem.end for one in interventions):
        yield (
            "A change in the past keeps the fitted trend as it was. The trend may have taken up part of "
            "what a campaign did, and people may have behaved otherwise without it."
        )
    smooth = {
        name for effect in problem.effects if isinstance(effect, Trend | Season) for name in effect.targets
    }
    for scenario in scenarios:
        fixed = (
            change.name for one in scenario.interventions for change in one.changes if change.kind == "set"
        )
        for name in dict.fromkeys(
            name for name in fixed if smooth & {name, *parameters_set_by(structure, name)}
        ):
            yield (
                f"In {scenario.name!r}, setting {name} replaces its trend or season. To keep those, scale it."
            )
        pairs = ((run.totals, runs[BASELINE][region].totals) for region, run in runs[scenario].items())
        if scenario.interventions and all(
            np.array_equal(a["infections"][solved], b["infections"][solved]) for a, b in pairs
        ):
            yield (
                f"{scenario.name!r} changes no infections in this fit. Check that what it scales is "
                "not 0, and "
                "that what it sets has an effect: routine coverage, for one, has none without births or "
                "waning."
            )
        if (
            late := max((one.doses_end for one in scenario.interventions), default=-math.inf)
        ) > projector.until:
            day = problem.clock.label(late, end_of_day=True)
            yield (
                f"The campaign of {scenario.name!r} runs to {day}; doses after the last day are not counted."
            )
        if projector.field.first_doses and _runs_out_of_people(projector, scenario, runs[scenario], solved):
            yield (
                f"In {scenario.name!r}, nearly everyone has had a first dose by the end of the "
                "campaign. Doses "
                "for which nobody is left protect nobody, but are counted among the extra doses."
            )


def _runs_out_of_people(
    projector: Projector, scenario: Scenario, runs: Mapping[str, ProjectedRun], solved: np.ndarray
) -> bool:
    """Return whether a campaign leaves under 1% of a region or an age group undosed in most draws."""
    ages, populations = projector.problem.structure.ages, projector.problem.inputs.populations

    def proportion_undosed(region: str, group: int | None, time: float) -> float:
        undosed = runs[region].undosed[solved, projector.change_index(time)] / populations[region]
        if ages and group is not None:
            undosed = undosed[:, group :: len(ages.groups)] / ages.groups.shares[group]
        return float(np.median(undosed.sum(axis=1)))

    return any(
        daily and proportion_undosed(*recipients, one.doses_end) < 0.01
        for one in scenario.interventions
        for recipients, daily in one.doses.items()
    )
