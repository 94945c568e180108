import math

import numpy as np
import pytest
import sympy

from epifit.errors import InputError
from epifit.models.expressions import MAX_DEPTH, MAX_LENGTH, parse_expression


def parse(text, **options):
    return parse_expression(text, where="here", known=["x", "y", "regime"], **options)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2 + y / 4 * 2", -2.5),
        ("2 ** -x \N{MINUS SIGN} 1e-1", 0.15),
        ("min(x, y) * max(x, y) + abs(x - y)", 7),
        ("exp(x) * log(y) + sqrt(x) - tanh(y)", math.exp(2) * math.log(3) + 2**0.5 - math.tanh(3)),
        ("sin(x)\n  + cos(y) ** 0.0", math.sin(2) + 1),
    ],
)
def test_numbers_and_symbols_give_the_same_value(text, expected):
    assert parse(text)({"x": 2.0, "y": 3.0}) == pytest.approx(expected)
    x, y = sympy.symbols("x y")
    assert float(parse(text).symbolic({"x": x, "y": y}).subs({x: 2, y: 3})) == pytest.approx(expected)


def test_logic_works_draw_by_draw():
    values = {"x": np.array([0.5, 2, 0.5]), "regime": np.array(["a", "a", "b"], dtype=object)}
    assert parse("0 < x < 1 and not regime == 'b'", logic=True)(values).tolist() == [True, False, False]


@pytest.mark.parametrize(
    "text",
    [
        "open('file')",
        "x.real",
        "x[0]",
        "[x for x in y]",
        "(lambda: x)()",
        "x if y else 1",
        "(x := 1)",
        "f'{x}'",
        "'text'",
        "True",
        "1j",
        "x < y",
        "x % y",
        "x // y",
        "exp(x=1)",
        "exp(*x)",
    ],
)
def test_anything_but_arithmetic_is_refused(text):
    with pytest.raises(InputError, match=r"^here: .* is not allowed\. Use numbers"):
        parse(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x^2", r"Write a power as x\*\*2"),
        ("2 x", r"with \* for every product"),
        ("(x + y", "matching brackets"),
        ("", "is not a formula"),
        ("regim * x", "Did you mean 'regime'"),
        ("max(x, y, 1)", "max has 3 arguments"),
        ("1e999 * x", "too large"),
        ("x + " * MAX_LENGTH + "x", "characters"),
        ("-" * (MAX_DEPTH + 1) + "x", "nested over"),
        ("(" * 1500 + "x" + ")" * 1500, "is not a formula"),
    ],
    ids=lambda text: text[:20],
)
def test_a_common_mistake_gets_its_remedy(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


@pytest.mark.parametrize("length", [25, 26, 51, 400])
def test_a_long_sum_is_not_too_deep_and_keeps_its_signs(length):
    terms = np.random.default_rng(length).integers(-99, 99, length)
    formula = parse("x * (0" + "".join(f"{term:+d}" for term in terms) + ")")
    assert formula({"x": 1.0}) == terms.sum()


@pytest.mark.parametrize("text", ["9 ** 9 ** 9 ** 9", "(" * 20 + "9" + "**16)" * 20, "1 / 0"])
def test_a_huge_number_is_infinite_and_not_computed_exactly(text):
    with np.errstate(all="ignore"):
        assert parse(text)({}) == math.inf


def test_substitution_keeps_precedence():
    assert parse("x * 2").substitute({"x": parse("y + 1")})({"y": 2.0}) == 6
