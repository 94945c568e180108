"""The example and figures of Agarwal and Verma (2010)."""

from comparison import condition, figure, show, stable_states, sweep

import epifit

MODEL = "carrier_discharge"
EXAMPLE = {"A": 5, "mu": 2, "alpha": 0.04, "gamma0": 0.7, "a0": 0.028, "b": 1, "lam": 0.018}
EXAMPLE |= {"s": 1, "s1": 0.02, "L0": 100, "L1": 0.05, "Q0": 20, "l": 0.02, "delta0": 5}
PRINTED = {"X2": "0.76554", "R": "0.26793", "N": "2.48468", "K": "80.09938", "E": "4.00993"}
FIGURES = {
    1: ("L0", "X2", "rises"),
    2: ("lam", "X2", "rises"),
    3: ("s", "X2", "rises"),
    4: ("s1", "X2", "falls"),
    5: ("gamma0", "X2", "falls"),
    6: ("s1", "K", "falls"),
}

rows = []
# The printed equilibrium is within 0.1% of that for s1 = 0.2.
for label, values in (("Example", EXAMPLE), ("With s1 = 0.2", EXAMPLE | {"s1": 0.2})):
    state = stable_states(epifit.analyze(MODEL, values)).eval("N = X1 + X2 + R").iloc[0]
    rows += [figure(f"{label}: {name}", printed, state[name]) for name, printed in PRINTED.items()]
example = epifit.analyze(MODEL, EXAMPLE)
rows.append(condition("Inequalities 5.1 to 5.5", example, "gershgorin"))
rows.append(condition("Inequalities 6.3", example, "lyapunov_global"))
for number, (name, level, printed) in FIGURES.items():
    rows.append(sweep(f"Figure {number}", printed, MODEL, EXAMPLE, name, level))
show("Agarwal and Verma (2010)", rows)
