"""The noise and the imports of a fit, in words."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from epifit.checks.external_infections import infection_sources
from epifit.dynamics.noise import noise_step
from epifit.errors import listed
from epifit.models.values import DAYS
from epifit.posterior.frozen_rates import typical_segment
from epifit.problem.noise import Noise
from epifit.problem.problem import Problem
from epifit.report import formatting as fmt
from epifit.report.context import RegionContext


def noise_subject(problem: Problem, noise: Noise) -> str:
    """Return what a noise varies: "transmission", or the names of its parameters."""
    return "transmission" if noise.targets == problem.structure.transmission else listed(noise.targets)


def describe_noise(region: RegionContext) -> Iterator[str]:
    """Yield sentences on the size and the memory of each noise, and then on the imports."""
    problem = region.problem
    values: dict[str, float | np.ndarray] = {**problem.constants, **region.posterior.values}
    # The equations see the average over a segment, which varies less than the process if its memory is short.
    days = typical_segment(problem)
    span = "a day" if round(days) == 1 else f"{days:.2g} days"
    for noise in problem.noise:
        sd, memory = (np.atleast_1d(values[name]) for name in (noise.sd, noise.memory))
        mean = float(np.median(noise_step(sd, memory, days).offset))
        limits = np.exp(mean + np.sqrt(-2 * mean) * special.ndtri([0.025, 0.975]))
        low, high = (fmt.reproduction_number(limit) for limit in limits)
        yield (
            f"The noise multiplies {noise_subject(problem, noise)} by a random factor whose long-run mean is "
            f"1. Averaged over {span}, the factor is between {low} and {high} for 95% of the time. Its "
            f"memory, the time in which a fluctuation fades to 37%, is {fmt.estimate(memory, fmt.duration)}."
        )
    sources = infection_sources(region.posterior)
    if sources.imported.any():
        per_year = sources.imported * sources.total * DAYS["year"] / (problem.end - problem.start)
        proportion = fmt.percent(float(np.median(sources.imported)))
        yield (
            f"Imports from outside {'all the regions ' * region.alone}cause "
            f"{fmt.estimate(per_year, lambda value: fmt.number(value, 2))} "
            f"infections a year, which is {proportion} of all infections."
        )
