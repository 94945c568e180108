"""The warning for a forecast far above anything that the series or the disease has reached."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from epifit.checks.fit_warnings import FitWarning
from epifit.problem.problem import Problem
from epifit.problem.streams import Stream
from epifit.problem.timeline import Panel

# "Far above" is this many times the highest count of the series, or the highest known for the disease.
TIMES_SERIES, TIMES_DISEASE = 10, 2
# Ten times a handful of cases is no surprise.
SMALLEST_COUNT = 100


def extreme_forecast(
    problem: Problem, stream: Stream, ahead: Panel, upper: Float[np.ndarray, " period"], region: str
) -> Iterator[FitWarning]:
    """Yield a warning if `upper`, the 95% quantile of the counts in the periods `ahead`, is far too high.

    `problem` and `stream` are those of one region, as they were fitted.
    """
    past = stream.data
    if stream.trials is not None or not stream.reported.any():
        return
    # Counts of events are compared as rates, since periods may differ in length.
    lengths, fitted_lengths = (data.end - data.start if stream.flows else 1.0 for data in (ahead, past))
    worst = int(np.argmax(upper / lengths))
    days = np.broadcast_to(lengths, upper.shape)[worst]
    count, highest = upper[worst], np.nanmax(past.values / fitted_lengths) * days
    weekly = None
    if problem.preset and stream.flows and stream is problem.streams[0]:
        weekly = problem.preset.highest_weekly_reports(problem.inputs.populations[""])
    known = None if weekly is None else max(weekly * days / 7, highest)
    unheard_of = known is not None and count > TIMES_DISEASE * known
    if count < SMALLEST_COUNT or not (unheard_of or count > TIMES_SERIES * highest):
        return
    cause = (
        f"The forecast of {stream.name}{f' in {region}' if region else ''} gives a 5% chance of "
        f"{count:,.0f} or more in the period to {problem.clock.label(ahead.end[worst], end_of_day=True)}. "
        f"The most that the series has had in such a period is {highest:,.0f}"
    )
    if known is not None:
        cause += f", and the most that is known for the disease among so many people is about {known:,.0f}"
    remedy = (
        "Do not plan on the upper end of this forecast. Check that something limits growth: a preset "
        "(--disease), or a prior on half_saturation or on proportion_at_risk."
    )
    yield FitWarning("extreme_forecast", f"{cause}.", remedy, serious=False)
