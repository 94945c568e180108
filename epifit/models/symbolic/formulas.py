"""A model's equations and reproduction numbers as formulas, in plain text and in MathML."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from epifit.models.equilibria import Choice
from epifit.models.expressions import Expression, parse_expression
from epifit.models.model import Structure
from epifit.models.symbolic import mathml

if TYPE_CHECKING:
    from epifit.models.symbolic.algebra import NextGeneration, Values

# Processor time for each of the dozen or so steps of the algebra.
STEP_SECONDS = 2.0


@dataclass(frozen=True)
class Formula:
    """One displayed equation. `value` is its right side in the model language, valid under `case`."""

    name: str
    value: str
    mathml: str
    case: str = ""

    @property
    def text(self) -> str:
        """Return the equation as one line of plain text."""
        return f"{self.name} = {self.value}" + (f", {self.case}" if self.case else "")


@dataclass(frozen=True)
class Reproduction:
    """Formulas for R0 and R_phi, or else for the entries of F and V. `note` states their limitations."""

    formulas: tuple[Formula, ...]
    note: str = ""


def _line(left: str, right: str, case: str = "") -> str:
    return f'<math display="block">{mathml.row(left, "<mo>=</mo>", right, case)}</math>'


def _formula(name: str, left: str, value: Expression) -> Formula:
    return Formula(name, ast.unparse(value.tree), _line(left, mathml.markup(value.tree)))


def equations(model: Structure) -> tuple[Formula, ...]:
    """Return each state's differential equation, followed by the definitions that the equations use."""
    lines = []
    for state in model.states:
        terms = _terms(model, state)
        text = " ".join(f"{'+' if added else '-'} {_term(term)}" for added, term in terms)
        text = text[2:] if text.startswith("+") else text.replace(" ", "", 1) or "0"
        upright = '<mi mathvariant="normal">d</mi>'
        left = (
            f"<mfrac>{mathml.row(upright, mathml.symbol(state))}{mathml.row(upright, '<mi>t</mi>')}</mfrac>"
        )
        lines.append(Formula(f"{state}'", text, _line(left, mathml.signed_sum(terms))))
    used = dict.fromkeys(name for flow in model.flows for name in sorted(flow.written.names))
    pending = [name for name in used if name in model.definitions]
    for name in pending:
        value = parse_expression(model.file.definitions[name], where=name)
        pending += sorted(value.names & model.definitions.keys() - set(pending))
        lines.append(_formula(name, mathml.symbol(name), value))
    return tuple(lines)


def _term(term: ast.expr) -> str:
    loose = isinstance(term, ast.BinOp) and isinstance(term.op, ast.Add | ast.Sub)
    return f"({ast.unparse(term)})" if loose or isinstance(term, ast.UnaryOp) else ast.unparse(term)


def _terms(model: Structure, state: str) -> list[tuple[bool, ast.expr]]:
    """Return (is an inflow, rate) for a state's flows, with constant per-capita outflows combined."""
    terms = [(True, flow.written.tree) for flow in model.flows if flow.target == state]
    per_head: list[ast.expr] = []
    for rate in (flow.written.tree for flow in model.flows if flow.source == state):
        match rate:
            case ast.BinOp(ast.Name() as factor, ast.Mult(), ast.Name(id=name)) if (
                name == state and factor.id in model.parameters and len(per_head) < 20
            ):
                per_head.append(factor)
            case _:
                terms.append((False, rate))
    if per_head:
        total = per_head[0]
        for other in per_head[1:]:
            total = ast.BinOp(total, ast.Add(), other)
        terms.append((False, ast.BinOp(total, ast.Mult(), ast.Name(state))))
    return terms


@lru_cache(maxsize=16)
def reproduction_formulas(model: Structure) -> Reproduction:
    """Return formulas for R0, and for R_phi if the model has vaccination, at constant rates."""
    return _Derivation(model).result()


