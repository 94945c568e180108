"""The defaults that a fit was made under, so that its draws keep their meaning when a default changes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from epifit.errors import InputError
from epifit.models.toml_files import validate
from epifit.models.values import Fixed, Prior
from epifit.problem.problem import Inputs, Problem, build_problem
from epifit.problem.schema import Specification


def record_defaults(problem: Problem, spec: Specification) -> dict[str, Any]:
    """`spec` is the problem's own, detached from its files. Every key of its tables is written out."""
    tables = spec.model_dump(by_alias=True, include=set(Specification.model_fields))
    return {"tables": tables, "repeated_doses": problem.inputs.repeated_doses, **_worked_out(problem)}


def _worked_out(problem: Problem) -> dict[str, Any]:
    """The defaults that are rules rather than values of keys."""
    return {
        "set": {name: s.value for name, s in problem.sources.items() if isinstance(s, Fixed)},
        "priors": {name: s.text for name, s in problem.sources.items() if isinstance(s, Prior)},
        "spacing": [trend.spacing for trend in problem.trends],
        "sharing": {name.removesuffix("_knots"): kind for name, kind in problem.sharing.items()},
    }


def restore_problem(inputs: Inputs, pins: Mapping[str, Any], source: str) -> Problem:
    """Only what has changed is spelt out, so that an unchanged problem still finds its compiled code."""
    # Every fit that was saved without this key was made when doses could be repeated.
    inputs = replace(inputs, repeated_doses=pins.get("repeated_doses", inputs.spec.doses is not None))

    def posed(tables: Mapping[str, Any]) -> tuple[Problem, dict[str, Any]]:
        problem = build_problem(replace(inputs, spec=validate(Specification, tables, source)))
        return problem, _worked_out(problem)

    tables = dict(pins["tables"])
    problem, now = posed(tables)
    if now["spacing"] != pins["spacing"]:
        pairs = zip(tables["trend"], pins["spacing"], strict=True)
        tables["trend"] = [trend | {"spacing": spacing} for trend, spacing in pairs]
    if now["sharing"] != pins["sharing"]:
        placed = {name: kind for name, kind in pins["sharing"].items() if not name.endswith("_spread")}
        kinds = ("shared", "pooled", "separate")
        tables["regions"] = tables["regions"] | {k: [n for n in placed if placed[n] == k] for k in kinds}
    for key in ("set", "priors"):
        tables[key] = tables[key] | {n: was for n, was in pins[key].items() if now[key].get(n) != was}
    if tables != pins["tables"]:
        problem, now = posed(tables)
    # A later epifit may know further constants, at values that leave them out.
    now["set"] = {name: now["set"].get(name) for name in pins["set"]}
    if changed := [key for key in now if now[key] != pins[key]]:
        raise InputError(
            f"{source} was made under defaults that this epifit cannot restore ({', '.join(changed)}). "
            "Open it with the version that made it, or repeat the fit from its workflow.toml."
        )
    return problem
