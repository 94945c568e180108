"""Reading of parameter sets from a mapping, a table or an ArviZ posterior."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from epifit.analysis.array_types import Array
from epifit.analysis.noise import DEFAULT, Targets, noise_variables
from epifit.analysis.seasons import AMPLITUDE, PEAK
from epifit.errors import InputError
from epifit.models import Structure
from epifit.models.values import Fixed
from epifit.models.variables import Variable, check_names

# What a sampler or an earlier analysis writes beside the parameters.
_IGNORED_COLUMNS = frozenset({"chain", "draw", "R0", "R_phi"})


@dataclass(frozen=True)
class Draws:
    """Parameter sets as they were read. `values` has the model's variables, and `others` any other numbers.

    `at_start` says that the initial states are the epidemic's present state. It is false for a posterior,
    whose initial states are those at the start of the fitted data. `noise` has the processes that a fit
    recorded beside its draws, and `segment` the days over which it averaged them.
    """

    values: dict[str, Array]
    size: int = 1
    chains: int = 1
    others: dict[str, Array] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    prior: "Draws | None" = None
    at_start: bool = True
    noise: Targets = field(default_factory=dict)
    segment: float = 0.0


def variables_of(model: Structure, processes: Iterable[str] = ()) -> dict[str, Variable]:
    """Return the model's variables, and those of the seasons and the noise unless it uses their names."""
    noise = (variable for name in (DEFAULT, *processes) for variable in noise_variables(name))
    return {variable.name: variable for variable in (AMPLITUDE, PEAK, *noise)} | dict(model.variables)


def read_set(
    model: Structure, given: Mapping[str, object], processes: Iterable[str] = ()
) -> dict[str, Array]:
    """Return one checked number for each name in `given`, whose values may be text with a unit."""
    variables = variables_of(model, processes)
    check_names(variables, given, model.name)
    return {name: np.asarray(_number(variables[name], value)) for name, value in given.items()}


def _number(variable: Variable, given: Any) -> float:
    if isinstance(given, list | tuple):
        raise InputError(f"{variable.name} has several values. Give one, or a DataFrame of draws.")
    setting = variable.read(given.item() if getattr(given, "shape", None) == () else given)
    if not isinstance(setting, Fixed):
        raise InputError(f"{variable.name} is {setting.text!r}, which is a prior. Give one value, or draws.")
    return setting.value


def read_draws(model: Structure, source: object) -> Draws:
    """Return the parameter sets in any of the forms that `analyze` accepts."""
    if isinstance(source, pd.DataFrame):
        return _from_table(model, source)
    if hasattr(source, "data_vars") or hasattr(source, "groups"):
        return _from_posterior(model, source)
    if not isinstance(source, Mapping | pd.Series):
        raise InputError(
            f"The parameters are a {type(source).__name__}. Give a dict, a DataFrame or an ArviZ posterior."
        )
    given = dict(source)
    lengths = {np.shape(value) for value in given.values()} - {()}
    if not lengths:
        return Draws(read_set(model, given))
    check_names(variables_of(model), given, model.name)
    if len(lengths) > 1 or len(lengths.pop()) > 1:
        raise InputError(
            "The arrays of draws differ in length, or are not flat. Give each array one value for each draw."
        )
    return _from_table(model, pd.DataFrame({k: np.asarray(v) if np.ndim(v) else v for k, v in given.items()}))


def _from_table(model: Structure, table: pd.DataFrame) -> Draws:
    table = table.rename(columns=lambda name: str(name).strip())
    if not len(table):
        raise InputError("The table of draws has no rows. Give a row for each draw.")
    for name in table.columns[table.columns.duplicated()]:
        raise InputError(f"The table of draws has two columns named {name!r}. Remove one of them.")
    variables = variables_of(model)
    values = {name: _column(variables[name], table[name]) for name in table if name in variables}
    unused = [name for name in table if name not in values and name not in _IGNORED_COLUMNS]
    absent = {name.casefold(): name for name in model.variables if name not in values}
    for name in unused:
        # The parameter that was meant might take its default unnoticed.
        for match in get_close_matches(name.casefold(), absent, n=1, cutoff=0.85):
            raise InputError(
                f"{model.name} has no parameter {name!r}. Did you mean {absent[match]!r}? "
                "Rename the column, or remove it."
            )
    if not values:
        # Every row would get the same answer, from the defaults.
        raise InputError(
            f"No column of the table of draws is a parameter of {model.name}: it has "
            f"{', '.join(map(repr, table.columns[:5]))}. Put the names of parameters in its first line, with "
            "no title above them."
        )
    others = {name: table[name].to_numpy(float) for name in unused if table[name].dtype.kind in "fiu"}
    notes = (f"These columns are not parameters of {model.name}: {', '.join(unused)}.",) if unused else ()
    return Draws(values, len(table), _chains(table), others, notes)


