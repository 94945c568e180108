"""A user's own model file: what is read from it, and what is refused."""

import codecs

import pytest

from epifit import Model
from epifit.errors import InputError
from epifit.models import load_structure
from epifit.models.toml_files import MAX_BYTES, MAX_NESTING

TEXT = """\
title = "Grippe à l'école"

[states]
S = "susceptible"
I = "infected"
R = "recovered"

[parameters]
beta = "0.1 to 1"
gamma = { unit = "1/day", default = "1.4 / week" }

[definitions]
N = "S + I + R"

[[flows]]
name = "infection"
from = "S"
to = "I"
rate = "beta * S * I / N"
new_infection = true

[[flows]]
name = "recovery"
from = "I"
to = "R"
rate = "gamma * I"
"""
CONDITION = '[conditions.small]\ntitle = "t"\nsource = "s"\nclaim = "c"\n'


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "mine.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_structure(path)

    return load


def test_a_file_gives_its_states_flows_and_deinput_errors(load):
    model = load(TEXT)
    assert (model.name, model.infected, model.transmission) == ("mine", ("I",), ("beta",))
    assert model.variables["gamma"].default.value == pytest.approx(0.2)
    values = {"S": 60.0, "I": 10.0, "R": 30.0, "beta": 0.5, "gamma": 0.2}
    assert model.balance(model.rates(values)) == pytest.approx([-3, 1, 2])


def test_python_builds_the_same_model(load):
    built = Model(
        name="mine",
        title="Grippe à l'école",
        states={"S": "susceptible", "I": "infected", "R": "recovered"},
        parameters={"beta": "0.1 to 1", "gamma": {"unit": "1/day", "default": "1.4 / week"}},
        definitions={"N": "S + I + R"},
        flows=[
            {"name": "infection", "from": "S", "to": "I", "rate": "beta * S * I / N", "new_infection": True},
            {"name": "recovery", "from": "I", "to": "R", "rate": "gamma * I"},
        ],
    )
    assert built.structure == load(TEXT) == load(built.text)


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT + "\x1a",
        TEXT.replace('"susceptible"', '"Susceptible "'),
    ],
    ids=["UTF-8 mark", "UTF-16", "UTF-16 big-endian", "CRLF", "CR", "end-of-file mark", "letter case"],
)
def test_it_reads_as_any_editor_saves_it(load, content):
    assert load(content) == load(TEXT)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('to = "R"', 'to = "Q"', "flow 'recovery' goes to 'Q', which is not a declared state"),
        ('from = "S"', 'from = "s"', "comes from 's'.* Did you mean 'S'"),
        ('to = "R"', 'to = "I"', "moves nothing"),
        ("gamma * I", "gama * I", "Did you mean 'gamma'"),
        ("gamma * I", "gamma", "would drive I negative"),
        ("gamma * I", "-gamma * I", "flow 'recovery' is negative"),
        ("gamma * I", "gamma * I.real", "flow 'recovery': .* is not allowed"),
        ("new_infection", "new_infections", r"unknown key flows\.#1\.new_infections.* 'new_infection'"),
        ("new_infection = true", "", "No flow is an infection"),
        ('to = "I"', 'to = "R"', "Send it to a state whose role is infected"),
        ('rate = "gamma * I"', "", r"flows\.#2\.rate is missing"),
        ('"recovery"', '"infection"', "is taken"),
        ('"susceptible"', '"recovered"', "No state is susceptible"),
        ('"infected"', '"ill"', r"states\.I is 'ill'\. It should be 'susceptible', 'infected'"),
        ("beta = ", "lambda = 1\nbeta = ", "'lambda' is reserved"),
        ("beta = ", "N = 1\nbeta = ", "'N' is declared twice"),
        ("beta = ", '"β" = 1\nbeta = ', "cannot be a name"),
        ('"0.1 to 1"', "-1", "beta is -1, but must be finite and at least 0"),
        ('"0.1 to 1"', "true", "beta is True. Give a number"),
        ('"0.1 to 1"', '{ upper = 1, default = "0.1 to 2" }', "reaches the bounds"),
        ('"0.1 to 1"', "{ lower = 2, upper = 1 }", "allow no value"),
        ('"0.1 to 1"', '{ default = 1, formula = "gamma" }', "both a default and a formula"),
        ('"0.1 to 1"', '{ formula = "beta * 2" }', "calculated from one another"),
        ('"1/day"', '"1/week"', "gamma: .* per day"),
        ('"S + I + R"', '"M"\nM = "N"', "are circular"),
        ("title", 'vaccination_rate = "phi"\ntitle', "not a declared parameter"),
        ("title", "format = 2\ntitle", "format is 2"),
        ("title", 'include = ["absent.toml"]\ntitle', "cannot be read"),
        ("title", 'include = ["mine.toml"]\ntitle', "both have"),
        ('"0.1 to 1"', "“0.1 to 1”", "line 9.* straight quotes"),
    ],
)
def test_an_error_is_refused_with_the_file_and_the_cause(load, old, new, message):
    assert old in TEXT
    with pytest.raises(InputError, match=message) as refusal:
        load(TEXT.replace(old, new, 1))
    assert ".toml" in str(refusal.value)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('holds = ["beta - gamma"]', "must compare numbers"),
        ('holds = ["beta < gamma and beta"]', "must compare numbers"),
        ("holds = [\"beta < 'one'\"]", "must compare numbers"),
        ('holds = ["N > 1"]', "reads the state I. Say at which equilibrium"),
        ('holds = ["bta < 1"]', "Did you mean 'beta'"),
        ('holds = ["u < 1"]\nvalues = { u = "w", w = "u" }', "is a circular definition"),
        ('holds = ["beta < 1"]\nvalues = { beta = 1 }', "is taken"),
        ('hold = ["beta < 1"]', "Did you mean 'holds'"),
    ],
)
def test_a_faulty_condition_is_refused(load, table, message):
    with pytest.raises(InputError, match=rf"conditions\.small.*{message}"):
        load(TEXT + CONDITION + table)


