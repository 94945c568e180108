"""Bring people and contacts to the same age groups, and compare the contacts that each side reports."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from epifit.errors import listed
from epifit.models.age_groups import band_name
from epifit.surveillance.array_types import Floats
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.messages import quoted
from epifit.surveillance.mixing.age_files import ByGroup
from epifit.surveillance.mixing.bands import identity

# A matrix is far from reciprocal if more than this proportion of its contacts are one-sided.
FAR_FROM_RECIPROCAL = 0.2
_OLD_AGE = 80


def people_of_matrix(people: ByGroup, contacts: ByGroup, context: ReaderContext) -> Floats:
    """Return the people in each of the matrix's groups. Errors name the file of people."""
    theirs = f"The contact matrix has {listed(map(quoted, contacts.labels), 20)}"
    if not (people.bands and contacts.bands):
        by_name = dict(zip(map(identity, people.labels), people.values, strict=True))
        if by_name.keys() != set(map(identity, contacts.labels)):
            own = listed(map(quoted, people.labels), 20)
            raise context.error(f"the groups are {own}. {theirs}. Give both files the same groups.")
        return np.array([by_name[identity(label)] for label in contacts.labels])
    own_edges, edges = people.edges, contacts.edges
    # A last band without an end holds whoever is left, wherever the population's bands end.
    for edge in (edge for edge in edges if edge not in own_edges and edge != math.inf):
        raise context.error(
            f"no band begins or ends at the age of {edge:g}, so the people do not match the contacts. "
            f"{theirs}. Give the people in those bands, or in finer ones."
        )
    if own_edges[0] < edges[0] or own_edges[-1] > edges[-1]:
        raise context.error(
            f"the people are aged {band_name(own_edges[0], own_edges[-1])}, and the contact matrix covers "
            f"only {band_name(edges[0], edges[-1])}. Remove the other rows or, if the matrix's last band "
            f"stands for all older people, call it {band_name(edges[-2], math.inf)!r}."
        )
    if own_edges[-1] < min(edges[-1], _OLD_AGE):
        context.notes.append(
            f"The file has nobody aged {own_edges[-1]:g} or more. Check that it is complete."
        )
    return people_between(people, edges)


def people_between(people: ByGroup, edges: Sequence[float]) -> Floats:
    """Return the people between each two `edges`, spread evenly within each band that has an end."""
    first, end = np.array(people.bands).T
    end = np.where(np.isinf(end), first + 1e-6, end)
    younger = np.clip((np.array(edges)[:, None] - first) / (end - first), 0, 1)
    return np.diff(younger, axis=0) @ people.values


def regrouped(people: ByGroup, own_edges: Sequence[float], matrix: Floats, edges: Sequence[float]) -> Floats:
    """Return the contacts between the bands with `edges`, from a matrix for those with `own_edges`.

    Within one of the matrix's bands, everyone makes the same contacts and is as likely to be met.
    """
    cuts = sorted({*own_edges, *edges})
    sizes = people_between(people, cuts)
    old, new = (
        np.array([[first <= cut < end for cut in cuts[:-1]] for first, end in pairwise(bands)])
        for bands in (own_edges, edges)
    )
    in_both = (new * sizes) @ old.T
    return (in_both / in_both.sum(axis=1, keepdims=True)) @ matrix @ (in_both / in_both.sum(axis=0)).T


def one_sided(people: Floats, matrix: Floats) -> float:
    """Return the proportion of all contacts that one group reports and the other does not."""
    totals = people[:, None] * matrix
    return float(np.abs(totals - totals.T).sum() / (2 * totals.sum()))


def symmetrised(people: Floats, matrix: Floats) -> Floats:
    """Return the matrix in which each pair of groups has the mean of the total contacts that they report."""
    totals = people[:, None] * matrix
    return (totals + totals.T) / 2 / people[:, None]


def reciprocity_note(people: Floats, matrix: Floats, *, symmetrise: bool) -> str:
    """Return sentences on how far the matrix is from reciprocal, and on what was done about that."""
    share, turned = one_sided(people, matrix), one_sided(people, matrix.T)
    if share < 5e-4:
        return "The matrix is reciprocal: any two groups report the same total of contacts with each other."
    text = "The matrix is far from reciprocal: " if share > FAR_FROM_RECIPROCAL else "In the matrix, "
    text += f"{share:.1%} of contacts are reported by one group and not by the other. "
    if share > 0.02 and turned < share / 2:
        text += (
            f"Its transpose has only {turned:.1%}, so its rows and columns are probably swapped. A row must "
            "hold the contacts of one person of that group. Check this before relying on the results. "
        )
    elif share > FAR_FROM_RECIPROCAL:
        text += "Check that it is for this population before relying on the results. "
    if symmetrise:
        return f"{text}The totals of each pair of groups were averaged."
    return f'{text}It was used as given; reciprocity = "symmetrise" averages the totals.'
