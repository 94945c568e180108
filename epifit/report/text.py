"""What the terminal shows of a fit or an average. This module must not import Matplotlib, which is slow."""

import re
import textwrap
from collections.abc import Iterator, Sequence

from epifit.projection.model_average import ModelAverage
from epifit.report import formatting as fmt
from epifit.report import tables
from epifit.report.answer.averaged import averaged_answer
from epifit.report.answer.build import build_answer
from epifit.report.answer.wording import Part
from epifit.report.context import ReportContext
from epifit.report.noise_description import describe_noise
from epifit.report.recommendations import recommend
from epifit.report.reliability import Reliability, assess_reliability
from epifit.terminal import encodable

_WIDTH = 100


def _printable(text: str) -> str:
    """Return `text` without control characters, so that a user's text cannot disturb the terminal."""
    return encodable(re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]+", " ", text))


def _paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(
        _printable(text),
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=" " * len(indent),
        break_on_hyphens=False,
        break_long_words=False,
    )


def _aligned(table: tables.Table) -> str:
    rows = [[_printable(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in rows
    )


def _bullets(title: str, items: Sequence[str]) -> Iterator[str]:
    if items:
        yield "\n".join([title, *(_paragraph(item, "  - ") for item in items)])


def _part(part: Part) -> str:
    """Return one part of an answer under its title."""
    lines = (_paragraph(line, "  - ") for line in part.lines)
    return "\n".join([part.title, _paragraph(part.headline, "  "), *lines])


def _warning_line(context: ReportContext, reliability: Reliability) -> Iterator[str]:
    """Yield the verdict, to stand above the answer, if a fit that has no banner has a serious warning."""
    if reliability.level != "pass" and not context.status_banner:
        codes = dict.fromkeys(warning.code for warning in context.review.warnings if warning.serious)
        yield _paragraph(f"*** WARNING. {reliability.verdict} ({', '.join(codes)}; see below) ***")


def _noise(context: ReportContext) -> Iterator[str]:
    """Yield the noise and the imports in words, and the log likelihoods, if the fit has noise."""
    if context.has_noise and not context.has_regions:
        yield _paragraph(" ".join(describe_noise(context.first_region)))
    if context.has_noise and not context.posterior.prior_only:
        yield _aligned(tables.log_likelihoods(context))


def as_text(context: ReportContext) -> str:
    """Return the answer as text, then the warnings, the probabilities and the estimates."""
    answer, reliability = build_answer(context), assess_reliability(context)
    banner = [f"*** {context.status_banner} ***"] if context.status_banner else []
    model = context.posterior.problem.structure.name
    named = context.title or context.posterior.problem.preset
    verdict = f"How reliable is the answer? {fmt.sentence(reliability.verdict)}"
    heading = ", ".join(filter(None, ["Probabilities for the long run", context.first_region.condition]))
    parts = [
        *banner,
        _paragraph(f"{context.heading} ({model})" if named else context.heading),
        *_warning_line(context, reliability),
        *map(_paragraph, filter(None, [answer.opening])),
        *map(_part, answer.parts),
        *_bullets("What it would take", [f"{item.name}: {item.text}" for item in answer.measures]),
        *_bullets("This assumes", answer.assumed),
        _paragraph(" ".join([verdict, *reliability.limitations])),
        *_bullets("Warnings", [f"[{warning.code}] {warning.message}" for warning in context.review.warnings]),
        *_bullets(
            "What would change the answer", [f"{item.name}: {item.text}" for item in recommend(context)]
        ),
        f"{heading}\n{_aligned(tables.probabilities(answer.rows))}",
        _aligned(tables.main_estimates(context)),
        *_noise(context),
        *_bullets("Assumptions of the analysis", context.assumptions),
        *banner,
    ]
    return "\n\n".join(parts)


def averages_as_text(averages: Sequence[ModelAverage]) -> str:
    """Return the answer of one place's models together, or for many places a table and their warnings."""
    answers, table = [averaged_answer(average) for average in averages], tables.averages(averages)
    shown = [_aligned(table), *map(_paragraph, filter(None, [table.caption]))]
    if len(answers) > 1:
        warnings = [
            f"{average.place}: {' '.join(answer.warnings)}"
            for average, answer in zip(averages, answers, strict=True)
            if answer.warnings
        ]
        heading = (
            "The average of the models in each place. The index gives the weights and each answer in words."
        )
        return "\n\n".join([heading, *shown, *_bullets("WARNINGS", warnings)])
    (answer,) = answers
    parts = [
        _paragraph(answer.title),
        *_bullets("WARNINGS", answer.warnings),
        *map(_paragraph, filter(None, [answer.opening])),
        *map(_part, answer.parts),
        *_bullets("Notes", answer.notes),
        *(shown if answer.parts else []),
    ]
    return "\n\n".join(parts)
