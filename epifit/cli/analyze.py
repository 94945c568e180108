"""The `epifit analyze` command."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from epifit.cli.age_options import (
    AgesOption,
    AgesWhereOption,
    BandsOption,
    ContactsOption,
    ReciprocityOption,
    ScaleOption,
    ages_from_flags,
    for_all_ages,
)
from epifit.cli.options import assignments
from epifit.errors import InputError
from epifit.models.toml_files import Document

if TYPE_CHECKING:
    from epifit.analysis import Analysis

_Text = str | None


def analyze(
    model: Annotated[
        str, typer.Argument(metavar="MODEL|DIR", help="A built-in model, a model file, or a saved fit.")
    ],
    *,
    values: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A value, which may carry a unit.")
    ] = None,
    draws: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="A column for each parameter, a row for each draw."),
    ] = None,
    per_draw: Annotated[
        Path | None,
        typer.Option(metavar="OUT.csv", help="Write the results for every draw, in the same order."),
    ] = None,
    probability: Annotated[
        list[str] | None,
        typer.Option(metavar="STATEMENT", help='Give the probability of, say, "R_phi < 1 and not bistable".'),
    ] = None,
    target: Annotated[
        float, typer.Option(metavar="P", help="The probability of elimination that vaccination is to reach.")
    ] = 0.9,
    bifurcation: Annotated[
        _Text, typer.Option(metavar="NAME", help="List the folds and Hopf points in this parameter.")
    ] = None,
    span: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="LOW HIGH", help="The range of that parameter to search."),
    ] = None,
    region: Annotated[
        _Text, typer.Option(metavar="NAME", help="For a saved fit: the region to analyse.")
    ] = None,
    at: Annotated[
        _Text,
        typer.Option(metavar="DATE", help="For a saved fit: fix the rates at their values on this day."),
    ] = None,
    window: Annotated[
        tuple[str, str] | None,
        typer.Option(
            metavar="FROM TO", help="For a saved fit: fix the rates at their means over these days."
        ),
    ] = None,
    ages: AgesOption = None,
    contacts: ContactsOption = None,
    ages_where: AgesWhereOption = None,
    bands: BandsOption = None,
    reciprocity: ReciprocityOption = None,
    scale: ScaleOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Find thresholds, equilibria and regimes.

    Takes one parameter set (--set), a table of draws (--draws), or the folder of a saved fit.
    With --set seasonal_amplitude=0.3, transmission has a yearly season and R0 is the periodic one.
    With --set noise_sd=0.5 --set noise_memory="30 days", it has noise and R0 is that of the long run.
    """
    from epifit.analysis import export

    if not 0 < target < 1:
        raise InputError(f"--target is {target:g}. Give a probability between 0 and 1, such as 0.9.")
    if draws and per_draw and draws.resolve() == per_draw.resolve():
        raise InputError(f"--per-draw would overwrite the draws in {draws}. Give another file.")
    fit_options = {
        key: value for key, value in {"region": region, "at": at, "window": window}.items() if value
    }
    fixed = assignments(values, "--set")
    groups = ages_from_flags(ages, contacts, ages_where, bands, reciprocity, scale, fixed)
    analysis = _load_analysis(model, for_all_ages(fixed), draws, fit_options, groups)
    asked = {statement: analysis.probability(statement) for statement in probability or []}
    extra: Document = {}
    lines = [repr(analysis), *(_equilibrium_lines(analysis) if analysis.size == 1 else ())]
    if analysis.vaccinates and analysis.size > 1:
        extra["least_rate"] = analysis.least_rate(target)
        lines += ["", str(extra["least_rate"])]
    if bifurcation or span or (analysis.vaccinates and analysis.size == 1):
        diagram = analysis.bifurcation(bifurcation, span=span)
        points = diagram.points.to_dict("records")
        extra["bifurcations"] = {"parameter": diagram.parameter, "draw": diagram.draw, "points": points}
        which_draw = f", in row {diagram.draw + 1}, the most central draw" if analysis.size > 1 else ""
        low, high = diagram.regimes["value"].iloc[[0, -1]]
        lines += ["", f"Bifurcations for {diagram.parameter} from {low:.3g} to {high:.3g}{which_draw}"]
        lines += [f"  {point['kind']:<13}  {point['value']:.6g}" for point in points] or ["  none"]
    if per_draw:
        export.write_table(analysis, per_draw)
    if as_json:
        record = export.record(analysis) | extra
        if asked:
            record["probabilities"] = record.get("probabilities", {}) | asked
        typer.echo(json.dumps(export.strict(record), indent=2, allow_nan=False))
    else:
        lines += ["", *(f"P({statement}): {found}" for statement, found in asked.items())] if asked else []
        typer.echo("\n".join(lines))


def _load_analysis(
    model: str, fixed: dict[str, str], draws: Path | None, fit_options: Document, ages: Document | None
) -> "Analysis":
    """Return the analysis of a saved fit, or of a model at fixed values and any table of draws."""
    import epifit
    from epifit.analysis.export import read_table
    from epifit.models import builtin_names

    path = Path(model)
    if model not in builtin_names() and (path.is_dir() or path.suffix.lower() == ".nc"):
        if fixed or draws:
            raise InputError("A saved fit has its own draws. Remove --set and --draws, or give a model.")
        if ages:
            raise InputError(
                "A saved fit has its own age groups. Remove --ages and --contacts, or give a model."
            )
        fit = epifit.load(path / "fit.nc" if path.is_dir() else path)
        return fit.analyze(**fit_options) if fit_options else fit.analysis
    if fit_options:
        raise InputError(
            f"--{next(iter(fit_options))} is for a saved fit. Give its folder in place of the model."
        )
    if draws is None:
        return epifit.analyze(model, fixed, ages=ages)
    return epifit.analyze(model, read_table(draws), fixed=fixed, ages=ages)


def _equilibrium_lines(analysis: "Analysis") -> list[str]:
    """Return lines that list the equilibria of one parameter set, with their stability and eigenvalues."""
    found = analysis.batches[0].classification.equilibria
    lines = ["", "Equilibria" if len(found.draw) else "There is no equilibrium with a positive population."]
    for state, endemic, stable, values in zip(
        analysis.batches[0].equilibrium_states, found.endemic, found.stable, found.eigenvalues, strict=True
    ):
        kind = f"{'endemic' if endemic else 'disease-free'}, {'stable' if stable else 'not stable'}"
        levels = (f"{name} = {level:.6g}" for name, level in zip(analysis.model.states, state, strict=True))
        roots = (f"{z.real:.4g}" + (f" +/- {z.imag:.4g}i" if z.imag else "") for z in values if z.imag >= 0)
        lines += [f"  {kind}: {', '.join(levels)}", f"    eigenvalues {', '.join(roots)}"]
    return lines
