"""The `[equilibria]` table of a model file, which reduces each family of equilibria to one unknown."""

import ast
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

from pydantic import Field

from epifit.errors import InputError, choose_from
from epifit.models.expressions import Expression, parse_expression
from epifit.models.schema import Formula
from epifit.models.scope import Scope
from epifit.models.toml_files import Config, validate

RULES = ("host_extinction", "unbounded")


class ChoiceConfig(Config):
    """The keys of a conditional formula."""

    condition: str = Field(alias="if")
    then: Formula
    otherwise: Formula = Field(alias="else")


Values = dict[str, Formula | ChoiceConfig]


class BranchConfig(Config):
    """The keys of one family of equilibria."""

    when: str | None = None
    unknown: str | None = None
    equation: str | None = None
    require: str | None = None
    values: Values = Field({}, max_length=500)


class EquilibriaConfig(Config):
    """The keys of the `[equilibria]` table."""

    shared: Values = Field({}, max_length=500)
    disease_free: Values = Field(max_length=500)
    threshold: Values | None = Field(None, max_length=500)
    branches: list[BranchConfig] = Field([], max_length=100)
    final_size: BranchConfig | None = None
    host_extinction: str | None = None
    unbounded: str | None = None


@dataclass(frozen=True)
class Choice:
    """A conditional formula, evaluated for each draw. `then` is the usual case, which is printed."""

    condition: Expression
    then: Expression
    otherwise: Expression

    @property
    def names(self) -> frozenset[str]:
        """Return the names that the condition and the two formulas read."""
        return self.condition.names | self.then.names | self.otherwise.names


Formulas = Mapping[str, Expression | Choice]


@dataclass(frozen=True)
class Branch:
    """A family of equilibria, whose states are given by the formulas in `values`.

    The formulas are evaluated at each positive root `unknown` of `equation`, or once if there is no equation.
    The branch applies to the parameter sets that satisfy `when`, and a solution must satisfy `require`.
    """

    values: Formulas
    when: Expression | None = None
    unknown: str | None = None
    equation: tuple[Expression, Expression] | None = None
    require: Expression | None = None

    def steps(self, wanted: Collection[str]) -> list[tuple[str, Expression | Choice]]:
        """Return the (name, formula) pairs needed to calculate `wanted`, in order of evaluation."""
        needs: dict[str, list[str]] = {}
        pending = [name for name in sorted(wanted) if name in self.values]
        for name in pending:
            if name not in needs:
                needs[name] = sorted(self.values[name].names & self.values.keys())
                pending.extend(needs[name])
        return [(name, self.values[name]) for name in TopologicalSorter(needs).static_order()]


@dataclass(frozen=True)
class Reduction:
    """A checked `[equilibria]` table.

    `threshold` is the state at which the next-generation matrix is evaluated. `rules` are the tests for host
    extinction and unbounded growth, and `shared` has the formulas that those tests may read.
    """

    disease_free: Branch
    threshold: Branch
    branches: tuple[Branch, ...]
    final_size: Branch | None
    rules: Mapping[str, Expression]
    shared: Branch


def parse_reduction(table: Mapping[str, object], scope: Scope) -> Reduction | None:
    """Return an `[equilibria]` table checked against its model, or None if the table is empty."""
    if not table:
        return None
    file = validate(EquilibriaConfig, table, "in [equilibria]")
    parser = _Parser(scope, file.shared)
    absent = dict.fromkeys((*scope.infected, *scope.carriers), 0.0)
    disease_free = parser.branch(BranchConfig(values=absent | file.disease_free), "disease_free")
    threshold = disease_free
    if file.threshold is not None:
        values = absent | file.disease_free | file.threshold
        threshold = parser.branch(BranchConfig(values=values), "threshold")
    final_size = None
    if file.final_size:
        if "size" not in file.final_size.values:
            raise InputError("equilibria.final_size.values lacks size, the proportion ever infected. Add it.")
        final_size = parser.branch(file.final_size, "final_size")
    shared = Branch(
        {k: v for k, v in parser.formulas(file.shared, "shared").items() if k not in parser.states}
    )
    rules = {
        name: parser.parse(getattr(file, name), name, logic=True) for name in RULES if getattr(file, name)
    }
    for name, rule in rules.items():
        parser.check(shared, rule.names, name, parser.states)
    return Reduction(
        disease_free,
        threshold,
        tuple(parser.branch(branch, f"branches #{n}") for n, branch in enumerate(file.branches, 1)),
        final_size,
        rules,
        shared,
    )


class _Parser:
    """A parser for the parts of one `[equilibria]` table."""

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
            # Only the threshold state may replace the values of parameters.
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
        """Raise an InputError if the names in `read` depend on an unknown name or on themselves."""
        try:
            steps = branch.steps(read)
        except CycleError as error:
            cycle = " -> ".join(error.args[1])
            raise InputError(
                f"equilibria.{where}: {cycle} is a circular definition. Rewrite one of these formulas."
            ) from None
        known = [*branch.values, *self.given, *extra]
        for name in sorted(set(read).union(*(formula.names for _, formula in steps)) - set(known)):
            raise InputError(f"equilibria.{where}: {name!r} is unknown here. {choose_from(name, known)}")
