"""The public `Model`, the checked `Structure` inside it, and the loading of model files."""

import copy
import os
from collections.abc import Collection, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import cast

import numpy as np
import tomli_w

from epifit.arrays import ArrayModule, Operand
from epifit.errors import InputError, choose_from
from epifit.models import declarations, written_out
from epifit.models.age_groups import AgeGroups
from epifit.models.ages import Ages
from epifit.models.conditions import Condition, parse_conditions
from epifit.models.declarations import Flow
from epifit.models.equilibria import Reduction, parse_reduction
from epifit.models.expressions import model_size_limit
from epifit.models.group_differences import ByBand, read_differences
from epifit.models.schema import ModelFile, ParameterConfig, QuantityConfig
from epifit.models.scope import Scope
from epifit.models.stages import staged_states, with_stages
from epifit.models.toml_files import parse_document, read_document, validate
from epifit.terminal import encodable

BUILTIN = Path(__file__).parent / "builtin"


def builtin_names() -> list[str]:
    """Return the names of the built-in models, in alphabetical order."""
    return sorted(path.parent.name for path in BUILTIN.glob("*/model.toml"))


class Model:
    """An epidemic model, declared with the same keys as a model file.

    Only the constructor, `load`, `name` and `text` are public.

    Examples
    --------
    >>> sis = Model(
    ...     name="sis",
    ...     states={"S": "susceptible", "I": "infected"},
    ...     parameters={"beta": "0.1 to 1", "gamma": 0.2},
    ...     flows=[
    ...         {"from": "S", "to": "I", "rate": "beta * S * I / (S + I)", "new_infection": True},
    ...         {"from": "I", "to": "S", "rate": "gamma * I"},
    ...     ],
    ... )
    >>> sis.name
    'sis'
    """

    def __init__(self, **keys: object) -> None:
        self.structure = Structure.declare(keys, f"Model {keys.get('name', '')}".strip())

    @classmethod
    def load(cls, name_or_path: str | os.PathLike[str]) -> "Model":
        """Return the built-in model with this name, or the model in the file at this path."""
        model = cls.__new__(cls)
        model.structure = load_structure(name_or_path)
        return model

    @property
    def name(self) -> str:
        """Return the model's name."""
        return self.structure.name

    @property
    def text(self) -> str:
        """Return the model as the text of one TOML file."""
        return self.structure.text

    def __repr__(self) -> str:
        return encodable(f"<Model {self.name}: {', '.join(self.structure.states)}>")


