"""The one error that bad input raises, and help with its wording."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Input that epifit cannot use. The message gives the cause and the remedy."""


def nearest(name: str, choices: Iterable[str]) -> str | None:
    """The choice that `name` most likely misspells, ignoring letter case."""
    folded = {choice.casefold(): choice for choice in choices}
    matches = get_close_matches(name.casefold(), folded, n=1, cutoff=0.6)
    return folded[matches[0]] if matches else None


def choose_from(name: str, choices: Iterable[str], *, most: int = 40) -> str:
    """The remedy for an unknown name: the nearest right one, then the valid ones."""
    valid = list(choices)
    if not valid:
        return "There are none to choose from."
    match = nearest(name, valid)
    listed = ", ".join(valid[:most]) + (f" and {len(valid) - most} more" if len(valid) > most else "")
    return (f"Did you mean {match!r}? " if match else "") + f"Choose from: {listed}."
