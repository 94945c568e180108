"""The analysis of age groups, against the textbook's equations in SciPy and the model without ages."""

import json
import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize

from epifit import Model, analyze
from epifit.analysis import sampled_check
from epifit.analysis.stability import outbreak_size
from epifit.analysis.stability.equilibria import find_equilibria
from epifit.models import load_structure
from epifit.models.age_groups import AgeGroups, band_name

YEAR, PEOPLE = 365.25, 1e6
BETA, SIGMA, MU, PHI = 1.1, 0.2, 1 / (60 * YEAR), 3e-5
slow = pytest.mark.slow


def groups_of(widths, people, contacts):
    edges = (0.0, *np.cumsum(widths).tolist(), math.inf)
    names = tuple(band_name(*band) for band in pairwise(edges))
    return AgeGroups(names, edges, tuple(people), tuple(map(tuple, contacts)))


UNIFORM = groups_of([2, 13, 35], [1, 3, 4, 2], [[0.1, 0.3, 0.4, 0.2]] * 4)


@dataclass
class Textbook:
    """SEIR with births into the first group. Each group has its own susceptibility and recovery rate."""

    count: int
    stationary: bool = True

    def __post_init__(self):
        random = np.random.default_rng(self.count)
        self.widths = random.integers(2, 9, self.count - 1)
        self.contacts = random.lognormal(0, 1, (self.count, self.count))
        self.factor, self.gamma = random.uniform(0.5, 1.5, self.count), random.uniform(0.1, 0.3, self.count)
        leaving = np.r_[1 / (YEAR * self.widths), 0]
        self.ageing = np.diag(leaving[:-1], -1) - np.diag(leaving)
        self.births = MU * PEOPLE * np.eye(self.count)[0]
        self.settled = linalg.solve(MU * np.eye(self.count) - self.ageing, self.births)
        self.people = self.settled if self.stationary else PEOPLE * random.dirichlet([5] * self.count)

    def analysis(self, **values):
        groups = groups_of(self.widths, self.people, self.contacts)
        gamma, factor = (dict(zip(groups.names, x.tolist(), strict=True)) for x in (self.gamma, self.factor))
        model = load_structure("seir").by_age(groups, {"gamma": gamma}, {"transmission": factor})
        return analyze(model, {"beta": BETA, "sigma": SIGMA, "gamma": 0.2, "population": PEOPLE} | values)

    def transmission(self, sizes):
        """The force of infection on each group for each infectious person of each group."""
        values, vectors = linalg.eig(self.contacts)
        leading = np.abs(vectors[:, values.real.argmax()])
        # Contacts shift to the groups that have grown, and each row then keeps the leading eigenvector.
        shifted = self.contacts * sizes / self.people
        corrected = shifted * (leading / (shifted @ leading))[:, None]
        if self.stationary:
            assert_allclose(corrected, self.contacts / values.real.max())
        return BETA * self.factor[:, None] * corrected / sizes

    def linearised(self, phi=0.0):
        """F and V over the exposed and the infectious."""
        eye, zero = np.eye(self.count), np.zeros((self.count, self.count))
        susceptible = linalg.solve((MU + phi) * eye - self.ageing, self.births)
        new = np.block([[zero, susceptible[:, None] * self.transmission(self.settled)], [zero, zero]])
        leave = MU * eye - self.ageing
        return new, np.block([[leave + SIGMA * eye, zero], [-SIGMA * eye, leave + np.diag(self.gamma)]])

    def reproduction(self, phi=0.0):
        new, moves = self.linearised(phi)
        return np.abs(linalg.eigvals(new @ linalg.inv(moves))).max()

    def endemic(self, phi):
        """The endemic equilibrium, and whether it is stable."""
        transmission = self.transmission(self.settled)

        def change(state):
            s, e, i, r = state.reshape(4, -1)
            cases = s * (transmission @ i)
            own = [self.births - cases - phi * s, cases - SIGMA * e, SIGMA * e - self.gamma * i]
            own.append(self.gamma * i + phi * s)
            return (np.array(own) + np.array([s, e, i, r]) @ self.ageing.T).ravel() - MU * state

        leave = MU * np.eye(self.count) - self.ageing

        def steady(force):
            s = linalg.solve(leave + np.diag(force + phi), self.births)
            e = linalg.solve(leave + SIGMA * np.eye(self.count), force * s)
            i = linalg.solve(leave + np.diag(self.gamma), SIGMA * e)
            return np.array([s, e, i, linalg.solve(leave, self.gamma * i + phi * s)])

        found = optimize.root(
            lambda logs: np.log(transmission @ steady(np.exp(logs))[2]) - logs,
            np.full(self.count, -8.0),
            tol=1e-13,
        )
        state = steady(np.exp(found.x)).ravel()
        assert np.abs(change(state) / state).max() < 1e-12 and state.min() > 1e-6
        jacobian = np.array([change(state + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(state))]).T
        return state, linalg.eigvals(jacobian).real.max() < 0

    def final_size(self, exposed):
        """From the final-size equation, for a closed population."""
        force = self.transmission(self.people) / self.gamma
        first = exposed * self.people / PEOPLE

        def infected(ever):
            return first + (self.people - first) * -np.expm1(-force @ ever)

        return optimize.fixed_point(infected, self.people, method="iteration", xtol=1e-12).sum() / PEOPLE


