"""Read everything that a study names: its model, its series and its populations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from epifit.diseases import Preset, load_preset
from epifit.errors import InputError, choose_from, listed
from epifit.models import load_structure
from epifit.models.age_groups import AgeGroups
from epifit.models.toml_files import Document, validate
from epifit.problem.schema import DataFile, RegionsConfig, Specification, band_keys
from epifit.surveillance import Cases, places, read_cases, read_survey, read_values
from epifit.surveillance.by_age.bands import choose_bands
from epifit.surveillance.by_age.rows import COLUMNS, read_aged_rows
from epifit.surveillance.by_age.series import series_by_band
from epifit.workflow.study.ages import load_ages
from epifit.workflow.study.coupling import load_coupling
from epifit.workflow.study.populations import load_populations
from epifit.workflow.study.schema import Study

if TYPE_CHECKING:
    from epifit.problem.problem import Inputs

MAX_REGIONS = 500
Read = TypeVar("Read")


def load_inputs(study: Study) -> "Inputs":
    """Return the model, series and populations of a single study. No later step reads a file."""
    if study.each:
        raise InputError("A study with `each` makes many fits. Run it with epifit.run(FILE, out=FOLDER).")
    structure = load_structure(study.model)
    preset = None if study.disease is None else load_preset(study.disease)
    spec = _with_preset(study, preset, structure.name) if preset else study.specification()
    ages = study.ages and load_ages(study.ages)
    structure = ages.split(structure) if ages else structure
    regions = _regions(study.data, study.regions) if study.regions else [""]
    surveys = [(name, key) for name, key, table in study.observations() if table.trials]
    surveyed = {key for name, positives in surveys for key in (positives, f"{name}.trials")}
    series: dict[str, dict[str, Cases]] = {}
    for key, source, counts in study.sources():
        own = [""] if study.regions is None or source.shared else regions
        _check_keys(key, source, counts=counts, survey=key in surveyed, has_ages=ages is not None)
        if ages and source.age:
            series |= read_by_age(
                key, source, own, study.regions, ages.groups, counts=counts, survey=key in surveyed
            )
            continue
        read: Callable[..., Cases] = read_cases if counts else read_values
        read = partial(read_survey, counts=counts, date=source.date) if key in surveyed else read
        series[key] = {region: read_region(source, read, region, study.regions) for region in own}
    for name, key in surveys:
        series[f"{name}.trials"] = _checked_trials(series, key, f"{name}.trials")
    if ages and study.population is None and study.regions is None:
        populations = {"": ages.required_population()}
    else:
        populations = load_populations(study, regions)
    coupling, notes = load_coupling(study.regions, populations)
    notes += ages.notes_for(own_population=study.population is not None) if ages else ()
    # Imported last, so that bad data are refused without waiting for JAX.
    from epifit.problem.problem import Inputs

    return Inputs(structure, spec, series, populations, preset=preset, coupling=coupling, notes=notes)


def _check_keys(key: str, source: DataFile, *, counts: bool, survey: bool, has_ages: bool) -> None:
    """Refuse the keys of a series' table that do not apply to that kind of series."""
    if source.shared and counts:
        raise InputError(f"{key} holds counts, so regions cannot share it. Remove `shared`.")
    if source.date is not None and not survey:
        raise InputError(f"{key} has a `date`, which is only for a survey with `trials`. Remove it.")
    if source.age and not (counts or survey):
        raise InputError(f"Only counts and surveys can be given by age. Remove `age` from {key}.")
    if source.age and not has_ages:
        raise InputError(
            f"{key} is by age, but the model has no age groups. Give --ages FILE and --contacts FILE, or an "
            "[ages] table. To fit all ages together, add up the rows with --duplicates sum instead."
        )


