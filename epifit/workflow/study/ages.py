"""Read a study's age groups, and split its model by them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from epifit.errors import InputError, choose_from, listed
from epifit.models import Structure
from epifit.models.age_groups import AgeGroups, band_name
from epifit.problem.schema import AgesConfig
from epifit.surveillance.cells.vocabulary import folded
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import Table
from epifit.surveillance.messages import quoted
from epifit.surveillance.mixing import regrouping
from epifit.surveillance.mixing.age_files import (
    ByGroup,
    chosen_rows,
    is_row_of_people,
    read_contacts,
    read_people,
)
from epifit.surveillance.mixing.bands import EXAMPLES, read_groups
from epifit.surveillance.mixing.tables import context_for, load_plain_table, messages_of
from epifit.surveillance.options import ReaderOptions

MAX_GROUPS = 100
# People by age who add up to no more than this are proportions or percentages, after rounding.
_MOST_PERCENT = 102


@dataclass(frozen=True)
class Ages:
    """The age groups that the files describe, and what was assumed in reading them."""

    table: AgesConfig
    groups: AgeGroups
    notes: tuple[str, ...]

    @property
    def population(self) -> float | None:
        """The people in all groups, or None if the file gives only their proportions."""
        total = math.fsum(self.groups.people)
        return total if total > _MOST_PERCENT else None

    def required_population(self) -> float:
        """Return the people in all groups, for a study that gives no other population."""
        if self.population is None:
            raise InputError(
                f"The people by age add up to {sum(self.groups.people):.4g}, so they look like proportions. "
                "Give the population too, as with --population N."
            )
        return self.population

    def notes_for(self, *, own_population: bool) -> tuple[str, ...]:
        """Return the notes, and one on the population, which is the file's unless the study has its own."""
        if own_population or self.population is None:
            return (*self.notes, "Ages: The file gives only the proportion of people in each group.")
        return (*self.notes, f"Ages: The population is the sum of the groups, {self.population:,.0f}.")

    def split(self, structure: Structure) -> Structure:
        """Return the model with these age groups."""
        return structure.by_age(self.groups, values=self.table.values, factors=self.table.scale)


def population_variables(structure: Structure) -> set[str]:
    """Return the variables of which any one, if the user gives it, decides the population."""
    models = (structure, structure.unstratified)
    return {"population", *(f"initial_{model.with_role('susceptible')[0]}" for model in models)}


def load_ages(table: AgesConfig) -> Ages:
    """Return the age groups of an `[ages]` table."""
    (people_rows, of_people), (contact_rows, of_contacts) = _load_tables(table)
    contacts = read_contacts(contact_rows, of_contacts)
    people = read_people(people_rows, contacts.labels, of_people)
    sizes = regrouping.people_of_matrix(people, contacts, of_people)
    _check_people(contacts.labels, sizes, of_people)
    symmetrise = table.reciprocity == "symmetrise"
    of_contacts.notes.append(regrouping.reciprocity_note(sizes, contacts.values, symmetrise=symmetrise))
    matrix = regrouping.symmetrised(sizes, contacts.values) if symmetrise else contacts.values
    edges = contacts.edges
    if table.bands:
        edges = _new_edges(table.bands, people, contacts, of_people)
        sizes = regrouping.people_between(people, edges)
    names = [band_name(*band) for band in pairwise(edges)] or contacts.labels
    _check_people(names, sizes, of_people)
    if len(names) > MAX_GROUPS:
        raise InputError(
            f"There are {len(names):,} age groups, and the limit is {MAX_GROUPS}. Merge some with `bands`."
        )
    if edges != contacts.edges:
        matrix = regrouping.regrouped(people, contacts.edges, matrix, edges)
    if not edges:
        of_people.notes.append("The groups are not bands of age, so nobody moves from one to another.")
    groups = AgeGroups(tuple(names), tuple(edges), tuple(sizes.tolist()), tuple(map(tuple, matrix.tolist())))
    return Ages(table, groups, (*messages_of(of_people, "ages"), *messages_of(of_contacts, "contacts")))


