"""Compiled functions that serve every draw, region and scenario."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import lax

from epifit.inference.compile.cache import compiled, lowered, sources_digest

_KEPT = 16
_functions: dict[str, Any] = {}


@cache
def _source() -> str:
    return sources_digest(Path(__file__).parent)


def for_each_draw(key: str, function: Callable[[Any, Any], Any], batch: Any, common: Any) -> Any:
    """`function(draw, common)` for each draw of a batch. `key` stands for all that it closes over."""
    shapes = jax.tree.map(np.shape, (batch, common))
    name = f"{_source()} {key} {shapes}"
    if (found := _functions.get(name)) is None:

        def mapped(batch: Any, common: Any) -> Any:
            return lax.map(lambda draw: function(draw, common), batch)

        if len(_functions) >= _KEPT:
            _functions.clear()
        found = _functions[name] = compiled(lowered(name, lambda: mapped, batch, common), for_sampler=False)
    return jax.tree.map(np.asarray, found(batch, common))
