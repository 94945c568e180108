"""The four cases of Mokati, Badshah and Gupta."""

from comparison import figure, finding, show, stable_states, sweep

import epifit

MODEL = "saturated_sirv"
EXAMPLE = {"a": 3.1, "mu": 2, "d": 2.29, "m": 0.19, "beta": 1.5, "rho": 1, "alpha1": 3.1, "alpha2": 4.7}
# lam, v, the paper's R0 (which is R_phi here), and what it says of the figure.
CASES = {
    "I": (9, 0, "0.8980", "elimination"),
    "II": (9, 0.5, "0.7370", "elimination"),
    "III": (1, 0, "8.08212", "endemic"),
    "IV": (1, 0.5, "6.63371", "endemic"),
}

rows = []
for case, (lam, v, number, regime) in CASES.items():
    for label, value in (("as printed", lam), ("swapped", {9: 1, 1: 9}[lam])):
        result = epifit.analyze(MODEL, EXAMPLE | {"lam": value, "v": v}).draws.iloc[0]
        rows.append(figure(f"Case {case}, lam = {value} ({label}): R", number, result["R_phi"]))
        rows.append(finding(f"Case {case}, lam = {value} ({label})", regime, result["regime"]))
endemic = EXAMPLE | {"lam": 9, "v": 0.5}
stable = stable_states(epifit.analyze(MODEL, endemic))["endemic"].item()
rows.append(finding("Theorem 6.1: the endemic state", "saddle node", "stable" if stable else "unstable"))
rows.append(sweep("The vaccine's effect", "falls", MODEL, endemic, "v", "I"))
show("Mokati, Badshah and Gupta", rows)
