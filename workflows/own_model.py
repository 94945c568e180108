"""A model of one's own, tried on synthetic counts whose truth is known."""

import epifit

sis = epifit.Model(
    name="sis",
    states={"S": "susceptible", "I": "infected"},
    parameters={"beta": "0.1 to 1", "gamma": 0.2},  # A 90% range, and a known value; both per day.
    flows=[
        {"from": "S", "to": "I", "rate": "beta * S * I / (S + I)", "new_infection": True},
        {"from": "I", "to": "S", "rate": "gamma * I"},
    ],
)
truth = {"beta": 0.3, "initial_I": 20, "reporting_fraction": 0.4, "dispersion": 50}
cases = epifit.simulate(sis, truth, population=50_000, days=140, period=7, counts=True, seed=1)

fit = epifit.fit(sis, cases, population=50_000, seed=1)
print(fit.parameters.loc[["R0", "reporting_fraction"], ["median", "q025", "q975"]])
print("P(endemic):", fit.analysis.probability("endemic"))
