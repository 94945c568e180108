"""Read a study's population sizes, and match them to its places."""

import math
import os
from collections.abc import Collection, Mapping, Sequence

from epifit.errors import InputError, choose_from, nearest
from epifit.models.toml_files import validate
from epifit.problem.schema import PopulationFile
from epifit.surveillance import read_populations
from epifit.surveillance.cells.vocabulary import folded
from epifit.workflow.study.schema import Study

# Population sizes by the name of the place, as the user gave them. `_population_size` checks each.
PopulationTable = Mapping[str, object]


def load_populations(study: Study, regions: Sequence[str]) -> dict[str, float]:
    """Return the number of people in each region. A study without regions has the one region ""."""
    if study.population is None:
        raise InputError("The population is missing. Give --population N, or population = N in the study.")
    table = population_table(study)
    if study.regions is None:
        size = study.population if table is None else _population_of_selected_place(study, table)
        return {"": _population_size(size, "The population")}
    if table is None:
        raise InputError(
            "Each region needs its own population. "
            'Give population = { file = "people.csv" }, or a table of names.'
        )
    spellings = study.regions.population_names
    if study.regions.coupling:
        # A spelling may be meant for the file of the coupling alone.
        spellings = {place: name for place, name in spellings.items() if find_place(name, table)}
    matched = match_populations(regions, table, spellings, "regions")
    return {name: _population_size(size, f"The population of {name}") for name, size in matched.items()}


def population_table(study: Study) -> PopulationTable | None:
    """Return the study's populations by place, reading a file if need be, or None if it gives no table."""
    given = study.population
    if isinstance(given, Mapping) and "file" in given:
        source = validate(PopulationFile, given, "population")
        return read_populations(source.file, name=source.name, population=source.population)
    if hasattr(given, "columns") or hasattr(given, "to_frame") or isinstance(given, os.PathLike):
        return read_populations(given)
    return {str(name): size for name, size in given.items()} if isinstance(given, Mapping) else None


def match_populations(
    places: Sequence[str], table: PopulationTable, spellings: Mapping[str, str], section: str
) -> dict[str, object]:
    """Return each place's entry in `table`, ignoring letter case and extra spaces.

    `spellings` maps a place to its name in the table, where the two differ. It is the key `population_names`
    of the study's table `section`, which the error for an unmatched place refers to.
    """
    wanted = {place: spelling_of(place, spellings) for place in places}
    matches = {place: find_place(name, table) for place, name in wanted.items()}
    if unmatched := [place for place, name in matches.items() if name is None]:
        unused = [name for name in table if name not in matches.values()]
        guesses = {place: nearest(wanted[place], unused) for place in unmatched}
        names = ", ".join(f"{p!r} (nearest: {guess!r})" if guess else repr(p) for p, guess in guesses.items())
        first = unmatched[0]
        raise InputError(
            f"The populations have no {names}. If the spelling differs, give it under [{section}], as in "
            f'population_names = {{ "{first}" = "{guesses[first] or "its name there"}" }}.'
        )
    return {place: table[name] for place, name in matches.items() if name is not None}


def spelling_of(place: str, spellings: Mapping[str, str]) -> str:
    """Return the name that `population_names` gives a place, or else the place's own."""
    return spellings.get(find_place(place, spellings) or place, place)


def find_place(name: str, table: Collection[str]) -> str | None:
    """Return the entry of `table` that is `name`, or else the first that differs only in case or spaces."""
    if name in table:
        return name
    wanted = folded(name)
    return next((key for key in table if folded(key) == wanted), None)


def _population_of_selected_place(study: Study, table: PopulationTable) -> object:
    """Return the entry for the one place that the data's `where` or `count` option selects."""
    # Columns that are added up may be several places, so none of them gives the population.
    column = study.data.count if isinstance(study.data.count, str) else ""
    selected = [*(study.data.where or {}).values(), column]
    matches = [match for name in selected if (match := find_place(name, table)) is not None]
    if len(set(matches)) != 1:
        raise InputError(
            "The populations do not name the place that the data are for. "
            f"Give a number, or correct the name. {choose_from(selected[0], table)}"
        )
    return table[matches[0]]


def _population_size(given: object, label: str) -> float:
    """Return `given` as a number of people. The error for any other value begins with `label`."""
    try:
        size = math.nan if isinstance(given, bool) else float(given)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        size = math.nan
    if not 2 <= size <= 1e11:
        raise InputError(f"{label} is {given!r}. Give a number of people, at least 2, such as 763 or 16.3e6.")
    return size
