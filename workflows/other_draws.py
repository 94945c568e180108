"""Analyse draws from any other sampler: a table with a column for each parameter."""

import numpy as np
import pandas as pd

import epifit

# These invented draws stand in for pd.read_csv("draws.csv").
rng = np.random.default_rng(1)
draws = pd.DataFrame({"beta": rng.lognormal(np.log(0.004), 0.1, 500), "phi": rng.uniform(0.1, 0.5, 500)})
hosts = {"A": 20, "gamma": 0.0006, "d": 0.02, "nu": 1, "alpha": 0.01, "a": 1e-4}
carriers = {"lam": 1e-4, "nu1": 1e-5, "s0": 0.1, "s1": 0.2}

analysis = epifit.analyze("carrier_vaccination", draws, fixed=hosts | carriers)
# In this model R(φ) < 1 is not enough: a stable endemic state may stand beside the disease-free one.
for statement in ("R_phi < 1", "elimination", "bistable"):
    print(f"P({statement}):", analysis.probability(statement))
print(analysis.least_rate(0.9))
