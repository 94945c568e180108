"""Regions that infect each other, against their equations written out by hand and solved with SciPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

from epifit import analyze
from epifit.analysis import analyse_values
from epifit.analysis.coupled import analyse_coupled, analysed_rows, check_size, region_roles
from epifit.analysis.noise import noise_process
from epifit.analysis.seasons import seasonal_values
from epifit.errors import InputError
from epifit.models import load_structure
from epifit.models.variables import evaluate
from tests.support.strata import random_groups

YEAR = 365.25
WEIGHTS = np.array([[0, 1.5, 0.2], [0.7, 0, 0.4], [1, 0.3, 0]])
PEOPLE, GAMMA, MU, OMEGA = np.array([1e6, 2e5, 3e4]), np.array([0.2, 0.25, 0.15]), 1e-4, 1e-3
slow = pytest.mark.slow


def regions_of(model, coupling, *, amplitude=None, sd=None, memory=30.0, **given):
    """Return each region's analysis. A value is for all regions, or else has them as its first axis."""
    model, found = load_structure(model), {}
    count = len(given["population"])
    for k in range(count):
        own = {name: np.asarray(value)[k] if np.ndim(value) else value for name, value in given.items()}
        values = evaluate(model.variables, own, [*model.parameters, *model.initials, "population"])[0]
        values["coupling"] = np.asarray(coupling)
        seasonal = None if amplitude is None else seasonal_values(model, values, amplitude[k])
        noise = [] if sd is None else [noise_process(model, values, model.transmission, np.array(sd), memory)]
        found[f"r{k}"] = analyse_values(model, values, seasonal=seasonal, cycle=YEAR, noise=noise)
    return found


def sir(numbers, coupling, phi=0.0, **keys):
    beta = (np.transpose(numbers) * (GAMMA + MU)).T
    given = {"beta": beta, "gamma": GAMMA, "mu": MU, "omega": OMEGA, "phi": phi, "initial_I": 10}
    return regions_of("sir", coupling, population=PEOPLE, **given | keys)


def transmission(numbers, coupling):
    """The force of infection in each region for each infectious person of each region."""
    return (np.eye(3) + np.reshape(coupling, (-1, 1)) * WEIGHTS) * numbers * (GAMMA + MU) / PEOPLE


def reproduction(numbers, coupling, phi=0.0):
    susceptible = PEOPLE * (MU + OMEGA) / (MU + OMEGA + phi)
    return np.abs(linalg.eigvals(susceptible[:, None] * transmission(numbers, coupling) / (GAMMA + MU))).max()


def test_r_the_critical_rate_and_the_endemic_state_match_scipy():
    numbers, phi = np.array([0.9, 2.5, 0.6]), np.array([0, 4e-4, 1e-4])
    analysis = analyse_coupled(sir(numbers, 0.1, phi), WEIGHTS)
    assert_allclose(analysis.column("R0"), reproduction(numbers, 0.1))
    assert_allclose(analysis.column("R_phi"), reproduction(numbers, 0.1, phi))
    critical = optimize.brentq(lambda rate: reproduction(numbers, 0.1, rate) - 1, 0, 1, xtol=1e-16)
    assert_allclose(analysis.column("phi_critical"), critical, rtol=1e-8)
    assert_allclose(analysis.column("phi_elimination"), critical, rtol=1e-8)

    def growth(logs):
        s, i = np.exp(logs).reshape(2, 3)
        cases = s * (transmission(numbers, 0.1) @ i)
        return np.r_[(MU * PEOPLE + OMEGA * (PEOPLE - s - i) - cases) / s - MU - phi, cases / i - GAMMA - MU]

    root = optimize.root(growth, np.log(np.r_[0.6 * PEOPLE, 1e-3 * PEOPLE]), tol=1e-13)
    assert np.abs(growth(root.x)).max() < 1e-12 and analysis.column("regime")[0] == "endemic"
    names = [f"{state}[r{k}]" for state in "SI" for k in range(3)]
    assert_allclose(analysis.equilibria[names].iloc[1], np.exp(root.x), rtol=1e-7)
    assert_allclose(analysis.column("endemic_infected"), np.exp(root.x[3:]).sum(), rtol=1e-7)


def test_regions_sustain_infection_alone_together_or_not_at_all():
    """The draws are: one region that seeds the others, all only together, none, and no coupling."""
    numbers = np.array([[2, 0.5, 0.5], [0.9, 0.9, 0.9], [0.5, 0.6, 0.7], [2, 0.5, 1.2]])
    coupling = np.array([1e-4, 0.3, 0.1, 0])
    regions = sir(numbers.T, coupling)
    analysis = analyse_coupled(regions, WEIGHTS)
    assert_allclose(analysis.column("R0"), list(map(reproduction, numbers, coupling)))
    assert analysis.column("regime").tolist() == ["endemic", "endemic", "elimination", "endemic"]
    alone = sum(region.column("endemic_infected")[3] for region in regions.values())
    assert_allclose(analysis.column("endemic_infected")[3], alone)
    assert (4 * region_roles(analysis, regions)).to_numpy().tolist() == [
        [2, 1, 1, 0],
        [0, 2, 2, 0],
        [1, 2, 1, 0],
    ]


