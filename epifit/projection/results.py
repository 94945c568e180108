"""What forecasts, fade-out and scenarios share: assumptions, a status label, and summaries."""

import html
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epifit.analysis.probability import Probability, estimate
from epifit.errors import InputError
from epifit.inference.likelihood import observation
from epifit.inference.likelihood.failures import Failure, explain
from epifit.posterior.posterior import Posterior
from epifit.problem.dose_checks import REPEATED_DOSES
from epifit.problem.effects import Covariate, Doses, Schedule
from epifit.problem.streams import Stream
from epifit.problem.timeline import SAME_TIME
from epifit.projection.trajectories import ProjectedRun, Projector
from epifit.terminal import encodable

LEVELS = {"q025": 0.025, "q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95, "q975": 0.975}
NOT_CONVERGED, PRIOR_ONLY = "NOT CONVERGED", "PRIOR ONLY"
_WARNINGS = {
    NOT_CONVERGED: "The sampler did not converge, so these figures cannot be relied on.",
    PRIOR_ONLY: "These figures come from the priors alone, not from the data.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Projection:
    """A result from the draws of a fit.

    Attributes
    ----------
    notes : tuple of str
        What was assumed.
    stamp : str
        "NOT CONVERGED" or "PRIOR ONLY", which every table then has in a column `warning`; otherwise empty.
    draws, failed : int
        How many draws were projected, and how many of them could not be solved and are left out.
    """

    notes: tuple[str, ...]
    stamp: str
    draws: int
    failed: int

    def _shown(self) -> Mapping[str, pd.DataFrame | str]:
        """Return headings, each with a table or a sentence."""
        raise NotImplementedError

    def _parts(self) -> Iterator[tuple[str, pd.DataFrame | str]]:
        if self.stamp:
            yield self.stamp, _WARNINGS[self.stamp]
        for heading, part in self._shown().items():
            if not isinstance(part, str) and "region" in part and not part["region"].any():
                part = part.drop(columns="region")
            yield heading, part

    def __repr__(self) -> str:
        blocks = [
            f"{heading}\n{_wrapped(part, '  ') if isinstance(part, str) else part.to_string(index=False)}"
            for heading, part in self._parts()
        ]
        notes = "\n".join(["Notes", *(_wrapped(note, "- ") for note in self.notes)])
        text = "\n\n".join([*blocks, notes] if self.notes else blocks)
        return encodable("".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text))

    def _repr_html_(self) -> str:
        blocks = (
            f"<h4>{html.escape(heading)}</h4>"
            + (f"<p>{html.escape(part)}</p>" if isinstance(part, str) else part.to_html(index=False))
            for heading, part in self._parts()
        )
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}<ul>{notes}</ul></div>'


def _wrapped(text: str, lead: str) -> str:
    return textwrap.fill(text, 100, initial_indent=lead, subsequent_indent="  ", break_on_hyphens=False)


def figure(value: float) -> str:
    """Return a number for a reader: whole from 10 up, and to two digits below."""
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 10 else "0" if abs(value) < 5e-5 else f"{value:.2g}"


def intervals(middle: Iterable[float] | None, low: Iterable[float], high: Iterable[float]) -> list[str]:
    """Return ranges in words, each after its middle if there is one."""
    ranges = [f"{figure(a)} to {figure(b)}" for a, b in zip(low, high, strict=True)]
    if middle is None:
        return ranges
    return ["" if np.isnan(m) else f"{figure(m)} ({text})" for m, text in zip(middle, ranges, strict=True)]


def status_of(posterior: Posterior) -> str:
    """Return the label that says why a fit's figures cannot be relied on, or "" if they can."""
    return PRIOR_ONLY if posterior.prior_only else "" if posterior.convergence.converged else NOT_CONVERGED


def joined(frames: Iterable[pd.DataFrame], stamp: str) -> pd.DataFrame:
    """Return one table, with any status label in a column so that it survives copying."""
    table = pd.concat(frames, ignore_index=True)
    return table.assign(warning=stamp) if stamp else table


def quantiles(draws: np.ndarray, levels: Iterable[float]) -> np.ndarray:
    """Return quantiles that are themselves draws, so those of counts are counts and infinity is safe."""
    return np.quantile(draws, list(levels), axis=0, method="inverted_cdf")


