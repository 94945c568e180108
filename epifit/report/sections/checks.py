"""The section on the checks of the fit."""

from collections.abc import Iterator

import numpy as np

from epifit.checks.bands import is_single_survey
from epifit.report import formatting as fmt
from epifit.report import tables
from epifit.report.context import ReportContext
from epifit.report.sections.ages import residual_charts
from epifit.report.sections.blocks import Block, BulletList, Section, chart
from epifit.report.tables import Table


def section(context: ReportContext) -> Iterator[Section]:
    """Yield the warnings, the result of every check, the diagnostic plots and the sensitivity analysis."""
    yield Section("Checks", [*_blocks(context)])


def _blocks(context: ReportContext) -> Iterator[Block]:
    review = context.review
    if review.warnings:
        items = [
            (f"{'Warning' if warning.serious else 'Minor warning'} ({warning.code})", warning.message)
            for warning in review.warnings
        ]
        yield BulletList("Warnings, and what to do about them", items)
    rows = [
        (check.title, "WARNING" if not check.passed else "passed" if check.applies else "does not apply")
        for check in review.checks
    ]
    yield Table(("Check", "Result"), rows, [check.finding for check in review.checks])
    if context.posterior.prior_only:
        return
    if not np.isnan(review.log_likelihood.benchmark):
        yield tables.log_likelihoods(context)
    if not context.has_regions:
        region = context.first_region
        caption = "If the model fits the data, the points scatter around 0 with no runs or trend."
        if context.has_noise:
            caption = f"Each count is compared with its prediction from the counts before it. {caption}"
        if not is_single_survey(region.problem.streams[0]):
            yield chart(region, "residuals", "Residuals of the main series", caption, height=1.7)
        yield from residual_charts(region)
        caption = (
            "Each line is one chain of the sampler. Chains that have converged overlap and do not drift."
        )
        yield chart(region, "trace", "Trace plot", caption, height=1.9)
    yield from _sensitivity_table(context)


def _sensitivity_table(context: ReportContext) -> Iterator[Table]:
    sensitivity = context.review.sensitivities[context.headline_event]
    if not 0 < sensitivity.value < 1:
        return
    changes = {
        "Priors shifted by one standard deviation either way": sensitivity.shifted,
        "Priors weakened or strengthened (powers 0.8 and 1.25)": sensitivity.prior_scaling,
        "Likelihood weakened or strengthened (the same powers)": sensitivity.likelihood_scaling,
    }
    rows = [
        (change, " and ".join(fmt.proportion_of_draws(value, context.posterior.size) for value in pair))
        for change, pair in changes.items()
    ]
    event = "that R(φ) is below 1" if context.closed else "of elimination"
    title = f"Sensitivity of the probability {event} ({fmt.percent(sensitivity.value)})"
    yield Table(("Change", "Probability"), rows, title=title)