@slow
def test_a_region_that_nothing_reaches_is_not_seeded():
    one_way = np.array([[0, 1, 1], [1, 0, 0], [0, 0, 0]])
    regions = sir([2, 0.5, 0.5], 0.1)
    analysis = analyse_coupled(regions, one_way)
    assert analysis.column("regime")[0] == "endemic" and analysis.equilibria["I[r2]"].max() == 0
    assert region_roles(analysis, regions).idxmax(axis=1).tolist() == ["sustains", "seeded", "neither"]


@slow
@pytest.mark.parametrize("coupling", [0, 1e-6])
def test_a_bistable_region_is_not_hidden_by_one_with_a_higher_r(backward, coupling):
    forward = backward | {"gamma": 0.00099, "beta": 0.00099, "A": 20.2}
    given = {name: [forward[name], backward[name]] for name in backward}
    regions = regions_of(
        "carrier_vaccination", coupling, population=[1010, 1000], initial_Y=1, initial_C=1, **given
    )
    assert [x.column("regime")[0] for x in regions.values()] == ["elimination", "bistable"]
    analysis = analyse_coupled(regions, 1 - np.eye(2))
    assert analysis.column("regime")[0] == "bistable"
    assert_allclose(analysis.column("R_phi"), regions["r0"].column("R_phi"), rtol=1e-5)


