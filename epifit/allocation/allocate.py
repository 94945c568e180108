"""From a posterior and a stock to an `Allocation`: choose on half of the draws, and score on the rest."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from epifit.allocation.campaign import ByRegion, ByStratum, Campaign, plan_campaign, read_proportion
from epifit.allocation.objectives import Objective, PerDraw, objective_of
from epifit.allocation.planners import Planner, planner_of
from epifit.allocation.result import OPTIMISED, Allocation
from epifit.allocation.schema import AllocationConfig
from epifit.allocation.scoring import Scorer, monte_carlo_error
from epifit.allocation.search import whole_doses
from epifit.allocation.simple_splits import simple_splits
from epifit.allocation.stock import least_stock, other_stocks
from epifit.allocation.wording import assumptions, caveats, describe
from epifit.errors import InputError
from epifit.posterior.posterior import Posterior
from epifit.problem.problem import Problem
from epifit.projection import results
from epifit.projection.noisy import projector_of
from epifit.projection.schema import EventsConfig, ForecastConfig

_FEWEST_DRAWS = 20
# Each strategy's campaign, and its doses.
Splits = dict[str, tuple[Campaign, ByStratum]]


def check_allocation(
    problem: Problem,
    table: AllocationConfig,
    forecast: ForecastConfig | None,
    events: EventsConfig | None,
    modelled: ByRegion | None = None,
) -> tuple[Campaign, Objective, float | None]:
    """Return the campaign, the objective and the target, or raise `InputError`. Nothing is compiled."""
    campaign = plan_campaign(problem, table, modelled)
    until = forecast.until if forecast else None
    objective = objective_of(problem, table.objective, campaign.first, until, events)
    return campaign, objective, None if table.target is None else read_proportion(table.target, "target")


def allocate(
    posterior: Posterior,
    table: AllocationConfig,
    forecast: ForecastConfig | None = None,
    events: EventsConfig | None = None,
) -> Allocation:
    """Return the split of the stock that serves its objective best, on average over the draws."""
    problem = posterior.problem
    modelled = np.array(
        [np.median({**one.problem.known, **one.values}["population"]) for one in posterior.parts.values()]
    )
    campaign, objective, target = check_allocation(problem, table, forecast, events, modelled)
    if posterior.size < _FEWEST_DRAWS:
        raise InputError(f"An allocation needs {_FEWEST_DRAWS} draws or more. Fit again with more draws.")
    scenarios = (campaign.scenario("campaign", campaign.most),)
    projector = projector_of(posterior, objective.until, forecast or ForecastConfig(), scenarios)
    # The draws come chain after chain, so the two halves share no chain if there is an even number.
    held_out = replace(projector, first_draw=posterior.size // 2)
    score = Scorer(held_out, campaign, objective)

    planner = planner_of(projector, campaign, objective, held_out.first_draw)
    if min(map(len, planner.halves)) < _FEWEST_DRAWS // 2:
        score([])
        results.failures(np.zeros(1, bool), score.causes())
    splits = _splits(problem, campaign, planner, table.one_dose is not None)

    def courses_for(stock: float) -> ByStratum:
        return campaign.courses(planner.split(campaign, stock))

    stocks = other_stocks(campaign)
    baseline, *values = score(
        [*(own.courses(doses) for own, doses in splits.values()), *map(courses_for, stocks)]
    )
    by_strategy = dict(zip(splits, values, strict=False))
    by_stock = {0.0: baseline, campaign.stock: values[0]} | dict(
        zip(stocks, values[len(splits) :], strict=True)
    )

    def scored() -> np.ndarray:
        return np.asarray(np.isfinite([*by_strategy.values(), *by_stock.values()]).all(axis=0))

    def achieved_by(more: Iterable[float]) -> dict[float, float]:
        if new := [stock for stock in more if stock not in by_stock]:
            by_stock.update(zip(new, score([courses_for(stock) for stock in new])[1:], strict=True))
        kept = scored()
        results.failures(kept, score.causes() if not kept.any() else ())
        mean = float(baseline[kept].mean())
        return {stock: objective.achieved(float(own[kept].mean()), mean) for stock, own in by_stock.items()}

    least = None if target is None else least_stock(achieved_by, target, campaign.largest_stock)
    achieved, kept = achieved_by([]), scored()
    doses, stamp = splits[OPTIMISED][1], results.status_of(posterior)
    information, solved = planner.information(doses)
    usable = solved & np.append(np.ones(held_out.first_draw, bool), kept)
    failed, notes = results.failures(usable, score.causes())
    curve = [
        {"doses": int(stock), **_summary((by_stock[stock] - baseline)[kept]), "achieved": achieved[stock]}
        for stock in sorted(by_stock)
    ]
    benefits = {name: (own - baseline)[kept] for name, own in by_strategy.items()}
    table_of_doses = pd.DataFrame(campaign.labels | {"doses": doses.astype(int)})
    return Allocation(
        (*notes, *assumptions(projector, campaign, objective, table), *results.assumptions(projector)),
        stamp,
        posterior.size,
        failed,
        objective.name,
        describe(problem, campaign, objective),
        tuple(caveats(problem)),
        abs(float(baseline[kept].mean())),
        results.joined([table_of_doses], stamp),
        results.joined(_split_tables(splits, modelled), stamp),
        results.joined([pd.DataFrame(_scores(benefits))], stamp),
        results.joined([pd.DataFrame(curve)], stamp),
        results.joined([information], stamp),
        target,
        least,
    )


def _splits(problem: Problem, campaign: Campaign, planner: Planner, two_doses: bool) -> Splits:
    """Return the optimised split, followed by those with which it is compared."""
    splits: Splits = {OPTIMISED: (campaign, planner.best())}
    splits |= {name: (campaign, doses) for name, doses in simple_splits(problem, campaign).items()}
    if two_doses:
        regimens = {
            "one_dose": replace(campaign, regimen="one dose"),
            "two_doses": replace(campaign, regimen="two doses"),
        }
        for name, own in regimens.items():
            splits[name] = own, planner.split(own, min(own.stock, own.largest_stock))
    return {name: (own, whole_doses(own, doses)) for name, (own, doses) in splits.items()}


def _split_tables(splits: Splits, modelled: ByRegion) -> Iterator[pd.DataFrame]:
    for name, (campaign, doses) in splits.items():
        second = np.floor(campaign.second_doses(doses))
        coverage = np.minimum((doses - second) / campaign.by_share(modelled), 1)
        table = pd.DataFrame(
            {"strategy": name, **campaign.labels, "doses": doses.astype(int)}
            | {"second_doses": second.astype(int), "coverage": coverage}
        )
        yield table if campaign.ages else table.drop(columns="age")


def _summary(benefit: PerDraw) -> dict[str, object]:
    return {"mean": benefit.mean(), "mcse": monte_carlo_error(benefit), **results.summary(benefit)}


def _scores(benefits: Mapping[str, PerDraw]) -> Iterator[dict[str, object]]:
    for name, benefit in benefits.items():
        advantage = benefits[OPTIMISED] - benefit
        low, high = results.quantiles(advantage, (0.025, 0.975))
        yield {
            "strategy": name,
            **_summary(benefit),
            "advantage": advantage.mean(),
            "advantage_mcse": monte_carlo_error(advantage),
            "advantage_q025": low,
            "advantage_q975": high,
            "p_better": np.mean(advantage > 0),
            "p_worse": np.mean(advantage < 0),
        }
