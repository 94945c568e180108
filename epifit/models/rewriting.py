"""New formulas made from checked ones, by arithmetic, renaming and division by a state.

Their names need not be those that a user could write, because they are never parsed.
"""

import ast
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from epifit.arrays import Operand
from epifit.models.expressions import FUNCTIONS, Expression

_OPERATORS: dict[np.ufunc, type[ast.operator]] = {
    np.add: ast.Add,
    np.subtract: ast.Sub,
    np.multiply: ast.Mult,
    np.divide: ast.Div,
    np.power: ast.Pow,
}
_CALLS = {getattr(np, names[0]): name for name, names in FUNCTIONS.items()}


class Term(NDArrayOperatorsMixin):
    """A part of a formula. Arithmetic and NumPy's functions on terms give larger ones.

    Examples
    --------
    >>> str((Term.named("beta") * np.exp(Term.named("x")) + 1).expression)
    'beta * exp(x) + 1.0'
    """

    def __init__(self, tree: ast.expr) -> None:
        self.tree = tree

    @classmethod
    def named(cls, name: str) -> "Term":
        return cls(ast.Name(name))

    @classmethod
    def of(cls, value: "Term | Expression | float") -> "Term":
        return cls(value.tree if isinstance(value, Term | Expression) else ast.Constant(float(value)))

    @property
    def expression(self) -> Expression:
        return Expression(ast.unparse(self.tree), self.tree)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Operand, **options: object) -> "Term":
        trees = [
            ast.Constant(x) if isinstance(x, int) and ufunc is np.power else Term.of(x).tree for x in inputs
        ]
        if ufunc in _OPERATORS:
            return Term(ast.BinOp(trees[0], _OPERATORS[ufunc](), trees[1]))
        if ufunc is np.negative:
            return Term(ast.UnaryOp(ast.USub(), trees[0]))
        return Term(ast.Call(ast.Name(_CALLS[ufunc]), list(trees), []))


def total(terms: Iterable[Term]) -> Term:
    """Return the sum, nested no deeper than it must be."""
    parts = list(terms)
    half = len(parts) // 2
    return total(parts[:half]) + total(parts[half:]) if half else parts[0] if parts else Term.of(0)


def replaced(formula: Expression, terms: Mapping[str, Term | float]) -> Term:
    """Return the formula with these terms in place of some of its names."""
    return Term.of(formula({name: Term.of(terms.get(name, Term.named(name))) for name in formula.names}))


def per_head(rate: Expression, state: str) -> Expression:
    """Return a flow's rate divided by a state, in a form that stays finite when the state is empty.

    Examples
    --------
    >>> from epifit.models.expressions import parse_expression
    >>> str(per_head(parse_expression("beta * S * I / (S + I) + a * S**2", where=""), "S"))
    'beta * I / (S + I) + a * S ** 1'
    """
    divided = _divided(rate.tree, state)
    people: Operand = Term.named(state)
    return (Term(divided) if divided else Term.of(rate) / np.maximum(people, 1e-100)).expression


def _divided(node: ast.expr, name: str) -> ast.expr | None:
    """Return the formula with one factor `name` taken out of each of its terms, if each has one."""
    match node:
        case ast.Name() if node.id == name:
            return ast.Constant(1.0)
        case ast.BinOp(
            op=ast.Pow(), left=ast.Name(id=base), right=ast.Constant(value=int() | float() as power)
        ):
            if base == name and power >= 1:
                return ast.BinOp(node.left, ast.Pow(), ast.Constant(power - 1))
        case ast.BinOp(op=ast.Mult()):
            for own, other in ((node.left, node.right), (node.right, node.left)):
                if isinstance(own, ast.Name) and own.id == name:
                    return other
                if rest := _divided(own, name):
                    return (
                        ast.BinOp(rest, node.op, other)
                        if own is node.left
                        else ast.BinOp(other, node.op, rest)
                    )
        case ast.BinOp(op=ast.Div()):
            if rest := _divided(node.left, name):
                return ast.BinOp(rest, node.op, node.right)
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            if (left := _divided(node.left, name)) and (right := _divided(node.right, name)):
                return ast.BinOp(left, node.op, right)
    return None