def _load_tables(table: AgesConfig) -> list[tuple[Table, ReaderContext]]:
    """Return the rows that `where` keeps of the people and of the contacts, each with its context."""
    of_people, of_contacts = context_for(table.file, "ages"), context_for(table.contacts, "contacts")
    people, contacts = (
        load_plain_table(table.file, of_people, is_row_of_people),
        load_plain_table(table.contacts, of_contacts),
    )
    for column in table.where:
        if not (people.find(column) or contacts.find(column)):
            remedy = choose_from(column, dict.fromkeys([*people.columns, *list(contacts.columns)[:3]]))
            raise InputError(f"Neither the ages nor the contacts have a column {column!r}. {remedy}")
    pairs = ((people, of_people), (contacts, of_contacts))
    return [(chosen_rows(rows, table.where, context), context) for rows, context in pairs]


def _check_people(names: Sequence[str], sizes: np.ndarray, context: ReaderContext) -> None:
    if empty := [quoted(name) for name, size in zip(names, sizes, strict=True) if not size > 0]:
        raise context.error(
            f"there are no people in {listed(empty)}. Give every group some people, or leave it out."
        )


def band_edges(labels: Sequence[str]) -> list[float]:
    """Return the ages at which the user's `bands` begin, followed by that at which the last one ends."""
    context = ReaderContext("bands", ReaderOptions())
    bands = sorted(read_groups(labels, context))
    if not bands:
        raise context.error(f"cannot read {quoted(labels[0])} as a band of age. {EXAMPLES}.")
    return [*(band[0] for band in bands), bands[-1][1]]


def _new_edges(
    labels: Sequence[str], people: ByGroup, contacts: ByGroup, context: ReaderContext
) -> list[float]:
    """Return the edges of the `bands` that the user asks for, after checking that they can be made."""
    if not contacts.bands:
        raise InputError(
            f"The groups {listed(map(quoted, contacts.labels))} are not ages, so they cannot be merged or "
            "split. Remove `bands`."
        )
    edges, own = band_edges(labels), contacts.edges
    if edges[-1] == math.inf and edges[-2] < own[-1]:
        edges[-1] = own[-1]
    if (edges[0], edges[-1]) != (own[0], own[-1]):
        raise InputError(
            f"`bands` cover the ages {band_name(edges[0], edges[-1])}, and the contact matrix covers "
            f"{band_name(own[0], own[-1])}. Give bands that cover the same ages."
        )
    if people.edges[-1] == math.inf and edges[-2] > people.edges[-2]:
        raise context.error(
            f"the band {quoted(people.labels[-1])} has no end, so its people cannot be split at the age of "
            f"{edges[-2]:g}. Give the people in finer bands, or end `bands` with {quoted(people.labels[-1])}."
        )
    if not set(edges) <= set(own):
        spread = (
            "" if set(edges[:-1]) <= set(people.edges) else "people are spread evenly over its ages, and "
        )
        context.notes.append(f"Where a band is split, {spread}all its parts have the same contacts.")
    return edges


def place_filters(
    table: AgesConfig, column: str | None, places: Mapping[str, str]
) -> list[dict[str, dict[str, str]]]:
    """Return the `where` that selects each place's rows, for the file of people and for that of contacts.

    `places` maps the data's names to those of `population_names`, and `column` is the data's column of
    places. A file without such a column gives no filters.
    """
    wanted = {folded(name) for pair in places.items() for name in pair}
    filters = []
    for rows, _ in _load_tables(table):
        held = {name: set(map(folded, set(cells))) for name, cells in rows.columns.items()}
        named = [name for name in held if wanted & held[name] and not all(map(str.isdecimal, held[name]))]
        found = (column and rows.find(column)) or max(
            named, key=lambda n: len(wanted & held[n]), default=None
        )
        filters.append(
            {
                place: {found: spelling if folded(spelling) in held[found] else place}
                for place, spelling in places.items()
                if found
            }
        )
    return filters
