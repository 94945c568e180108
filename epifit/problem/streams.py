"""A stream of observations: what it counts, over which periods, and with what noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from jaxtyping import Float

from epifit.dynamics.vector_field import Accumulator, import_flows
from epifit.errors import InputError, choose_from
from epifit.models import Structure
from epifit.models.expressions import Expression, parse_expression
from epifit.models.rewriting import Term, replaced, total
from epifit.models.variables import Variable
from epifit.problem.schema import ObservationConfig
from epifit.problem.timeline import SAME_TIME, Clock, Panel

MAX_CENSORED = 1000


@dataclass(frozen=True)
class StreamShape:
    """What a stream measures and how its counts scatter, apart from its periods and its counts.

    Either the `accumulator` is summed over each period, or `state` is read at each period's end. No
    suppressed count has a bound above `censored_below`, which is 0 if none is suppressed.
    """

    name: str
    accumulator: Accumulator | None
    state: Expression | None
    counts_people: bool
    likelihood: Literal["negative_binomial", "poisson", "binomial"]
    outliers: bool
    day_of_week: bool
    censored_below: int = 0

    @property
    def family(self) -> str:
        """The name of the observation table, whose age bands share their variables."""
        return _family(self.name)

    def variable(self, name: str) -> str:
        """Return the name of one of this stream's variables, such as its `dispersion`."""
        return _variable(self.name, name)

    @property
    def scale(self) -> str:
        """The variable that takes the modelled amount to the expected count, or to the chance per trial."""
        return self.variable("reporting_fraction" if self.counts_people else "scale")

    @property
    def noise_variables(self) -> list[str]:
        """The variables besides the mean that the distribution of a count depends on."""
        used = {"dispersion": self.likelihood == "negative_binomial", "outlier_share": self.outliers}
        return [self.variable(name) for name in used if used[name]]


def _variable(stream: str, name: str) -> str:
    """Return a variable's full name. The main stream's have plain names, and another's begin with its own."""
    family = _family(stream)
    return name if family == "cases" else f"{family}_{name}"


def _family(stream: str) -> str:
    """Return a stream's name without any age band, as "cases" for "cases[0-4]"."""
    return stream.partition("[")[0]


@dataclass(frozen=True, eq=False)
class Stream:
    """One source of observations. Either `flows` are summed over each period, or `state` is read at its end.

    `trials` are the numbers tested in a survey, as (region, period). A stream that is not `fitted` is the
    total of some age bands, which are fitted in its place.
    """

    name: str
    table: ObservationConfig
    data: Panel
    flows: tuple[str, ...]
    state: Expression | None
    counts_people: bool
    trials: np.ndarray | None
    fitted: bool = True

    @property
    def family(self) -> str:
        """The name of the observation table. The streams of one table share their variables."""
        return _family(self.name)

    @property
    def band(self) -> str:
        """The label of the stream's age band, which is empty if the stream is of all ages."""
        return self.name[len(self.family) + 1 : -1]

    @cached_property
    def shape(self) -> StreamShape:
        table = self.table
        delay = None if table.delay is None else self.variable("delay")
        accumulator = Accumulator(self.flows, delay, table.delay_stages) if self.flows else None
        return StreamShape(
            self.name,
            accumulator,
            self.state,
            self.counts_people,
            table.likelihood,
            table.outliers,
            table.day_of_week,
        )

    def variable(self, name: str) -> str:
        """Return the name of one of this stream's variables, such as its `dispersion`."""
        return _variable(self.name, name)

    @property
    def tested(self) -> Float[np.ndarray, "region period"]:
        """The `trials`, with 0 in gaps and in a stream that is not a survey."""
        return np.zeros_like(self.data.values) if self.trials is None else np.nan_to_num(self.trials)

    @cached_property
    def reported(self) -> np.ndarray:
        """Which (region, period) cells have a count, whether or not it is fitted."""
        return np.isfinite(self.data.values)

    @cached_property
    def seen(self) -> np.ndarray:
        """Which cells have a count that is in the likelihood."""
        return self.reported & self.fitted

    @cached_property
    def censored(self) -> np.ndarray:
        """Which cells have a suppressed count that is in the likelihood."""
        return np.isfinite(self.data.below) & self.fitted

    def region(self, index: int) -> "Stream":
        trials = None if self.trials is None else self.trials[index : index + 1]
        return replace(self, data=self.data.region(index), trials=trials)

    def variables(self) -> Iterator[Variable]:
        """Yield the stream's variables, with their default priors."""

        def make(name: str, description: str, default: object, **keys: object) -> Variable:
            variable = Variable(self.variable(name), "observation", description, **keys)  # type: ignore[arg-type]
            return replace(variable, default=None if default is None else variable.read(default))

        if not self.counts_people:
            yield make(
                "scale",
                f"{self.family} counted per unit of {' + '.join(self.table.of)}",
                "0.1 to 1000",
                positive=True,
            )
        else:
            default = 1 if self.table.likelihood == "binomial" else "0.05 to 0.8"
            yield make("reporting_fraction", "proportion that is reported", default, upper=1.0, positive=True)
        if self.table.likelihood == "negative_binomial":
            size, excess = self.variable("dispersion"), self.variable("overdispersion")
            inverse = {name: parse_expression(f"1 / {name}", where=name) for name in (size, excess)}
            meaning = "extra variance of a count, over its mean squared"
            yield make(
                "overdispersion",
                meaning,
                "Exponential(3)",
                positive=True,
                noise=1,
                sets=size,
                formula=inverse[size],
            )
            yield make(
                "dispersion", "negative binomial size", None, positive=True, noise=-1, formula=inverse[excess]
            )
        if self.table.delay is not None:
            yield make(
                "delay", "mean time from the event to its report", self.table.delay, unit="day", positive=True
            )
        if self.table.day_of_week:
            yield make("weekday_scale", "spread of the weekdays' log effects", 0.5, positive=True, noise=1)
        if self.table.outliers:
            yield make(
                "outlier_share",
                "proportion of reports that are outliers",
                "0.005 to 0.08",
                upper=1.0,
                noise=1,
            )


