"""Error messages for a flow whose rate is NaN or infinite, with the cause and a remedy."""

import ast
from collections.abc import Iterable, Mapping

import numpy as np

from epifit.models.declarations import Flow
from epifit.models.expressions import Expression
from epifit.models.model import Structure

_MAX_FORMULA_LENGTH = 120
_MAX_VALUES = 6
_CHECK_VALUES = "Check the values and their units"


def non_finite_rate(
    structure: Structure,
    values: Mapping[str, float | np.ndarray],
    state: Iterable[float],
    when: str = "at the start",
    flows: Iterable[Flow] | None = None,
) -> str | None:
    """Return a message on the first flow whose rate is NaN or infinite, or None if every rate is finite.

    `values` has one number for each parameter, and `state` one for each state, in the model's order. `when`
    completes the words "has no finite rate". `flows` are those to look at; by default, all of the model's.
    """
    flows = structure.flows if flows is None else tuple(flows)
    given = {**values, **dict(zip(structure.states, state, strict=True))}
    known = {name: np.float64(given[name]) for flow in flows for name in flow.rate.names}
    with np.errstate(all="ignore"):
        for flow in flows:
            if not np.isfinite(flow.rate(known)):
                cause, remedy = _diagnose(_first_fault(flow.rate.tree, known), known, structure.hosts)
                return f"The flow {describe_flow(flow)} has no finite rate {when}: {cause}. {remedy}."
    return None


def describe_flow(flow: Flow) -> str:
    """Return a flow's name, followed in brackets by its states and its rate as the model file has it."""
    ends = [f"{word} {name}" for word, name in (("from", flow.source), ("to", flow.target)) if name]
    return f"{flow.name!r} ({' '.join(ends)}, rate {_shortened(flow.written.text)!r})"


def _value(node: ast.expr, known: Mapping[str, np.float64]) -> np.float64:
    return Expression("", node)(known)


def _operands(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return node.args
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def _first_fault(node: ast.expr, known: Mapping[str, np.float64]) -> ast.expr:
    """Return the part of a formula that is not finite although all of its operands are."""
    for operand in _operands(node):
        if not np.isfinite(_value(operand, known)):
            return _first_fault(operand, known)
    return node


def _diagnose(node: ast.expr, known: Mapping[str, np.float64], hosts: tuple[str, ...]) -> tuple[str, str]:
    """Return the cause and the remedy for the part of a formula that `_first_fault` found."""
    text = _shortened(ast.unparse(node))
    if isinstance(node, ast.Name):
        return f"{text} is {known[node.id]:g}", f"Check the values from which {text} is calculated"
    operands = _operands(node)
    first, last = _value(operands[0], known), _value(operands[-1], known)
    first_text, last_text = (_shortened(ast.unparse(operand)) for operand in (operands[0], operands[-1]))
    guard = f"{_CHECK_VALUES}, or write max({first_text}, {{}}) in place of {first_text}"
    match node:
        case ast.BinOp(op=ast.Div()) if last == 0:
            fault = "is 0/0" if first == 0 else "divides by 0"
            # With a floor of 1e-9 people, the rate would change too abruptly for the solver.
            floor = "0.001" if _is_sum_of(operands[-1], hosts) else "1e-9"
            remedy = f"Keep {last_text} above 0, or divide by max({last_text}, {floor}) in its place"
        case ast.Call(func=ast.Name(id="log")):
            fault = f"is the logarithm of {'0' if first == 0 else 'a negative number'}"
            remedy = guard.format("1e-9")
        case ast.Call(func=ast.Name(id="sqrt")):
            fault, remedy = "is the square root of a negative number", guard.format(0)
        case ast.BinOp(op=ast.Pow()) if first < 0 and last % 1:
            fault, remedy = "is a fractional power of a negative number", guard.format(0)
        case ast.BinOp(op=ast.Pow()) if first == 0:
            fault, remedy = "is a negative power of 0", guard.format("1e-9")
        case _:
            fault = "overflows"
            remedy = f"{_CHECK_VALUES}, and that no state grows without limit"
    names = sorted(Expression("", node).names)[:_MAX_VALUES]
    listed = ", ".join(f"{name} = {known[name]:.6g}" for name in names)
    return f"{text} {fault}" + (f", with {listed}" if listed else ""), remedy


def _is_sum_of(node: ast.expr, names: tuple[str, ...]) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return _is_sum_of(node.left, names) and _is_sum_of(node.right, names)
    return isinstance(node, ast.Name) and node.id in names


def _shortened(text: str) -> str:
    return text if len(text) <= _MAX_FORMULA_LENGTH else text[: _MAX_FORMULA_LENGTH - 3] + "..."
