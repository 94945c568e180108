import numpy as np
import pytest

from epifit.inference.mcmc.convergence import assess_convergence, mixing


@pytest.mark.parametrize(
    ("spoil", "divergences", "converged"),
    [
        (lambda x: x, 19, True),
        (lambda x: x, 20, False),
        (lambda x: x + np.arange(4)[:, None] / 4, 0, False),
        (lambda x: np.repeat(x[:, :50], 20, axis=1), 0, False),
        (lambda x: 0 * x, 0, False),
    ],
)
def test_the_rule_for_convergence(spoil, divergences, converged):
    draws = np.random.default_rng(0).standard_normal((4, 1000))
    figures = {"x": mixing(spoil(draws)), "constant": mixing(np.ones((4, 1000)))}
    assert assess_convergence(figures, {"x"}, np.arange(4000) < divergences).converged == converged
