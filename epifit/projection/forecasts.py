"""Predictive counts past the data, and the forecast hubs' format."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epifit.checks.fit_warnings import FitWarning
from epifit.posterior.posterior import Posterior
from epifit.problem.streams import Stream
from epifit.problem.timeline import SAME_TIME
from epifit.projection import hub, periods, results
from epifit.projection.extreme_forecast import extreme_forecast
from epifit.projection.hub import HUB_LEVELS
from epifit.projection.noisy import projector_of
from epifit.projection.schema import ForecastConfig
from epifit.projection.trajectories import Projector


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(results.Projection):
    """Counts that could be reported after the data.

    Attributes
    ----------
    table : DataFrame
        A row for each region, stream and period, with its `horizon`, first and last day, mean and quantiles.
    hub : DataFrame
        The 23 quantiles in the forecast hubs' long format.
    warnings : tuple
        One for each series whose forecast is far above anything seen. Each has a `code` and a `message`.
    """

    table: pd.DataFrame
    hub: pd.DataFrame
    warnings: tuple[FitWarning, ...] = ()

    def _shown(self) -> Mapping[str, pd.DataFrame | str]:
        messages = " ".join(warning.message for warning in self.warnings)
        return ({"Warning": messages} if messages else {}) | {
            f"Forecast of {stream}": rows[["region", "horizon", "start", "end"]].assign(
                **{
                    "median": rows["median"].map(results.figure),
                    "50% interval": results.intervals(None, rows["q25"], rows["q75"]),
                    "95% interval": results.intervals(None, rows["q025"], rows["q975"]),
                }
            )
            for stream, rows in self.table.groupby("stream", sort=False)
        }


def forecast(posterior: Posterior, table: ForecastConfig | None = None) -> Forecast:
    """Return the forecast of every stream in every region, with the noise of reporting."""
    problem, table, stamp = posterior.problem, table or ForecastConfig(), results.status_of(posterior)
    until = periods.periods_ahead(problem, periods.horizon_periods(problem, table.horizon))
    projector = projector_of(posterior, until, table)
    reference, locations = hub.reference_time(problem, table, until), hub.locations(problem, table)
    runs = projector.runs()
    solved = np.all([run.solved for run in runs.values()], axis=0)
    failed, notes = results.failures(solved, projector.unsolved(runs))

    summaries, rows = [], []
    warnings: list[FitWarning] = []
    for region, run in runs.items():
        for stream in (stream for stream in projector.streams if len(stream.data.end)):
            draws = results.run_reports(projector, region, stream, run)[solved]
            horizon = _horizons(stream, reference)
            span = periods.period_columns(problem.clock, stream.data)
            labels = {"region": region, "stream": stream.name, "horizon": horizon}
            summaries.append(pd.DataFrame(labels | span | results.summary(draws)))
            part, upper = posterior.parts[region].problem, summaries[-1]["q95"].to_numpy()
            fitted = part.streams[projector.streams.index(stream)]
            warnings += (
                [] if posterior.prior_only else extreme_forecast(part, fitted, stream.data, upper, region)
            )
            target = hub.target(problem, stream, table) + (f" ({stamp})" if stamp else "")
            columns = {
                "reference_date": periods.days(problem.clock, np.array([reference]))[0],
                "target": target,
                "horizon": horizon.repeat(len(HUB_LEVELS)),
                "target_end_date": span["end"].repeat(len(HUB_LEVELS)),
                "location": locations[region],
                "output_type": "quantile",
                "output_type_id": np.tile(HUB_LEVELS, len(horizon)),
                "value": results.quantiles(draws, HUB_LEVELS).T.ravel(),
            }
            rows.append(pd.DataFrame(columns))
    notes += [*results.assumptions(projector), *_stream_notes(projector)]
    export = pd.concat(rows, ignore_index=True)
    return Forecast(
        tuple(notes), stamp, posterior.size, failed, results.joined(summaries, stamp), export, tuple(warnings)
    )


def _horizons(stream: Stream, reference: float) -> np.ndarray:
    """Return each period's horizon in the stream's own periods: 1 for the first to end after `reference`."""
    ends = stream.data.end
    return np.arange(1, len(ends) + 1) - int(np.sum(ends < reference + SAME_TIME))


def _stream_notes(projector: Projector) -> Iterator[str]:
    problem = projector.problem
    for fitted, stream in zip(problem.streams, projector.streams, strict=True):
        if not len(stream.data.end):
            yield f"No period of {stream.name} ends within the horizon, so it has no forecast."
        elif stream.trials is not None:
            yield f"For {stream.name}, the figures are the proportion positive, without sampling noise."
        elif stream.state:
            yield f"For {stream.name}, each figure counts {stream.state.text} at the end of its period."
        seen = (fitted.reported | np.isfinite(fitted.data.below)).any(axis=0)
        if (
            stream.trials is None
            and seen.any()
            and (last := fitted.data.end[seen][-1]) < problem.end - SAME_TIME
        ):
            yield f"The last report of {stream.name} is for {problem.clock.label(last, end_of_day=True)}."