def read_stream(
    name: str,
    table: ObservationConfig,
    data: Panel,
    trials: Panel | None,
    structure: Structure,
    clock: Clock,
    groups: Sequence[int] | None = None,
) -> Stream:
    """Return the stream of an observation table, after checking it against the model and the data.

    It covers these age `groups`, or by default all people.
    """
    whole, structure = structure, structure.unstratified
    flows, state = _measured(name, table.of, structure)
    binomial = table.likelihood == "binomial"
    if binomial != (trials is not None) or (binomial and state is None):
        raise InputError(
            f'Stream {name}: a survey needs all of likelihood = "binomial", `trials` (the numbers tested) '
            'and a proportion as `of`, such as "R / N". Give all three, or none.'
        )
    if binomial and (table.outliers or table.day_of_week or np.isfinite(data.below).any()):
        raise InputError(
            f"Stream {name}: a survey takes no outliers, weekdays or suppressed cells. Remove them."
        )
    if binomial and table.late_reports:
        raise InputError(f"Stream {name} is a survey, in which a zero is a result. Remove late_reports.")
    if state is not None and table.delay is not None:
        raise InputError(
            f"Stream {name} reads a state, so it has no delay. Remove the delay, or count a flow."
        )
    if table.day_of_week and not np.allclose(data.end - data.start, 1):
        raise InputError(
            f"Stream {name} has periods other than days, so weekdays have no effect. Remove day_of_week."
        )
    for row, column in np.argwhere((data.values < 0) | (data.values % 1 > 0) | np.isinf(data.values)):
        raise InputError(
            f"Stream {name}: the count for {clock.label(data.start[column])} is "
            f"{data.values[row, column]:g}. Give whole numbers, 0 or more."
        )
    if np.any((data.below > MAX_CENSORED) | (data.below <= 0)):
        raise InputError(
            f"Stream {name}: a suppressed cell's bound is not from 1 to {MAX_CENSORED}. Leave that "
            "cell empty."
        )
    moved = {flow.source or flow.target for flow in structure.flows if flow.name in flows}
    read = state.names & set(structure.states) if state else moved
    if groups and not read & set(structure.hosts):
        raise InputError(f"Stream {name} counts no people, so it cannot come by age. Remove its `age`.")
    if ages := whole.ages:
        existing = {flow.name for flow in (*whole.flows, *import_flows(whole))}
        flows = tuple(own for flow in flows for own in (flow, *ages.names(flow, groups)) if own in existing)
        sums = {host: total(map(Term.named, ages.names(host, groups))) for host in structure.hosts}
        state = replaced(state, sums).expression if state else None
        if not flows and not state:
            raise InputError(
                f"Stream {name} counts births, which enter only the first group. Remove its `age`."
            )
    stream = Stream(name, table, data, flows, state, read <= set(structure.hosts), None)
    return stream if trials is None else replace(stream, trials=_trials(stream, trials, clock))


def _measured(name: str, of: list[str], structure: Structure) -> tuple[tuple[str, ...], Expression | None]:
    groups = {flow.name: [flow.name] for flow in structure.flows}
    groups["infections"] = [flow.name for flow in structure.infections] + ["imports"]
    groups.setdefault("deaths", [flow.name for flow in structure.disease_deaths])
    if all(item in groups for item in of):
        if not all(groups[item] for item in of):
            raise InputError(
                f"Stream {name} counts deaths, but {structure.name} has no flow with disease_death. "
                'Use of = "infections" with a delay; the reporting fraction is then the fatality ratio.'
            )
        return tuple(dict.fromkeys(flow for item in of for flow in groups[item])), None
    known = [*structure.states, *structure.definitions, "prevalence"]
    for item in of:
        if item.isidentifier() and item not in known:
            cause = "mixes flows with states" if item in groups else f"observes {item!r}, which is unknown"
            raise InputError(f"Stream {name} {cause}. {choose_from(item, [*known, *groups])}")
    prevalence = parse_expression(" + ".join(structure.with_role("infected")), where="prevalence")
    state = structure.expression(" + ".join(of), where=f"Stream {name}", extra=("prevalence",))
    return (), state.substitute({"prevalence": prevalence})


def _trials(stream: Stream, trials: Panel, clock: Clock) -> np.ndarray:
    data = stream.data
    period = trials.period_of(data.end - 2 * SAME_TIME)
    tested = np.broadcast_to(np.where(period >= 0, trials.values[:, period], np.nan), data.values.shape)
    for row, column in np.argwhere(stream.seen & ~((tested >= data.values) & (tested % 1 == 0))):
        raise InputError(
            f"Stream {stream.name}: {clock.label(data.start[column])} has {data.values[row, column]:g} "
            f"positive of {tested[row, column]:g} tested. Give a whole number tested that is at least the "
            "number positive."
        )
    return tested
