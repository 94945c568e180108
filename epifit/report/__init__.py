"""A fit in words, in figures and as one HTML page."""

import html
from typing import Any

from epifit.report.findings import Findings


def as_text(findings: Findings) -> str:
    lines = [findings.title]
    for name, part in findings.posterior.parts.items():
        lines += [f"{name} {key}: {p}" for key, p in part.analysis.probabilities().items()]
    return "\n".join([*lines, *(f"Warning: {w.message}" for w in findings.review.warnings)])


def as_html(findings: Findings) -> str:
    return f"<pre>{html.escape(as_text(findings))}</pre>"


def render(findings: Findings) -> str:
    return f'<!doctype html><meta charset="utf-8">{as_html(findings)}'


def plot(
    findings: Findings, figure: str, *, region: str | None = None, ax: Any = None, **options: Any
) -> Any:
    raise NotImplementedError
