"""Read everything that a study names: its model, its series and its populations."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING

from epifit.diseases import Preset, load_preset
from epifit.errors import InputError, choose_from
from epifit.models import load_structure
from epifit.models.toml_files import Document, validate
from epifit.problem.schema import DataFile, RegionsConfig, Specification
from epifit.surveillance import Cases, places, read_cases, read_survey, read_values
from epifit.workflow.study.coupling import load_coupling
from epifit.workflow.study.populations import load_populations
from epifit.workflow.study.schema import Study

if TYPE_CHECKING:
    from epifit.problem.problem import Inputs

MAX_REGIONS = 500


def load_inputs(study: Study) -> "Inputs":
    """Return the model, series and populations of a single study. No later step reads a file."""
    if study.each:
        raise InputError("A study with `each` makes many fits. Run it with epifit.run(FILE, out=FOLDER).")
    structure = load_structure(study.model)
    preset = None if study.disease is None else load_preset(study.disease)
    spec = _with_preset(study, preset, structure.name) if preset else study.specification()
    regions = _regions(study.data, study.regions) if study.regions else [""]
    surveys = [(name, key) for name, key, table in study.observations() if table.trials]
    surveyed = {key for name, positives in surveys for key in (positives, f"{name}.trials")}
    series = {}
    for key, source, counts in study.sources():
        shared = study.regions is None or source.shared
        if source.shared and counts:
            raise InputError(f"{key} holds counts, so regions cannot share it. Remove `shared`.")
        read = (
            partial(read_survey, counts=counts) if key in surveyed else read_cases if counts else read_values
        )
        series[key] = {
            region: read_region(source, read, region, study.regions)
            for region in ([""] if shared else regions)
        }
    populations = load_populations(study, regions)
    coupling, notes = load_coupling(study.regions, populations)
    # Imported last, so that bad data are refused without waiting for JAX.
    from epifit.problem.problem import Inputs

    return Inputs(structure, spec, series, populations, preset=preset, coupling=coupling, notes=notes)


def _with_preset(study: Study, preset: Preset, model: str) -> Specification:
    """Return the study's specification, with the preset's choice of each key that the study leaves out."""
    own = study.document(exclude=Study.model_fields.keys() - Specification.model_fields.keys())
    tables = preset.tables(model)
    # What a preset says of reported counts does not hold for a survey.
    observation = ({} if study.observation.trials else tables["observation"]) | own.get("observation", {})
    return validate(Specification, tables | own | {"observation": observation}, f"The preset {preset.name}")


def reader_options(source: DataFile) -> Document:
    """Return the keywords for `read_cases` that a series' table sets."""
    return source.model_dump(exclude={"file", "shared"}, exclude_defaults=True)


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


def read_region(
    source: DataFile, read: Callable[..., Cases], region: str, table: RegionsConfig | None
) -> Cases:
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
