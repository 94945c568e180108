"""A fit as a notebook shows it."""

from epifit.report import tables
from epifit.report.answer import answer
from epifit.report.context import ReportContext
from epifit.report.markup import fill
from epifit.report.recommendations import levers
from epifit.report.reliability import trust


def as_html(findings: ReportContext) -> str:
    """What the terminal shows, as a fragment that takes the notebook's own colours and fonts."""
    said = answer(findings)
    numbers = tables.regions(findings) if findings.regions else tables.key_parameters(findings.places[""])
    return fill(
        "notebook.html",
        findings=findings,
        answer=said,
        trust=trust(findings),
        levers=levers(findings),
        tables=[tables.probabilities(said.rows), numbers],
    )
