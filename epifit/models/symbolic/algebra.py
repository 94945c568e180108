"""A model's next-generation matrix in SymPy, with a limit on the time that each step may take."""

import inspect
import itertools
import math
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import FrameType
from typing import Any, TypeAlias, TypeVar

import sympy
from sympy.printing.str import StrPrinter

from epifit.errors import InputError
from epifit.models.equilibria import Choice
from epifit.models.expressions import Expression, parse_expression
from epifit.models.model import Structure

T = TypeVar("T")
# A SymPy expression or matrix. SymPy has no type annotations.
Symbolic: TypeAlias = Any
Values = dict[str, Symbolic]
MAX_READABLE_LENGTH = 1500


class _OutOfTime(BaseException):
    """The signal that a step took too long. It is not an Exception, because SymPy would catch that."""


class _TimeLimit:
    """A trace function that stops SymPy. Unlike an alarm signal, it works on every thread and system."""

    def __init__(self, seconds: float) -> None:
        self.deadline, self.calls, self.late = time.thread_time() + seconds, itertools.count(), False

    def __call__(self, frame: FrameType, event: str, argument: object) -> Callable[..., Any] | None:
        code = frame.f_code
        if code.co_name == "_find_and_load" and self.deadline < math.inf:
            # The clock stops while SymPy imports more of itself, which is slow without bytecode.
            self.left, self.deadline = self.deadline - time.thread_time(), math.inf
            return self.resume
        if self.late or next(self.calls) % 16 == 0:
            self.late = time.thread_time() > self.deadline
        # Python swallows an error raised while it closes a generator or frees an object.
        if self.late and not code.co_flags & inspect.CO_GENERATOR and "sympy" in code.co_filename:
            raise _OutOfTime
        # Its number theory has long loops that call nothing, so there every line is watched.
        return self if "ntheory" in code.co_filename else None

    def resume(self, frame: FrameType, event: str, argument: object) -> Callable[..., Any] | None:
        if event == "return":
            self.deadline = time.thread_time() + self.left
        return self.resume


def attempt(seconds: float, step: Callable[..., T], *arguments: object) -> T | None:
    """Return `step(*arguments)`, or None if that fails or needs more than `seconds` of processor time."""
    earlier = sys.gettrace()
    sys.settrace(_TimeLimit(seconds))
    try:
        return step(*arguments)
    except (_OutOfTime, Exception):
        # SymPy gives up with errors of every kind, and a missing formula must not cost anyone a report.
        return None
    finally:
        sys.settrace(earlier)


def symbols(model: Structure, *, fully_susceptible: bool) -> Values:
    """Return a symbol for every name. With `fully_susceptible`, nobody is vaccinated or starts immune."""
    values = {name: sympy.Symbol(name, positive=True) for name in (*model.states, *model.variables)}
    values |= {name: sympy.Symbol(name, real=True) for name, v in model.variables.items() if v.lower < 0}
    if fully_susceptible:
        starts = {f"initial_{name}": values[f"initial_{name}"] for name in model.with_role("susceptible")}
        values |= {f"initial_{name}": sympy.S.Zero for name in model.hosts}
        values |= {name: values["population"] * s / sum(starts.values()) for name, s in starts.items()}
        if model.file.vaccination_rate:
            values[model.file.vaccination_rate] = sympy.S.Zero
    return values


def declared_state(model: Structure, values: Values, negated: Expression | None) -> Values:
    """Return `values` at the threshold state of the `[equilibria]` table.

    Every conditional formula takes its usual case, except those whose condition is `negated`.
    """
    assert model.reduction
    values = dict(values)
    for name, formula in model.reduction.threshold.steps([*model.states, *model.parameters]):
        if isinstance(formula, Choice):
            formula = formula.otherwise if formula.condition == negated else formula.then
        values[name] = formula.symbolic(values)
    return values


def _change(model: Structure, values: Values) -> Values:
    rates = [flow.rate.symbolic(values) for flow in model.flows]
    return dict(zip(model.states, map(sympy.Add, model.balance(rates)), strict=True))


def without_infection(model: Structure, values: Values) -> Values:
    """Return `values` with the infected states at 0, and the carriers too if they alone cause infection."""
    values = values | dict.fromkeys(model.infected, sympy.S.Zero)
    if any(flow.rate.symbolic(values) != 0 for flow in model.flows if flow.new_infection):
        values |= dict.fromkeys(model.carriers, sympy.S.Zero)
    return values