@pytest.mark.parametrize(
    ("count", "stationary"),
    [
        (2, True),
        (5, False),
        *(pytest.param(*case, marks=slow) for case in ((5, True), (16, True), (16, False))),
    ],
)
def test_thresholds_and_the_endemic_state_match_scipy(count, stationary):
    book = Textbook(count, stationary)
    analysis = book.analysis(mu=MU, phi=PHI)
    assert_allclose(analysis.column("R0"), book.reproduction(), rtol=1e-7)
    assert_allclose(analysis.column("R_phi"), book.reproduction(PHI), rtol=1e-7)
    critical = optimize.brentq(lambda phi: book.reproduction(phi) - 1, 0, 1, xtol=1e-16)
    assert_allclose(analysis.column("phi_critical"), critical, rtol=1e-6)
    left = linalg.solve((MU + critical) * np.eye(count) - book.ageing, book.births).sum()
    assert_allclose(analysis.column("coverage_critical"), 1 - left / PEOPLE, rtol=1e-6)
    assert analysis.column("regime")[0] == "endemic"
    free, endemic = (row for _, row in analysis.equilibria.iterrows())
    expected, stable = book.endemic(PHI)
    assert_allclose(endemic[list(analysis.model.states)].to_numpy(float), expected, rtol=1e-6)
    assert_allclose(endemic[list("SEIR")].to_numpy(float), expected.reshape(4, -1).sum(axis=1), rtol=1e-6)
    assert endemic["stable"] == stable and not free["stable"]


@pytest.mark.parametrize("count", [2, *(pytest.param(count, marks=slow) for count in (5, 16))])
def test_r0_and_the_final_size_of_a_closed_population_match_scipy(count):
    book = Textbook(count, stationary=False)
    analysis = book.analysis(beta=BETA, initial_E=50, initial_I=0)
    generation = book.people[:, None] * book.transmission(book.people) / book.gamma
    assert_allclose(analysis.column("R0"), np.abs(linalg.eigvals(generation)).max(), rtol=1e-7)
    assert_allclose(analysis.column("final_size"), book.final_size(50), rtol=1e-6)
    assert not {"R0_at_start", "long_run_population_growth"} & set(analysis.columns)


