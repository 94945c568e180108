"""The section on the fit to the data, the forecast, fade-out and the effective reproduction number."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from epifit.checks.bands import is_single_survey
from epifit.errors import InputError
from epifit.problem.effects import Doses
from epifit.problem.streams import Stream
from epifit.report import formatting as fmt
from epifit.report.answer.wording import complement
from epifit.report.context import RegionContext, ReportContext
from epifit.report.data_description import axis_label, describe_series, period_name
from epifit.report.later_reports import describe_later, forecast_with_reports
from epifit.report.noise_description import describe_noise, noise_subject
from epifit.report.sections.ages import fit_by_age
from epifit.report.sections.blocks import Block, Section, chart, flat_level, notes
from epifit.report.tables import Table

_MAX_FORECAST_ROWS = 6
# With noise, a main series that has the first of these numbers of periods is also shown on a log scale, up to
# the second.
_MIN_DETAILED_PERIODS, _MAX_DETAILED_PERIODS = 30, 104


def section(context: ReportContext) -> Iterator[Section]:
    """Yield the section for a fit without regions. In a joint fit, each region's section has these blocks."""
    if not context.has_regions:
        region = context.first_region
        title = "Prior predictions and the data" if context.posterior.prior_only else "Fit and forecast"
        if context.survey_alone and not context.posterior.prior_only:
            title = "Fit to the survey"
        yield Section(title, [*fit_and_forecast(region), *noise(region), *effective_r(region)])


def fit_and_forecast(region: RegionContext) -> Iterator[Block]:
    """Yield the fit to each stream of one region, then its forecast and its probability of fade-out."""
    for stream in region.problem.streams:
        if not (stream.band or is_single_survey(stream)):
            yield _fit_chart(region, stream)
            yield from _what_followed(region, stream)
    yield from fit_by_age(region)
    if not region.name:
        yield from _recent_fit_chart(region)
    if region.report.has_forecast:
        yield from _forecast(region)
    if not region.name:
        yield from forecast_notes(region.report)
    yield from _fade_out(region)


def forecast_notes(context: ReportContext) -> Iterator[Block]:
    """Yield the warnings and assumptions of the forecast, or the reason why there is none."""
    if context.has_forecast:
        yield from (f"Warning: {warning.message}" for warning in context.forecast.warnings)
        yield from notes("Assumptions of the forecast", context.forecast.notes)
    elif context.no_forecast_reason:
        yield context.no_forecast_reason


def beyond_forecast_notes(context: ReportContext, texts: Sequence[str]) -> list[str]:
    """Return those of `texts` that are not already listed among the assumptions of the forecast."""
    given = context.forecast.notes if context.has_forecast else ()
    return [text for text in texts if text not in given]


def _fit_chart(region: RegionContext, stream: Stream) -> Block:
    context, prior_only = region.report, region.posterior.prior_only
    subject = axis_label(stream) + ", all ages together" * (not stream.fitted)
    title = f"{subject}: data and {'prior predictions' if prior_only else 'fitted model'}"
    key = "The line is the model's median, and the bands are its 50% and 90% predictive intervals."
    if context.has_noise and not prior_only:
        key = (
            "The line is the median of the expected reports. It is estimated from all "
            "the counts, and so follows them closely. The bands test the model: they are its 50% and 90% "
            "intervals for each count, predicted one step ahead from the earlier counts."
        )
    caption = f"{fmt.sentence(describe_series(stream, region.problem))} {key}"
    if not stream.fitted and not stream.reported.all():
        caption += " The total is unknown wherever one band is missing or suppressed."
    if (check := region.predictive_check(stream.name)) and check.cells and check.coverage_90 >= 0:
        caption += f" The 90% band contains {fmt.percent(check.coverage_90)} of the observations."
    if any(
        isinstance(effect, Doses) and np.nansum(effect.series.values) for effect in region.problem.effects
    ):
        caption += " The bar at the top marks when vaccine doses were given."
    forecast = (
        context.has_forecast and (region.select_rows(context.forecast.table)["stream"] == stream.name).any()
    )
    return chart(
        region, "fit", title, caption, wide=True, stream=stream.name, forecast=forecast, log=prior_only
    )


def _what_followed(region: RegionContext, stream: Stream) -> Iterator[Block]:
    """Yield the reports that the stream's file holds after its `to`, or why they cannot be shown."""
    if (cases := region.later_cases(stream)) is None or region.posterior.prior_only:
        return
    if sentences := [*describe_later(region, stream)]:
        caption = " ".join([*sentences, "The open diamonds are those reports. The scale is logarithmic."])
        title = f"{axis_label(stream)}: what was reported later"
        yield chart(region, "followed", title, caption, wide=True, stream=stream.name)
    yield from cases.warnings


def _recent_fit_chart(region: RegionContext) -> Iterator[Block]:
    """Yield the end of a long main series, in which single predictions and small counts can be told apart."""
    stream = region.problem.streams[0]
    last = min(len(stream.data.end), _MAX_DETAILED_PERIODS)
    if region.posterior.solution.one_step and last >= _MIN_DETAILED_PERIODS:
        title = (
            f"{'The last' if last < len(stream.data.end) else 'All'} {last} {period_name(stream)}s in detail"
        )
        caption = "The same line and bands on a logarithmic scale, which shows small counts as well as large."
        yield chart(region, "fit", title, caption, wide=True, log=True, last=last)


