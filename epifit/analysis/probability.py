"""Statements about draws, and their probabilities with Monte Carlo errors."""

import ast
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from epifit import rounding
from epifit.analysis.array_types import Column, Mask
from epifit.errors import InputError, choose_from
from epifit.models.expressions import Expression, parse_expression


@dataclass(frozen=True)
class Probability:
    """The proportion of draws in which a statement is true.

    Attributes
    ----------
    value : float
        The proportion, from 0 to 1.
    mcse : float
        Its Monte Carlo standard error, from the effective sample size.
    prior : float or None
        The proportion among draws from the prior, if there are any.
    bound, prior_bound : float or None
        For a statement true in no draw, the probability is below this with 95% confidence; for one true
        in every draw, above it. Otherwise None.
    undefined : float
        The proportion of draws in which a number that the statement reads is NaN. A comparison with
        NaN is false.

    Examples
    --------
    >>> print(Probability(0.0, 0.00025, bound=0.00075))
    below 0.00075
    """

    value: float
    mcse: float
    prior: float | None = None
    bound: float | None = None
    prior_bound: float | None = None
    undefined: float = 0.0

    @property
    def text(self) -> str:
        """Return the probability, or its bound, as text without the Monte Carlo error."""
        return _format(self.value, self.bound)

    @property
    def prior_text(self) -> str:
        """Return the prior probability, or its bound, as text; empty if there is no prior."""
        return "" if self.prior is None else _format(self.prior, self.prior_bound)

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        remarks = [f"Monte Carlo error {_two_digits(self.mcse)}"] if self.bound is None and self.mcse else []
        remarks += [f"prior {self.prior_text}"] if self.prior is not None else []
        remarks += [f"undefined in {100 * self.undefined:.3g}% of draws"] if self.undefined else []
        return self.text + (f" ({'; '.join(remarks)})" if remarks else "")


def as_printed(result: Probability) -> str:
    """Return what `str` does, but in percentages that are rounded as a fit's report rounds them."""
    remarks = []
    if result.bound is None and result.mcse:
        remarks.append(f"Monte Carlo error {rounding.number(100 * result.mcse, 1)}%")
    if result.prior is not None:
        remarks.append(f"prior {rounding.probability_or_bound(result.prior, result.prior_bound)}")
    if result.undefined:
        remarks.append(f"undefined in {rounding.percent(result.undefined)} of draws")
    return rounding.probability(result) + (f" ({'; '.join(remarks)})" if remarks else "")


def _two_digits(number: float) -> str:
    return np.format_float_positional(number, precision=2, fractional=False, trim="-")


def _format(value: float, bound: float | None) -> str:
    shown = value if bound is None else bound
    # Two digits of the distance from 0 or 1, so that nothing is rounded to certainty.
    gap = min(shown, 1 - shown)
    digits = 1 - math.floor(math.log10(gap)) if gap > 0 else 0
    return ("" if bound is None else "above " if value else "below ") + f"{shown:.{digits}f}"


def effective_size(values: Column, chains: int) -> float:
    """Return the effective sample size for the mean of `values`, which come chain after chain."""
    if len(values) < 8 * chains:
        return float(len(values))
    # Slow to import, and needless for one parameter set.
    from arviz_stats.base import array_stats

    size = float(array_stats.ess(values.astype(float).reshape(chains, -1), method="mean"))
    return size if size > 0 else float(len(values))


def estimate(is_true: Mask, chains: int, proxies: Callable[[], Iterable[Column]]) -> Probability:
    """Return the proportion of draws that `is_true` selects, with its Monte Carlo error.

    A constant indicator has no effective sample size. The smallest one among `proxies()`, the columns that
    the indicator depends on, is then used for a one-sided 95% bound.
    """
    value = float(is_true.mean())
    if len(is_true) == 1:
        return Probability(value, 0.0)
    if 0 < value < 1:
        return Probability(value, math.sqrt(value * (1 - value) / effective_size(is_true, chains)))
    ranks = (np.unique(column, return_inverse=True)[1] for column in proxies())
    size = min([len(is_true), *(effective_size(rank, chains) for rank in ranks if rank.any())])
    zero_count_bound = rounding.bound_if_never(size)
    return Probability(value, 1 / (size + 2), bound=1 - zero_count_bound if value else zero_count_bound)


def parse_statement(
    text: str, numbers: Collection[str], booleans: Collection[str], categories: Mapping[str, Collection[str]]
) -> Expression:
    """Return `text` as a formula, after checking that it is true or false in each draw.

    The statement may read the columns in `numbers` and `booleans`, and those in `categories`, which lists the
    possible values of each column of strings.
    """
    statement = parse_expression(
        text, where="probability", known=[*numbers, *booleans, *categories], logic=True
    )

    def error(node: ast.AST, problem: str) -> InputError:
        return InputError(f"probability: {ast.unparse(node)!r} {problem}")

    def is_category(node: ast.AST) -> bool:
        named = isinstance(node, ast.Name) and node.id in categories
        return named or (isinstance(node, ast.Constant) and isinstance(node.value, str))

    def is_boolean(node: ast.AST) -> bool:
        negated = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
        named = isinstance(node, ast.Name) and node.id in booleans
        return negated or named or isinstance(node, ast.Compare | ast.BoolOp)

    def check(node: ast.expr) -> None:
        match node:
            case ast.BoolOp():
                for part in node.values:
                    check(part)
            case ast.UnaryOp(op=ast.Not()):
                check(node.operand)
            case ast.Name() if node.id in booleans:
                pass
            case (
                ast.Compare(
                    left=ast.Name(id=name),
                    ops=[ast.Eq() | ast.NotEq()],
                    comparators=[ast.Constant(value=category)],
                )
                | ast.Compare(
                    left=ast.Constant(value=category),
                    ops=[ast.Eq() | ast.NotEq()],
                    comparators=[ast.Name(id=name)],
                )
            ) if name in categories:
                if category not in categories[name]:
                    raise error(
                        node,
                        f"can never hold. {choose_from(str(category), filter(None, categories[name]))}",
                    )
            case ast.Compare() if any(map(is_category, ast.walk(node))):
                raise error(node, "mixes text and numbers. Write it like regime == 'endemic'.")
            case ast.Compare():
                for inner in filter(is_boolean, list(ast.walk(node))[1:]):
                    raise error(inner, "is not a number. Join statements with and, or and not.")
            case _:
                raise error(node, "is neither true nor false. Make it a comparison, such as R_phi < 1.")

    check(statement.tree)
    return statement
