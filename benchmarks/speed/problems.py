"""The benchmark's studies."""

from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[2]

# The free variables of each problem's PyMC model, in the order in which the peers' programs hold them.
FREE = {
    "boarding_school": "beta gamma overdispersion",
    "synthetic_seasonal": """R0 infectious_period initial_immune initial_prevalence_raw reporting_fraction
        seasonal_cos seasonal_sin overdispersion""",
    "zimbabwe_preset": """proportion_at_risk R0 infectious_period immune_period half_saturation omega
        initial_prevalence_raw imports reporting_fraction overdispersion outlier_share seasonal_cos
        seasonal_sin noise_sd noise_memory""",
    "london_measles": """R0 latent_period infectious_period initial_immune initial_prevalence_raw imports
        reporting_fraction overdispersion seasonal_cos seasonal_sin seasonal_holiday_factor noise_sd
        noise_memory""",
    "zimbabwe_cholera": """R0 infectious_period case_fatality vaccine_efficacy half_saturation carrier_force
        carrier_reproduction initial_carriers s0 initial_prevalence_raw reporting_fraction overdispersion
        trend_scale trend_raw""",
}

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


def study_of(name: str, folder: Path) -> Path:
    """Return the problem's study file. One that has to be made is written to `folder`."""
    if name == "synthetic_seasonal":
        return write_seasonal(folder)
    own = Path(__file__).with_name(f"{name}.toml")
    return own if own.exists() else ROOT / "workflows" / f"{name}.toml"
