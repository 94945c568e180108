"""The `[equilibria]` table of a model file: its equilibria, each in at most one unknown."""

import ast
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

from pydantic import Field

from epifit.errors import InputError, choose_from
from epifit.models.expressions import Expression, parse_expression
from epifit.models.schema import Formula
from epifit.models.scope import Scope
from epifit.models.toml_files import Config, validate

RULES = ("host_extinction", "unbounded")


class ChoiceConfig(Config):
    condition: str = Field(alias="if")
    then: Formula
    otherwise: Formula = Field(alias="else")


Values = dict[str, Formula | ChoiceConfig]


class BranchConfig(Config):
    when: str | None = None
    unknown: str | None = None
    equation: str | None = None
    require: str | None = None
    values: Values = Field({}, max_length=500)


class EquilibriaConfig(Config):
    shared: Values = Field({}, max_length=500)
    disease_free: Values = Field(max_length=500)
    threshold: Values | None = Field(None, max_length=500)
    branches: list[BranchConfig] = Field([], max_length=100)
    final_size: BranchConfig | None = None
    host_extinction: str | None = None
    unbounded: str | None = None


@dataclass(frozen=True)
class Choice:
    """One of two formulas, draw by draw. `then` is the usual case, and the one that is printed."""

    condition: Expression
    then: Expression
    otherwise: Expression

    @property
    def names(self) -> frozenset[str]:
        return self.condition.names | self.then.names | self.otherwise.names


Formulas = Mapping[str, Expression | Choice]


@dataclass(frozen=True)
class Branch:
    """A family of equilibria: `values` at each positive root of `equation`, or as they stand."""

    values: Formulas
    when: Expression | None = None
    unknown: str | None = None
    equation: tuple[Expression, Expression] | None = None
    require: Expression | None = None

    def steps(self, wanted: Collection[str]) -> list[tuple[str, Expression | Choice]]:
        """The formulas that `wanted` need, each after those that it reads."""
        needs: dict[str, list[str]] = {}
        pending = [name for name in sorted(wanted) if name in self.values]
        for name in pending:
            if name not in needs:
                needs[name] = sorted(self.values[name].names & self.values.keys())
                pending.extend(needs[name])
        return [(name, self.values[name]) for name in TopologicalSorter(needs).static_order()]


@dataclass(frozen=True)
class Reduction:
    """A checked `[equilibria]` table. `threshold` is where the next-generation matrix is taken."""

    disease_free: Branch
    threshold: Branch
    branches: tuple[Branch, ...]
    final_size: Branch | None
    rules: Mapping[str, Expression]
    shared: Branch


def parse_reduction(table: Mapping[str, Any], scope: Scope) -> Reduction | None:
    """Check an `[equilibria]` table against its model. An empty table declares nothing."""
    if not table:
        return None
    file = validate(EquilibriaConfig, table, "in [equilibria]")
    reader = _Reader(scope, file.shared)
    absent = dict.fromkeys((*scope.infected, *scope.carriers), 0.0)
    disease_free = reader.branch(BranchConfig(values=absent | file.disease_free), "disease_free")
    threshold = disease_free
    if file.threshold is not None:
        values = absent | file.disease_free | file.threshold
        threshold = reader.branch(BranchConfig(values=values), "threshold")
    final_size = None
    if file.final_size:
        if "size" not in file.final_size.values:
            raise InputError("equilibria.final_size.values lacks size, the share ever infected. Add it.")
        final_size = reader.branch(file.final_size, "final_size")
    shared = Branch(
        {k: v for k, v in reader.formulas(file.shared, "shared").items() if k not in reader.states}
    )
    rules = {
        name: reader.parse(getattr(file, name), name, logic=True) for name in RULES if getattr(file, name)
    }
    for name, rule in rules.items():
        reader.check(shared, rule.names, name, reader.states)
    return Reduction(
        disease_free,
        threshold,
        tuple(reader.branch(branch, f"branches #{n}") for n, branch in enumerate(file.branches, 1)),
        final_size,
        rules,
        shared,
    )


class _Reader:
    def __init__(self, scope: Scope, shared: Values) -> None:
        self.scope, self.shared = scope, shared
        self.states = tuple(scope.states)
        self.given = (*scope.parameters, *scope.initials, "population")

    def parse(self, text: Formula, where: str, *, logic: bool = False) -> Expression:
        # Which names are known depends on the branch that reads a shared formula; `check` decides.
        formula = parse_expression(text, where=f"equilibria.{where}", logic=logic)
        nodes = list(ast.walk(formula.tree))
        if logic and (
            not any(isinstance(node, ast.Compare) for node in nodes)
            or any(isinstance(node, ast.Constant) and isinstance(node.value, str) for node in nodes)
        ):
            raise InputError(f"equilibria.{where} must compare numbers. Write it like 'mu > 0'.")
        return formula.substitute(self.scope.definitions)

    def formulas(self, values: Values, where: str) -> dict[str, Expression | Choice]:
        formulas: dict[str, Expression | Choice] = {}
        for name, value in values.items():
            at = f"{where}.{name}"
            # Only the threshold may stand other values in for parameters.
            if name in self.scope.definitions or (name in self.given and where != "threshold"):
                raise InputError(f"equilibria.{at}: the model already defines {name}. Choose another name.")
            if isinstance(value, ChoiceConfig):
                condition = self.parse(value.condition, at, logic=True)
                formulas[name] = Choice(
                    condition, self.parse(value.then, at), self.parse(value.otherwise, at)
                )
            else:
                formulas[name] = self.parse(value, at)
        return formulas

    def branch(self, table: BranchConfig, where: str) -> Branch:
        if (table.unknown is None) != (table.equation is None):
            raise InputError(
                f"equilibria.{where} has only one of unknown and equation. Give both or neither."
            )
        values = self.formulas(dict.fromkeys(self.states, 0.0) | self.shared, "shared")
        values |= self.formulas(table.values, where)
        if table.unknown in values or table.unknown in (*self.given, *self.scope.definitions):
            raise InputError(f"equilibria.{where}: the unknown {table.unknown!r} has a value. Rename it.")
        when, require = (
            self.parse(text, f"{where}.{key}", logic=True) if text else None
            for key, text in (("when", table.when), ("require", table.require))
        )
        equation = None
        if table.equation is not None:
            sides = table.equation.split("==")
            if len(sides) != 2:
                raise InputError(f"equilibria.{where}.equation needs two sides. Write 'left == right'.")
            equation = (self.parse(sides[0], f"{where}.equation"), self.parse(sides[1], f"{where}.equation"))
        branch = Branch(values, when, table.unknown, equation, require)
        read = {*self.states, *table.values}.union(*(f.names for f in (*(equation or ()), require) if f))
        self.check(branch, read, where, [table.unknown] if table.unknown else [])
        self.check(branch, when.names if when else (), f"{where}.when", [])
        return branch

    def check(self, branch: Branch, read: Collection[str], where: str, extra: Collection[str]) -> None:
        try:
            steps = branch.steps(read)
        except CycleError as error:
            circle = " -> ".join(error.args[1])
            raise InputError(f"equilibria.{where}: {circle} form a circle. Break it.") from None
        known = [*branch.values, *self.given, *extra]
        for name in sorted(set(read).union(*(formula.names for _, formula in steps)) - set(known)):
            raise InputError(f"equilibria.{where}: {name!r} is unknown here. {choose_from(name, known)}")
