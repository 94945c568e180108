"""Antibodies to mumps by age in the UK in 1986-87, before vaccination, fitted as an endemic equilibrium."""

import numpy as np
import pytest

import epifit

pytestmark = pytest.mark.slow
STUDY = """
model = "seir_childhood"
equilibrium_start = true
seed = 1
data = {{ {survey}, count = "pos" }}
observation = {{ likelihood = "binomial", of = "R / N", trials = {{ {survey}, count = "tot" }} }}

[set]
latent_period = "13 days"
infectious_period = "6 days"
life_expectancy = "75 years"
vaccine_efficacy = 1

[ages]
file = '{people}'
contacts = '{contacts}'
where = {{ country = "UK" }}
bands = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, "10-11", "12-14", "15-19", "20-24", "25-34", "35-44", "45+"]
"""
# In a survey, the reporting fraction is the test's sensitivity.
FREE_BY_AGE = """scale = { transmission = { "0-2" = "0.2 to 5", "3-9" = "0.2 to 5" } }

[priors]
reporting_fraction = "0.9 to 0.995"
"""


@pytest.fixture
def fit_with(shared, tmp_path, record_property):
    def fit(more):
        survey = f"file = '{shared('data/serosurveys.csv')}', age = 'age'"
        survey += ", where = { survey = 'mumps_uk_1986_1987' }"
        people, contacts = shared("data/population_by_age.csv"), shared("data/contacts_by_country.csv")
        study = tmp_path / "mumps.toml"
        study.write_text(STUDY.format(survey=survey, people=people, contacts=contacts) + more, "utf-8")
        found = epifit.run(study, progress=False)
        for name in ("R0", "phi_critical"):
            record_property(
                name, np.quantile(found.analysis.draws[name], [0.025, 0.5, 0.975]).round(3).tolist()
            )
        record_property("diagnostics", found.summary["diagnostics"])
        record_property("warnings", found.summary["warnings"])
        assert found.converged
        return found, [warning["code"] for warning in found.summary["warnings"]]

    return fit


def test_with_susceptibility_by_age_the_model_fits_and_gives_a_critical_coverage(fit_with):
    fit, warnings = fit_with(FREE_BY_AGE)
    assert "poor_fit" not in warnings
    draws = fit.analysis.draws
    # A lifelong vaccine at birth takes the same proportion of the susceptible from every group.
    np.testing.assert_allclose(draws["phi_critical"], 1 - 1 / draws["R0"], rtol=1e-6)
    # Anderson, Crombie and Grenfell (1987) gave about 85%.
    low, high = np.quantile(draws["phi_critical"], [0.005, 0.995])
    assert low < 0.85 < high


def test_contacts_alone_have_the_wrong_pattern_by_age_and_the_fit_says_so(fit_with):
    assert "poor_fit" in fit_with("")[1]
