"""Statements about draws, and how probable they are."""

import ast
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epifit.analysis.numerics.matrices import Mask
from epifit.errors import InputError, choose_from
from epifit.models.expressions import Expression, parse_expression


@dataclass(frozen=True)
class Probability:
    """The share of draws in which a statement holds.

    Attributes
    ----------
    value : float
        The share, from 0 to 1.
    mcse : float
        Its Monte Carlo standard error, from the effective sample size.
    prior : float or None
        The share among draws from the prior, if there are any.
    bound, prior_bound : float or None
        For a statement true in no draw, the probability is below this with 95% confidence; for one true
        in every draw, above it. Otherwise None.
    undefined : float
        The share of draws in which a number that the statement reads does not exist. A comparison with
        such a number is false.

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
        """The value alone, or its bound, in words."""
        return _words(self.value, self.bound)

    @property
    def prior_text(self) -> str:
        """The same for the prior; empty without one."""
        return "" if self.prior is None else _words(self.prior, self.prior_bound)

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        remarks = [f"Monte Carlo error {_small(self.mcse)}"] if self.bound is None and self.mcse else []
        remarks += [f"prior {self.prior_text}"] if self.prior is not None else []
        remarks += [f"undefined in {100 * self.undefined:.3g}% of draws"] if self.undefined else []
        return self.text + (f" ({'; '.join(remarks)})" if remarks else "")


def _small(number: float) -> str:
    return np.format_float_positional(number, precision=2, fractional=False, trim="-")


def _words(value: float, bound: float | None) -> str:
    share = value if bound is None else bound
    # Two digits of the distance from 0 or 1, so that nothing is rounded to certainty.
    gap = min(share, 1 - share)
    digits = 1 - math.floor(math.log10(gap)) if gap > 0 else 0
    return ("" if bound is None else "above " if value else "below ") + f"{share:.{digits}f}"


def effective_size(values: NDArray[Any], chains: int) -> float:
    """The effective sample size of the mean of `values`, which come chain after chain."""
    if len(values) < 8 * chains:
        return float(len(values))
    # Slow to import, and needless for one parameter set.
    from arviz_stats.base import array_stats

    size = float(array_stats.ess(values.astype(float).reshape(chains, -1), method="mean"))
    return size if size > 0 else float(len(values))


def estimate(holds: Mask, chains: int, witnesses: Callable[[], Iterable[NDArray[Any]]]) -> Probability:
    """The share of draws that `holds` marks.

    If it marks all or none it has no effective sample size of its own. The least among `witnesses`,
    the numbers that it depends on, stands in.
    """
    value = float(holds.mean())
    if len(holds) == 1:
        return Probability(value, 0.0)
    if 0 < value < 1:
        return Probability(value, math.sqrt(value * (1 - value) / effective_size(holds, chains)))
    ranks = (np.unique(column, return_inverse=True)[1] for column in witnesses())
    size = min([len(holds), *(effective_size(rank, chains) for rank in ranks if rank.any())])
    unseen = 1 - 0.05 ** (1 / size)
    return Probability(value, 1 / (size + 2), bound=1 - unseen if value else unseen)


def parse_statement(
    text: str, numbers: Collection[str], truths: Collection[str], words: Mapping[str, Collection[str]]
) -> Expression:
    """Check that `text` is true or false of a draw. `words` gives the values of the columns of words."""
    statement = parse_expression(text, where="probability", known=[*numbers, *truths, *words], logic=True)

    def refuse(node: ast.AST, fault: str) -> InputError:
        return InputError(f"probability: {ast.unparse(node)!r} {fault}")

    def is_word(node: ast.AST) -> bool:
        named = isinstance(node, ast.Name) and node.id in words
        return named or (isinstance(node, ast.Constant) and isinstance(node.value, str))

    def is_truth(node: ast.AST) -> bool:
        negated = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
        named = isinstance(node, ast.Name) and node.id in truths
        return negated or named or isinstance(node, ast.Compare | ast.BoolOp)

    def check(node: ast.expr) -> None:
        match node:
            case ast.BoolOp():
                for part in node.values:
                    check(part)
            case ast.UnaryOp(op=ast.Not()):
                check(node.operand)
            case ast.Name() if node.id in truths:
                pass
            case (
                ast.Compare(
                    left=ast.Name(id=name),
                    ops=[ast.Eq() | ast.NotEq()],
                    comparators=[ast.Constant(value=word)],
                )
                | ast.Compare(
                    left=ast.Constant(value=word),
                    ops=[ast.Eq() | ast.NotEq()],
                    comparators=[ast.Name(id=name)],
                )
            ) if name in words:
                if word not in words[name]:
                    raise refuse(node, f"can never hold. {choose_from(str(word), filter(None, words[name]))}")
            case ast.Compare() if any(map(is_word, ast.walk(node))):
                raise refuse(node, "mixes words and numbers. Write it like regime == 'endemic'.")
            case ast.Compare():
                for inner in filter(is_truth, list(ast.walk(node))[1:]):
                    raise refuse(inner, "is not a number. Join statements with and, or and not.")
            case _:
                raise refuse(node, "is neither true nor false. Make it a comparison, such as R_phi < 1.")

    check(statement.tree)
    return statement
