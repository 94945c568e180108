"""The `epifit fit` and `epifit run` commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epifit.cli.options import SeedOption, SetOption, assignments
from epifit.cli.reader_options import with_reader_options
from epifit.surveillance.options import ReaderOptions

if TYPE_CHECKING:
    from epifit.workflow.study import Study

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
PriorOnly = Annotated[bool, typer.Option("--prior-only", help="Show what the priors imply, without fitting.")]
Probabilities = Annotated[
    list[str] | None,
    typer.Option(
        "--probability", metavar="EXPR", help='Also give the probability of this, such as "R0 > 2".'
    ),
]


@with_reader_options
def fit(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A table of cases, or - for standard input.")],
    *,
    model: Annotated[str, typer.Option(metavar="M", help="A built-in model's name, or a model file.")],
    population: Annotated[
        str, typer.Option(metavar="N", help="People at the start, or a file of places and populations.")
    ],
    out: Out,
    values: SetOption = None,
    prior: Annotated[
        list[str] | None, typer.Option(metavar="K=SPEC", help='A prior: "R0=1 to 3" or "beta=Normal(2, 1)".')
    ] = None,
    trend: Annotated[bool, typer.Option("--trend", help="Let transmission change smoothly in time.")] = False,
    seasonal: Annotated[
        bool, typer.Option("--seasonal", help="Let transmission follow the seasons.")
    ] = False,
    observe: Annotated[
        str | None,
        typer.Option(
            metavar="WHAT",
            help="What is counted: infections (default), prevalence, deaths, a state or a flow.",
        ),
    ] = None,
    likelihood: Annotated[
        str | None, typer.Option(metavar="negative_binomial|poisson", help="The noise in the counts.")
    ] = None,
    probability: Probabilities = None,
    prior_only: PriorOnly = False,
    draws: Annotated[int | None, typer.Option(help="Draws for each chain; 1000 by default.")] = None,
    seed: SeedOption = None,
    reader: ReaderOptions,
) -> None:
    """Fit a model to a file of case counts.

    DIR gets fit.nc, report.html, summary.json, and the workflow.toml that repeats the run.
    The exit status is 3 if the sampler did not converge.
    """
    from epifit.workflow.study import checked_study

    def given(**keys: Any) -> dict[str, Any]:
        return {key: value for key, value in keys.items() if value is not None}

    document = given(
        model=model,
        data={"file": file, **reader.model_dump(exclude_defaults=True)},
        population=_population(population),
        set=assignments(values, "--set"),
        priors=assignments(prior, "--prior"),
        trend=trend,
        seasonal=seasonal,
        observation=given(of=observe, likelihood=likelihood),
        analysis=given(probabilities=probability),
        sampler=given(draws=draws),
        prior_only=prior_only,
        seed=seed,
    )
    _run(checked_study(document, "epifit fit"), out)


def _population(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return {"file": text} if Path(text).suffix[1:].isalpha() else text


def run(
    workflow: Annotated[
        str, typer.Argument(metavar="WORKFLOW", help="A study file, or a bundled one by name.")
    ],
    *,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder for the results; results/NAME by default.")
    ] = None,
    probability: Probabilities = None,
    prior_only: PriorOnly = False,
    seed: SeedOption = None,
) -> None:
    """Run a study file.

    DIR gets fit.nc, report.html, summary.json and workflow.toml. A run that was cut off resumes.
    The exit status is 3 if the sampler did not converge.
    """
    from epifit.workflow.study import read_study, study_path

    study = read_study(workflow, seed=seed, prior_only=prior_only or None)
    asked = list(dict.fromkeys([*study.analysis.probabilities, *(probability or [])]))
    study = study.model_copy(update={"analysis": study.analysis.model_copy(update={"probabilities": asked})})
    _run(study, out or Path("results") / study_path(workflow).stem)


def _run(study: "Study", out: Path) -> None:
    from epifit.workflow.running import fit_into

    result = fit_into(study, out, progress=True)
    for note in result.summary["notes"]:
        typer.echo(note, err=True)
    typer.echo(f"{result!r}\n\nReport: {out / 'report.html'}")
    if not result.converged:
        raise typer.Exit(3)
