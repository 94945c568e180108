import pytest

from epifit.models.expressions import parse_expression
from epifit.models.parameter_change import ParameterChange, affected_by, apply_changes
from epifit.models.variables import Variable

VARIABLES = {
    "R0": Variable("R0", "quantity", sets="beta"),
    "gamma": Variable("gamma", "parameter"),
    "beta": Variable("beta", "parameter", formula=parse_expression("R0 * gamma", where="beta")),
    "leak": Variable("leak", "parameter", at_most="beta"),
    "cover": Variable("cover", "parameter", upper=1.0),
}
VALUES = {"R0": 2.0, "gamma": 0.2, "beta": 0.4, "leak": 0.1, "cover": 0.5}


@pytest.mark.parametrize(
    ("changes", "options", "changed"),
    [
        ([("scale", "gamma", 0.5)], {}, {"gamma": 0.1}),
        ([("add", "beta", 0.4)], {}, {"beta": 0.8, "leak": 0.2}),
        ([("set", "R0", 3.0)], {}, {"R0": 3.0, "beta": 0.6, "leak": 0.15}),
        ([("scale", "beta", 2.0), ("set", "R0", 1.0)], {}, {"R0": 1.0}),
        ([("scale", "beta", 2.0), ("set", "leak", 0.05)], {}, {"beta": 0.8, "leak": 0.05}),
        ([("scale", "cover", 3.0)], {}, {"cover": 1.5}),
        ([("scale", "cover", 3.0)], {"odds_ratios": True}, {"cover": 0.75}),
    ],
)
def test_only_what_is_named_or_follows_from_it_changes(changes, options, changed):
    after = apply_changes(VARIABLES, VALUES, [ParameterChange(*change) for change in changes], **options)
    assert after == pytest.approx(VALUES | changed)
    assert changed.keys() <= affected_by(VARIABLES, [name for _, name, _ in changes])


def test_a_chain_of_bounds_keeps_every_ratio():
    variables = {"least": Variable("least", "parameter", at_most="leak")} | VARIABLES
    after = apply_changes(variables, VALUES | {"least": 0.01}, [ParameterChange("scale", "beta", 0.5)])
    assert (after["leak"], after["least"]) == pytest.approx((0.05, 0.005))
    assert affected_by(variables, ["beta"]) == {"beta", "leak", "least"}


def test_a_relative_change_keeps_a_parameter_off_its_formula():
    doubled = [ParameterChange("scale", "R0", 2.0)]
    assert apply_changes(VARIABLES, VALUES | {"beta": 0.3}, doubled, relative=True)["beta"] == pytest.approx(
        0.6
    )
    assert apply_changes(VARIABLES, VALUES | {"beta": 0.3}, doubled)["beta"] == pytest.approx(0.8)