def _checked_trials(series: Mapping[str, dict[str, Cases]], positives: str, trials: str) -> dict[str, Cases]:
    """Return a survey's numbers tested. If they are by age, they must have the bands of its positives."""
    first, second = (list(band_keys(series, key).values()) for key in (positives, trials))
    if first != second:
        raise InputError(
            f"{positives} is for {listed(first, 20) or 'all ages'}, and {trials} for "
            f"{listed(second, 20) or 'all ages'}. Give both the same `age` and the same rows."
        )
    if not first:
        return series[trials]
    for key in (positives, trials):
        if _is_dated(series["data"]) and not _is_dated(series[key]):
            raise InputError(
                f"The other data have dates, but {key} has none. Give it one, as in date = 2024-03-01."
            )
    # The two are usually columns of one table, about which the same things need not be said twice.
    said = {note for cases in series[positives].values() for note in cases.notes}
    return {
        region: replace(cases, notes=tuple(note for note in cases.notes if note not in said))
        for region, cases in series[trials].items()
    }


def _is_dated(by_region: Mapping[str, Cases]) -> bool:
    return any(cases.origin for cases in by_region.values())


def _with_preset(study: Study, preset: Preset, model: str) -> Specification:
    """Return the study's specification, with the preset's choice of each key that the study leaves out."""
    own = study.document(exclude=Study.model_fields.keys() - Specification.model_fields.keys())
    tables = preset.tables(model)
    # What a preset says of reported counts does not hold for a survey.
    observation = ({} if study.observation.trials else tables["observation"]) | own.get("observation", {})
    return validate(Specification, tables | own | {"observation": observation}, f"The preset {preset.name}")


def reader_options(source: DataFile) -> Document:
    """Return the keywords for `read_cases` that a series' table sets."""
    return source.model_dump(exclude={"file", "shared", "age", "date"}, exclude_defaults=True)


def _regions(source: DataFile, table: RegionsConfig) -> list[str]:
    """Return the regions of a joint fit, spelt as the data spell them."""
    if isinstance(source.file, Mapping):
        found = [str(name) for name in source.file]
    elif source.file is None or isinstance(source.file, Cases) or str(source.file) == "-":
        raise InputError(
            "Regions need a table with all of them: a file, a DataFrame, or a mapping of names to cases."
        )
    else:
        found = places(source.file, column=table.column, **reader_options(source))
        found = [name for name in found if name != source.age]
    spellings = {name.casefold(): name for name in found}
    for name in table.names:
        if name.strip().casefold() not in spellings:
            raise InputError(f"The data have no region {name!r}. {choose_from(name, found)}")
    chosen = list(dict.fromkeys(spellings[name.strip().casefold()] for name in table.names)) or found
    if not 2 <= len(chosen) <= MAX_REGIONS:
        raise InputError(
            f"A joint fit takes 2 to {MAX_REGIONS} regions, not {len(chosen)}. "
            "List them in regions.names, or remove [regions]."
        )
    return chosen


def read_by_age(
    key: str,
    source: DataFile,
    regions: Sequence[str],
    table: RegionsConfig | None,
    groups: AgeGroups,
    *,
    counts: bool = True,
    survey: bool = False,
) -> dict[str, dict[str, Cases]]:
    """Return the total over the bands under `key`, and then each band under `key[band]`, all by region."""
    if (
        source.age == COLUMNS
        and any(regions)
        and table
        and not (table.column or isinstance(source.file, Mapping))
    ):
        raise InputError(
            f"The columns of {key} are age groups, so they cannot be regions too. Name the column of regions "
            "in regions.column."
        )
    read = partial(
        read_aged_rows,
        age=str(source.age),
        names=groups.names,
        date=source.date,
        counts=counts,
        survey=survey,
    )
    rows = {region: read_region(source, read, region, table) for region in regions}
    bands = choose_bands(list(rows.values()), groups)
    series: dict[str, dict[str, Cases]] = {}
    for region, own in rows.items():
        total, by_band = series_by_band(own, bands)
        for name, cases in {key: total, **{f"{key}[{band}]": one for band, one in by_band.items()}}.items():
            series.setdefault(name, {})[region] = cases
    return series


def read_region(
    source: DataFile, read: Callable[..., Read], region: str, table: RegionsConfig | None
) -> Read:
    """Return one region's part of a series, or the whole series if `region` is ""."""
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
