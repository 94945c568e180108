"""The example and figures of Singh and Kumar (2016)."""

from comparison import figure, show, stable_states, sweep

import epifit

MODEL = "carrier_ecology"
EXAMPLE = {"A": 500, "d": 0.02, "alpha": 0.03, "beta": 5e-6, "lam": 1e-6, "nu": 0.05}
EXAMPLE |= {"s": 0.25, "s0": 0.99, "L": 25000, "s1": 0.002, "s2": 1e-8}
EXAMPLE |= {"r": 0.3, "r0": 0.99, "K": 1000, "r1": 0.002, "r2": 2.5e-5}
PRINTED = {"Y": "6827", "N": "14758", "C": "51949", "B": "717"}
EIGENVALUES = ("-1.6843", "-0.7527", "-0.1114", "-0.0537")
FIGURES = ("beta", "lam", "s", "s1", "s2", "r", "r1", "r2", "A")

example = epifit.analyze(MODEL, EXAMPLE)
state = stable_states(example).eval("N = X + Y").iloc[0]
rows = [figure(f"Example: {name}", printed, state[name]) for name, printed in PRINTED.items()]
for number, printed in enumerate(EIGENVALUES, 1):
    rows.append(figure(f"Eigenvalue {number}", printed, state[f"eigenvalue_{number}"].real))
for number, name in enumerate(FIGURES, 2):
    rows.append(sweep(f"Figure {number}", "falls" if name == "r1" else "rises", MODEL, EXAMPLE, name, "Y"))
rows.append(sweep("Remark in section 3", "rises", MODEL, EXAMPLE, "r1", "Y"))
show("Singh and Kumar (2016)", rows)

met = example.draws["condition_lyapunov_local"].item()
print(f"\nThis stable example {'meets' if met else 'fails'} the sufficient conditions of Theorem 4.1.")
