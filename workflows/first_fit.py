"""A first fit: influenza in a boarding school, from the counts to a report."""

from pathlib import Path

import epifit

cases = epifit.read_cases(Path(__file__).parents[1] / "data" / "boarding_school.csv")
fit = epifit.fit(
    "sir",
    cases,
    population=763,
    observation={"of": "I"},  # The counts are boys in bed, not new cases.
    set={"initial_I": 1, "reporting_fraction": 1},
    priors={"beta": "Normal(2, 1)", "gamma": "Normal(0.4, 0.5)", "overdispersion": "Exponential(5)"},
    seed=1,
)
print(fit.parameters[["mean", "q025", "q975"]])
print("P(R0 > 3):", fit.analysis.probability("R0 > 3"))
print("Report:", fit.report("boarding_school.html"))
