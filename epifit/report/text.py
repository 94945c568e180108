"""A fit as the terminal shows it. Nothing here needs Matplotlib."""

import re
import textwrap
from collections.abc import Iterator, Sequence

from epifit.report import numerals as n
from epifit.report.answer import answer
from epifit.report.context import ReportContext
from epifit.report.recommendations import levers
from epifit.report.reliability import trust
from epifit.report.tables import Table, key_parameters, probabilities, regions
from epifit.terminal import encodable

_WIDTH = 100


def _printable(text: str) -> str:
    """A user's text must not move the cursor or recolour the terminal, or fail to print."""
    return encodable(re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]+", " ", text))


def _paragraph(text: str, indent: str = "") -> str:
    rest = " " * len(indent)
    return textwrap.fill(
        _printable(text),
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=rest,
        break_on_hyphens=False,
        break_long_words=False,
    )


def _aligned(table: Table) -> str:
    rows = [[_printable(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in rows
    )


def _listed(title: str, items: Sequence[str]) -> Iterator[str]:
    if items:
        yield "\n".join([title, *(_paragraph(item, "  - ") for item in items)])


def as_text(findings: ReportContext) -> str:
    """The answer, its probabilities, the fitted numbers, what would change it, and the warnings."""
    said, judged = answer(findings), trust(findings)
    banner = [f"*** {findings.stamp} ***"] if findings.stamp else []
    model = findings.posterior.problem.structure.name
    parts = [
        *banner,
        _paragraph(f"{findings.title} ({model})" if findings.title else findings.heading),
        "\n".join(map(_paragraph, [said.sentence, *said.details])),
        _aligned(probabilities(said.rows)),
        _aligned(regions(findings) if findings.regions else key_parameters(findings.places[""])),
        *_listed("What would change it", [f"{lever.name}: {lever.text}" for lever in levers(findings)]),
        *_listed("Assumed", [*findings.notes, *judged.limits]),
        *_listed("Warnings", [f"[{warning.code}] {warning.message}" for warning in findings.review.warnings]),
        _paragraph(f"How far to trust it. {n.sentence(judged.verdict)}"),
        *banner,
    ]
    return "\n\n".join(parts)
