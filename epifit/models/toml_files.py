"""Reading of model and study files: text encodings, size limits, and errors that name the key."""

import codecs
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import pydantic
from pydantic_core import ErrorDetails

from epifit.errors import InputError, choose_from

MAX_BYTES = 1_000_000
MAX_NESTING = 12
MAX_DOTS = 100

# A parsed TOML table, before it is checked against a schema.
Document: TypeAlias = dict[str, Any]

_DOTTED = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\]|\\.){{0,200}}+"|'[^']{{0,200}}+')[ \t]*+){{{MAX_DOTS}}}"""
)

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Config(pydantic.BaseModel):
    """A table of a model or study file. An unknown key is an error, never ignored."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, populate_by_name=True)


T = TypeVar("T", bound=pydantic.BaseModel)


def read_document(path: Path) -> Document:
    """Return the parsed contents of a TOML file in UTF-8, or in UTF-16 or UTF-32 with a byte-order mark."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES:,} bytes. Keep data in files of their own.")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8. Save the file as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text. Save the file as UTF-8.")
    return parse_document(text, str(path))


def parse_document(text: str, source: str) -> Document:
    """Return the parsed contents of TOML text. `source` names the text in errors."""
    if len(text) > MAX_BYTES:
        raise InputError(f"{source} is over {MAX_BYTES:,} bytes. Keep data in files of their own.")
    too_deep = InputError(f"{source} is nested over {MAX_NESTING} deep. Flatten it.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    # The parser's time grows with the square of the number of parts in a dotted key.
    if any(line.count(".") > MAX_DOTS and _DOTTED.search(line) for line in text.split("\n")):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        remedy = 'Correct that line; text goes in straight quotes, as in key = "value".'
        if "\N{NO-BREAK SPACE}" in text:
            remedy = "The file has no-break spaces, as text copied from a page does; retype them as spaces."
        raise InputError(f"{source} is not valid TOML: {error}. {remedy}") from None
    level: list[object] = [document]
    for _ in range(MAX_NESTING + 1):
        level = [child for item in level for child in _children(item)]
    if level:
        raise too_deep
    if not document:
        raise InputError(f"{source} is empty. Start from a copy of a bundled file.")
    return document


def _children(item: object) -> list[object]:
    return list(item.values()) if isinstance(item, dict) else item if isinstance(item, list) else []


def validate(schema: type[T], document: object, source: str) -> T:
    """Return a document as an instance of `schema`, or raise an InputError about its first invalid key."""
    try:
        return schema.model_validate(document)
    except pydantic.ValidationError as failure:
        # A misspelt key also leaves a required one missing; the misspelling is the cause.
        fault = min(failure.errors(), key=lambda e: (e["type"] != "extra_forbidden", -len(e["loc"])))
        raise InputError(f"{source}: {_explain(schema, document, fault)}") from None


def _explain(schema: type[pydantic.BaseModel], document: object, fault: ErrorDetails) -> str:
    """Return one of pydantic's errors as a sentence that names the key as the user wrote it."""
    path = ".".join(_keys(document, fault["loc"], fault["type"] == "missing")) or "the top level"
    if fault["type"] == "extra_forbidden":
        keys = _valid_keys(schema, fault["loc"][:-1])
        return f"unknown key {path}. {choose_from(str(fault['loc'][-1]), keys)}"
    if fault["type"] == "missing":
        return f"{path} is missing. Add it."
    if fault["type"] == "too_long" and "max_length" in (limit := fault.get("ctx", {})):
        return f"{path} may have at most {limit['max_length']:,} entries. Remove some of them."
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "It should")
    if isinstance(fault["input"], bool) and fault["type"] == "string_type":
        message = "Give a number, or text in quotes"
    shown = "" if isinstance(fault["input"], Mapping) else f" is {repr(fault['input'])[:80]}"
    return f"{path}{shown}. {message.rstrip('.')}." if shown else f"{path}: {message.rstrip('.')}."


def _keys(document: object, location: tuple[int | str, ...], missing: bool) -> Iterator[str]:
    """Yield the keys along `location`, without the type names that pydantic puts between them."""
    for index, key in enumerate(location):
        if isinstance(document, Mapping) and key in document:
            document = document[key]
            yield str(key)
        elif isinstance(document, list | tuple) and isinstance(key, int):
            document = document[key]
            yield f"#{key + 1}"
        elif missing and index == len(location) - 1:
            yield str(key)


def _valid_keys(schema: type[pydantic.BaseModel], location: tuple[int | str, ...]) -> list[str]:
    """Return the keys that are allowed in the table at `location`."""
    for key in location:
        if key in schema.model_fields:
            schema = _table_in(schema.model_fields[str(key)].annotation) or schema
    return [info.alias or name for name, info in schema.model_fields.items()]


def _table_in(annotation: object) -> type[pydantic.BaseModel] | None:
    """Return the first schema that a type annotation contains, or None."""
    if isinstance(annotation, type) and issubclass(annotation, pydantic.BaseModel):
        return annotation
    return next(filter(None, map(_table_in, getattr(annotation, "__args__", ()))), None)
