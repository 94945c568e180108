"""Parameters and quantities such as R0: their bounds, and the order in which they are calculated."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from epifit.errors import InputError, choose_from
from epifit.models.expressions import Expression
from epifit.models.values import Fixed, Range, Setting, parse_setting

Kind = Literal["parameter", "quantity", "initial", "observation", "variation"]
Source = Setting | Expression
# The name under which a model gives its vaccine's efficacy.
EFFICACY = "vaccine_efficacy"


@dataclass(frozen=True)
class Variable:
    """One named number of a model or a fit.

    A parameter with a `formula` is calculated from that formula unless the user sets the parameter. A
    quantity takes its `default`, unless the user sets the parameter named in `sets`; the quantity is then
    calculated from its own `formula`. `at_most` names a parameter that is an upper bound. `noise` is 1 for
    a variable that measures how noisy or variable the data are, and -1 for one that measures the opposite.
    """

    name: str
    kind: Kind
    description: str = ""
    unit: str = ""
    lower: float = 0.0
    upper: float = math.inf
    positive: bool = False
    default: Setting | None = None
    formula: Expression | None = None
    sets: str | None = None
    at_most: str | None = None
    noise: Literal[-1, 0, 1] = 0

    @property
    def bounds(self) -> str:
        """Return the allowed values in words, such as "above 0 and at most 1"."""
        low = "above 0" if self.positive and self.lower == 0 else f"at least {self.lower:g}"
        if self.lower == -math.inf:
            return "a number" if self.upper == math.inf else f"at most {self.upper:g}"
        return low if self.upper == math.inf else f"{low} and at most {self.upper:g}"

    def allows(self, values: ArrayLike) -> np.ndarray:
        """Return whether each value is within bounds. Only a quantity (a lifetime, say) may be infinite."""
        values = np.asarray(values)
        inside = (values >= self.lower) & (values <= self.upper)
        if self.positive:
            inside &= values > 0
        return inside if self.kind == "quantity" else inside & np.isfinite(values)

    def read(self, given: object) -> Setting:
        """Return a user's value or prior, parsed and checked against the bounds."""
        setting = parse_setting(given, name=self.name, unit=self.unit)
        label = f"{self.name} ({self.description})" if self.description else self.name
        if isinstance(setting, Fixed) and not self.allows(setting.value):
            raise InputError(f"{label} is {setting.text}, but must be finite and {self.bounds}. Correct it.")
        if isinstance(setting, Range) and not self.lower < setting.low < setting.high < self.upper:
            raise InputError(
                f"The prior {setting.text!r} reaches the bounds of {label}, which is {self.bounds}. "
                "A 90% range leaves 5% beyond each end, so move its ends inside the bounds."
            )
        return setting


def check_names(variables: Mapping[str, Variable], names: Collection[str], owner: str) -> None:
    """Raise an InputError if one of `names` is not a variable. `owner` starts the message."""
    for name in names:
        if name not in variables:
            raise InputError(f"{owner} has no parameter {name!r}. {choose_from(str(name), variables)}")


def derivation(
    variables: Mapping[str, Variable], given: Collection[str], wanted: Collection[str] | None = None
) -> dict[str, Source | None]:
    """Return the default or formula from which each variable is calculated, in order of evaluation.

    The source is None for the `given` names, and for variables that have no default. With `wanted`, only
    those variables and their dependencies are listed.
    """
    sources: dict[str, Source | None] = {}
    for name, variable in variables.items():
        if name in given:
            if variable.sets in given:
                raise InputError(
                    f"Both {name} and {variable.sets} are set, but one decides the other. Remove one of them."
                )
            sources[name] = None
        elif variable.sets:
            sources[name] = variable.formula if variable.sets in given else variable.default
        else:
            sources[name] = variable.formula or variable.default
    needs: dict[str, list[str]] = {}
    pending = list(variables if wanted is None else wanted)
    for name in pending:
        if name not in needs:
            source, ceiling = sources[name], variables[name].at_most
            needs[name] = sorted(source.names) if isinstance(source, Expression) else []
            needs[name] += [ceiling] if ceiling else []
            pending.extend(needs[name])
    try:
        return {name: sources[name] for name in TopologicalSorter(needs).static_order()}
    except CycleError as error:
        cycle = list(dict.fromkeys(error.args[1]))
        others = [name for name in cycle if variables[name].kind == "parameter"] or cycle
        raise InputError(
            f"With these settings, {' and '.join(cycle)} are calculated from one another. "
            f"Set {' and '.join(others)} as well."
        ) from None


def evaluate(
    variables: Mapping[str, Variable], given: Mapping[str, ArrayLike], wanted: Collection[str]
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Return the values of `wanted` and their dependencies, and the text of each default that was used.

    `given` has numbers or arrays of draws. Fixed defaults fill in the rest. A variable whose only default is
    a prior has no value, and raises an InputError.
    """
    values: dict[str, np.ndarray] = {}
    assumed: dict[str, str] = {}
    missing: list[str] = []
    for name, source in derivation(variables, given, wanted).items():
        if name in given:
            values[name] = np.asarray(given[name], dtype=float)
        elif isinstance(source, Fixed):
            values[name], assumed[name] = np.asarray(source.value), source.text
        elif not isinstance(source, Expression):
            sets = variables[name].sets
            missing.append(f"{sets} (or {name})" if sets else name)
        elif not missing:
            with np.errstate(all="ignore"):
                values[name] = np.asarray(source(values), dtype=float)
    if missing:
        raise InputError(f"No value for {', '.join(missing)}. Give each one, as with --set NAME=VALUE.")
    return values, assumed


def check_values(variables: Mapping[str, Variable], values: Mapping[str, float | np.ndarray]) -> None:
    """Raise an InputError if a value is out of bounds. The first such row is named, from 1."""
    faults: list[tuple[int, int, str]] = []
    for order, (name, value) in enumerate(values.items()):
        variable = variables[name]
        limits = [(variable.allows(value), f"finite and {variable.bounds}")]
        if variable.at_most in values:
            # The slack is for rounding in formulas such as beta * (1 - 0).
            ceiling = values[str(variable.at_most)] * (1 + 1e-12)
            limits.append((~np.greater(value, ceiling), f"at most {variable.at_most}"))
        for good, rule in limits:
            if not np.all(good):
                row = int(np.argmin(np.ravel(good)))
                bad = np.broadcast_to(value, np.shape(good)).ravel()[row]
                where = f"Row {row + 1}: " if np.size(good) > 1 else ""
                faults.append((row, order, f"{where}{name} is {bad:g}, but must be {rule}. Correct it."))
    if faults:
        raise InputError(min(faults)[2])