@pytest.mark.parametrize(("count", "stationary"), [(5, False), pytest.param(16, True, marks=slow)])
def test_the_critical_coverage_of_infants_is_that_of_the_next_generation_matrix(count, stationary):
    """Without waning, every group has the infants' protection. With it, the older groups have less."""
    book, efficacy, waning = Textbook(count, stationary), 0.95, np.array([0, 1 / (400 * YEAR), 1 / YEAR])
    groups = groups_of(book.widths, book.people, book.contacts)
    gamma, factor = (dict(zip(groups.names, x.tolist(), strict=True)) for x in (book.gamma, book.factor))
    model = load_structure("seir_childhood").by_age(groups, {"gamma": gamma}, {"transmission": factor})
    given = {"beta": BETA, "sigma": SIGMA, "gamma": 0.2, "mu": MU, "population": PEOPLE}
    analysis = analyze(model, given | {"vaccine_efficacy": efficacy, "omega": waning})
    new, moves = book.linearised()

    def left(coverage, omega):
        immune = linalg.solve((MU + omega) * np.eye(count) - book.ageing, efficacy * coverage * book.births)
        return 1 - immune / book.settled

    def excess(coverage, omega):
        return (
            np.abs(linalg.eigvals(np.tile(left(coverage, omega), 2)[:, None] * new @ linalg.inv(moves))).max()
            - 1
        )

    critical = [optimize.brentq(excess, 0, 1, (omega,), xtol=1e-14) for omega in waning[:2]]
    assert_allclose(critical[0], (1 - 1 / book.reproduction()) / efficacy)
    assert excess(1, waning[2]) > 0
    for name in ("phi_critical", "phi_elimination"):
        assert_allclose(analysis.column(name), [*critical, np.inf], rtol=1e-7)
    protected = [1 - left(*case) @ book.settled / PEOPLE for case in zip(critical, waning, strict=False)]
    assert_allclose(analysis.column("coverage_critical")[:2], protected, rtol=1e-7)
    # Every vaccinated infant has had a dose, whether or not it took.
    assert_allclose(analysis.column("doses_critical")[:2] / critical, MU * YEAR * PEOPLE, rtol=1e-7)
    assert_allclose(analysis.least_rate(0.6).rate, critical[1], rtol=1e-6)


@slow
def test_an_outbreak_that_explicit_steps_do_not_finish_has_the_same_size(monkeypatch):
    monkeypatch.setattr(outbreak_size, "_EXPLICIT_STEPS", 5)
    book = Textbook(5, stationary=False)
    assert_allclose(
        book.analysis(initial_E=50, initial_I=0).column("final_size"), book.final_size(50), rtol=1e-3
    )


def assert_same_answers(model, parameters, columns=None):
    whole, by_age = (analyze(x, parameters) for x in (model, load_structure(model).by_age(UNIFORM)))
    # The age structure has modes of its own, which may be slower than those of the totals.
    for name in columns or set(by_age.columns) & set(whole.columns) - {"return_time", "oscillation_period"}:
        found, expected = by_age.column(name), whole.column(name)
        if expected.dtype == float:
            assert_allclose(found, expected, rtol=3e-5, err_msg=name)
        else:
            assert found.tolist() == expected.tolist(), name
    return by_age


@pytest.mark.parametrize(
    "number", [k if k in (9, 16, 18) else pytest.param(k, marks=slow) for k in range(27)]
)
def test_uniform_mixing_gives_the_reference_answers(shared, number):
    row = json.loads(shared("reference/equilibria.json").read_text())[number]
    analysis = assert_same_answers(row["model"], row["parameters"])
    assert analysis.column("regime")[0] == row["regime"]
    assert_allclose(analysis.column("R_phi"), row["R_phi"], rtol=1e-7)
    assert len(analysis.equilibria) == len(row["equilibria"])
    for expected in row["equilibria"]:
        totals = analysis.equilibria[list(expected["state"])]
        (match,) = np.flatnonzero(np.isclose(totals, list(expected["state"].values()), 1e-6, 0).all(axis=1))
        assert analysis.equilibria["stable"][match] == expected["stable"]


@slow
def test_uniform_mixing_gives_the_same_regimes_for_random_parameters(oracle):
    draws = oracle.sample(150, seed=3)
    whole, by_age = (analyze(x, draws) for x in (oracle.name, load_structure(oracle.name).by_age(UNIFORM)))
    assert_allclose(by_age.column("R_phi"), whole.column("R_phi"), rtol=1e-7)
    resolved = by_age.column("regime") != "unresolved"
    assert by_age.column("regime")[resolved].tolist() == whole.column("regime")[resolved].tolist()
    assert np.sum(~resolved & (whole.column("regime") != "unresolved")) <= 3


@np.errstate(all="ignore")
def test_a_backward_bifurcation_is_found_on_both_sides_of_its_fold(backward):
    model = load_structure("carrier_vaccination").by_age(UNIFORM)
    draws = pd.DataFrame([backward | {"phi": phi} for phi in (0.1, 0.3, 0.387, 0.3872)])
    assert np.bincount(find_equilibria(analyze(model, draws).system)[0]).tolist() == [2, 3, 3, 1]