def doubling(levels):
    chain = "".join(f'\nn{i + 1} = "n{i} + n{i}"' for i in range(levels))
    return TEXT.replace('N = "S + I + R"', f'N = "n{levels}"\nn0 = "S + I + R"{chain}')


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("# Only a comment\n", "is empty"),
        (TEXT.encode("cp1252"), "line 1: the text is not UTF-8"),
        (TEXT.replace(" = ", "\N{NO-BREAK SPACE}= "), "no-break spaces"),
        (TEXT + "#" * MAX_BYTES, "over 1,000,000 bytes"),
        ("a = " + "[" * (MAX_NESTING + 2) + "]" * (MAX_NESTING + 2), "nested over"),
        ("a = " + "[" * 100_000, "nested over"),
        ("[a" + ".a" * 200_000 + "]", "nested over"),
        (
            TEXT.replace("[states]", "[states]" + "".join(f'\nR{i} = "recovered"' for i in range(198))),
            "at most 200",
        ),
        (doubling(60), "terms"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_an_unusable_or_oversized_file_is_refused(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_short_definitions_cannot_add_up_to_a_huge_model(load):
    with pytest.raises(InputError, match="terms"):
        load(doubling(9) + '[[flows]]\nfrom = "S"\nrate = "beta * S / N"\n' * 1500)


def test_a_model_may_have_as_many_states_as_the_limit_says(load):
    names = [f"R{i}" for i in range(197)]
    text = TEXT.replace("[states]", "[states]" + "".join(f'\n{name} = "recovered"' for name in names))
    assert len(load(text.replace("S + I + R", " + ".join(["S + I + R", *names]))).states) == 200


@pytest.mark.parametrize(
    ("name", "message"), [("SEIR", "Did you mean 'seir'"), (".", "neither"), (3, "is a int")]
)
def test_an_unknown_model_is_refused(name, message):
    with pytest.raises(InputError, match=message):
        Model.load(name)
