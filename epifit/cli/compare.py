"""The `epifit compare` command."""

import json
import textwrap
from collections.abc import Iterator
from typing import Annotated

import typer

from epifit.models.toml_files import Document
from epifit.rounding import probability


def compare(
    fits: Annotated[
        list[str],
        typer.Argument(metavar="DIR...", help="Folders of fits to the same counts, or their fit.nc."),
    ],
    *,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")] = False,
) -> None:
    """Compare fits by how well they predict the counts, and average their probabilities.

    The score is leave-one-out, or one step ahead if a fit has noise.
    The exit status is 3 if one of them did not converge.
    """
    from epifit.workflow import comparison

    found = comparison.compare(fits)
    typer.echo(json.dumps(found, indent=1) if as_json else "\n".join(_lines(found)))
    if not all(fit["converged"] for fit in found["fits"]):
        raise typer.Exit(3)


def _lines(found: Document) -> Iterator[str]:
    """Yield a comparison as lines for a terminal: the table, the averaged probabilities and the notes."""
    from epifit.analysis.probability import Probability, as_printed

    loo = found["method"] == "psis_loo"
    diagnostics = ("p_loo", "max Pareto k") if loo else ("parameters",)
    rows = [("fit", "model", "elpd (se)", "behind (se)", *diagnostics, "weight", "P(elimination)")]
    rows += [
        (
            fit["name"] + ("" if fit["converged"] else " (NOT CONVERGED)"),
            fit["model"],
            f"{fit['elpd']:.1f} ({fit['se']:.1f})",
            f"{abs(fit['elpd_diff']):.1f} ({fit['diff_se']:.1f})",
            f"{fit['p_loo']:.1f}",
            *([f"{float(fit['max_pareto_k']):.2f}"] if loo else []),
            f"{fit['weight']:.2f}",
            probability(Probability(**fit["elimination"])),
        )
        for fit in found["fits"]
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    method = "PSIS-LOO" if loo else "One-step-ahead prediction"
    yield f"{method} over {found['observations']:,} observations. A higher elpd predicts them better.\n"
    yield from ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    yield "\nAveraged with those stacking weights:"
    for name, figures in found["probabilities"].items():
        if figures["value"] or name == "elimination":
            yield f"  P({name}): {as_printed(Probability(**figures))}"
    for note in found["notes"]:
        yield "\n" + textwrap.fill(note, 100, break_long_words=False, break_on_hyphens=False)
