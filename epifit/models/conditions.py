"""The `[conditions]` table of a model file: published sufficient conditions, as inequalities."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError
from typing import Any, Literal

from pydantic import Field

from epifit.errors import InputError
from epifit.models.equilibria import Branch
from epifit.models.expressions import FUNCTIONS, Expression
from epifit.models.schema import Formula
from epifit.models.scope import Scope
from epifit.models.toml_files import Config, validate

LABEL = "Published sufficient conditions (they never override the eigenvalues)"
PREFIX = "condition_"
MAX_CONDITIONS = 100

Place = Literal["endemic", "interior"]


class ConditionConfig(Config):
    title: str
    source: str
    claim: str
    at: Place | None = None
    holds: list[str] = Field(min_length=1, max_length=100)
    values: dict[str, Formula] = Field({}, max_length=500)
    note: str = ""
    refuted: str = ""


@dataclass(frozen=True)
class Condition:
    """Inequalities from which a source draws its `claim`.

    They read parameters alone, or, with `at`, the states of an equilibrium too. `note` gives the reading
    of a misprint or a free constant. `refuted` says why the claim does not follow, where it does not.
    """

    title: str
    source: str
    claim: str
    at: Place | None
    holds: tuple[Expression, ...]
    steps: tuple[tuple[str, Any], ...]
    note: str
    refuted: str


def parse_conditions(table: Mapping[str, Any], scope: Scope) -> dict[str, Condition]:
    """Check a `[conditions]` table against its model. Each name gains `PREFIX`, so that none is taken."""
    if len(table) > MAX_CONDITIONS:
        raise InputError(f"There are over {MAX_CONDITIONS} conditions. Keep those that matter.")
    conditions = {}
    for name, entry in table.items():
        if not re.fullmatch(r"[A-Za-z0-9_]{1,54}", name) or PREFIX + name in scope.variables:
            raise InputError(f"conditions: {name!r} cannot be a name. Use letters, digits or _ (ASCII).")
        where = f"conditions.{name}"
        conditions[PREFIX + name] = _condition(validate(ConditionConfig, entry, where), scope, where)
    return conditions


def _condition(table: ConditionConfig, scope: Scope, where: str) -> Condition:
    model_names = (*scope.states, *scope.parameters, *scope.definitions)
    for name in sorted(table.values.keys() & {*model_names, *FUNCTIONS}):
        raise InputError(f"{where}.values: the name {name!r} is taken. Choose another.")
    extra = tuple(table.values)
    values = {
        name: scope.expression(text, where=f"{where}.values.{name}", extra=extra)
        for name, text in table.values.items()
    }
    holds = tuple(scope.expression(t, where=f"{where}.holds", extra=extra, logic=True) for t in table.holds)
    for test in holds:
        if not _is_test(test.tree):
            raise InputError(
                f"{where}.holds: {test.text[:80]!r} must compare numbers. Write it like 'mu > 0'."
            )
    read = set().union(*(test.names for test in holds))
    try:
        steps = Branch(values).steps(read)
    except CycleError as error:
        raise InputError(f"{where}.values: {' -> '.join(error.args[1])} form a circle. Break it.") from None
    states = sorted(read.union(*(formula.names for _, formula in steps)) & scope.states.keys())
    if states and table.at is None:
        raise InputError(
            f'{where} reads the state {states[0]}. Say of which equilibrium, with at = "endemic".'
        )
    return Condition(
        table.title, table.source, table.claim, table.at, holds, tuple(steps), table.note, table.refuted
    )


def _is_test(node: ast.expr) -> bool:
    """Whether it is true or false: comparisons of numbers, joined by and, or and not."""
    match node:
        case ast.BoolOp():
            return all(map(_is_test, node.values))
        case ast.UnaryOp(op=ast.Not()):
            return _is_test(node.operand)
        case ast.Compare():
            inside = [part for term in (node.left, *node.comparators) for part in ast.walk(term)]
            return not any(
                isinstance(part, ast.Compare | ast.BoolOp | ast.Not)
                or isinstance(getattr(part, "value", 0), str)
                for part in inside
            )
    return False