def _column(variable: Variable, column: pd.Series) -> Array:
    if column.dtype == float and len(column) > 1:
        return column.to_numpy(copy=True)
    numbers = np.array(pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan))
    # Text may carry a unit. A lone row is checked here too, as later it would not be named.
    for row in np.flatnonzero((np.isnan(numbers) & column.notna().to_numpy()) | (len(column) == 1)):
        try:
            numbers[row] = _number(variable, column.iloc[row])
        except InputError as error:
            raise InputError(f"Row {row + 1}: {error}") from None
    return numbers


def _chains(table: pd.DataFrame) -> int:
    """Return the number of chains, or 1 unless the rows come chain after chain in equal lengths."""
    if "chain" not in table:
        return 1
    labels = pd.factorize(table["chain"], use_na_sentinel=False)[0]
    count = int(labels.max()) + 1
    return count if np.array_equal(labels, np.repeat(np.arange(count), len(labels) // count)) else 1


def _from_posterior(model: Structure, source: Any) -> Draws:
    """Return the draws of an InferenceData, DataTree or Dataset, with its constants and its prior group."""

    def group(name: str) -> Any:
        found = getattr(source, name, None)
        return found if hasattr(found, "data_vars") else None

    posterior = source if group("posterior") is None else group("posterior")
    if not getattr(posterior, "data_vars", None):
        raise InputError(
            "There is no posterior group here. Give one, or the group to analyse, such as .prior."
        )
    constants = getattr(group("constant_data"), "data_vars", {})
    noise = _recorded_noise(model, posterior.attrs.get("noise", "{}"))
    names = {*model.variables, *(v.name for name in (DEFAULT, *noise) for v in noise_variables(name))}
    shared = {k: v.to_numpy().reshape(()) for k, v in constants.items() if k in names and v.size == 1}
    fitted = Draws(
        shared, noise=noise, segment=float(posterior.attrs.get("noise_segment", 0)) if noise else 0
    )
    draws = _from_dataset(posterior, names, fitted)
    if varying := posterior.attrs.get("time_varying"):
        note = (
            f"In this fit {', '.join(str(varying).split())} changed with time, and only the baseline is "
            "analysed here. For the rates at the end of the data, use the fit's own analysis."
        )
        draws = replace(draws, notes=(note,))
    return (
        draws
        if group("prior") is None
        else replace(draws, prior=_from_dataset(group("prior"), names, fitted))
    )


def _recorded_noise(model: Structure, attribute: object) -> Targets:
    """Return the targets of each process from the attribute `noise`. One of another program gives none."""
    try:
        noise = {name: [str(x) for x in targets] for name, targets in json.loads(str(attribute)).items()}
    except (ValueError, AttributeError, TypeError):
        return {}
    for name, targets in noise.items():
        check_names(
            model.variables,
            [target for target in targets if target != "imports"],
            f"For the fit's {name}, {model.name}",
        )
    return noise


def _from_dataset(dataset: Any, names: set[str], fitted: Draws) -> Draws:
    """Return the draws of one group. The analysis reads `names`, and `fitted` has the constants and noise."""
    axes = [name for name in ("chain", "draw", "sample") if name in dataset.sizes]
    shape = [dataset.sizes[name] for name in axes]
    if not axes or 0 in shape:
        raise InputError("The posterior has no draws. Give it the dimensions chain and draw.")
    values = dict(fitted.values)
    others: dict[str, Array] = {}
    for name, array in dataset.data_vars.items():
        array = array.squeeze([axis for axis in array.dims if axis not in axes and array.sizes[axis] == 1])
        extra = [axis for axis in array.dims if axis not in axes]
        if extra and name in names:
            raise InputError(
                f"{name} also varies over {extra[0]}. Choose one first, as with .sel({extra[0]}=...)."
            )
        if not extra and array.dtype.kind in "fiu":
            full = array.expand_dims({a: dataset.sizes[a] for a in axes if a not in array.dims}).transpose(
                *axes
            )
            (values if name in names else others)[name] = full.to_numpy().astype(float).ravel()
    chains = dataset.sizes["chain"] if "chain" in axes else 1
    if fitted.noise and "R0" in values and "R0_baseline" in others:
        # The fit's R0 is the threshold that is about to be calculated, and its baseline is the model's own.
        values["R0"] = others["R0_baseline"]
    return replace(
        fitted, values=values, size=int(np.prod(shape)), chains=chains, others=others, at_start=False
    )
