from pathlib import Path

import pytest

import epifit
from epifit import InputError
from epifit.projection.schema import ScenarioConfig
from epifit.projection.validation import check_projections

AT_BIRTH = str(Path(__file__).parents[1] / "analysis" / "cases" / "sir_birth_vacc.toml")
CAMPAIGN = [ScenarioConfig(name="campaign", doses=1000)]


def model_with(rate, other=None, **parameters):
    flows = [
        {"from": "S", "to": "I", "rate": "beta * S * I / N", "new_infection": True},
        {"from": "S", "to": "R", "rate": rate},
        *([other] if other else []),
    ]
    return epifit.Model(
        vaccination_rate="v",
        states={"S": "susceptible", "I": "infected", "R": "recovered"},
        definitions={"N": "S + I + R"},
        parameters={"beta": 0.5, "v": 0, "k": 0.8} | parameters,
        flows=flows,
    )


PROPORTION = {"default": 0.3, "upper": 1}
REFUSED = [
    (AT_BIRTH, "no flow that takes people from a state reads p"),
    (model_with("v * S / N"), "'flow_2' .* is not proportional to v and to the number of people"),
    (model_with("min(v * S, 500)"), "not proportional"),
    (model_with("-log(1 - v) * S"), "not proportional"),
    (model_with("v * S / N", v={"default": 0, "unit": "people/day"}), "the unit of v is 'people/day'"),
    (model_with("v * k * S", v=PROPORTION), "v has an upper bound and no unit"),
    (model_with("v * k * S", {"from": "R", "to": "S", "rate": "(1 - v) * k * R"}), "falls as v rises"),
]


@pytest.mark.parametrize(("model", "reason"), REFUSED)
def test_doses_and_campaigns_need_a_rate_per_head(make_problem, table, model, reason):
    with pytest.raises(InputError, match=f"cannot take doses.*{reason}.*make phi its vaccination_rate"):
        make_problem(model=model, doses=table([100, 100]))
    with pytest.raises(InputError, match=f"Scenario 'campaign'.*cannot take doses.*{reason}"):
        check_projections(make_problem(model=model), None, CAMPAIGN)


@pytest.mark.parametrize(
    "model",
    [
        model_with("k * v * S"),
        model_with("(v + k) * S"),
        model_with("v * S * (1 - I / N)"),
        model_with("v * S", v=PROPORTION),
        model_with("k * v * S", v=PROPORTION, k=PROPORTION),
        model_with("k * v * S", v=PROPORTION | {"unit": "1/day"}),
        model_with("v * S", v={"default": 0, "unit": "doses per person per day"}),
        model_with("v * S / (1 + k * S)", k=0),
    ],
)
def test_a_rate_per_head_takes_doses_however_it_is_written(make_problem, table, model):
    assert [
        effect.shape.change.kind for effect in make_problem(model=model, doses=table([100, 100])).effects
    ] == ["doses"]
