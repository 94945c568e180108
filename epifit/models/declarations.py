"""The states, variables and flows of a model file, checked against one another."""

import ast
import keyword
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

from epifit.errors import InputError, choose_from
from epifit.models.expressions import FUNCTIONS, Expression, parse_expression
from epifit.models.schema import FlowConfig, ModelFile, Role
from epifit.models.variables import Kind, Variable, derivation

HOST_ROLES = ("susceptible", "infected", "recovered", "vaccinated")
INFECTED_ROLES = ("infected", "infected_vector", "pathogen")
RESERVED = frozenset(
    {
        "population",
        "imports",
        "reporting_fraction",
        "dispersion",
        "overdispersion",
        "chain",
        "draw",
        *FUNCTIONS,
    }
)
POPULATION = Variable("population", "quantity", "people at the start", "people", positive=True)


@dataclass(frozen=True)
class State:
    """A compartment of the model, with its role in the analysis."""

    name: str
    role: Role
    description: str


@dataclass(frozen=True)
class Flow:
    """A movement out of the state `source` and into `target`; None stands for outside the model.

    `rate` is the total flow per day with its definitions expanded. `written` is the same formula as it
    appears in the model file. An `ageing` flow takes people to the next age group, and is in no file.
    """

    name: str
    source: str | None
    target: str | None
    rate: Expression
    written: Expression
    new_infection: bool
    disease_death: bool
    ageing: bool = False


def declare(
    file: ModelFile,
) -> tuple[dict[str, State], dict[str, Variable], dict[str, Expression], tuple[Flow, ...]]:
    """Return the states, variables, expanded definitions and flows of a model, after checking them."""
    _check_names(file)
    states = {name: State(name, table.role, table.description) for name, table in file.states.items()}
    definitions = _definitions(file)
    flows = tuple(_flow(file, table, number, definitions) for number, table in enumerate(file.flows, 1))
    _check_flows(flows, states)
    _check_vectors(file)
    return states, _variables(file, flows, definitions), definitions, flows


def factors(expression: Expression) -> list[str]:
    """Return the names that multiply the whole of an expression, from left to right."""

    def walk(node: ast.expr) -> list[str]:
        match node:
            case ast.Name():
                return [node.id]
            case ast.BinOp(op=ast.Mult()):
                return walk(node.left) + walk(node.right)
            case ast.BinOp(op=ast.Div()):
                return walk(node.left)
        return []

    return walk(expression.tree)


def _sign(node: ast.expr, signed: Collection[str]) -> int:
    """Return 1 or -1 if the form of a formula shows its sign, else 0. `signed` names may be negative."""
    match node:
        case ast.Name():
            return int(node.id not in signed)
        case ast.Constant():
            return int(node.value != 0)
        case ast.UnaryOp(op=ast.USub()):
            return -_sign(node.operand, signed)
        case ast.BinOp(op=ast.Mult() | ast.Div()):
            return _sign(node.left, signed) * _sign(node.right, signed)
        case ast.BinOp(op=ast.Add()):
            return int((_sign(node.left, signed) + _sign(node.right, signed)) / 2)
        case ast.BinOp(op=ast.Pow()):
            return max(_sign(node.left, signed), 0)
    return 0


def _require(name: str | None, choices: Collection[str], what: str, kind: str) -> None:
    if name is not None and name not in choices:
        raise InputError(f"{what} {name!r}, which is not a declared {kind}. {choose_from(name, choices)}")


def _check_names(file: ModelFile) -> None:
    seen = {f"initial_{state}" for state in file.states}
    for name in (*file.states, *file.parameters, *file.quantities, *file.definitions):
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name):
            raise InputError(f"{name!r} cannot be a name. Use a letter, then letters, digits or _ (ASCII).")
        if keyword.iskeyword(name) or name in RESERVED:
            raise InputError(f"The name {name!r} is reserved. Choose another, such as {name + '_'!r}.")
        if name in seen:
            raise InputError(f"The name {name!r} is declared twice. Rename one of them.")
        seen.add(name)
    for name in file.transmission:
        _require(name, file.parameters, "transmission lists", "parameter")
    _require(file.vaccination_rate, file.parameters, "vaccination_rate is", "parameter")
    _require(file.carrier_control, file.parameters, "carrier_control is", "parameter")


def _definitions(file: ModelFile) -> dict[str, Expression]:
    """Return each definition with the other definitions that it uses expanded."""
    known = [*file.states, *file.parameters, *file.definitions]
    written = {
        name: parse_expression(text, where=f"definition {name}", known=known)
        for name, text in file.definitions.items()
    }
    needs = {name: sorted(formula.names & written.keys()) for name, formula in written.items()}
    expanded: dict[str, Expression] = {}
    try:
        for name in TopologicalSorter(needs).static_order():
            expanded[name] = written[name].substitute(expanded)
    except CycleError as error:
        raise InputError(
            f"The definitions {' -> '.join(error.args[1])} are circular. Rewrite one of them."
        ) from None
    return expanded