def solved_state(model: Structure, values: Values, matrices: "NextGeneration") -> Values | None:
    """Return `values` at the disease-free state, or None unless exactly one such state is found.

    Only the states that `matrices` depend on are solved for.
    """
    change = _change(model, values)
    groups = {name: {name} for name in model.states}
    for flow in model.flows:
        if flow.source and flow.target:
            joined = groups[flow.source] | groups[flow.target]
            groups |= dict.fromkeys(joined, joined)
    present = [name for name in model.states if values[name] != 0]
    read = {symbol.name for symbol in matrices.infections.free_symbols | matrices.transitions.free_symbols}
    unknown = [name for name in present if name in read]
    for name in unknown:
        read = groups[name] | {symbol.name for symbol in change[name].free_symbols}
        unknown += [other for other in present if other in read and other not in unknown]
    first = model.with_role("susceptible")[0]
    start = {name: values[f"initial_{name}"] for name in model.states}
    start[first] = values["population"] - sum(start[n] for n in model.hosts if n in present and n != first)
    equations = [change[name] if change[name] != 0 else values[name] - start[name] for name in unknown]
    for group in dict.fromkeys(tuple(n for n in unknown if n in groups[member]) for member in unknown):
        if sympy.cancel(sum(change[name] for name in group)) == 0:
            equations.append(sum(values[name] - start[name] for name in group))
    alive = [*(n for n in model.carriers if n in unknown), first]
    # SymPy would discard a solution in which a positive symbol is 0.
    signless = {values[name]: sympy.Symbol(name) for name in unknown}
    found = sympy.solve([e.xreplace(signless) for e in equations], list(signless.values()), dict=True)
    found = [solution for solution in found if not any(value.is_negative for value in solution.values())]
    if len(found) > 1:
        found = [s for s in found if all(s.get(sympy.Symbol(name)) != 0 for name in alive)]
    if len(found) != 1 or len(found[0]) != len(unknown):
        return None
    # A population that grows or shrinks is in balance only when it is empty.
    if first in unknown and all(found[0][sympy.Symbol(n)] == 0 for n in unknown if n in model.hosts):
        return None
    return values | {symbol.name: value for symbol, value in found[0].items()}


@dataclass(frozen=True)
class NextGeneration:
    """New infections F and transitions V among the infected (van den Driessche and Watmough 2002)."""

    infections: Symbolic
    transitions: Symbolic

    def at(self, plain: Values, values: Mapping[str, Symbolic]) -> "NextGeneration":
        """Return the matrices with `values` substituted for the `plain` symbols."""
        replacements = {symbol: values[name] for name, symbol in plain.items()}
        return NextGeneration(self.infections.xreplace(replacements), self.transitions.xreplace(replacements))


def next_generation(model: Structure, plain: Values) -> NextGeneration:
    """Return F and V as functions of the symbols in `plain`, at a general state."""
    position = {name: index for index, name in enumerate(model.infected)}
    infections, transitions = (sympy.SparseMatrix(len(position), len(position), {}) for _ in range(2))
    for flow in model.flows:
        moves = [(position[s], sign) for s, sign in ((flow.target, 1), (flow.source, -1)) if s in position]
        rate = flow.rate.symbolic(plain) if moves else None
        for name in sorted(flow.rate.names & position.keys()) if moves else ():
            slope = sympy.diff(rate, plain[name])
            for index, sign in moves:
                if flow.new_infection:
                    infections[index, position[name]] += sign * slope
                else:
                    transitions[index, position[name]] -= sign * slope
    return NextGeneration(infections, transitions)


def spectral_radius(matrices: NextGeneration) -> Symbolic:
    """Return the spectral radius of F V⁻¹, or None unless it has rank one or is triangular or 2 by 2."""
    size = matrices.infections.rows
    entered = sorted({i for i, _ in matrices.infections.todok()})
    if not entered:
        return sympy.S.Zero
    # Only the states in which infections start give eigenvalues other than 0.
    stay = sympy.Matrix(matrices.transitions).LUsolve(sympy.eye(size)[:, entered])
    small = sympy.Matrix(matrices.infections)[entered, :] * stay
    if small.is_upper or small.is_lower:
        return sympy.Max(*small.diagonal(), evaluate=small.rows == 1)
    pairs = list(itertools.combinations(range(small.rows), 2))
    minors = (small[i, k] * small[j, m] - small[i, m] * small[j, k] for i, j in pairs for k, m in pairs)
    if all(minor == 0 or sympy.cancel(minor) == 0 for minor in minors):
        return small.trace()
    if small.rows > 2:
        return None
    (a, b), (c, d) = small.tolist()
    return (a + d) / 2 + sympy.sqrt((a - d) ** 2 / 4 + b * c)


def tidy(value: Symbolic) -> Symbolic:
    """Return `value` as one factorised fraction, unless that is much longer or splits a square root."""
    short, factored = min(sympy.factor_terms(value), value, key=sympy.count_ops), sympy.factor(value)
    if factored.could_extract_minus_sign():
        return short
    plain = value.is_rational_function() and sympy.count_ops(factored) <= 1.3 * sympy.count_ops(short)
    return factored if plain else min(factored, short, key=sympy.count_ops)


class _Printer(StrPrinter):
    """A printer of SymPy expressions in the model language."""

    def _as_ordered_terms(self, total: Symbolic, order: object = None) -> list[Symbolic]:
        return sorted(total.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())

    def _print_Function(self, call: Symbolic) -> str:
        return f"{call.func.__name__.lower()}({self.stringify(call.args, ', ')})"

    def _print_LatticeOp(self, call: Symbolic) -> str:
        *others, text = sorted(map(self._print, call.args))
        for other in reversed(others):
            text = f"{call.func.__name__.lower()}({other}, {text})"
        return text

    def _print_Exp1(self, _: Symbolic) -> str:
        return "exp(1)"


def written(value: Symbolic) -> Expression | None:
    """Return `value` in the model language, or None if it cannot be expressed or is too long to read."""
    if value.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.I, sympy.pi):
        return None
    text = _Printer().doprint(value)
    try:
        return parse_expression(text, where="") if len(text) <= MAX_READABLE_LENGTH else None
    except InputError:
        return None
