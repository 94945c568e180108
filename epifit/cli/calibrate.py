"""The `epifit calibrate` command."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from epifit.cli.interrupts import exit_on_interrupt
from epifit.cli.options import SchedulerOption, SeedOption
from epifit.models.toml_files import Document

# With fewer runs than this, the tests detect only gross miscalibration.
_MIN_INFORMATIVE_RUNS = 100


def calibrate(
    workflow: Annotated[
        str, typer.Argument(metavar="WORKFLOW", help="A study file, or a bundled one by name.")
    ],
    *,
    runs: Annotated[
        int, typer.Option(metavar="N", min=1, max=100_000, help="The number of data sets to simulate.")
    ] = 200,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for the results; results/NAME-calibration by default."),
    ] = None,
    wrong_likelihood: Annotated[
        bool,
        typer.Option(
            "--wrong-likelihood", help="Fit the overdispersed counts as Poisson, which should fail."
        ),
    ] = False,
    seed: SeedOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Check that a study's probabilities are calibrated, on data simulated from its priors.

    DIR gets calibration.json, runs.csv, ranks.png and reliability.png. Run again to resume, or to add runs.
    The exit status is 3 if the calibration fails.
    """
    with exit_on_interrupt():
        from epifit.workflow.batch import calibration
        from epifit.workflow.study.schema import read_study, study_path

        out = out or Path("results") / f"{study_path(workflow).stem}-calibration"
        summary = calibration.calibrate(
            read_study(workflow, seed=seed),
            runs,
            out,
            wrong_likelihood=wrong_likelihood,
            scheduler=scheduler,
            progress=True,
        )
    typer.echo("\n".join([*_lines(summary), f"Results: {out}"]))
    if not summary["passed"]:
        raise typer.Exit(3)


def _lines(summary: Document) -> Iterator[str]:
    """Yield the contents of `calibration.json` as lines for a terminal."""
    yield (
        f"{summary['model']}, {summary['runs']} simulated data sets: {summary['converged']} fits converged, "
        f"{summary['not_converged']} did not (and are kept), {summary['failed']} failed."
    )
    yield from (f"  {count} failed: {message}" for message, count in summary["failures"].items())
    if summary["ranks"]:
        width = max(map(len, [*summary["ranks"], *summary["statements"]]))
        yield f"\n{'rank of':<{width}}  {'p':>7}  truth in 90% interval"
        for name, row in summary["ranks"].items():
            yield f"{name:<{width}}  {row['p']:7.2g}  {row['coverage_90']:.0%}"
        yield f"\n{'statement':<{width}}  {'p':>7}  runs true (expected)"
        for name, row in summary["statements"].items():
            yield f"{name:<{width}}  {row['p']:7.2g}  {row['true']} ({row['expected']:.1f})"
    if summary["passed"]:
        yield f"\nPassed: no p is below {summary['threshold']:.2g}."
        if summary["runs"] < _MIN_INFORMATIVE_RUNS:
            yield "So few runs can detect only a gross fault. Use --runs 200 or more."
    else:
        yield "\nFAILED:"
        yield from (f"  {fault}" for fault in summary["faults"])
        yield "Do not rely on this study's probabilities. Check runs.csv for unconverged fits."
