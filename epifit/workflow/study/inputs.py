"""Reading all that a study names: its model, its series and its populations."""

import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from epifit.errors import InputError, choose_from, nearest
from epifit.models import load_structure
from epifit.models.toml_files import validate
from epifit.problem.schema import DataFile, PopulationFile, RegionsConfig
from epifit.surveillance import Cases, places, read_cases, read_populations, read_survey, read_values
from epifit.workflow.study.schema import Study

if TYPE_CHECKING:
    from epifit.problem.problem import Inputs

MOST_REGIONS = 500


def load_inputs(study: Study) -> "Inputs":
    """After this, nothing reads a file."""
    if study.each:
        raise InputError("A study with `each` makes many fits. Run it with epifit.run(FILE, out=FOLDER).")
    structure = load_structure(study.model)
    regions = _regions(study.data, study.regions) if study.regions else [""]
    surveys = [(name, key) for name, key, table in study.observations() if table.trials]
    surveyed = {key for name, positives in surveys for key in (positives, f"{name}.trials")}
    series = {}
    for key, source, counts in study.sources():
        shared = study.regions is None or source.shared
        if source.shared and counts:
            raise InputError(f"{key} holds counts, so regions cannot share it. Drop `shared`.")
        read = (
            partial(read_survey, counts=counts) if key in surveyed else read_cases if counts else read_values
        )
        series[key] = {
            region: _read(source, read, region, study.regions) for region in ([""] if shared else regions)
        }
    populations = _populations(study, regions)
    # Only now, so that bad data are refused without waiting for JAX.
    from epifit.problem.problem import Inputs

    return Inputs(structure, study.specification(), series, populations)


def reader_options(source: DataFile) -> dict[str, Any]:
    return source.model_dump(exclude={"file", "shared"}, exclude_defaults=True)


def _regions(source: DataFile, table: RegionsConfig) -> list[str]:
    if isinstance(source.file, Mapping):
        found = [str(name) for name in source.file]
    elif source.file is None or isinstance(source.file, Cases) or str(source.file) == "-":
        raise InputError(
            "Regions need a table with all of them: a file, a DataFrame, or a mapping of names to cases."
        )
    else:
        found = places(source.file, column=table.column, **reader_options(source))
    folded = {name.casefold(): name for name in found}
    for name in table.names:
        if name.strip().casefold() not in folded:
            raise InputError(f"The data have no region {name!r}. {choose_from(name, found)}")
    chosen = list(dict.fromkeys(folded[name.strip().casefold()] for name in table.names)) or found
    if not 2 <= len(chosen) <= MOST_REGIONS:
        raise InputError(
            f"A joint fit takes 2 to {MOST_REGIONS} regions, not {len(chosen)}. "
            "List them in regions.names, or drop regions."
        )
    return chosen


def _read(source: DataFile, read: Callable[..., Cases], region: str, table: RegionsConfig | None) -> Cases:
    file, options = source.file, reader_options(source)
    if region and isinstance(file, Mapping):
        if region not in file:
            raise InputError(f"A series has no region {region!r}. {choose_from(region, map(str, file))}")
        file = file[region]
    elif region and table and table.column:
        options["where"] = {**options.get("where", {}), table.column: region}
    elif region:
        options["count"] = region
    return read(file, **options)


def _populations(study: Study, regions: list[str]) -> dict[str, float]:
    given = study.population
    if given is None:
        raise InputError("The population is missing. Give --population N, or population = N in the study.")
    if isinstance(given, Mapping) and "file" in given:
        table = validate(PopulationFile, given, "population")
        given = read_populations(table.file, name=table.name, population=table.population)
    elif hasattr(given, "columns") or hasattr(given, "to_frame") or isinstance(given, os.PathLike):
        given = read_populations(given)
    if not isinstance(given, Mapping):
        if regions != [""]:
            raise InputError(
                "Each region needs its own population. "
                'Give population = { file = "people.csv" }, or a table of names.'
            )
        return {"": _people(given, "The population")}
    if regions == [""]:
        return {"": _people(_own_population(study, given), "The population")}
    renamed = study.regions.population_names if study.regions else {}
    folded = {str(name).strip().casefold(): value for name, value in given.items()}
    wanted = {region: renamed.get(region, region) for region in regions}
    if unmatched := [region for region, name in wanted.items() if name.strip().casefold() not in folded]:
        spare = [
            str(name) for name in given if str(name).casefold() not in map(str.casefold, wanted.values())
        ]
        matches = {region: nearest(wanted[region], spare) for region in unmatched}
        listed = ", ".join(f"{r!r} (nearest: {m!r})" if m else repr(r) for r, m in matches.items())
        first = unmatched[0]
        raise InputError(
            f"The populations have no {listed}. If these are other spellings, say so under [regions], as in "
            f'population_names = {{ "{first}" = "{matches[first] or "its name there"}" }}.'
        )
    return {
        region: _people(folded[name.strip().casefold()], f"The population of {region}")
        for region, name in wanted.items()
    }


def _own_population(study: Study, table: Mapping[str, Any]) -> Any:
    """From a table of places, that of the one place which the data's options pick."""
    # Columns that are added up may be several places, so none of them gives the population.
    column = study.data.count if isinstance(study.data.count, str) else ""
    picked = [*(study.data.where or {}).values(), column]
    found = [
        value for name, value in table.items() if str(name).strip().casefold() in map(str.casefold, picked)
    ]
    if len(found) != 1:
        remedy = choose_from(picked[0], map(str, table))
        raise InputError(
            f"The populations do not name the place that the data are for. "
            f"Give a number, or mend the name. {remedy}"
        )
    return found[0]


def _people(given: Any, what: str) -> float:
    try:
        people = math.nan if isinstance(given, bool) else float(given)
    except (TypeError, ValueError):
        people = math.nan
    if not 2 <= people <= 1e11:
        raise InputError(f"{what} is {given!r}. Give a number of people, at least 2, such as 763 or 16.3e6.")
    return people
