"""Environmental noise for an analysis: its processes, from their size and memory, and the notes on them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from epifit.analysis.array_types import Array
from epifit.analysis.equations.noise_process import LEVELS, WEIGHTS, NoiseProcess
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.models import Structure
from epifit.models.parameter_change import ParameterChange, apply_fitted_effects
from epifit.models.variables import Variable

Arrays = Mapping[str, Array]
# The variables that each process acts on, by the name of the process.
Targets = Mapping[str, Sequence[str]]
# The process that `noise = true` adds to a fit, which acts on transmission.
DEFAULT = "noise"
# `LEVELS` leave out 2% of the mean of a multiplier with this standard deviation, and more of a wider one.
_WIDEST = 3.0


def noise_variables(name: str) -> tuple[Variable, Variable]:
    """Return the standard deviation and the memory of the process `name`."""
    return (
        Variable(f"{name}_sd", "variation", "standard deviation of the logarithm of the noise"),
        Variable(f"{name}_memory", "variation", "memory of the noise", "day", positive=True),
    )


@np.errstate(all="ignore")
def noise_process(
    model: Structure, values: Arrays, targets: Sequence[str], sd: Array, memory: Array, segment: float = 0.0
) -> NoiseProcess:
    """Return the process whose multiplier acts on `targets` as it does in a fit, starting from `values`.

    A fit's equations see the average of the noise over each `segment` of days, which varies less. The data
    say nothing of faster changes, so the process is then the one with the variance of those averages, and
    with the same integral of its autocovariance.
    """
    if segment:
        # Imported here because it loads JAX, which no other analysis needs.
        from epifit.dynamics.noise import noise_step

        variance = -2 * noise_step(1.0, memory, segment).offset
        sd, memory = sd * np.sqrt(variance), memory / variance
    multiplier = np.exp(np.outer(sd, LEVELS - LEVELS[-1]))
    multiplier /= (multiplier @ WEIGHTS)[:, None]
    # Noise in the imports is left out, as the imports themselves are.
    own = [name for name in targets if name in model.variables]
    base = _with_level_axis(values)
    changes = [ParameterChange("scale", name, multiplier) for name in own]
    levels = apply_fitted_effects(model.variables, base, changes, relative=True)
    return NoiseProcess(memory, _factors(model, base, levels, dict.fromkeys(own, multiplier)))


@np.errstate(all="ignore")
def after_change(
    model: Structure, process: NoiseProcess, values: Arrays, change: Callable[[Arrays], Arrays]
) -> NoiseProcess:
    """Return what is left of a process about `values`, once `change` has been made at each of its levels.

    A parameter that is scaled keeps its noise, and one that is set to a value has none.
    """
    base = _with_level_axis(values)
    levels = base | {name: base[name] * factor for name, factor in process.factors.items()}
    return replace(process, factors=_factors(model, change(base), change(levels), process.factors))


def _with_level_axis(values: Arrays) -> dict[str, Array]:
    return {name: np.reshape(value, (-1, 1)) for name, value in values.items()}


def _factors(model: Structure, base: Arrays, levels: Arrays, at_zero: Arrays) -> dict[str, Array]:
    """Return the ratios of `levels` to `base` that are not all 1. Where `base` is 0 they are `at_zero`."""
    ratios = {
        name: np.where(base[name] != 0, levels[name] / base[name], at_zero.get(name, 1.0))
        for name in model.parameters
    }
    return {name: ratio for name, ratio in ratios.items() if not np.allclose(ratio, 1, rtol=1e-12, atol=0)}


@np.errstate(all="ignore")
def with_noise(system: ParameterBatch, processes: Sequence[NoiseProcess]) -> tuple[ParameterBatch, list[str]]:
    """Return the batch with those of `processes` that can move a threshold, and the notes on all of them."""
    processes = [process.broadcast(system.size) for process in processes if process.factors]
    if not processes:
        return system, []
    moves_state = [_moves_disease_free_state(system, process) for process in processes]
    kept = [
        process
        for process, moves in zip(processes, moves_state, strict=True)
        if moves or not _averages_out(system, process)
    ]
    system = replace(system, noise=tuple(kept))
    return system, list(_notes(system, processes, any(moves_state)))


def _sample_flows(system: ParameterBatch, process: NoiseProcess, absent: list[int]) -> tuple[Array, Array]:
    """Return the flows at an arbitrary state without the noise, and as (flow, draw, level) with it."""
    # A parameter that is 0 would hide its flow, but a search for a critical rate gives it other values.
    active = {name: np.where(system[name] == 0, 0.01, system[name]) for name in system.model.parameters}
    system = replace(system, values={**system.values, **active})
    levels = replace(system, noise=(process,)).at_levels(process).sample_flows(absent)[0]
    return system.sample_flows(absent)[0], levels.reshape(len(levels), system.size, -1)


def _moves_disease_free_state(system: ParameterBatch, process: NoiseProcess) -> bool:
    """Return whether the process changes a flow that goes on while nobody is infected."""
    layout = system.layout
    absent = layout.infected + ([] if layout.carriers_are_vectors else layout.carriers)
    steady, levels = _sample_flows(system, process, absent)
    return not np.allclose(levels, steady[..., None], rtol=1e-9, atol=0, equal_nan=True)


def _averages_out(system: ParameterBatch, process: NoiseProcess) -> bool:
    """Return whether growth rates are those without the process, given a steady disease-free state.

    One state alone grows at the mean of its rate, so it is enough that each flow keeps its mean.
    """
    if len(system.layout.infected) > 1 or len(system.model.carriers) > 1:
        return False
    steady, levels = _sample_flows(system, process, [])
    return np.allclose(levels @ WEIGHTS, steady, rtol=1e-9, atol=0)


def _notes(system: ParameterBatch, processes: Sequence[NoiseProcess], moves_state: bool) -> Iterator[str]:
    names = ", ".join(dict.fromkeys(name for process in processes for name in process.factors))
    yield (
        f"Noise varies {names}. R, the critical rates and the regime are those of the long run, in which a "
        "rare infection meets every level of the noise, and not those of any one date. "
        + (
            "They follow from its long-run growth rate (the top Lyapunov exponent). "
            if system.noise
            else "In this model they are exactly what they would be without the noise. "
        )
        + "Even if R is below 1, outbreaks can grow while the noise favours them."
    )
    yield (
        "Equilibria, endemic levels, final sizes, elasticities, the branches of a bifurcation diagram and "
        "published conditions are those of the mean rates, without noise. Noise can move a bistable draw "
        "from one of its states to the other."
    )
    if system.noise and len(system.noise) + bool(system.seasonal) > 1:
        others = "the seasons and any other noise" if system.seasonal else "the other noise"
        yield (
            f"The effect of each noise on R is calculated with {others} at their means, and the effects are "
            "multiplied together. That is an approximation, which is good to about 2% unless the noise is "
            "very large."
        )
    if moves_state:
        yield (
            "The noise also moves the disease-free state. The thresholds allow for the mean of that state at "
            "each level of the noise, but not for its remaining fluctuations."
        )
    ranges = (np.log(x.max(axis=1) / x.min(axis=1)) for one in system.noise for x in one.factors.values())
    if np.any(wide := np.any([size > _WIDEST * np.ptp(LEVELS) for size in ranges], axis=0)):
        yield (
            f"In {100 * wide.mean():.3g}% of draws the logarithm of a rate has a standard deviation above "
            f"{_WIDEST:g}. Their thresholds depend on rare extremes of the noise, and are not reliable."
        )
