"""Add evidence to the PyMC model, sample it with PyMC, and analyse the draws."""

import pymc as pm

import epifit

# Each chain is a process of its own, and on macOS and Windows it imports this file.
if __name__ == "__main__":
    known = {"infectious_period": "4 days", "initial_I": 10}
    truth = {"R0": 1.8, "reporting_fraction": 0.3, "dispersion": 30}
    cases = epifit.simulate("sir", known | truth, population=20_000, days=84, period=7, counts=True, seed=1)

    with epifit.build("sir", cases, population=20_000, set=known) as model:
        # An invented audit: of 200 people known to have been infected, 58 had been reported.
        pm.Binomial("audit", n=200, p=model["reporting_fraction"], observed=58)
        draws = pm.sample(300, tune=300, chains=2, random_seed=1)

    analysis = epifit.analyze("sir", draws, fixed=known | {"population": 20_000})
    print(analysis.draws[["R0", "herd_immunity_threshold", "final_size"]].describe())