def declared(flows, states, **parameters):
    flows = [dict(zip(("from", "to", "rate", "new_infection"), flow, strict=False)) for flow in flows]
    flows = [{key: value for key, value in flow.items() if value} for flow in flows]
    return Model(name="own", states=states, parameters=parameters, flows=flows)


SIR = {"S": "susceptible", "I": "infected", "R": "recovered"}
LIFE = [(None, "S", "b * (S + I + R)"), *((name, None, f"mu * {name}") for name in SIR)]
INFECTION = ("S", "I", "beta * S * I / (S + I + R)", True)
RATES = {"beta": 0.6, "g": 0.1, "mu": 1e-3}
MOSQUITOES = {"M": {"role": "vector", "initial": "3 * population"}, "Z": "infected_vector"}
KINDS = {
    "a growing population": declared([INFECTION, ("I", "R", "g * I"), *LIFE], SIR, b=2e-3, **RATES),
    "births that equal deaths": declared([INFECTION, ("I", "R", "g * I"), *LIFE], SIR, b=1e-3, **RATES),
    "waning without births": declared([INFECTION, ("I", "R", "g * I"), ("R", "S", "mu * R")], SIR, **RATES),
    "limited treatment": declared(
        [INFECTION, ("I", "R", "g * I + min(0.7 * I, 50)"), *LIFE], SIR, b=1e-3, **RATES
    ),
    "the dead": declared(
        [INFECTION, ("I", "R", "g * I"), ("I", "D", "g * I / 9"), (None, "S", "1000 * mu"), *LIFE[1:]],
        SIR | {"D": "recovered"},
        **RATES,
    ),
    "vectors": declared(
        [
            *(("S", "I", "beta * S * Z / (S + I + R)", True), ("M", "Z", "beta * M * I / (S + I + R)", True)),
            *(("I", "R", "g * I"), (None, "M", "g * (M + Z)"), ("M", None, "g * M"), ("Z", None, "g * Z")),
            *LIFE,
        ],
        SIR | MOSQUITOES,
        b=1e-3,
        **RATES,
    ),
    "two strains": declared(
        [
            *(("S", "I", "beta * S * I / 1e6", True), ("S", "J", "beta * S * J / 2e6", True)),
            *(("I", "R", "g * I"), ("J", "R", "g * J"), (None, "S", "1e6 * mu"), ("J", None, "mu * J")),
            *LIFE[1:],
        ],
        SIR | {"J": "infected"},
        **RATES,
    ),
}


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_uniform_mixing_changes_nothing_in_other_kinds_of_model(kind):
    assert_same_answers(KINDS[kind], {"population": PEOPLE})


@pytest.mark.parametrize("treated", ["min(0.7 * I, 50)", "50 * (1 - exp(-I / 70))", "5e4 * log(1 + I / 7e4)"])
def test_treatment_that_is_no_multiple_of_the_infected_keeps_its_r0(treated):
    model = declared([INFECTION, ("I", "R", f"g * I + {treated}"), *LIFE], SIR, b=1e-3, **RATES)
    assert_same_answers(model, {"population": PEOPLE}, ["R0", "bifurcation"])


@np.errstate(all="ignore")
def test_the_regime_changes_within_a_millionth_of_the_critical_rate():
    book = Textbook(2)
    critical = optimize.brentq(lambda phi: book.reproduction(phi) - 1, 0, 1, xtol=1e-16)
    analysis = book.analysis(mu=MU, phi=critical * (1 + np.array([-1e-4, -1e-6, 1e-6])))
    assert np.bincount(find_equilibria(analysis.system)[0]).tolist() == [2, 2, 1]


@pytest.mark.parametrize("model", ["siwr", pytest.param("seir_childhood", marks=slow)])
def test_uniform_mixing_keeps_the_thresholds_under_seasons_and_noise(model):
    given = {"R0": 4, "infectious_period": 5, "life_expectancy": "60 years", "population": PEOPLE}
    given |= {"seasonal_amplitude": 0.8, "noise_sd": 0.7, "noise_memory": 20, "coverage": 0.3}
    water = {"waterborne_share": 0.7, "water_lifetime": 20}
    given |= water if model == "siwr" else {"latent_period": 8, "vaccine_efficacy": 0.9}
    analysis = assert_same_answers(model, given, ["R0", "R_phi", "phi_critical"])
    assert abs(analysis.column("R0")[0] / 4 - 1) > 0.02


