import numpy as np
import pytest
from scipy import integrate, stats

import epifit
from epifit.checks.sampling import check_convergence
from epifit.inference.program import CompiledProgram
from epifit.posterior.sampling import sample
from epifit.problem.build import build_problem
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import read_study

IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def school_problem(**sampler):
    return build_problem(load_inputs(read_study("boarding_school", sampler=sampler)))


@pytest.mark.parametrize(
    ("name", "mean", "sd", "rounding"),
    [("beta", 1.735, 0.053, 5e-4), ("gamma", 0.542, 0.045, 5e-4), ("R0", 3.22, 0.28, 5e-3)],
)
def test_the_stan_case_study_is_reproduced(school, name, mean, sd, rounding):
    row = school.parameters.loc[name]
    # The published figures have a Monte Carlo error of their own, from about 2,000 effective draws.
    error = sd * np.sqrt(1 / row["ess_bulk"] + 1 / 2000)
    assert school.converged
    assert row["mean"] == pytest.approx(mean, abs=3 * error + rounding)
    assert row["sd"] == pytest.approx(sd, abs=3 * error + rounding)


def test_the_density_and_its_gradient_agree_with_scipy():
    def exact(point):
        beta, gamma, excess = (np.exp(point[owners.index(n)]) for n in ("beta", "gamma", "overdispersion"))

        def rates(_, y):
            return -beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]

        ill = integrate.solve_ivp(rates, (0, 14), (762, 1), t_eval=range(1, 15), rtol=1e-11, atol=1e-11).y[1]
        priors = [
            stats.truncnorm(-2, np.inf, 2, 1),
            stats.truncnorm(-0.8, np.inf, 0.4, 0.5),
            stats.expon(0, 0.2),
        ]
        prior = sum(law.logpdf(value) for law, value in zip(priors, (beta, gamma, excess), strict=True))
        return stats.nbinom.logpmf(IN_BED, 1 / excess, 1 / (1 + excess * ill)).sum() + prior + point.sum()

    problem = school_problem()
    program = CompiledProgram(problem)
    owners = program.owners
    for point in program.prior_points[:3]:
        value, gradient = program.evaluate(point, program.arguments)
        assert value == pytest.approx(exact(point), rel=1e-5)
        slopes = [(exact(point + step) - exact(point - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
        np.testing.assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-4)


def test_a_failed_solve_is_a_rejected_proposal():
    problem = school_problem()
    program = CompiledProgram(problem)
    value, gradient = program.evaluate(np.full(3, 14.0), program.arguments)
    assert value == -np.inf
    assert not gradient.any()


def test_the_seed_alone_decides_the_draws(monkeypatch):
    problem = school_problem(draws=100, retries=0)
    first = sample(problem, 5).values["beta"]
    monkeypatch.setenv("EPIFIT_THREADS", "1")
    np.testing.assert_array_equal(sample(problem, 5).values["beta"], first)
    assert not np.isin(sample(problem, 6).values["beta"], first).any()


def test_retries_are_bounded_and_recorded():
    posterior = sample(school_problem(draws=10, retries=1), 1)
    assert [attempt["draws"] for attempt in posterior.record["attempts"]] == [10, 30]
    assert posterior.size == 4 * 30
    assert not posterior.convergence.converged


def test_a_retry_beyond_the_time_budget_is_left_out_and_the_warning_says_how_to_allow_it():
    short = {"draws": 20, "tune": 20, "retries": 1}
    stopped = sample(school_problem(**short, retry_minutes=0), 1)
    assert len(stopped.record["attempts"]) == 1
    assert "retry_minutes = 1 " in check_convergence(stopped).warnings[-1].message
    assert len(sample(school_problem(**short, retry_minutes=1), 1).record["attempts"]) == 2


def test_a_retry_stops_once_the_fit_has_converged():
    attempts = sample(school_problem(draws=60, retries=5), 1).record["attempts"]
    assert 1 < len(attempts) < 6
    assert [attempt["converged"] for attempt in attempts] == [False] * (len(attempts) - 1) + [True]


def test_chains_that_fail_only_on_rhat_are_continued(monkeypatch):
    first = sample(school_problem(retries=0), 1)
    monkeypatch.setattr("epifit.inference.mcmc.convergence.MAX_RHAT", 0.9)
    longer = sample(school_problem(retries=1), 1)
    assert [attempt["draws"] for attempt in longer.record["attempts"]] == [1000, 2000]
    draws = longer.by_chain(longer.values["beta"])
    np.testing.assert_array_equal(draws[:, :1000], first.by_chain(first.values["beta"]))
    assert not np.isin(draws[:, 1100:], draws[:, :1000]).any()
    np.testing.assert_allclose(longer.statistics["step_size"], first.statistics["step_size"][0, 0])


def test_progress_counts_every_transition():
    seen = []
    epifit.run("boarding_school", progress=lambda *step: seen.append(step))
    assert max(done for _, done, _ in seen) == max(total or 0 for *_, total in seen) == 4 * 1500
