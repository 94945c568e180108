"""The summary of a fit that the terminal shows. This module must not import Matplotlib, which is slow."""

import re
import textwrap
from collections.abc import Iterator, Sequence

from epifit.report import formatting as fmt
from epifit.report import tables
from epifit.report.answer import build_answer
from epifit.report.context import ReportContext
from epifit.report.noise_description import describe_noise
from epifit.report.recommendations import recommend
from epifit.report.reliability import assess_reliability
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


def _noise(context: ReportContext) -> Iterator[str]:
    """Yield the noise and the imports in words, and the log likelihoods, if the fit has noise."""
    if context.has_noise and not context.has_regions:
        yield _paragraph(" ".join(describe_noise(context.first_region)))
    if context.has_noise and not context.posterior.prior_only:
        yield _aligned(tables.log_likelihoods(context))


def as_text(context: ReportContext) -> str:
    """Return the answer, its probabilities, the estimates, the recommendations and the warnings as text."""
    answer, reliability = build_answer(context), assess_reliability(context)
    banner = [f"*** {context.status_banner} ***"] if context.status_banner else []
    model = context.posterior.problem.structure.name
    parts = [
        *banner,
        _paragraph(f"{context.title} ({model})" if context.title else context.heading),
        "\n".join(map(_paragraph, [answer.sentence, *answer.details])),
        _aligned(tables.probabilities(answer.rows)),
        _aligned(tables.main_estimates(context)),
        *_noise(context),
        *_bullets(
            "What would change the answer", [f"{item.name}: {item.text}" for item in recommend(context)]
        ),
        *_bullets("Assumptions", [*context.assumptions, *reliability.limitations]),
        *_bullets("Warnings", [f"[{warning.code}] {warning.message}" for warning in context.review.warnings]),
        _paragraph(f"How reliable is the answer? {fmt.sentence(reliability.verdict)}"),
        *banner,
    ]
    return "\n\n".join(parts)
