"""A preset's values and priors, which replace the defaults of a fit's variables."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

from epifit.diseases import Preset
from epifit.diseases.schema import VariableConfig
from epifit.errors import InputError, listed, nearest
from epifit.models import Structure, builtin_names
from epifit.models.parameter_change import ParameterChange
from epifit.models.values import Distribution, Fixed, Setting, parse_setting, time_power
from epifit.models.variables import EFFICACY, Variable


def preset_defaults(
    preset: Preset,
    entries: Mapping[str, VariableConfig],
    variables: Mapping[str, Variable],
    given: Collection[str],
    population: float,
) -> dict[str, Variable]:
    """Return each variable that takes its value or prior from `entries`, with that as its default.

    A variable is left out if the user has `given` it, or has given something from which it then follows.
    """
    found = {}
    for name, entry in entries.items():
        variable = variables.get(name)
        if variable is None or name in given or variable.sets in given:
            continue
        try:
            if variable.formula and not variable.sets:
                _check_superseded(variable, variables, given)
            else:
                found[name] = replace(variable, default=_default(variable, entry, population))
        except InputError as error:
            raise InputError(f"In the preset {preset.name}: {error}") from None
    return found


def _check_superseded(variable: Variable, variables: Mapping[str, Variable], given: Collection[str]) -> None:
    """Raise unless it is because of the user's own values that a preset's variable is calculated."""
    assert variable.formula
    read = variable.formula.names - {"population"}
    quantities = [name for name in sorted(read) if variables[name].sets == variable.name]
    if not any(name in given for name in quantities or read):
        raise InputError(
            f"{variable.name} is calculated as {variable.formula.text}, so it has no default to replace. "
            f"Give {listed(quantities) or 'what it is calculated from'} instead, or set it in the study."
        )


def _default(variable: Variable, entry: VariableConfig, population: float) -> Setting:
    """Return the entry's value or prior, for a population of this size."""
    setting = variable.read(entry.given)
    if isinstance(setting, Fixed) != (entry.value is not None):
        kind = "value" if isinstance(setting, Fixed) else "prior"
        raise InputError(f"{variable.name} is {setting.text!r}, which is a {kind}. Call its key `{kind}`.")
    if not entry.population_exponent:
        return setting
    if isinstance(setting, Distribution):
        raise InputError(
            f"{variable.name} has a population_exponent, which cannot scale {setting.text!r}. "
            "Give a value, or a range such as '1 to 10'."
        )
    change = ParameterChange("scale", variable.name, entry.factor(population))
    ends = [setting.value] if isinstance(setting, Fixed) else [setting.low, setting.high]
    scaled = " to ".join(f"{change.new_value(end, variable.upper):.4g}" for end in ends)
    return variable.read(scaled + {1: " days", 0: "", -1: " / day"}[time_power(variable.unit)])


def preset_notes(
    preset: Preset, model: str, usable: Collection[str], known: Collection[str]
) -> Iterator[str]:
    """Yield the preset's caveat, and a note on the entries that are not among the `usable` names.

    `known` are the names of the fit's variables, of which an unused entry may be a misspelling.
    """
    if preset.file.caveat:
        yield f"The {preset.name} preset: {' '.join(preset.file.caveat.split())}"
    entries = preset.variables(model)

    def described(name: str) -> str:
        guess = nearest(name, set(known) - entries.keys(), cutoff=0.85)
        return f"{name} (did you mean {guess}?)" if guess and name not in known else name

    if unused := [described(name) for name in entries if name not in usable]:
        yield (
            f"The {preset.name} preset gives {listed(unused, len(entries))}, which this fit of {model} "
            "does not use."
        )


def unused_efficacy(structure: Structure, preset: Preset | None) -> Setting | None:
    """Return the preset's efficacy of the vaccine, if the model is a built-in one with a perfect vaccine."""
    perfect = structure.file.vaccination_rate and EFFICACY not in structure.variables
    efficacy = preset.variables(structure.name).get(EFFICACY) if preset else None
    if perfect and efficacy and structure.name in builtin_names():
        return parse_setting(efficacy.given, name=EFFICACY)
    return None


def perfect_vaccine_note(structure: Structure, preset: Preset | None) -> Iterator[str]:
    """Yield a note if a built-in model has a perfect vaccine, although the preset gives its efficacy."""
    if preset and (efficacy := unused_efficacy(structure, preset)):
        yield (
            f"The vaccine is perfect in this model, but the {preset.name} preset puts its efficacy "
            f"at {efficacy.text}. For a real campaign, divide the coverage and the doses by the efficacy."
        )
