"""Record and restore a fit's defaults, so that its draws keep their meaning if a default later changes."""

from dataclasses import replace

from epifit.errors import InputError
from epifit.models.toml_files import Document, validate
from epifit.models.values import Fixed, Prior
from epifit.problem.build import build_problem
from epifit.problem.problem import Inputs, Problem, spread_name
from epifit.problem.schema import Specification


def record_defaults(problem: Problem, spec: Specification) -> Document:
    """Return every setting of `problem`, including those left at their defaults, as a JSON document.

    `spec` is the problem's specification with file names in place of its files. `fit.nc` stores the document
    under the key "pins".
    """
    tables = spec.model_dump(by_alias=True, include=set(Specification.model_fields))
    return {"tables": tables, "repeated_doses": problem.inputs.repeated_doses, **_derived_defaults(problem)}


def _derived_defaults(problem: Problem) -> Document:
    """Return the settings whose defaults are calculated from the model and data, not fixed in the schema."""
    trends = {trend.knots_name: trend.name for trend in problem.trends}
    return {
        "set": {name: s.value for name, s in problem.sources.items() if isinstance(s, Fixed)},
        "priors": {name: s.text for name, s in problem.sources.items() if isinstance(s, Prior)},
        "spacing": [trend.spacing for trend in problem.trends],
        "sharing": {trends.get(name, name): kind for name, kind in problem.sharing.items()},
    }


def restore_problem(inputs: Inputs, recorded: Document, source: str) -> Problem:
    """Return the problem built from `inputs` under the defaults that `record_defaults` recorded.

    Only defaults that have since changed are set explicitly. If they cannot be restored, the `InputError`
    names `source`.
    """
    # Every fit that was saved without this key was made when doses could be repeated.
    inputs = replace(inputs, repeated_doses=recorded.get("repeated_doses", inputs.spec.doses is not None))

    def build(tables: Document) -> tuple[Problem, Document]:
        problem = build_problem(replace(inputs, spec=validate(Specification, tables, source)))
        return problem, _derived_defaults(problem)

    tables = dict(recorded["tables"])
    problem, current = build(tables)
    if current["spacing"] != recorded["spacing"]:
        pairs = zip(tables["trend"], recorded["spacing"], strict=True)
        tables["trend"] = [trend | {"spacing": spacing} for trend, spacing in pairs]
    if current["sharing"] != recorded["sharing"]:
        spreads = {spread_name(name) for name, kind in recorded["sharing"].items() if kind == "pooled"}
        sharing = {name: kind for name, kind in recorded["sharing"].items() if name not in spreads}
        kinds = ("shared", "pooled", "separate")
        tables["regions"] = tables["regions"] | {k: [n for n in sharing if sharing[n] == k] for k in kinds}
    for key in ("set", "priors"):
        tables[key] = tables[key] | {
            n: value for n, value in recorded[key].items() if current[key].get(n) != value
        }
    if tables != recorded["tables"]:
        problem, current = build(tables)
    # A later version may have further constants, whose default values leave the model unchanged.
    current["set"] = {name: current["set"].get(name) for name in recorded["set"]}
    if changed := [key for key in current if current[key] != recorded[key]]:
        raise InputError(
            f"{source} was made under defaults that this epifit cannot restore ({', '.join(changed)}). "
            "Open it with the version that made it, or repeat the fit from its workflow.toml."
        )
    return problem