def noise(region: RegionContext, *, figures: bool = True) -> Iterator[Block]:
    """Yield the noise and the imports in words, and each noise's multiplier over time if `figures`."""
    problem = region.problem
    if problem.noise:
        yield " ".join(describe_noise(region))
    for one in problem.noise if figures and not region.posterior.prior_only else ():
        subject = noise_subject(problem, one)
        caption = (
            f"The factor by which the noise multiplied {subject}, estimated from all the counts. It acts on "
            "top of any season or other effect. A pattern that repeats, or a lasting shift away from 1, "
            "suggests something that the model lacks."
        )
        yield chart(region, "noise", f"Noise in {subject} over time", caption, wide=True, noise=one.name)


def _day_label(day: pd.Timestamp | np.datetime64 | float) -> str:
    if isinstance(day, pd.Timestamp | np.datetime64):
        return str(pd.Timestamp(day).date())
    return f"day {day:g}"


def _forecast(region: RegionContext) -> Iterator[Block]:
    """Yield a table of the main stream's forecast, with a figure beside it in a fit without regions."""
    stream, all_streams = region.problem.streams[0], region.select_rows(region.report.forecast.table)
    table = forecast_with_reports(region, stream)
    shown = np.unique(np.linspace(0, len(table) - 1, min(_MAX_FORECAST_ROWS, len(table))).astype(int))
    formatter = fmt.count if stream.trials is None else fmt.percent
    rows = [
        (
            _day_label(row.end),
            formatter(row.median),
            # Half the width of the page has room for only one of the 50% interval and the later report.
            "" if "reported_later" in table else f"{formatter(row.q25)} to {formatter(row.q75)}",
            f"{formatter(row.q05)} to {formatter(row.q95)}",
            "" if np.isnan(reported := getattr(row, "reported_later", np.nan)) else f"{reported:,.0f}",
        )
        for row in table.iloc[shown].itertuples()
    ]
    if not region.name:
        caption = f"The last {period_name(stream)}s of data, then the forecast, with 50% and 90% intervals."
        yield chart(region, "forecast", "The forecast in detail", caption, height=1.9)
    label = axis_label(stream)
    yield Table(
        ("Period ending", "Median", "50% interval", "90% interval", "Later report"),
        rows,
        title=f"Forecast: {label[:1].lower()}{label[1:]}",
        data=all_streams,
        half_width=not region.name,
    ).without_empty_columns()


def _fade_out(region: RegionContext) -> Iterator[Block]:
    context = region.report
    # Stochastic simulation takes seconds, so it is run only for a study that asks for a forecast.
    if context.forecast_config is None or context.posterior.prior_only:
        return
    try:
        result = context.fade_out
    except InputError as error:
        yield f"Fade-out was not simulated. {error}"
        return
    caption = (
        "In a stochastic version of the model, the infection can die out by chance. The probability that "
        f"nobody is infected on {result.until} is {fmt.probability(result.probability[region.name])}. The "
        "dashed line is the probability that nobody is infected at any time from each date until then."
    )
    chances = region.select_rows(result.table)[["p_no_infected", "p_stays_clear"]].to_numpy()
    if level := flat_level(chances, result.draws):
        yield f"On every date up to {result.until}, the probability that nobody is infected is {level}."
    else:
        yield chart(region, "fade_out", "Probability of fade-out", caption, wide=True, height=1.7)
    if not region.name:
        yield from notes(
            "Assumptions of the fade-out simulation", beyond_forecast_notes(context, result.notes)
        )


def effective_r(region: RegionContext, *, wide: bool | None = None) -> Iterator[Block]:
    """Yield the effective R over time and, in a fit without regions, the infections due to carriers.

    By default the first figure takes the whole width of the page if the model has no carriers.
    """
    if region.report.survey_alone:
        return
    result, problem = region.transmission, region.problem
    now = region.r_now[~np.isnan(region.r_now)]
    below_1 = fmt.probability(complement(region.report.growing(region.r_now)))
    caption = (
        "The number of people infected directly by one case, given the immunity and the rates on each day"
        f"{', noise included' * region.report.has_noise}. Below 1, transmission between people is "
        f"declining. On {problem.clock.label(problem.end, end_of_day=True)} it is "
        f"{fmt.estimate(now, fmt.reproduction_number)}; the probability that it is below 1 is {below_1}."
    )
    if region.alone:
        caption += (
            " This counts only infections within the region, whose cases may rise even while it is below 1."
        )
    wide = result.carrier_share is None if wide is None else wide
    title = f"Effective reproduction number over time{', in this region alone' * region.alone}"
    yield chart(region, "transmission", title, caption, wide=wide)
    if result.carrier_share is not None and not region.name:
        proportion = fmt.estimate(result.carrier_share, fmt.percent)
        caption = f"Over the whole series, carriers caused {proportion} of infections."
        if np.ptp(result.table[["carrier_share_q025", "carrier_share_q975"]].to_numpy()) < 1e-3:
            yield f"{caption} That proportion hardly varied over time."
        else:
            yield chart(region, "carrier_share", "Proportion of infections caused by carriers", caption)
