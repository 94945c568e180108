"""What to fit, as the tables of a study file or the keywords of `epifit.fit`."""

import datetime as dt
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, Field, model_validator

from epifit.errors import InputError
from epifit.models.schema import Given
from epifit.models.toml_files import Config
from epifit.surveillance.options import ReaderOptions


def _as_moment(value: object) -> object:
    return value.isoformat()[:10] if isinstance(value, dt.date) else value


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str | Mapping) else value


def _as_source(value: object) -> object:
    if isinstance(value, DataFile):
        return value
    if isinstance(value, Mapping):
        # Either the table itself, or a series for each region.
        plain = (str, os.PathLike, int, float, dt.date, Mapping, list)
        if "file" in value or all(isinstance(item, plain) for item in value.values()):
            return value
    return {"file": value}


def _as_tables(value: object) -> object:
    if isinstance(value, bool | np.bool_ | None):
        return [{}] if value else []
    if isinstance(value, str | int | float):
        raise ValueError("Give true or false, without quotes, or a table")
    return _as_list(value)


def _as_holidays(value: object) -> object:
    entries = [value] if isinstance(value, str) else value
    if not isinstance(entries, list | tuple) or not all(isinstance(entry, str) for entry in entries):
        raise ValueError('Give "england", or a list of texts such as ["1 Jul to 31 Aug", "23 Dec to 6 Jan"]')
    return entries


def _differs(value: object, default: object) -> bool:
    return default is None or bool(value != default)


def _as_coupling(value: object) -> object:
    if isinstance(value, bool | int | float):
        raise ValueError(
            'Give a matrix, as in coupling = "travel.csv", or coupling = { coordinates = "places.csv" }. '
            "The strength of the coupling goes under [set] or [priors]"
        )
    return value if value is None or isinstance(value, Mapping | CouplingConfig) else {"file": value}


def _as_texts(value: object) -> object:
    return {str(key): str(item) for key, item in value.items()} if isinstance(value, Mapping) else value


def _as_british(value: object) -> object:
    return "symmetrise" if isinstance(value, str) and value == "symmetrize" else value


def _as_by_band(value: object) -> object:
    if not isinstance(value, Mapping):
        raise ValueError('Give a value for each band that differs, as in { "65+" = 0.5 }')
    return {str(band): item for band, item in value.items()}


def as_bands(value: object) -> object:
    """Return a list of labels for a sequence of them, or for text that has commas between them."""
    if isinstance(value, str):
        return [label.strip() for label in re.split(r",(?![^\[]*\))", value)]
    return list(map(str, value)) if isinstance(value, list | tuple | range | np.ndarray) else value


def band_keys(keys: Iterable[str], key: str) -> dict[str, str]:
    """Return those of `keys` that are age bands of the series `key`, each with the label of its band.

    Examples
    --------
    >>> band_keys(["data", "data[0-4]", "data[5+]", "doses"], "data")
    {'data[0-4]': '0-4', 'data[5+]': '5+'}
    """
    return {own: own[len(key) + 1 : -1] for own in keys if own.startswith(f"{key}[")}


class DataFile(ReaderOptions):
    """`file` is a path or, from Python, a DataFrame, `Cases`, or a mapping of regions to those.

    `age` is the column of ages, or "columns" if each band has a column. `date` is the day of a survey whose
    file has no times.
    """

    file: Any
    shared: bool = False
    age: str | None = Field(default=None, min_length=1)
    date: Annotated[str | None, BeforeValidator(_as_moment)] = None


Moment = Annotated[float | str, BeforeValidator(_as_moment)]
Names = Annotated[list[str], BeforeValidator(_as_list)]
Source = Annotated[DataFile, BeforeValidator(_as_source)]
ByBand = Annotated[dict[str, Any], BeforeValidator(_as_by_band)]
Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,63}$")]


class ObservationConfig(Config):
    of: Names = Field(default=["infections"], min_length=1)
    likelihood: Literal["negative_binomial", "poisson", "binomial"] = "negative_binomial"
    trials: Source | None = None
    delay: Given | None = None
    delay_stages: int = Field(default=2, ge=1, le=12)
    day_of_week: bool = False
    outliers: bool = False
    late_reports: bool = False


class StreamConfig(ObservationConfig):
    data: Source


class _EffectConfig(Config):
    name: Name | None = None
    parameters: Names = Field(default_factory=list)


class TrendConfig(_EffectConfig):
    spacing: str | float | None = None


