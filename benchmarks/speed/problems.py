"""The benchmark's studies, each with a twin that differs only in its counts."""

import re
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[2]

# The free variables of each problem's PyMC model, in the order in which the peers' programs hold them.
FREE = {
    "boarding_school": "beta gamma overdispersion",
    "zimbabwe_cholera": """R0 infectious_period case_fatality vaccine_efficacy half_saturation carrier_force
        carrier_reproduction initial_carriers s0 initial_prevalence_raw reporting_fraction overdispersion
        trend_scale trend_raw""",
    "synthetic_seasonal": """R0 infectious_period initial_immune initial_prevalence_raw reporting_fraction
        seasonal_cos seasonal_sin overdispersion""",
}
COUNTS = {"boarding_school": "in_bed", "zimbabwe_cholera": "cases", "synthetic_seasonal": "cases"}

SEASONAL = """\
title = "Synthetic: ten years of a seasonal infection"
model = "sir"
population = 1e6
seasonal = true

[data]
file = "synthetic_seasonal.csv"

[set]
life_expectancy = "70 years"
omega = "1 / year"

[priors]
initial_immune = "0.3 to 0.7"
"""


def write_seasonal(folder: Path) -> Path:
    """SIR with births and waning immunity, after 30 years in which it settles into one wave a year."""
    from scipy.integrate import solve_ivp

    population, year, gamma = 1e6, 365.25, 1 / 7
    mu, omega = 1 / (70 * year), 1 / year

    def derivative(t: float, y: np.ndarray) -> list[float]:
        s, i, r, _ = y
        infection = 2 * (gamma + mu) * np.exp(0.1 * np.cos(2 * np.pi * t / year)) * s * i / population
        change = mu * (population - s) - infection + omega * r
        return [change, infection - (gamma + mu) * i, gamma * i - (omega + mu) * r, infection]

    edges = 7.0 * np.arange(521)
    path = solve_ivp(derivative, (-30 * year, edges[-1]), [5e5, 1e4, 4.9e5, 0], t_eval=edges, rtol=1e-9)
    mean, size = 0.1 * np.diff(path.y[3]), 20
    counts = np.random.default_rng(0).negative_binomial(size, size / (size + mean))
    rows = "".join(f"{week},{count}\n" for week, count in enumerate(counts, 1))
    (folder / "synthetic_seasonal.csv").write_text("week,cases\n" + rows)
    (study := folder / "synthetic_seasonal.toml").write_text(SEASONAL)
    return study


def write_studies(name: str, folder: Path) -> tuple[Path, Path]:
    """The study, and a copy in which each count is a Poisson draw about the first's."""
    import pandas as pd

    study = write_seasonal(folder) if name == "synthetic_seasonal" else ROOT / "workflows" / f"{name}.toml"
    text = study.read_text()
    [file] = re.findall(r'\[data\]\nfile = "(.*?)"', text)
    table = pd.read_csv(study.parent / file, dtype={COUNTS[name]: "Int64"})
    positive = (table[COUNTS[name]] > 0).fillna(False)
    counts = table.loc[positive, COUNTS[name]].to_numpy(float)
    table.loc[positive, COUNTS[name]] = np.random.default_rng(1).poisson(counts)
    table.to_csv(folder / "new_counts.csv", index=False)
    text = text.replace(f'"{file}"', '"new_counts.csv"').replace('"../data/', f'"{ROOT.as_posix()}/data/')
    (twin := folder / "new_counts.toml").write_text(text)
    return study, twin
