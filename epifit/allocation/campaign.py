"""The campaign that delivers a stock: its dates, its limits in each stratum, and whom its doses protect.

A stratum is one age group of one region. Arrays over the strata have each region's groups in turn.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
from jaxtyping import Float

from epifit.allocation.schema import AllocationConfig, Amount
from epifit.errors import InputError, choose_from
from epifit.models.values import Fixed, parse_days
from epifit.models.variables import Variable
from epifit.problem.dose_checks import check_takes_doses
from epifit.problem.effects import Doses
from epifit.problem.problem import Problem
from epifit.problem.timeline import SAME_TIME
from epifit.projection.build_scenario import CAMPAIGN_DAYS, age_shares, number_of_doses
from epifit.projection.interventions import Intervention, Scenario

ByStratum: TypeAlias = Float[np.ndarray, "*choice stratum"]
ByRegion: TypeAlias = Float[np.ndarray, " region"]
_LONGEST_DAYS = 3653


@dataclass(frozen=True, eq=False)
class Campaign:
    """Each stratum gets its part of the `stock` evenly over `days`, from the time `first`.

    `ages` is empty in a fit without age groups, and `shares` are each group's proportion of the people. At
    most `reachable` people in a stratum can get a dose. `capacities` are each region's most doses a day, and
    `capacity` is that of all together. One dose gives the proportion `one_dose` of the protection of a full
    course, which is the model's vaccination. The `regimen` says who gets a second dose.
    """

    stock: float
    first: float
    days: float
    regions: tuple[str, ...]
    ages: tuple[str, ...]
    shares: tuple[float, ...]
    reachable: ByStratum
    capacities: ByRegion
    capacity: float
    one_dose: float
    regimen: Literal["one dose", "two doses", "first doses first"]

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """The region and the age group of each stratum. Either is "" in a fit that has none."""
        ages = self.ages or ("",)
        return {"region": np.repeat(self.regions, len(ages)), "age": np.tile(ages, len(self.regions))}

    def by_share(self, amounts: ByRegion) -> ByStratum:
        """Return each region's amount divided among its age groups in proportion to their people."""
        return np.outer(amounts, self.shares).ravel()

    def by_region(self, amounts: ByStratum) -> Float[np.ndarray, "region age"]:
        """Return the amounts with a row for each region."""
        return amounts.reshape(len(self.regions), -1)

    @cached_property
    def most(self) -> ByStratum:
        """The most doses that each stratum can get."""
        each = 1 if self.regimen == "one dose" else 2
        capacities = np.repeat(self.capacities, len(self.shares))
        return np.floor(np.minimum(each * self.reachable, capacities * self.days))

    @cached_property
    def most_by_region(self) -> ByRegion:
        """The most doses that each region can give to all ages together."""
        return np.floor(np.minimum(self.by_region(self.most).sum(axis=1), self.capacities * self.days))

    @property
    def largest_stock(self) -> float:
        """The most doses that the whole campaign can give."""
        return float(np.floor(min(self.most_by_region.sum(), self.capacity * self.days)))

    def second_doses(self, doses: ByStratum) -> ByStratum:
        """Return how many of each stratum's doses are second ones."""
        return doses / 2 if self.regimen == "two doses" else np.maximum(doses - self.reachable, 0)

    def courses(self, doses: ByStratum) -> ByStratum:
        """Return the number of full courses that protect as many people as these doses do."""
        second = self.second_doses(doses)
        return self.one_dose * (doses - second) + (1 - self.one_dose) * second

    def scenario(self, name: str, courses: ByStratum) -> Scenario:
        """Return the scenario in which each stratum gets this many full courses."""
        recipients = itertools.product(self.regions, range(len(self.ages)) or [None])
        daily = {who: float(own / self.days) for who, own in zip(recipients, courses, strict=True)}
        return Scenario(name, "", (Intervention(self.first, doses=daily, doses_end=self.first + self.days),))


