"""The examples of Tiwari, Gupta, Nagar and Sharma (2018), and the bifurcation that they miss."""

import numpy as np
from comparison import figure, finding, show

import epifit

MODEL = "carrier_vaccination"
# The paper gives no saturation and no carrier parameters. With these, carriers die out.
UNSTATED = {"a": 0.01, "s0": 0.5, "s1": 1.5, "sN": 1e-4, "L0": 10, "LN": 1e-3}
BOTH = UNSTATED | {"A": 100, "beta": 0.001, "gamma": 0.001, "lam": 2, "nu1": 2}
FIRST = BOTH | {"d": 0.1, "phi": 0.8, "nu": 1.8, "alpha": 1.9}
SECOND = BOTH | {"d": 0.0166, "phi": 0.65, "nu": 0.9, "alpha": 0.8}
# Not from the paper: a vaccine that works, in a disease that seldom kills.
BACKWARD = BOTH | {"A": 20, "beta": 0.004, "gamma": 0.0006, "a": 1e-4, "d": 0.02, "phi": 0.3, "nu": 1}
BACKWARD |= {"alpha": 0.01}

first, persisting, second, sixtieth, backward = (
    epifit.analyze(MODEL, values).draws.iloc[0]
    for values in (FIRST, FIRST | {"s1": 0.3}, SECOND, SECOND | {"d": 1 / 60}, BACKWARD)
)
rows = [
    figure("Example 1: R(phi)", "0.263", first["R_phi"]),
    finding("Example 1, if carriers die out", "elimination", first["regime"]),
    finding("Example 1, if carriers persist", "elimination", persisting["regime"]),
    figure("Example 2: R(phi)", "3.4962", second["R_phi"]),
    figure("Example 2 with d = 1/60: R(phi)", "3.4962", sixtieth["R_phi"]),
    finding("Example 2", "endemic", second["regime"]),
]
for label, values in (("example 2, where gamma = beta", SECOND), ("gamma < beta", BACKWARD)):
    curve = epifit.analyze(MODEL, values | {"phi": np.linspace(0, 1, 11)}).draws["R_phi"]
    direction = (
        "constant" if np.allclose(curve, curve[0]) else "falls" if (curve.diff()[1:] < 0).all() else "varies"
    )
    rows.append(finding(f"Section IV: R(phi) as phi rises, {label}", "falls", direction))
rows.append(finding(f"R(phi) = {backward['R_phi']:.3f} without carriers", "elimination", backward["regime"]))
show("Tiwari, Gupta, Nagar and Sharma (2018)", rows)

points = epifit.analyze(MODEL, BACKWARD).bifurcation("phi", span=(0, 0.5)).points
print("\nIn that last case, vaccination must pass the fold to remove every endemic state:")
print(points[["kind", "value"]].rename(columns={"value": "phi"}).to_string(index=False))
