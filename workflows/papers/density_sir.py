"""The closed forms of Khan and Bhatt. The paper has no numerical example, so the values here are ours."""

from math import sqrt

from comparison import condition, figure, finding, show, stable_states

import epifit

MODEL = "density_sir"
r, b, c, nu, alpha, f0, f1 = 0.05, 5, 0.02, 1, 0.1, 0.02, 1e-6
EXAMPLE = {"r": r, "b": b, "c": c, "nu": nu, "alpha": alpha, "f0": f0, "f1": f1}

# Equation 3.5 is a quadratic in the death rate f at the endemic state.
square = b - alpha
linear = b * (nu + alpha - r) - alpha * (c + nu + alpha)
constant = -b * nu * r - alpha * c * (nu + alpha)
f = (sqrt(linear**2 - 4 * square * constant) - linear) / (2 * square)
N = (f - f0) / f1
FORMULAS = {
    "x": (nu + alpha + f) * N / b,
    "y": (r - f) * N / alpha,
    "z": N * (nu * b * (r - f) + c * alpha * (nu + alpha + f)) / (alpha * b * f),
}

example = epifit.analyze(MODEL, EXAMPLE)
clear, state = example.equilibria.query("not endemic").iloc[0], stable_states(example).iloc[0]
rows = [
    figure("Equation 4.4: R", f"{b * r / ((c + r) * (r + nu + alpha)):.7g}", example.draws["R_phi"].item()),
    figure("Equation 3.2: x", f"{r * (r - f0) / f1 / (c + r):.7g}", clear["x"]),
    *(figure(f"Equation 3.4: {name}", f"{value:.7g}", state[name]) for name, value in FORMULAS.items()),
    condition("Routh-Hurwitz, 4.9", example, "routh_hurwitz"),
]
for label, change, printed in (
    ("R > 1", {}, "endemic"),
    ("R < 1 by vaccination", {"c": 0.5}, "elimination"),
    ("r < f(0)", {"f0": 0.06}, "host_extinction"),
    ("R > 1, a deadly disease", {"c": 0, "nu": 0.05, "alpha": 1}, "endemic"),
):
    rows.append(finding(label, printed, epifit.analyze(MODEL, EXAMPLE | change).draws["regime"].item()))
show("Khan and Bhatt (printed: the paper's formulas, at our values)", rows)