class _Derivation:
    """The symbolic derivation of one model's reproduction numbers, each step under a time limit."""

    def __init__(self, model: Structure) -> None:
        from epifit.models.symbolic import algebra

        self.algebra, self.model, self.unsolved = algebra, model, False
        self.plain = algebra.symbols(model, fully_susceptible=False)
        steps = model.reduction.threshold.steps([*model.states, *model.parameters]) if model.reduction else []
        self.conditions = list(dict.fromkeys(f.condition for _, f in steps if isinstance(f, Choice)))

    def attempt(self, step: Callable[..., object], *arguments: object) -> Any:
        """Return the result of `step`, or None if it fails or an earlier failure left an argument None."""
        if any(argument is None for argument in arguments):
            return None
        return self.algebra.attempt(STEP_SECONDS, step, *arguments)

    def result(self) -> Reproduction:
        self.matrices = self.attempt(self.algebra.next_generation, self.model, self.plain)
        vaccinates = bool(self.model.file.vaccination_rate)
        formulas: list[Formula] = []
        for name in ("R0", "R_phi") if vaccinates else ("R0",):
            lines = self.lines(name) if self.matrices else []
            if not lines:
                return self.fallback()
            formulas += lines
        return Reproduction(tuple(formulas), self.note(formulas))

    def lines(self, name: str) -> list[Formula]:
        """Return the formula for R0 or R_phi, with one line for each case; empty if none was found."""
        values = self.algebra.symbols(self.model, fully_susceptible=name == "R0")
        left = mathml.symbol(name)
        if name == "R_phi":
            left = mathml.row(
                "<mi>R</mi>", mathml.brackets(mathml.symbol(str(self.model.file.vaccination_rate)))
            )
        usual = self.radius(values, None)
        if usual is None:
            return []
        if len(self.conditions) != 1 or (other := self.radius(values, self.conditions[0])) == usual:
            return [_formula(name, left, usual)]
        condition = self.conditions[0]
        cases = [(usual, f"if {condition}", mathml.words("if") + mathml.markup(condition.tree))]
        cases += [(other, "otherwise", mathml.words("otherwise"))] if other else []
        gap = '<mspace width="1em"></mspace>'
        return [
            Formula(name, ast.unparse(value.tree), _line(left, mathml.markup(value.tree), gap + shown), case)
            for value, case, shown in cases
        ]

    def radius(self, values: "Values", negated: Expression | None) -> Expression | None:
        algebra, model = self.algebra, self.model
        if model.reduction:
            state = self.attempt(lambda: algebra.declared_state(model, values, negated))
        else:
            state = self.attempt(algebra.without_infection, model, values)
            solved = self.attempt(algebra.solved_state, model, state, self.matrices)
            state, self.unsolved = solved or state, self.unsolved or not solved
        radius = self.attempt(lambda at: algebra.spectral_radius(self.matrices.at(self.plain, at)), state)
        neat = self.attempt(algebra.tidy, radius)
        return self.attempt(algebra.written, radius if neat is None else neat)

    def note(self, formulas: list[Formula]) -> str:
        read = set().union(*(parse_expression(formula.value, where="").names for formula in formulas))
        notes = []
        if unsolved := [name for name in self.model.states if name in read]:
            without = ", without vaccination for R0" if self.model.file.vaccination_rate else ""
            notes.append(
                f"Evaluate {', '.join(unsolved)} at the disease-free state{without}; no formula was found."
            )
        if self.unsolved:
            notes.append("If the population grows or shrinks, add its growth rate to every death rate.")
        if not self.model.reduction:
            notes.append("A parameter that is 0 may change the disease-free state, and with it the formula.")
        elif len(self.conditions) > 1:
            notes.append(f"These hold if {' and '.join(f'({c})' for c in self.conditions)}.")
        if not self.model.file.vaccination_rate:
            notes.append("The model has no vaccination.")
        clear = self.attempt(self.algebra.without_infection, self.model, self.plain)
        if clear and any(clear[name] == 0 for name in self.model.carriers):
            notes.append("R leaves out infection by carriers, which can keep the disease going when R < 1.")
        return " ".join(notes)

    def fallback(self) -> Reproduction:
        """Return the entries of F and V, or only a note, for a model without a short formula for R."""
        entries = self.attempt(self.entries, self.matrices)
        if not entries:
            return Reproduction(
                (),
                "No formula for R was found: the model is too large, or a rate has no derivative without "
                "infection. R is computed numerically, from the next-generation matrix of its flows.",
            )
        return Reproduction(
            entries,
            "No short formula for R was found. It is the spectral radius of F V⁻¹ at the disease-free state "
            "(for R0, without vaccination), and is computed numerically. Entries not shown are 0.",
        )

    def entries(self, matrices: "NextGeneration") -> tuple[Formula, ...] | None:
        names = self.model.infected
        matrices = matrices.at(self.plain, self.algebra.without_infection(self.model, self.plain))
        lines = []
        for letter, matrix in (("F", matrices.infections), ("V", matrices.transitions)):
            for (i, j), entry in sorted(matrix.todok().items()):
                if (value := self.algebra.written(entry)) is None:
                    return None
                index = mathml.row(mathml.symbol(names[i]), "<mo>,</mo>", mathml.symbol(names[j]))
                left = f"<msub><mi>{letter}</mi>{index}</msub>"
                lines.append(_formula(f"{letter}[{names[i]}, {names[j]}]", left, value))
        return tuple(lines)
