"""The names that a model declares, against which its other formulas are checked."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from epifit.models import declarations
from epifit.models.declarations import State
from epifit.models.expressions import Expression, parse_expression
from epifit.models.schema import ModelFile
from epifit.models.variables import Variable


@dataclass(frozen=True, eq=False)
class Scope:
    """The states, variables and definitions of a model, by name."""

    file: ModelFile = field(repr=False)
    states: Mapping[str, State] = field(repr=False)
    variables: Mapping[str, Variable] = field(repr=False)
    definitions: Mapping[str, Expression] = field(repr=False)

    @property
    def parameters(self) -> tuple[str, ...]:
        """Return the names that a rate may read, apart from states and definitions."""
        return tuple(self.file.parameters)

    @property
    def initials(self) -> tuple[str, ...]:
        """Return the names of the variables that hold the states' initial values."""
        return tuple(f"initial_{name}" for name in self.states)

    def with_role(self, *roles: str) -> tuple[str, ...]:
        """Return the names of the states that have one of `roles`, in the model's order."""
        return tuple(name for name, state in self.states.items() if state.role in roles)

    @property
    def hosts(self) -> tuple[str, ...]:
        """Return the names of the states that count people."""
        return self.with_role(*declarations.HOST_ROLES)

    @property
    def infected(self) -> tuple[str, ...]:
        """Return the names of the infected states, which are those of the next-generation matrix."""
        return self.with_role(*declarations.INFECTED_ROLES)

    @property
    def carriers(self) -> tuple[str, ...]:
        """Return the names of the carrier states, such as flies, which can persist without the disease."""
        return self.with_role("carrier")

    def expression(
        self,
        text: str | float,
        *,
        where: str,
        extra: Collection[str] = (),
        logic: bool = False,
    ) -> Expression:
        """Return a parsed formula in states, parameters and `extra` names, with definitions expanded."""
        known = [*self.states, *self.parameters, *self.definitions, *extra]
        return parse_expression(text, where=where, known=known, logic=logic).substitute(self.definitions)