class NoiseConfig(_EffectConfig):
    """Its size and its memory are the variables `NAME_sd` and `NAME_memory`."""

    @model_validator(mode="before")
    @classmethod
    def _has_no_variables(cls, table: object) -> object:
        if not isinstance(table, Mapping):
            return table
        for key in table:
            if (part := str(key).removeprefix("noise_")) in ("sd", "memory", "imports"):
                variable = part if part == "imports" else f"{table.get('name') or 'noise'}_{part}"
                raise ValueError(f"{key} is not a key of this table. Give {variable} under [set] or [priors]")
        return table


class SeasonConfig(_EffectConfig):
    """Without `harmonics`, a table has one harmonic, or none if it has `holidays`."""

    period: str | float = "1 year"
    harmonics: int | None = Field(default=None, ge=1, le=6)
    holidays: Annotated[list[str], BeforeValidator(_as_holidays)] = Field(default=[], max_length=100)

    @model_validator(mode="before")
    @classmethod
    def _one_way_to_say_one_harmonic(cls, table: object) -> object:
        # A study has the same digest whether or not it states a default.
        if isinstance(table, Mapping) and table.get("harmonics") == 1 and not table.get("holidays"):
            return {**table, "harmonics": None}
        return table


class StepConfig(_EffectConfig):
    date: Moment
    factor: Given | None = None
    value: Given | None = None


class CovariateConfig(_EffectConfig):
    data: Source
    lag: str | float = 0.0


class ScheduleConfig(Config):
    parameter: str
    data: Source
    lag: str | float = 0.0
    scale: float = Field(default=1.0, gt=0, allow_inf_nan=False)


class PopulationFile(Config):
    file: Any
    name: str | None = None
    population: str | None = None


class CouplingConfig(Config):
    """A matrix in `file`, or a gravity model from `coordinates`. Each is a path or a DataFrame."""

    file: Any = None
    coordinates: Any = None
    power: float = Field(default=2.0, ge=0, le=10)

    @model_validator(mode="after")
    def _has_one_source(self) -> "CouplingConfig":
        if (self.file is None) == (self.coordinates is None):
            raise ValueError("Give either `file`, for a matrix, or `coordinates`, for a gravity model")
        if self.file is not None and self.power != type(self).model_fields["power"].default:
            raise ValueError("`power` belongs to a gravity model. Remove it, or give `coordinates`")
        return self


class RegionsConfig(Config):
    column: str | None = None
    names: Names = Field(default_factory=list)
    population_names: dict[str, str] = Field(default_factory=dict)
    shared: Names = Field(default_factory=list)
    pooled: Names = Field(default_factory=list)
    separate: Names = Field(default_factory=list)
    coupling: Annotated[CouplingConfig | None, BeforeValidator(_as_coupling)] = None


class AgesConfig(Config):
    """`file` has the people by age and `contacts` the contact matrix. Each is a path or a DataFrame.

    `set` and `scale` give a value or a prior by variable and then by band.
    """

    file: Any
    contacts: Any
    where: Annotated[dict[str, str], BeforeValidator(_as_texts)] = Field(default_factory=dict)
    bands: Annotated[list[str], BeforeValidator(as_bands)] = Field(default=[], max_length=1000)
    reciprocity: Annotated[Literal["check", "symmetrise"], BeforeValidator(_as_british)] = "check"
    values: dict[str, ByBand] = Field(default={}, alias="set")
    scale: dict[str, ByBand] = Field(default_factory=dict)


def ages_table(ages: object, contacts: object) -> Mapping[str, object] | None:
    """Return the `[ages]` table for the keywords `ages` and `contacts`, or None if neither is given."""
    if ages is None and contacts is None:
        return None
    table = dict(ages) if isinstance(ages, Mapping) else {"file": ages}
    if contacts is not None and table.setdefault("contacts", contacts) is not contacts:
        raise InputError("The contacts are given twice, in `ages` and as `contacts`. Remove one of them.")
    if table.get("file") is None or table.get("contacts") is None:
        raise InputError(
            "Age groups need both the people by age and a contact matrix. Give --ages FILE and --contacts "
            'FILE or, in Python, ages={"file": ..., "contacts": ...}.'
        )
    return table


class AnalysisConfig(Config):
    at: Moment | None = None
    window: tuple[Moment, Moment] | None = None
    routine_doses: bool = False
    probabilities: Names = Field(default_factory=list)


class SamplerConfig(Config):
    draws: int = Field(default=1000, ge=10, le=1_000_000)
    tune: int = Field(default=500, ge=20, le=1_000_000)
    chains: int = Field(default=4, ge=1, le=64)
    target_accept: float | None = Field(default=None, gt=0, lt=1)
    max_tree_depth: int = Field(default=10, ge=1, le=15)
    starts: int = Field(default=8, ge=1, le=1000)
    retries: int = Field(default=2, ge=0, le=5)
    retry_minutes: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    surrogate: bool = True