def test_the_seasonal_threshold_matches_the_monodromy_matrix():
    book = Textbook(5)
    new, moves = book.linearised(PHI)
    wave = np.exp(0.8 * np.cos(2 * np.pi * (np.arange(48) + 0.5) / 48))

    def growth(number):
        steps = [linalg.expm((new * level / number - moves) * YEAR / 48) for level in wave / wave.mean()]
        return np.log(np.abs(linalg.eigvals(np.linalg.multi_dot(steps[::-1]))).max())

    found = book.analysis(mu=MU, phi=PHI, seasonal_amplitude=0.8).column("R_phi")
    assert_allclose(found, optimize.brentq(growth, 1, 20), rtol=1e-6)
    assert abs(found[0] / book.reproduction(PHI) - 1) > 0.02


def test_elasticities_match_differences_of_the_textbook_r():
    book = Textbook(2)
    table = book.analysis(mu=MU, phi=PHI).elasticities().set_index(["answer", "parameter"])["median"]
    rates = PHI * np.exp([-1e-4, 1e-4])
    numbers, infected = np.log([(book.reproduction(x), book.endemic(x)[0][2:6].sum()) for x in rates]).T
    assert_allclose(table["R_phi", "phi"], np.diff(numbers) / 2e-4, rtol=1e-5)
    assert_allclose(table["endemic_infected", "phi"], np.diff(infected) / 2e-4, rtol=1e-5)
    assert_allclose(table["R_phi", "beta"], 1)


def test_a_contradiction_in_the_sample_leaves_no_draw_unchecked(monkeypatch):
    """The trajectories are made to contradict elimination wherever R0 is above 0.5."""

    def check(system):
        return np.where(system["beta"] > 0.1, "trajectory_disagrees", "elimination").astype(object)

    monkeypatch.setattr(sampled_check, "check_elimination", check)
    monkeypatch.setattr(sampled_check, "_MOST", 20)
    draws = pd.DataFrame({"beta": np.linspace(0.01, 0.19, 50), "gamma": 0.2, "mu": MU, "population": PEOPLE})
    analysis = analyze(load_structure("sir").by_age(UNIFORM), draws)
    regime, reason = analysis.column("regime"), analysis.column("unresolved_reason")
    assert set(regime[25:]) == {"unresolved"} and set(regime[:20]) == {"elimination"}
    assert (reason == "unchecked").sum() == 50 - 12 - 20


@slow
def test_a_bistable_draw_heads_where_scipy_takes_it(backward):
    """With uniform mixing the totals follow the model without ages."""
    model = load_structure("carrier_vaccination")
    for infected, heading in ((0.01, "elimination"), (300, "endemic")):
        start = {"initial_Y": infected, "initial_V": 0.94 * (1000 - infected), "initial_C": 0}
        whole = analyze(model, backward | start | {"population": 1000})
        rhs = whole.system.change
        path = integrate.solve_ivp(
            lambda _, x, rhs=rhs: rhs(x[None])[0], (0, 2000), whole.system.start[0], "LSODA"
        )
        assert (path.y[1, -1] > 1) == (heading == "endemic")
        assert (
            analyze(model.by_age(UNIFORM), backward | start | {"population": 1000}).column("heading")[0]
            == heading
        )


@slow
def test_the_summaries_are_those_without_ages(backward):
    whole, by_age = (
        analyze(x, backward)
        for x in ("carrier_vaccination", load_structure("carrier_vaccination").by_age(UNIFORM))
    )
    rates, controls = [0, 0.2, 0.385, 0.39], [0, 1]
    for summary in (
        lambda x: x.vaccination_curve(rates=rates),
        lambda x: x.control_map(rates=rates, controls=controls),
    ):
        pd.testing.assert_frame_equal(summary(by_age), summary(whole), rtol=1e-6)
    found, expected = (x.bifurcation().points for x in (by_age, whole))
    assert found["kind"].tolist() == expected["kind"].tolist()
    assert_allclose(found["value"], expected["value"], rtol=1e-4)
    assert "fixed point" in repr(by_age)