@slow
def test_without_coupling_every_model_has_the_regime_of_its_worst_region(oracle):
    draws = oracle.sample(60, seed=1)
    draws = draws[
        np.isin(analyze(oracle.name, draws).column("regime"), ("elimination", "bistable", "endemic"))
    ]
    halves = [analyze(oracle.name, draws.iloc[k : len(draws) // 2 * 2 : 2]) for k in (0, 1)]
    regions = {str(k): analyse_values(x.model, {**x.values, "coupling": 0}) for k, x in enumerate(halves)}
    analysis = analyse_coupled(regions, 1 - np.eye(2))
    order = ["elimination", "bistable", "endemic"]
    worst = [max(pair, key=order.index) for pair in zip(*(x.column("regime") for x in halves), strict=True)]
    assert_allclose(analysis.column("R_phi"), np.maximum(*(x.column("R_phi") for x in halves)), rtol=1e-7)
    assert analysis.column("regime").tolist() == worst


@slow
def test_the_final_size_of_closed_regions_matches_its_equation():
    numbers = np.array([1.8, 0.7, 1.1]) * GAMMA / (GAMMA + MU)
    analysis = analyse_coupled(sir(numbers, 0.05, mu=0, omega=0), WEIGHTS)
    force = transmission(numbers, 0.05) / GAMMA
    ever = optimize.fixed_point(
        lambda x: 10 - (PEOPLE - 10) * np.expm1(-force @ x), PEOPLE, method="iteration"
    )
    assert_allclose(analysis.column("final_size"), ever.sum() / PEOPLE.sum(), rtol=1e-6)


def test_ages_and_regions_have_the_product_of_their_matrices():
    groups = random_groups(3, death_rate=MU)
    model = load_structure("sir").by_age(groups)
    numbers = np.array([0.9, 2.5, 0.6])
    given = {"beta": numbers * 0.2, "gamma": 0.2, "initial_I": 10}
    analysis = analyse_coupled(regions_of(model, 0.1, population=PEOPLE, **given), WEIGHTS)
    contacts = np.array(groups.contacts) / np.abs(linalg.eigvals(groups.contacts)).max()
    generation = np.kron((np.eye(3) + 0.1 * WEIGHTS) * numbers, contacts)
    assert_allclose(analysis.column("R0"), np.abs(linalg.eigvals(generation)).max(), rtol=1e-7)


@slow
def test_uniform_ages_change_nothing_in_coupled_regions():
    given = {"R0": [0.9, 2.5, 0.6], "gamma": GAMMA, "mu": MU, "initial_I": 10, "population": PEOPLE}
    given |= {"waterborne_share": 0.5, "water_lifetime": 10, "amplitude": [0.2, 0.9, 0.5], "sd": 0.5}
    whole, by_age = (
        analyse_coupled(regions_of(model, 0.1, **given), WEIGHTS)
        for model in ("siwr", load_structure("siwr").by_age(random_groups(3, uniform=True)))
    )
    # The two simulations add up people and water in different units, which shows at the ends of the path.
    simulated = dict.fromkeys(("R0", "phi_elimination", "coverage_critical"), 1e-3)
    for name, tolerance in (simulated | {"endemic_infected": 1e-4, "endemic_incidence": 1e-4}).items():
        assert_allclose(by_age.column(name), whole.column(name), rtol=tolerance, err_msg=name)
    pd.testing.assert_frame_equal(by_age.elasticities(), whole.elasticities(), atol=1e-6)


def test_seasons_that_differ_between_regions_give_the_floquet_threshold():
    numbers, amplitude = np.array([1.4, 1.2, 1.3]), np.array([0.0, 1.0, 0.4])
    waves = np.exp(np.outer(np.cos(2 * np.pi * (np.arange(48) + 0.5) / 48), amplitude))
    new = PEOPLE[:, None] * transmission(numbers, 0.02)

    def growth(number):
        rates = [new * wave / number - np.diag(GAMMA + MU) for wave in waves / waves.mean(axis=0)]
        year = np.linalg.multi_dot([linalg.expm(rate * YEAR / 48) for rate in rates[::-1]])
        return np.log(np.abs(linalg.eigvals(year)).max())

    found = analyse_coupled(sir(numbers, 0.02, amplitude=amplitude), WEIGHTS).column("R0")
    assert_allclose(found, optimize.brentq(growth, 1, 3), rtol=1e-7)
    assert found[0] > 1.05 * reproduction(numbers, 0.02)


def simulated_growth(new, moves, regions, sd, memory, amplitude, paths=200, years=30):
    """Return the long-run growth rate per day for each of the matrices `new`, by Runge-Kutta steps."""
    random, step = np.random.default_rng(7), 0.5
    z, decay = random.standard_normal((paths, regions)), np.exp(-step / memory)
    x, total, steps = np.ones((len(new), paths, len(moves))), 0.0, int((years + 5) * YEAR / step)
    for k in range(steps):
        z = decay * z + np.sqrt(1 - decay**2) * random.standard_normal(z.shape)
        season = np.exp(amplitude * np.cos(2 * np.pi * k * step / YEAR)) / np.i0(amplitude)
        factor = np.repeat(season * np.exp(sd * z - sd**2 / 2), len(moves) // regions, axis=1)
        term = x
        for order in range(1, 5):
            term = ((term * factor) @ new.swapaxes(1, 2) - term @ moves.T) * (step / order)
            x = x + term
        size = x.sum(axis=2, keepdims=True)
        x, total = x / size, total + np.log(size).mean(axis=(1, 2)) * (k * step > 5 * YEAR)
    return total / (years * YEAR)


@pytest.mark.parametrize(
    ("model", "count", "coupling", "sd", "memory", "amplitude"),
    [
        pytest.param(*case, marks=slow)
        for case in (
            ("sir", 10, 0.02, 0.5, 30, 0.4),
            ("sir", 3, 1e-4, 0.8, 60, 0.0),
            ("sir", 3, 0.8, 1.0, 5, 0.0),
            ("sir", 3, 0.02, 0.5, 365, 0.0),
            ("sir", 3, 0.02, 1.5, 20, 0.0),
            ("seir", 3, 0.05, 0.6, 20, 0.5),
        )
    ],
)
def test_the_threshold_under_noise_matches_a_long_simulation(model, count, coupling, sd, memory, amplitude):
    random = np.random.default_rng(count)
    weights = random.uniform(0, 2 / (count - 1), (count, count)) * (1 - np.eye(count))
    beta, eye = 0.2 * random.uniform(0.8, 1.2, count), np.eye(count)
    given = {"beta": beta, "gamma": 0.2, "population": np.full(count, 1e6)}
    given |= {"initial_I": 1} if model == "sir" else {"initial_E": 1, "sigma": 0.3}
    regions = regions_of(model, coupling, sd=sd, memory=memory, amplitude=[amplitude] * count, **given)
    (found,) = analyse_coupled(regions, weights).column("R0")
    new, moves = (eye + coupling * weights) * beta, 0.2 * eye
    if model == "seir":
        new, moves = np.kron(new, [[0, 1], [0, 0]]), np.kron(eye, [[0.3, 0], [-0.3, 0.2]])
    trials = found * np.array([0.98, 1.02])
    low, high = simulated_growth(new / trials[:, None, None], moves, count, sd, memory, amplitude)
    assert low > 0 > high


def test_noise_raises_r_only_where_regions_are_coupled():
    numbers, coupling = np.array([0.95, 0.9, 0.85]), np.array([0, 0.01])
    found = analyse_coupled(sir(numbers, coupling, sd=0.6), WEIGHTS).column("R0")
    assert_allclose(found[0], 0.95)
    assert found[1] > 1.05 > 1 > reproduction(numbers, 0.01)


def test_the_prior_of_a_system_has_fewer_draws_and_says_so():
    regions = sir([1.5, 0.5, 0.5], 0.1)
    strengths = np.linspace(0, 1, 1999)
    for region, prior in zip(regions.values(), sir([0.8] * 3, strengths).values(), strict=True):
        region.prior = prior
    analysis = analyse_coupled(regions, WEIGHTS)
    below = np.mean([reproduction(0.8, strength) < 1 for strength in strengths[::2]])
    assert 0.1 < analysis.probability("R_phi < 1").prior == below < 0.9
    assert "from 1,000 draws, so their Monte Carlo error is at most 0.016" in " ".join(analysis.assumptions)


def test_a_large_system_has_fewer_draws_in_every_chain_and_a_huge_one_is_refused():
    assert len(analysed_rows(40, 2000, 4)) == 2000
    assert np.bincount(analysed_rows(1280, 2000, 4) // 500).tolist() == [10] * 4
    with pytest.raises(InputError, match="1,600 states, and at most 1,500"):
        check_size(load_structure("seir"), 400)