# With noise a gradient costs more, but the filter leaves few variables, and they mix quickly.
SAMPLER_WITH_NOISE = {"draws": 500, "tune": 300}


class SolverConfig(Config):
    method: Literal["explicit", "implicit"] = "explicit"
    rtol: float = Field(default=1e-6, ge=1e-14, le=1e-2)
    atol: float = Field(default=1e-9, gt=0, le=1)
    max_steps: int | None = Field(default=None, ge=1, le=10_000_000)


class Specification(Config):
    data: Source
    population: Any = None
    seed: int | None = Field(default=None, ge=0, lt=2**63)
    start: Moment | None = None
    equilibrium_start: bool = False
    values: dict[str, Any] = Field(default={}, alias="set")
    priors: dict[str, Any] = Field(default_factory=dict)
    observation: ObservationConfig = ObservationConfig()
    streams: dict[Name, StreamConfig] = Field(default={}, max_length=20)
    trend: Annotated[list[TrendConfig], BeforeValidator(_as_tables)] = Field(default=[], max_length=20)
    noise: Annotated[list[NoiseConfig], BeforeValidator(_as_tables)] = Field(default=[], max_length=4)
    seasonal: Annotated[list[SeasonConfig], BeforeValidator(_as_tables)] = Field(default=[], max_length=20)
    steps: Annotated[list[StepConfig], BeforeValidator(_as_list)] = Field(default=[], max_length=100)
    covariates: Annotated[list[CovariateConfig], BeforeValidator(_as_list)] = Field(default=[], max_length=50)
    schedules: Annotated[list[ScheduleConfig], BeforeValidator(_as_list)] = Field(default=[], max_length=50)
    doses: Source | None = None
    regions: RegionsConfig | None = None
    analysis: AnalysisConfig = AnalysisConfig()
    sampler: SamplerConfig = SamplerConfig()
    solver: SolverConfig = SolverConfig()

    @model_validator(mode="before")
    @classmethod
    def _shorter_chains_with_noise(cls, tables: object) -> object:
        if not isinstance(tables, Mapping) or not isinstance(tables.get("sampler", {}), Mapping):
            return tables
        noise = tables.get("noise")
        if isinstance(noise, Mapping) or (isinstance(noise, bool | np.bool_ | list | tuple) and noise):
            return {**tables, "sampler": {**SAMPLER_WITH_NOISE, **tables.get("sampler", {})}}
        return tables

    def document(self, *, exclude: Collection[str] = (), files: bool = True) -> dict[str, Any]:
        """Return what differs from the defaults, as TOML has it. Without `files`, no file is named."""

        def plain(value: object) -> Any:
            if isinstance(value, DataFile) and not files:
                return {"file": ""}
            if isinstance(value, BaseModel):
                own = exclude if value is self else ()
                return {
                    info.serialization_alias or name: plain(item)
                    for name, info in type(value).model_fields.items()
                    if name not in own and (item := getattr(value, name)) is not None
                    if name == "file"
                    or (name == "sampler" and self.noise)
                    or info.is_required()
                    or (value is self.sampler and self.noise and name in SAMPLER_WITH_NOISE)
                    or _differs(item, info.get_default(call_default_factory=True))
                }
            if isinstance(value, Mapping):
                return {str(key): plain(item) for key, item in value.items()}
            if isinstance(value, list | tuple):
                return [plain(item) for item in value]
            return (
                os.fspath(value)
                if isinstance(value, os.PathLike)
                else value.item()
                if isinstance(value, np.generic)
                else value
            )

        return plain(self)

    def observations(self) -> Iterator[tuple[str, str, ObservationConfig]]:
        """Yield each stream's name, the key of its counts in `sources`, and its table.

        The main one is first.
        """
        yield "cases", "data", self.observation
        for name, table in self.streams.items():
            yield name, f"streams.{name}.data", table

    def sources(self) -> Iterator[tuple[str, DataFile, bool]]:
        """Yield every series to read: its key, its file, and whether it holds counts."""
        yield "data", self.data, True
        for name, table in self.streams.items():
            yield f"streams.{name}.data", table.data, True
        for name, _, observation in self.observations():
            if observation.trials:
                yield f"{name}.trials", observation.trials, False
        for number, covariate in enumerate(self.covariates, 1):
            yield f"covariates.{number}", covariate.data, False
        for number, schedule in enumerate(self.schedules, 1):
            yield f"schedules.{number}", schedule.data, False
        if self.doses:
            yield "doses", self.doses, False
