"""Formulas that users write. Each is checked node by node and interpreted, never executed as code."""

import ast
import copy
import math
import operator
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property, reduce

import numpy as np

from epifit.arrays import ArrayModule, Operand
from epifit.errors import InputError, choose_from

MAX_LENGTH = 16_000
MAX_DEPTH = 100
MAX_NODES = 20_000
MAX_MODEL_NODES = 300_000
_LONG_SUM = 24
_remaining_nodes: ContextVar[int] = ContextVar("terms that the model being read may still have")

# name -> (its name in NumPy, JAX and PyTensor; its name in SymPy; number of arguments)
FUNCTIONS = {
    "exp": ("exp", "exp", 1),
    "log": ("log", "log", 1),
    "sqrt": ("sqrt", "sqrt", 1),
    "abs": ("abs", "Abs", 1),
    "tanh": ("tanh", "tanh", 1),
    "sin": ("sin", "sin", 1),
    "cos": ("cos", "cos", 1),
    "atan2": ("arctan2", "atan2", 2),
    "min": ("minimum", "Min", 2),
    "max": ("maximum", "Max", 2),
}
_ARITHMETIC: dict[type, Callable[..., Operand]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}
_LOGIC: dict[type, Callable[..., Operand]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}
_OPERATORS = _ARITHMETIC | _LOGIC


@dataclass(frozen=True)
class Expression:
    """A checked formula, made by `parse_expression`."""

    text: str
    tree: ast.expr = field(compare=False, repr=False)

    @cached_property
    def names(self) -> frozenset[str]:
        """Return the names of the variables that the formula reads."""
        called = {id(node.func) for node in ast.walk(self.tree) if isinstance(node, ast.Call)}
        return frozenset(
            node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name) and id(node) not in called
        )

    def __call__(self, values: Mapping[str, Operand], xp: ArrayModule = np) -> Operand:
        """Return the formula's value, element by element, calculated with the array library `xp`."""
        # NumPy constants, so that 1 / 0 is infinite and 9 ** 9 ** 9 is not computed exactly.
        return _interpret(self.tree, values.__getitem__, np.float64, lambda f: getattr(xp, FUNCTIONS[f][0]))

    def symbolic(self, values: Mapping[str, Operand]) -> Operand:
        """Return the formula in SymPy, with the symbols or expressions in `values` for its names."""
        import sympy

        return _interpret(
            self.tree,
            values.__getitem__,
            lambda number: sympy.Rational(*Fraction(repr(number)).as_integer_ratio()),
            lambda f: getattr(sympy, FUNCTIONS[f][1]),
            _exact_power,
        )

    def substitute(self, replacements: Mapping[str, "Expression"]) -> "Expression":
        """Return the formula with each name in `replacements` replaced by its formula."""
        if not self.names & replacements.keys():
            return self

        class Replace(ast.NodeTransformer):
            def visit_Name(self, node: ast.Name) -> ast.expr:
                return replacements[node.id].tree if node.id in replacements else node

        tree = Replace().visit(copy.deepcopy(self.tree))
        _check_size(tree, f"{_quote(self.text)}, with its definitions written out,")
        return Expression(ast.unparse(tree), tree)

    def __str__(self) -> str:
        return self.text


def parse_expression(
    text: str | float, *, where: str, known: Collection[str] | None = None, logic: bool = False
) -> Expression:
    """Return a checked formula, or raise an InputError whose message starts with `where`.

    `known` lists the names that the formula may read; None allows any. With `logic`, the formula may also
    contain comparisons, ``and``, ``or``, ``not`` and quoted text.
    """
    text = " ".join(str(text).replace("\N{MINUS SIGN}", "-").split())
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{where}: the formula is over {MAX_LENGTH:,} characters. Split it into definitions."
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"{where}: {_quote(text)} is not a formula. Write one like 'beta * S * I / N', "
            "with * for every product and matching brackets."
        ) from None
    _balance_long_sums(tree)
    _check_size(tree, f"{where}: the formula")
    _check_nodes(tree, f"{where}: in {_quote(text)}", logic)
    expression = Expression(text, tree)
    for name in sorted(expression.names - set(known)) if known is not None else ():
        raise InputError(f"{where}: {name!r} in {_quote(text)} is unknown. {choose_from(name, known or ())}")
    return expression


def _quote(text: str) -> str:
    return repr(text if len(text) <= 120 else text[:117] + "...")


@contextmanager
def model_size_limit() -> Iterator[None]:
    """Limit the total number of terms in the formulas that are parsed within this context.

    Every use of a definition copies it, so a short file could otherwise expand to fill the memory.
    """
    token = _remaining_nodes.set(MAX_MODEL_NODES)
    try:
        yield
    finally:
        _remaining_nodes.reset(token)


