"""The type of a parsed JSON or TOML document."""

from typing import Any, TypeAlias

# The keys decide the types of the values. A study's document from Python may also hold DataFrames and models.
Document: TypeAlias = dict[str, Any]