@dataclass(frozen=True, eq=False)
class Structure(Scope):
    """A checked model with its flows. Two structures are equal if their TOML text is equal.

    `source` names the model's file in error messages. `written` is that file as it was given, whereas `file`
    has a state for each stage. With `ages`, the states and the flows are written out for every age group.
    """

    flows: tuple[Flow, ...] = field(repr=False)
    source: str
    written: ModelFile = field(repr=False)
    ages: Ages | None = field(default=None, repr=False)

    @classmethod
    def declare(cls, document: Mapping[str, object], source: str) -> "Structure":
        """Return the structure that a parsed model file declares. `source` names the file in errors."""
        file = validate(ModelFile, copy.deepcopy(document), source)
        try:
            with model_size_limit():
                structure = cls(file, *declarations.declare(file), source=source, written=file)
                if staged_states(file):
                    structure = structure._with_stages()
                # Parse now, so that an error in either table is reported when the model is loaded.
                _ = structure.reduction, structure.conditions
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        return structure

    def _with_stages(self) -> "Structure":
        file = with_stages(self.written, self.flows)
        states, variables, definitions, flows = declarations.declare(file)
        totals = {name: self.variables[name] for name in self.initials if name in file.quantities}
        return Structure(file, states, variables | totals, definitions, flows, self.source, self.written)

    def by_age(
        self, groups: AgeGroups, values: ByBand | None = None, factors: ByBand | None = None
    ) -> "Structure":
        """Return the model split into these groups. Some bands may have their own `values` or `factors`."""
        values, factors = values or {}, factors or {}
        differences = read_differences(self, self.transmission, groups, values, factors)
        ages, added = Ages(self, self.flows, groups, values, factors, differences), differences.variables
        parameters = {name: ParameterConfig() for name in added if added[name].kind == "parameter"}
        quantities = {name: QuantityConfig() for name in added if name not in parameters}
        file = self.file.model_copy(
            update={
                "parameters": self.file.parameters | parameters,
                "quantities": self.file.quantities | quantities,
                "transmission": list(self.transmission),
                # These tables describe the model without ages.
                "equilibria": None,
                "conditions": None,
            }
        )
        states, variables = written_out.states_of(ages), written_out.variables_of(ages)
        return Structure(
            file, states, variables, {}, written_out.flows_of(ages), self.source, self.written, ages
        )

    @property
    def unstratified(self) -> "Structure":
        """Return the model without any age groups."""
        return cast(Structure, self.ages.model) if self.ages else self

    def initials_of(self, states: Collection[str]) -> list[str]:
        """Return the variables that can give the start of these states, and of their totals."""
        if self.ages:
            whole = [name for name in self.ages.model.hosts if self.ages.name(name, 0) in states]
            return [*(f"initial_{name}" for name in states), *self.unstratified.initials_of(whole)]
        totals = (name for name, stages in staged_states(self.written).items() if stages[0] in states)
        return [f"initial_{name}" for name in (*states, *totals)]

    @classmethod
    def from_text(cls, text: str, source: str = "model") -> "Structure":
        """Return the structure of a model in TOML text, such as `Structure.text`."""
        document = parse_document(text, source)
        table = document.pop("ages", None)
        structure = cls.declare(document, source)
        if table is None:
            return structure
        contacts = tuple(map(tuple, table["contacts"]))
        groups = AgeGroups(tuple(table["names"]), tuple(table["edges"]), tuple(table["people"]), contacts)
        return structure.by_age(groups, table["set"], table["scale"])

    @cached_property
    def text(self) -> str:
        """Return the model as the text of one TOML file, without the keys that have default values.

        Any age groups follow as a table that `from_text` reads, but that a model file cannot have.
        """
        document = self.written.model_dump(by_alias=True, exclude_defaults=True) | {"format": 1}
        if self.ages:
            document["ages"] = asdict(self.ages.groups) | {
                "set": self.ages.values,
                "scale": self.ages.factors,
            }
        return tomli_w.dumps(document)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)

    @property
    def name(self) -> str:
        return self.file.name

    @cached_property
    def reduction(self) -> Reduction | None:
        """Return the parsed `[equilibria]` table, or None if the model has none."""
        return None if self.file.equilibria is None else parse_reduction(self.file.equilibria, self)

    @cached_property
    def conditions(self) -> Mapping[str, Condition]:
        """Return the published sufficient conditions, by column name."""
        return parse_conditions(self.file.conditions or {}, self)

    @cached_property
    def infections(self) -> tuple[Flow, ...]:
        """Return the flows that infect people, without those that infect vectors and animal hosts."""
        return tuple(flow for flow in self.flows if flow.new_infection and flow.target in self.hosts)

    @cached_property
    def disease_deaths(self) -> tuple[Flow, ...]:
        """Return the flows that are deaths from the disease, without those of vectors and animal hosts."""
        animals = self.with_role("vector", "infected_vector")
        return tuple(flow for flow in self.flows if flow.disease_death and flow.source not in animals)

    @cached_property
    def vaccination_flows(self) -> tuple[Flow, ...]:
        """Return the flows that vaccinate people.

        Births such as `(1 - p) * mu * N` also read the vaccination parameter, but add unvaccinated people, so
        they are not included. Nor is ageing, which reads the births.
        """
        name, unprotected = self.file.vaccination_rate, self.with_role("susceptible", "infected")
        return tuple(
            flow
            for flow in self.flows
            if name in flow.rate.names
            and not flow.ageing
            and (flow.target not in (None, *unprotected) or name in declarations.factors(flow.rate))
        )

    @cached_property
    def transmission(self) -> tuple[str, ...]:
        """Return the names of the parameters that a trend or a season scales by default."""
        if self.file.transmission:
            return tuple(self.file.transmission)
        factors = (declarations.factors(flow.rate) for flow in self.infections)
        first = (next((name for name in names if name in self.parameters), None) for names in factors)
        return tuple(dict.fromkeys(filter(None, first)))

    def rates(self, values: Mapping[str, Operand], xp: ArrayModule = np) -> list[Operand]:
        """Return each flow's total rate per day, given every state and parameter by name."""
        return [flow.rate(values, xp) for flow in self.flows]

    def balance(self, rates: list[Operand]) -> list[Operand]:
        """Return each state's derivative per day: the `rates` of its inflows minus those of its outflows."""
        pairs = list(zip(self.flows, rates, strict=True))

        def terms(state: str) -> Iterator[Operand]:
            yield from (rate for flow, rate in pairs if flow.target == state)
            yield from (-rate for flow, rate in pairs if flow.source == state)

        return [sum(terms(state), start=0) for state in self.states]


def load_structure(model: "str | os.PathLike[str] | Model | Structure", folder: Path = Path()) -> Structure:
    """Return the structure of a built-in model's name, a path relative to `folder`, or a `Model`."""
    if isinstance(model, Structure):
        return model
    if isinstance(model, Model):
        return model.structure
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"The model is a {type(model).__name__}. Give a name, a path or an epifit.Model.")
    path = BUILTIN / model / "model.toml" if model in builtin_names() else folder / model
    if not os.path.isfile(path):
        raise InputError(
            f"{os.fspath(model)!r} is neither a built-in model nor a model file. "
            f"{choose_from(os.fspath(model), builtin_names())}"
        )
    document = read_document(path)
    includes = document.pop("include", [])
    if not isinstance(includes, list) or len(includes) > 20 or not all(isinstance(i, str) for i in includes):
        raise InputError(f'{path}: include must list at most 20 files, as in include = ["equilibria.toml"].')
    for include in includes:
        part = read_document(path.parent / include)
        for key in sorted(part.keys() & document.keys()):
            raise InputError(f"{path} and {include} both have {key!r}. Keep it in one of them.")
        document |= part
    return Structure.declare({"name": path.stem} | document, str(model))