def _balance_long_sums(tree: ast.expr) -> None:
    """Regroup long sums in place. Python nests one level for each term, which would exceed `MAX_DEPTH`."""
    pending: list[ast.AST] = [tree]
    while pending:
        node = link = pending.pop()
        chain: list[ast.BinOp] = []
        while isinstance(link, ast.BinOp) and isinstance(link.op, ast.Add | ast.Sub):
            chain.append(link)
            link = link.left
        if len(chain) > _LONG_SUM:
            middle, *later = chain[len(chain) // 2 :: -1]
            rest = middle.right
            for link in later:
                rest = ast.BinOp(
                    rest, ast.Add() if type(link.op) is type(middle.op) else ast.Sub(), link.right
                )
            chain[0].left, chain[0].op, chain[0].right = middle.left, middle.op, rest
        pending.extend(ast.iter_child_nodes(node))


def _exact_power(base: Operand, exponent: Operand) -> Operand:
    """Return a SymPy power, unless it is huge: SymPy would expand it in one uninterruptible call."""
    import sympy

    largest = max((abs(part) for part in exponent.atoms(sympy.Rational)), default=1)
    sizes = [number.p.bit_length() + number.q.bit_length() for number in base.atoms(sympy.Rational)]
    degrees = [abs(power.exp) for power in base.atoms(sympy.Pow) if power.exp.is_Rational]
    if largest * max([1, *sizes, *degrees]) > 10_000:
        raise OverflowError("a power is too large to be written exactly")
    return base**exponent


def _check_size(tree: ast.expr, what: str) -> None:
    """Raise an InputError if a formula is too deep or too long, or makes the model too large."""
    pending: list[tuple[ast.AST, int]] = [(tree, 1)]
    for count in range(MAX_NODES):
        if not pending:
            if (left := _remaining_nodes.get(None)) is not None:
                if count > left:
                    raise InputError(f"{what} takes the model past {MAX_MODEL_NODES:,} terms. Simplify it.")
                _remaining_nodes.set(left - count)
            return
        node, depth = pending.pop()
        if depth > MAX_DEPTH:
            raise InputError(f"{what} is nested over {MAX_DEPTH} deep. Simplify it.")
        pending.extend((c, depth + 1) for c in ast.iter_child_nodes(node) if isinstance(c, ast.expr))
    raise InputError(f"{what} has over {MAX_NODES:,} terms. Simplify it.")


def _check_nodes(node: ast.expr, where: str, logic: bool) -> None:
    """Raise an InputError if a formula contains anything that the model language does not allow."""
    allowed = _OPERATORS if logic else _ARITHMETIC
    children: list[ast.expr] = []
    match node:
        case ast.Name():
            pass
        case ast.Constant(value=str()) if logic:
            pass
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if abs(value) > 1e300 or math.isnan(value):
                raise InputError(f"{where}, a number is too large. Rescale the formula.")
        case ast.BinOp(op=ast.BitXor()):
            raise InputError(f"{where}, ^ is not allowed. Write a power as x**2.")
        case ast.BinOp() if type(node.op) in allowed:
            children = [node.left, node.right]
        case ast.UnaryOp() if type(node.op) in allowed:
            children = [node.operand]
        case ast.BoolOp() if logic:
            children = node.values
        case ast.Compare() if all(type(op) in allowed for op in node.ops):
            children = [node.left, *node.comparators]
        case ast.Call(func=ast.Name(id=name), keywords=[]) if name in FUNCTIONS:
            if len(node.args) != FUNCTIONS[name][2]:
                raise InputError(
                    f"{where}, {name} has {len(node.args)} arguments. Give {FUNCTIONS[name][2]}."
                )
            children = node.args
        case _:
            extra = ", comparisons, and, or, not" if logic else ""
            raise InputError(
                f"{where}, {_quote(ast.unparse(node))} is not allowed. Use numbers, names, + - * / **{extra} "
                f"and the functions {', '.join(FUNCTIONS)}."
            )
    for child in children:
        _check_nodes(child, where, logic)


def _interpret(
    tree: ast.expr,
    variable: Callable[[str], Operand],
    number: Callable[[Operand], Operand],
    function: Callable[[str], Callable[..., Operand]],
    exact_power: Callable[[Operand, Operand], Operand] | None = None,
) -> Operand:
    """Return the value of a checked tree, given functions that look up its names, numbers and calls."""

    def visit(node: ast.expr) -> Operand:
        match node:
            case ast.Name():
                return variable(node.id)
            case ast.Constant():
                return node.value if isinstance(node.value, str) else number(node.value)
            case ast.BinOp(op=ast.Pow()) if exact_power:
                return exact_power(visit(node.left), visit(node.right))
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int(power))) if power <= 16:
                # A whole power is a product: quicker, and differentiable at 0 and below.
                return visit(node.left) ** power
            case ast.BinOp():
                return _OPERATORS[type(node.op)](visit(node.left), visit(node.right))
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](visit(node.operand))
            case ast.BoolOp():
                return reduce(_OPERATORS[type(node.op)], map(visit, node.values))
            case ast.Compare():
                terms = [visit(term) for term in (node.left, *node.comparators)]
                pairs = zip(node.ops, terms, terms[1:], strict=False)
                return reduce(np.logical_and, (_OPERATORS[type(op)](a, b) for op, a, b in pairs))
            case ast.Call(func=ast.Name(id=name)):
                return function(name)(*map(visit, node.args))
        raise AssertionError(f"unchecked node {type(node).__name__}")

    return visit(tree)
