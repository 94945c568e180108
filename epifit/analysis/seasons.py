"""Yearly seasonal forcing of transmission, given by its amplitude."""

from collections.abc import Mapping

import numpy as np

from epifit.analysis.array_types import Array
from epifit.errors import InputError
from epifit.models import Structure
from epifit.models.values import DAYS
from epifit.models.variables import Variable

# Steps in a seasonal cycle, for each harmonic.
PHASES = 48
YEAR = DAYS["year"]
AMPLITUDE = Variable("seasonal_amplitude", "variation", "amplitude of the log of transmission", upper=10)
# A threshold over the whole year does not depend on the day of the peak, but a fit's draws come with it.
PEAK = Variable("seasonal_peak", "variation", "day of most transmission", "day", lower=-np.inf)


def seasonal_values(
    model: Structure, values: Mapping[str, Array], amplitude: Array | float
) -> dict[str, Array]:
    """Return each seasonally forced parameter over one year, shaped (draw, phase), as a fit forces it."""
    if not model.transmission:
        raise InputError(
            f"A season scales transmission, but {model.name} has no parameter that multiplies its infection "
            'flows. Name one in the model file, as in transmission = ["beta"].'
        )
    wave = np.exp(np.outer(amplitude, np.cos(2 * np.pi * (np.arange(PHASES) + 0.5) / PHASES)))
    factor = wave / wave.mean(axis=1, keepdims=True)
    found = {}
    for name in model.transmission:
        mean = np.reshape(values[name], (-1, 1))
        # The odds of a bounded parameter are scaled, so that it stays within its bounds.
        found[name] = mean * factor / (1 + (factor - 1) * mean / model.variables[name].upper)
    for name in (name for name in model.parameters if name not in found):
        if (ceiling := model.variables[name].at_most) in model.transmission:
            ratio = values[name] / np.maximum(values[str(ceiling)], 1e-100)
            found[name] = np.reshape(ratio, (-1, 1)) * found[str(ceiling)]
    return found