def _flow(file: ModelFile, table: FlowConfig, number: int, definitions: dict[str, Expression]) -> Flow:
    name = table.name or f"flow_{number}"
    _require(table.source, file.states, f"flow {name!r} comes from", "state")
    _require(table.target, file.states, f"flow {name!r} goes to", "state")
    if table.source == table.target:
        raise InputError(f"flow {name!r} moves nothing. Give it `from`, `to`, or two different states.")
    known = [*file.states, *file.parameters, *definitions]
    written = parse_expression(table.rate, where=f"flow {name!r}", known=known)
    rate = written.substitute(definitions)
    if table.source and table.source not in rate.names:
        raise InputError(
            f"flow {name!r} would drive {table.source} negative: its rate {written.text!r} lacks "
            f"it. A rate is the total flow, not the per-capita rate; multiply it by {table.source}."
        )
    if _sign(rate.tree, [key for key, parameter in file.parameters.items() if parameter.lower < 0]) < 0:
        raise InputError(
            f"flow {name!r} is negative: its rate is {written.text[:120]!r}. Remove the minus sign; "
            "`from` and `to` give the direction."
        )
    return Flow(name, table.source, table.target, rate, written, table.new_infection, table.disease_death)


def _check_flows(flows: tuple[Flow, ...], states: dict[str, State]) -> None:
    seen = set(states)
    for flow in flows:
        if flow.name in seen:
            raise InputError(f"The flow name {flow.name!r} is taken by a state or another flow. Rename it.")
        seen.add(flow.name)
        if flow.new_infection and (not flow.target or states[flow.target].role not in INFECTED_ROLES):
            raise InputError(
                f"flow {flow.name!r} is a new infection. Send it to a state whose role is infected if it "
                "infects people, or infected_vector if it infects vectors or animal hosts."
            )
        ends = {states[name].role for name in (flow.source, flow.target) if name}
        if ends & set(HOST_ROLES) and ends & {"vector", "infected_vector"}:
            raise InputError(
                f"flow {flow.name!r} goes from {flow.source} to {flow.target}, but only one of them counts "
                "people. Give every state of a vector or animal host the role vector or infected_vector."
            )
    if not any(flow.new_infection for flow in flows):
        raise InputError("No flow is an infection. Put new_infection = true on each flow that is.")
    if not any(flow.new_infection and states[str(flow.target)].role == "infected" for flow in flows):
        raise InputError("No flow infects people. Put new_infection = true on each flow that does.")
    if not any(state.role == "susceptible" for state in states.values()):
        raise InputError('No state is susceptible. Give one role = "susceptible".')


def _check_vectors(file: ModelFile) -> None:
    vectors = {name: state for name, state in file.states.items() if state.role == "vector"}
    if vectors and all(state.initial is None for state in vectors.values()):
        raise InputError(
            "The model would start without vectors, and might never have any. Give their number, as in "
            f'{next(iter(vectors))} = {{ role = "vector", initial = "2 * population" }}.'
        )


def _variables(
    file: ModelFile, flows: tuple[Flow, ...], definitions: dict[str, Expression]
) -> dict[str, Variable]:
    """Return the population, the parameters, the quantities and the initial states, by name."""
    initials = [f"initial_{state}" for state in file.states]
    constant = {
        name: formula for name, formula in definitions.items() if not formula.names & set(file.states)
    }
    known = ["population", *file.parameters, *file.quantities, *initials, *constant]

    def formula(text: str | float | None, name: str) -> Expression | None:
        if text is None:
            return None
        return parse_expression(text, where=f"formula of {name}", known=known).substitute(constant)

    variables = {"population": POPULATION}
    for name, table in (file.quantities | file.parameters).items():
        kind: Kind = "parameter" if name in file.parameters else "quantity"
        keys = table.model_dump(exclude={"default", "formula"})
        variable = Variable(name, kind, formula=formula(table.formula, name), **keys)
        _require(variable.sets, file.parameters, f"quantity {name} sets", "parameter")
        _require(variable.at_most, file.parameters, f"{name} is at most", "parameter")
        if other := re.search(r"\b(second|minute|hour|week|month|year|yr|annum)s?\b", variable.unit, re.I):
            raise InputError(
                f"{name}: its unit has {other[0]!r}, but a model runs in days and per day. Declare it with "
                "day, and put the other unit on the value, as in default = '2 / year' or '3 weeks'."
            )
        if not variable.lower < variable.upper:
            raise InputError(f"The bounds of {name} allow no value. Make lower less than upper.")
        if variable.sets and not variable.formula:
            raise InputError(
                f"quantity {name} sets {variable.sets}. "
                f"Add a formula that calculates {name} from the parameters."
            )
        if variable.formula and not variable.sets and table.default is not None:
            raise InputError(
                f"{name} has both a default and a formula. "
                "Remove one of them, or name the parameter that it `sets`."
            )
        variables[name] = replace(
            variable, default=None if table.default is None else variable.read(table.default)
        )

    hosts = [name for name, state in file.states.items() if state.role in HOST_ROLES]
    first_infected = next(flow.target for flow in flows if flow.new_infection and flow.target in hosts)
    remainder = next(name for name in hosts if file.states[name].role == "susceptible")
    for name, state in file.states.items():
        text = state.initial
        if text is None and name == remainder:
            text = " - ".join(["population", *(f"initial_{other}" for other in hosts if other != name)])
        elif text is None and name != first_infected:
            text = 0
        variables[f"initial_{name}"] = Variable(
            f"initial_{name}",
            "initial",
            f"{state.description or name} at the start",
            "people" if name in hosts else "",
            formula=formula(text, f"initial_{name}"),
        )

    for name, variable in variables.items():
        dependent = variables[variable.sets].formula if variable.sets else None
        if variable.sets and not (dependent and name in dependent.names):
            raise InputError(
                f"quantity {name} sets {variable.sets}. Give {variable.sets} a formula that uses it."
            )
    derivation(variables, given=())
    return variables