def plan_campaign(problem: Problem, table: AllocationConfig, modelled: ByRegion | None = None) -> Campaign:
    """Return the campaign, or raise `InputError` if it cannot deliver its stock. Nothing is compiled.

    `modelled` are the people whom the model describes, if those are a fitted part of each population.
    """
    check_takes_doses(problem.structure, problem.constants)
    ages, chosen = problem.structure.ages, age_shares(problem, table.ages)
    names, shares = (ages.groups.names, ages.groups.shares) if ages else ((), (1.0,))
    eligible = np.array([share * (None in chosen or group in chosen) for group, share in enumerate(shares)])
    populations = np.array(list(problem.inputs.populations.values()), float)
    stock = float(round(number_of_doses(table.doses, float(populations.sum() * sum(chosen.values())))))
    if not stock:
        raise InputError(f"doses is {table.doses!r}, which leaves nothing to allocate. Give 1 or more.")
    first = problem.end if table.start is None else problem.clock.time(table.start, "`start`")
    if first < problem.end - SAME_TIME:
        raise InputError(
            f"The campaign would start before the data end. Give `start` a day from "
            f"{problem.clock.label(problem.end)} on, or try a past campaign as a scenario."
        )
    one_dose = read_proportion(table.one_dose, "one_dose")
    reachable = populations
    if table.ceiling is not None or table.one_dose is not None:
        people = populations if modelled is None else modelled
        reachable = np.maximum(read_proportion(table.ceiling, "ceiling") * people - _listed_doses(problem), 0)
    campaign = Campaign(
        stock,
        max(first, problem.end),
        CAMPAIGN_DAYS,
        tuple(problem.inputs.populations),
        names,
        shares,
        # A group's share of a population may fall just short of a whole number, by rounding.
        np.floor(np.outer(reachable, eligible).ravel() + 1e-6 * bool(ages)),
        *_capacities(problem, table.capacity),
        one_dose,
        # A second dose adds less than a first one if the first gives over half of the protection.
        "one dose" if table.one_dose is None else "first doses first" if one_dose >= 0.5 else "two doses",
    )
    _check_people(campaign, table)
    return _with_length(campaign, table.over)


def read_proportion(given: Amount | None, name: str) -> float:
    """Return a proportion above 0, which is 1 if none is given."""
    return 1.0 if given is None else _read(Variable(name, "variation", upper=1.0, positive=True), given)


def _read(variable: Variable, given: Amount) -> float:
    setting = variable.read(given)
    if not isinstance(setting, Fixed):
        raise InputError(f"{variable.name} is {given!r}, which is a range or a prior. Give one value.")
    return setting.value


def _capacities(problem: Problem, given: Amount | Mapping[str, Amount] | None) -> tuple[ByRegion, float]:
    """Return the most doses a day in each region, and in all together."""
    variable = Variable("capacity", "variation", "doses a day", "people/day")
    own = given if isinstance(given, Mapping) else {}
    for name in own:
        if name not in problem.regions:
            raise InputError(
                f"There is a capacity for {name!r}, but the fit has no such region. "
                + (choose_from(name, problem.regions) if problem.regions else "Give one number.")
            )
    by_region = [_read(variable, own[name]) if name in own else np.inf for name in problem.inputs.populations]
    together = math.inf if given is None or isinstance(given, Mapping) else _read(variable, given)
    return np.array(by_region), together


def _listed_doses(problem: Problem) -> ByRegion:
    """Return the doses that the study itself gives in each region, from the start of the fit."""
    total = np.zeros(len(problem.inputs.populations))
    for series in (effect.series for effect in problem.effects if isinstance(effect, Doses)):
        days = np.maximum(series.end - np.maximum(series.start, problem.start), 0)
        total += np.nansum(series.values * days, axis=1)
    return total


def _check_people(campaign: Campaign, table: AllocationConfig) -> None:
    people, each = campaign.reachable.sum(), 1 if table.one_dose is None else 2
    if campaign.stock > each * people:
        limited = table.ceiling is not None or table.one_dose is not None
        who = (
            "can be reached, after any ceiling, population at risk and earlier doses" if limited else "exist"
        )
        raise InputError(
            f"{campaign.stock:,.0f} doses are more than {'one' if each == 1 else 'two'} each for the "
            f"{people:,.0f} people{' of those ages' * bool(table.ages)} who {who}. "
            f"Give at most {each * people:,.0f} doses"
            f"{', or raise the ceiling' * (table.ceiling is not None)}."
        )


def _with_length(campaign: Campaign, over: Amount | None) -> Campaign:
    """Return the campaign with the given length, or else with the usual one or as long as it needs."""
    if over is None:
        lengths = [float(days) for days in range(int(CAMPAIGN_DAYS), _LONGEST_DAYS + 1)]
    else:
        lengths = [parse_days(over, name="`over`")]
        if not 1 <= lengths[0] <= _LONGEST_DAYS:
            raise InputError(f"The campaign is over {lengths[0]:g} days. Give `over` 1 day to 10 years.")
    for days in lengths:
        if (campaign := replace(campaign, days=days)).largest_stock >= campaign.stock:
            return campaign
    raise InputError(
        f"In {campaign.days:,g} days the capacity allows only {campaign.largest_stock:,.0f} of the "
        f"{campaign.stock:,.0f} doses. Give fewer doses or more capacity"
        f"{', or leave out `over`, so that the campaign lasts as long as it needs' * (over is not None)}."
    )