def summary(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Return the mean and the quantiles at `LEVELS`, over the first axis."""
    return {"mean": draws.mean(axis=0)} | dict(zip(LEVELS, quantiles(draws, LEVELS.values()), strict=True))


def chance(holds: np.ndarray, kept: np.ndarray, chains: int, witness: np.ndarray) -> Probability:
    """Return the proportion of the `kept` draws in which `holds` is true. It depends on `witness`."""
    return estimate(holds[kept], chains if kept.all() else 1, lambda: [witness[kept]])


def reports(projector: Projector, region: str, stream: Stream, expected: np.ndarray) -> np.ndarray:
    """Return counts that could be reported. For a survey, of unknown size, return the proportion positive."""
    if stream.trials is not None:
        return expected
    posterior, counts = projector.posterior, np.empty_like(expected)
    owner = [posterior.seed, 71, list(posterior.parts).index(region), projector.streams.index(stream)]
    # Each period has its own random numbers, so that a longer horizon keeps the same beginning.
    for column, end in enumerate(stream.data.end):
        rng = np.random.default_rng([*owner, round(1000 * (end - projector.problem.start))])
        counts[:, column] = observation.sample(stream, expected[:, column], projector.values[region], rng)
    return counts


def run_reports(projector: Projector, region: str, stream: Stream, run: ProjectedRun) -> np.ndarray:
    """Return the `reports` of a stream in a run. Those of a total of age bands are the sum of the bands'."""
    parts = projector.bands(stream) or [stream]
    return np.sum([reports(projector, region, one, run.expected[one.name]) for one in parts], axis=0)


def log_no_report(
    projector: Projector, region: str, rows: np.ndarray, stream: Stream, expected: np.ndarray
) -> np.ndarray:
    """Return the log probability that a stream reports nothing in each period of the draws `rows`."""
    zeros = replace(stream, data=replace(stream.data, values=np.zeros_like(stream.data.values)), fitted=True)
    return observation.log_likelihood(zeros, expected[:, None], projector.draws(region, rows))[:, 0]


def run_log_no_report(projector: Projector, region: str, run: ProjectedRun) -> np.ndarray:
    """Return the same for the main stream in a run. With age bands, none of them may report anything."""
    parts = projector.bands(projector.streams[0]) or projector.streams[:1]
    logs = [log_no_report(projector, region, projector.rows, one, run.expected[one.name]) for one in parts]
    return np.sum(logs, axis=0)


def failures(solved: np.ndarray, causes: Iterable[Failure], what: str = "solved") -> tuple[int, list[str]]:
    """Return how many draws failed, and a note that says so and gives what `causes` show."""
    failed = int(np.sum(~solved))
    if not failed:
        return 0, []
    cause, has_remedy = explain(causes)
    if failed == len(solved):
        remedy = (
            "Look less far, make any change milder, or check the model for a negative rate or a state that "
            "grows without limit."
        )
        sentences = [f"No draw could be {what} that far ahead.", cause, "" if has_remedy else remedy]
        raise InputError(" ".join(filter(None, sentences)))
    note = (
        f"{failed:,} of {len(solved):,} draws could not be {what} and are left out. They may be the most "
        f"extreme, so any probability may be off by up to {failed / len(solved):.2g}. {cause}"
    )
    return failed, [note.rstrip()]


def assumptions(projector: Projector) -> Iterator[str]:
    """Yield a sentence for each assumption about the time after the data."""
    problem, until, clock = projector.problem, projector.until, projector.problem.clock
    if problem.inputs.repeated_doses:
        yield " ".join(REPEATED_DOSES)
    for trend in problem.trends:
        subject = f"Past the data, the trend in {', '.join(trend.targets)}"
        if projector.random_walk:
            yield f"{subject} continues as a random walk of the fitted size, so the intervals widen."
        else:
            yield f"{subject} stays at its last value. The intervals leave out any further change."
    for noise in problem.noise:
        yield (
            f"Past the data, the noise in {', '.join(noise.targets)} continues at random from its last "
            "value, and returns towards its long-run level."
        )
    if problem.noise:
        yield "The simulation is stochastic, so the figures include chance in infection and recovery."
        if collapsed := int(projector.posterior.last_states.collapsed.any(axis=1).sum()):
            yield (
                f"In {collapsed:,} of {projector.posterior.size:,} draws, the particle filter could not "
                "follow one of the latest counts, so the state at the end of the data is only approximate."
            )
    if problem.noise and not problem.trends:
        yield (
            "The fit has no trend, so the intervals leave out any lasting change in behaviour, control "
            "or reporting."
        )
    elif not problem.trends:
        yield (
            "The fit has no trend, so the intervals leave out any change in behaviour, control or reporting "
            "that the model does not already have."
        )
    for effect in problem.effects:
        if isinstance(effect, Covariate | Schedule):
            known = np.isfinite(effect.series.values).all(axis=0)
            last = effect.series.end[known][-1]
            subject = f"The {'covariate' if isinstance(effect, Covariate) else 'schedule of'} {effect.name}"
            if last < until - SAME_TIME:
                day = clock.label(last, end_of_day=True)
                yield f"{subject} runs out on {day}, lag included. After that it stays at its last value."
            if last > problem.end + SAME_TIME:
                yield f"{subject} has values past the data, taken as known; a gap keeps the one before."
        elif isinstance(effect, Doses):
            series = effect.series
            overlap = np.maximum(np.minimum(series.end, until) - np.maximum(series.start, problem.end), 0)
            by_region = np.broadcast_to(series.values, (len(problem.inputs.populations), len(overlap)))
            if planned := np.nansum(by_region * overlap):
                yield f"The {planned:,.0f} doses that the study lists for this time are given, no others."
            else:
                yield "The study lists no doses for this time, so its campaigns are taken to be over."
