"""The `[conditions]` table of a model file: published sufficient conditions, as inequalities."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError
from typing import Literal

from pydantic import Field

from epifit.errors import InputError
from epifit.models.equilibria import Branch, Choice
from epifit.models.expressions import FUNCTIONS, Expression
from epifit.models.schema import Formula
from epifit.models.scope import Scope
from epifit.models.toml_files import Config, validate

LABEL = "Published sufficient conditions (they never override the eigenvalues)"
PREFIX = "condition_"
MAX_CONDITIONS = 100

EquilibriumKind = Literal["endemic", "interior"]


class ConditionConfig(Config):
    """The keys of one `[conditions.NAME]` table."""

    title: str
    source: str
    claim: str
    at: EquilibriumKind | None = None
    holds: list[str] = Field(min_length=1, max_length=100)
    values: dict[str, Formula] = Field({}, max_length=500)
    note: str = ""
    refuted: str = ""


@dataclass(frozen=True)
class Condition:
    """A published sufficient condition: inequalities from which `source` concludes `claim`.

    The inequalities in `holds` read parameters and, if `at` is given, the states of an equilibrium. `steps`
    are the named formulas that they need, in order of evaluation. `note` says how a misprint or a free
    constant was interpreted. `refuted` says why the claim is false, and is empty otherwise.
    """

    title: str
    source: str
    claim: str
    at: EquilibriumKind | None
    holds: tuple[Expression, ...]
    steps: tuple[tuple[str, Expression | Choice], ...]
    note: str
    refuted: str


def parse_conditions(table: Mapping[str, object], scope: Scope) -> dict[str, Condition]:
    """Return the checked conditions by column name, which is the name in the table after `PREFIX`."""
    if len(table) > MAX_CONDITIONS:
        raise InputError(f"There are over {MAX_CONDITIONS} conditions. Remove some of them.")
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
        if not _is_boolean(test.tree):
            raise InputError(
                f"{where}.holds: {test.text[:80]!r} must compare numbers. Write it like 'mu > 0'."
            )
    read = set().union(*(test.names for test in holds))
    try:
        steps = Branch(values).steps(read)
    except CycleError as error:
        raise InputError(
            f"{where}.values: {' -> '.join(error.args[1])} is a circular definition. "
            "Rewrite one of these formulas."
        ) from None
    states = sorted(read.union(*(formula.names for _, formula in steps)) & scope.states.keys())
    if states and table.at is None:
        raise InputError(
            f'{where} reads the state {states[0]}. Say at which equilibrium, with at = "endemic".'
        )
    return Condition(
        table.title, table.source, table.claim, table.at, holds, tuple(steps), table.note, table.refuted
    )


def _is_boolean(node: ast.expr) -> bool:
    """Return whether a formula consists of comparisons of numbers, joined by and, or and not."""
    match node:
        case ast.BoolOp():
            return all(map(_is_boolean, node.values))
        case ast.UnaryOp(op=ast.Not()):
            return _is_boolean(node.operand)
        case ast.Compare():
            inside = [part for term in (node.left, *node.comparators) for part in ast.walk(term)]
            return not any(
                isinstance(part, ast.Compare | ast.BoolOp | ast.Not)
                or isinstance(getattr(part, "value", 0), str)
                for part in inside
            )
    return False
