"""The reader's options, shared by Python calls, the command line and study files."""

import datetime as dt
from collections.abc import Mapping
from typing import Literal

from pydantic import AliasChoices, BaseModel, ConfigDict, Field, ValidationError, field_validator

from epifit.errors import InputError, choose_from


class ReaderOptions(BaseModel):
    """Options for reading a surveillance file. `epifit.read_cases` describes each field."""

    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True)

    time: str | list[str] | None = None
    count: str | list[str] | None = None
    where: dict[str, str] | None = None
    cumulative: bool = False
    linelist: bool = False
    period: Literal["day", "week", "month", "year"] | None = None
    date_marks: Literal["start", "end"] | None = None
    week_system: Literal["iso", "mmwr"] | None = None
    blank: Literal["missing", "zero"] | None = None
    day_first: bool | None = None
    sheet: str | None = None
    start: str | None = Field(
        default=None, validation_alias=AliasChoices("start", "from"), serialization_alias="from"
    )
    end: str | None = Field(
        default=None, validation_alias=AliasChoices("end", "to"), serialization_alias="to"
    )
    duplicates: Literal["sum", "last"] | None = None
    negative: Literal["redistribute", "missing"] | None = None
    year: int | None = Field(default=None, ge=1500, le=2200)
    skip_unreadable: bool = False

    @property
    def counts(self) -> list[str]:
        """The column names in `count`, as a list. Names that contain commas are not yet split."""
        return [] if self.count is None else [self.count] if isinstance(self.count, str) else self.count

    @field_validator("count", mode="before")
    @classmethod
    def _lone_count_as_text(cls, value: object) -> object:
        if isinstance(value, list | tuple) and len(value) < 2:
            return value[0] if value else None
        return value

    @field_validator("period", "date_marks", "week_system", "blank", "duplicates", "negative", mode="before")
    @classmethod
    def _any_case(cls, value: object) -> object:
        return value.strip().lower() if isinstance(value, str) else value

    @field_validator("start", "end", mode="before")
    @classmethod
    def _bound_as_text(cls, value: object) -> object:
        return None if value is None else _as_text(value)

    @field_validator("where", mode="before")
    @classmethod
    def _filters_as_text(cls, value: object) -> object:
        if not hasattr(value, "items"):
            return value
        return {str(column): _as_text(wanted) for column, wanted in value.items()}


def _as_text(value: object) -> str:
    # Text survives TOML, JSON and the command line alike, so saved options repeat a reading exactly.
    return value.isoformat()[:10] if isinstance(value, dt.date) else str(value)


def checked_options(given: Mapping[str, object]) -> ReaderOptions:
    """Return `given` as validated options, or raise an `InputError` for the first invalid one."""
    try:
        return ReaderOptions.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        name = str(first["loc"][0])
        if first["type"] == "extra_forbidden":
            remedy = choose_from(name, ReaderOptions.model_fields)
            raise InputError(f"{name!r} is not a reader option. {remedy}") from None
        expected = first["msg"].replace("Input should", "It should")
        raise InputError(f"--{name.replace('_', '-')} cannot be {first['input']!r}. {expected}.") from None
