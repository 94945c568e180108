"""Formulas as MathML Core, which browsers display without a script or a network connection."""

import ast
import re
import unicodedata
from functools import partial
from html import escape

_GREEK = {
    name: unicodedata.lookup(f"GREEK SMALL LETTER {name.upper()}")
    for name in re.findall(
        r"\w+",
        "alpha beta gamma delta epsilon zeta eta theta kappa mu nu xi pi rho sigma tau phi chi psi omega",
    )
} | {"lam": "λ", "Lambda": "Λ"}
_SIGNS: dict[type, str] = {
    ast.Add: "+",
    ast.UAdd: "+",
    ast.Sub: "−",
    ast.USub: "−",
    ast.Lt: "&lt;",
    ast.LtE: "≤",
    ast.Gt: "&gt;",
    ast.GtE: "≥",
    ast.Eq: "=",
    ast.NotEq: "≠",
}
_THIN = '<mspace width="0.17em"></mspace>'
# Operator precedences. A formula is bracketed if its precedence is lower than its context requires.
_LOGIC, _SUM, _QUOTIENT, _PRODUCT, _POWER, _ATOM = range(6)


def row(*parts: str) -> str:
    """Return MathML elements grouped in one row."""
    return f"<mrow>{''.join(parts)}</mrow>"


def words(text: str) -> str:
    """Return MathML for upright text with a space on each side."""
    return f"<mtext>&#160;{escape(text)}&#160;</mtext>"


def symbol(name: str) -> str:
    """Return MathML for a name as papers print it: `alpha1` becomes α with the subscript 1."""
    match = re.fullmatch(r"([A-Za-z]+)(?:(\d+)|_(\w+))?", name)
    if not match or (len(match[1]) > 1 and match[1] not in _GREEK):
        return f"<mi>{escape(name)}</mi>"
    base = f"<mi>{_GREEK.get(match[1], match[1])}</mi>"
    index = match[2] or match[3]
    if not index:
        return base
    below = f"<mn>{index}</mn>" if index.isdigit() else f"<mi>{_GREEK.get(index, index)}</mi>"
    return f"<msub>{base}{below}</msub>"


def brackets(inside: str) -> str:
    """Return MathML elements between round brackets."""
    return row("<mo>(</mo>", inside, "<mo>)</mo>")


def markup(node: ast.expr, place: int = _LOGIC, *, flat: bool = False) -> str:
    """Return MathML for a checked formula, bracketed if its precedence is lower than `place`.

    With `flat`, division is written with a slash, because brackets and roots do not stretch around a fraction
    unless a mathematical font is installed.
    """
    text, binding = _form(node, flat)
    return text if binding >= place else brackets(text if flat else _form(node, True)[0])


def signed_sum(terms: list[tuple[bool, ast.expr]]) -> str:
    """Return MathML for a sum of (is added, term) pairs, which may be too many to nest in one tree."""
    parts: list[str] = []
    for added, term in terms:
        if parts or not added:
            parts.append(f"<mo>{'+' if added else '−'}</mo>")
        parts.append(markup(term, _SUM if added and not isinstance(term, ast.UnaryOp) else _PRODUCT))
    return row(*parts) if parts else "<mn>0</mn>"


def _form(node: ast.expr, flat: bool) -> tuple[str, int]:
    """Return MathML for a formula without outer brackets, and the precedence of its outermost operation."""
    part, tight = partial(markup, flat=flat), partial(markup, flat=True)
    match node:
        case ast.Name():
            return symbol(node.id), _ATOM
        case ast.Constant():
            digits, _, power = repr(node.value).partition("e")
            number = f"<mn>{escape(digits.removesuffix('.0'))}</mn>"
            if not power:
                return number, _ATOM
            ten = f"<msup><mn>10</mn><mn>{str(int(power)).replace('-', '−')}</mn></msup>"
            return row(number, "<mo>×</mo>", ten), _PRODUCT
        case ast.BinOp(op=ast.Div()) if flat:
            return row(part(node.left, _QUOTIENT), "<mo>/</mo>", part(node.right, _POWER)), _QUOTIENT
        case ast.BinOp(op=ast.Div()):
            return f"<mfrac>{tight(node.left)}{tight(node.right)}</mfrac>", _PRODUCT
        case ast.BinOp(op=ast.Pow()):
            return f"<msup>{part(node.left, _ATOM)}{tight(node.right)}</msup>", _POWER
        case ast.BinOp(op=ast.Mult()):
            left, right = part(node.left, _PRODUCT), part(node.right, _PRODUCT)
            # Side by side, a number or a name of several letters would run into its neighbour.
            crowded = re.match(r"(<m(row|sup|frac)>)*<mn>|<mi>\w\w", right) or re.search(
                r"<mi>\w\w+</mi>(</mrow>)*$", left
            )
            return row(left, "<mo>·</mo>" if crowded else _THIN, right), _PRODUCT
        case ast.BinOp():
            right = part(node.right, _SUM if isinstance(node.op, ast.Add) else _QUOTIENT)
            return row(part(node.left, _SUM), f"<mo>{_SIGNS[type(node.op)]}</mo>", right), _SUM
        case ast.UnaryOp(op=ast.Not()):
            return row(words("not"), part(node.operand, _ATOM)), _LOGIC
        case ast.UnaryOp():
            return row(f"<mo>{_SIGNS[type(node.op)]}</mo>", part(node.operand, _QUOTIENT)), _SUM
        case ast.Compare():
            rest = zip(node.ops, node.comparators, strict=True)
            parts = (f"<mo>{_SIGNS[type(op)]}</mo>{part(term, _SUM)}" for op, term in rest)
            return row(part(node.left, _SUM), *parts), _SUM
        case ast.BoolOp():
            joint = words("and" if isinstance(node.op, ast.And) else "or")
            return row(joint.join(part(value, _SUM) for value in node.values)), _LOGIC
        case ast.Call(func=ast.Name(id="sqrt")):
            return f"<msqrt>{tight(node.args[0])}</msqrt>", _POWER
        case ast.Call(func=ast.Name(id=name)):
            inside = row("<mo>,</mo>".join(map(tight, node.args)))
            return row(f"<mi>{name}</mi>", brackets(inside)), _ATOM
    raise AssertionError(f"unchecked node {type(node).__name__}")
