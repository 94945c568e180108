"""From the fits of a batch to the average of each place's models."""

import json
import math
from collections.abc import Mapping, Sequence

import numpy as np

from epifit.analysis.export import strict
from epifit.checks.model_weights import pointwise_scores, weighting_method
from epifit.projection.model_average import GROWING, LEVELS, ModelAverage, ModelResult, Setting
from epifit.report import formatting as fmt
from epifit.report.answer.generic import generic_assumptions
from epifit.report.context import ReportContext
from epifit.workflow.batch.expand import BatchItem

AVERAGE = "average.json"


def model_result(context: ReportContext) -> ModelResult:
    """Return what an average needs from a converged fit. With regions, each estimate is of the highest.

    With coupled regions, it is of the whole system.
    """
    posterior, first = context.posterior, context.first_region
    regions = [context.system] if context.system else [*context.regions.values()]
    earlier = [region.earlier for region in regions if region.earlier]
    draws = {
        "R_now": context.r_now,
        "R_phi": np.max([one.analysis.column("R_phi") for one in regions], axis=0),
    }
    if earlier:
        draws["R0_earlier"] = np.max([one.analysis.column("R0") for one in earlier], axis=0)
    setting = Setting(
        context.last_day,
        first.condition,
        earlier[0].day if earlier and earlier[0].before_control and not context.has_regions else "",
        context.closed,
        first.has_imports,
        first.control.has_carriers,
        context.has_regions,
        context.has_noise,
        first.has_trend_or_step,
    )
    long_run = {
        name: probability
        for name, probability in context.probabilities.items()
        if name == "R_phi_below_1" or not context.closed
    }
    return ModelResult(
        posterior.problem.structure.name,
        setting,
        weighting_method(posterior.problem),
        pointwise_scores(posterior).tolist(),
        {name: np.nanquantile(own, LEVELS, method="nearest").tolist() for name, own in draws.items()},
        {GROWING: context.growing(context.r_now)} | long_run,
        context.events,
        _vaccination(context),
        list(dict.fromkeys(warning.code for warning in context.review.warnings if warning.serious)),
        list(generic_assumptions(posterior.problem)),
    )


def _vaccination(context: ReportContext) -> str:
    if context.has_regions or context.closed or not context.first_region.analysis.vaccinates:
        return ""
    minimum = context.first_region.control.minimum_vaccination
    if not 0 < minimum.rate < math.inf:
        return "no coverage is enough" if minimum.rate else "none is needed"
    if 0 < minimum.coverage < 1:
        return f"{fmt.percent_rounded_up(minimum.coverage)} coverage"
    return f"φ of {fmt.number(minimum.rate)}"


def average_by_place(
    items: Sequence[BatchItem], results: Mapping[BatchItem, ModelResult], statuses: Mapping[BatchItem, str]
) -> list[ModelAverage]:
    """Return the average for each place. An item without a result is left out, and named with its status."""
    places: dict[str, list[BatchItem]] = {}
    for item in items:
        places.setdefault(item.place, []).append(item)
    return [
        ModelAverage(
            place,
            [results[item] for item in own if item in results],
            {item.model_name: statuses[item] for item in own if item not in results},
        )
        for place, own in places.items()
    ]


def average_file(averages: Sequence[ModelAverage]) -> bytes:
    """Return the contents of `average.json`."""
    document = strict({"format": 1, "averages": [average.document() for average in averages]})
    return (json.dumps(document, indent=1, allow_nan=False) + "\n").encode()
