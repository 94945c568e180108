"""Two years of cholera in Haiti's ten departments, coupled and with noise."""

import pandas as pd
import pytest

import epifit

# The latitude and longitude of each department's capital.
CAPITALS = {
    "Artibonite": (19.45, -72.69),
    "Centre": (19.15, -72.01),
    "Grand'Anse": (18.65, -74.12),
    "Nippes": (18.44, -73.09),
    "Nord": (19.76, -72.20),
    "Nord Est": (19.67, -71.84),
    "Nord Ouest": (19.94, -72.83),
    "Ouest": (18.54, -72.34),
    "Sud": (18.19, -73.75),
    "Sud Est": (18.23, -72.53),
}
STUDY = """
disease = "cholera"
population = {{ file = '{population}' }}
seed = 1

[data]
file = '{cases}'
time = "date_saturday"
count = {departments}
to = 2012-10-19

[regions]
coupling = {{ coordinates = "capitals.csv" }}

[regions.population_names]
"Grand'Anse" = "Grande_Anse"
"Nord Est" = "Nord-Est"
"Nord Ouest" = "Nord-Ouest"
"Sud Est" = "Sud-Est"
"""


@pytest.mark.slow
def test_the_fit_converges_and_beats_the_autoregression(shared, tmp_path):
    rows = [(name, *place) for name, place in CAPITALS.items()]
    pd.DataFrame(rows, columns=["department", "latitude", "longitude"]).to_csv(
        tmp_path / "capitals.csv", index=False
    )
    cases, population = (shared(f"data/haiti_{name}.csv") for name in ("cholera", "population"))
    study = tmp_path / "haiti.toml"
    study.write_text(STUDY.format(cases=cases, population=population, departments=list(CAPITALS)), "utf-8")
    fit = epifit.run(study, progress=False)
    assert fit.converged and fit.regions == tuple(CAPITALS)
    assert "coupling" in fit.idata.posterior
    scores = fit.summary["log_likelihood"]
    assert min(scores["filter"], scores["particle"]) > scores["benchmark"]
