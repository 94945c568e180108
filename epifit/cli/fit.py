"""The `epifit fit` and `epifit run` commands."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from epifit.cli.age_options import (
    AgeColumnOption,
    AgesOption,
    AgesWhereOption,
    BandsOption,
    ContactsOption,
    ReciprocityOption,
    ScaleOption,
    ages_from_flags,
    for_all_ages,
)
from epifit.cli.interrupts import exit_on_interrupt
from epifit.cli.options import (
    HolidaysOption,
    SchedulerOption,
    SeedOption,
    SetOption,
    assignments,
    number_or_text,
    seasonal_table,
)
from epifit.cli.reader_options import with_reader_options
from epifit.errors import InputError
from epifit.surveillance.options import ReaderOptions

if TYPE_CHECKING:
    from epifit.workflow.study.schema import Study

OutOption = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
PriorOnlyOption = Annotated[
    bool, typer.Option("--prior-only", help="Show what the priors imply, without fitting.")
]
EachOption = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMN",
        help='Fit each place in this column separately. With "columns", each column of counts is a place.',
    ),
]
UpdateOption = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        help="An earlier fit, such as last week's, to update with the new counts. It may be in --out.",
    ),
]
ProbabilityOption = Annotated[
    list[str] | None,
    typer.Option(
        "--probability", metavar="EXPR", help='Also give the probability of a statement, such as "R0 > 2".'
    ),
]


@with_reader_options
def fit(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A table of cases, or - for standard input.")],
    *,
    disease: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="A preset of `epifit diseases`, or a preset's file. It gives whatever you do not.",
        ),
    ] = None,
    model: Annotated[
        list[str] | None,
        typer.Option(metavar="M", help="A built-in model's name, or a model file. Repeat it to fit several."),
    ] = None,
    population: Annotated[
        str | None,
        typer.Option(
            metavar="N", help="The population size, or a file of places and populations. --ages gives it too."
        ),
    ] = None,
    out: OutOption,
    values: SetOption = None,
    prior: Annotated[
        list[str] | None, typer.Option(metavar="K=SPEC", help='A prior: "R0=1 to 3" or "beta=Normal(2, 1)".')
    ] = None,
    trend: Annotated[bool, typer.Option("--trend", help="Let transmission change smoothly in time.")] = False,
    noise: Annotated[
        bool | None,
        typer.Option(
            "--noise/--no-noise", help="Let transmission fluctuate at random, and infections be imported."
        ),
    ] = None,
    seasonal: Annotated[
        bool | None, typer.Option("--seasonal/--no-seasonal", help="Let transmission vary with the seasons.")
    ] = None,
    holidays: HolidaysOption = None,
    observe: Annotated[
        str | None,
        typer.Option(
            metavar="WHAT",
            help="What is counted: infections (default), prevalence, deaths, a state or a flow.",
        ),
    ] = None,
    likelihood: Annotated[
        str | None, typer.Option(metavar="negative_binomial|poisson", help="The distribution of the counts.")
    ] = None,
    late_reports: Annotated[
        bool | None,
        typer.Option(
            "--late-reports/--no-late-reports",
            help="Treat improbable zeros, and the count after them, as missing.",
        ),
    ] = None,
    outliers: Annotated[
        bool | None,
        typer.Option("--outliers/--no-outliers", help="Allow for a few wild counts, such as backlogs."),
    ] = None,
    ages: AgesOption = None,
    contacts: ContactsOption = None,
    ages_where: AgesWhereOption = None,
    bands: BandsOption = None,
    reciprocity: ReciprocityOption = None,
    scale: ScaleOption = None,
    age_column: AgeColumnOption = None,
    probability: ProbabilityOption = None,
    prior_only: PriorOnlyOption = False,
    draws: Annotated[int | None, typer.Option(help="Draws for each chain; 1000 by default.")] = None,
    seed: SeedOption = None,
    each: EachOption = None,
    scheduler: SchedulerOption = None,
    update: UpdateOption = None,
    reader: ReaderOptions,
) -> None:
    """Fit a model to a file of case counts.

    DIR gets fit.nc, report.html, summary.json, and the workflow.toml that repeats the run. An interrupted run
    resumes. The exit status is 3 if the sampler did not converge, and 4 if some fits of a batch failed.
    """
    from epifit.workflow.study.schema import checked_study, with_each

    def given(**keys: object) -> dict[str, object]:
        return {key: value for key, value in keys.items() if value is not None}

    if not model and disease is None:
        raise InputError(
            "Name a disease, as in --disease cholera, or a model, as in --model sir. "
            "`epifit diseases` and `epifit models` list them."
        )
    fixed, priors = assignments(values, "--set"), assignments(prior, "--prior")
    groups = ages_from_flags(ages, contacts, ages_where, bands, reciprocity, scale, fixed, priors)
    if population is None and groups is None:
        raise InputError(
            "The population is missing. Give --population N, or --ages FILE and --contacts FILE."
        )
    document = given(
        **({} if not model else {"model": model[0]} if len(model) == 1 else {"each": {"models": model}}),
        disease=disease,
        data={"file": file, **reader.model_dump(exclude_defaults=True), **given(age=age_column)},
        population=None if population is None else _population(population),
        ages=groups,
        set={name: number_or_text(text) for name, text in for_all_ages(fixed).items()},
        priors=for_all_ages(priors),
        trend=trend,
        noise=noise,
        seasonal=seasonal_table(seasonal, holidays),
        observation=given(of=observe, likelihood=likelihood, late_reports=late_reports, outliers=outliers),
        analysis=given(probabilities=probability),
        sampler=given(draws=draws),
        prior_only=prior_only,
        seed=seed,
    )
    _run(checked_study(with_each(document, each), "epifit fit"), out, scheduler, update)


def _population(text: str) -> object:
    """Return the study's `population` for the flag's text, which is a number or the path of a file."""
    given = number_or_text(text)
    return {"file": text} if isinstance(given, str) and os.path.exists(text) else given


def run(
    workflow: Annotated[
        str, typer.Argument(metavar="WORKFLOW", help="A study file, or a bundled one by name.")
    ],
    *,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder for the results; results/NAME by default.")
    ] = None,
    probability: ProbabilityOption = None,
    prior_only: PriorOnlyOption = False,
    seed: SeedOption = None,
    each: EachOption = None,
    scheduler: SchedulerOption = None,
    update: UpdateOption = None,
) -> None:
    """Run a study file.

    DIR gets fit.nc, report.html, summary.json and workflow.toml. An interrupted run resumes.
    The exit status is 3 if the sampler did not converge, and 4 if some fits of a batch failed.
    """
    from epifit.workflow.study.schema import read_study, study_path

    study = read_study(workflow, each=each, seed=seed, prior_only=prior_only or None)
    asked = list(dict.fromkeys([*study.analysis.probabilities, *(probability or [])]))
    study = study.model_copy(update={"analysis": study.analysis.model_copy(update={"probabilities": asked})})
    path = study_path(workflow).absolute()
    name = path.parent.name if path.name == "workflow.toml" else path.stem
    _run(study, out or Path("results") / name, scheduler, update)


def _notify(sentence: str) -> None:
    # Standard error is looked up now, as a progress bar may have taken it over.
    typer.echo(_printable(sentence), file=sys.stderr)


def _printable(text: str) -> str:
    """Return the text without control characters, so that a name in the data cannot control the terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def _run(study: "Study", out: Path, scheduler: str | None, update: Path | None) -> None:
    """Run a study into `out`, print the results, and exit with the run's status."""
    if scheduler is not None and not study.each:
        raise InputError(
            "--scheduler runs a batch of fits, but this is a single fit. Add --each, or remove --scheduler."
        )
    if update is not None and study.each:
        raise InputError("Only a single fit can be updated, but this is a batch of fits. Remove --update.")
    with exit_on_interrupt():
        status = _run_each(study, out, scheduler) if study.each else _run_one(study, out, update)
    raise typer.Exit(status)


def _run_one(study: "Study", out: Path, update: Path | None) -> int:
    """Run a single fit, print its results, and return the exit status."""
    from epifit.workflow.running import fit_into

    result = fit_into(study, out, progress=True, notify=_notify, update=update)
    typer.echo(f"{result!r}\n")
    for note in result.summary["notes"]:
        _notify(note)
    typer.echo(f"Report: {out / 'report.html'}")
    return 0 if result.converged else 3


def _run_each(study: "Study", out: Path, scheduler: str | None) -> int:
    """Run a batch of fits, print any average of its models and then its table, and return the exit status."""
    from epifit.report.text import averages_as_text
    from epifit.workflow.batch.each import FAILED, INDEX, NOT_CONVERGED, fit_each, format_table

    batch = fit_each(study, out, scheduler=scheduler, progress=True, notify=_notify)
    table = batch.table
    if batch.averages:
        typer.echo(f"{averages_as_text(batch.averages)}\n")
    typer.echo("\n".join(map(_printable, format_table(table))) + f"\n\nIndex: {out / INDEX}")
    statuses = set(table["status"])
    return 4 if FAILED in statuses else 3 if NOT_CONVERGED in statuses else 0
