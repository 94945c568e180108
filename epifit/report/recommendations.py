"""The vaccination or control that elimination takes, and what would change the answer."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Float

from epifit.analysis import Analysis
from epifit.analysis.numerics.matrices import spread
from epifit.analysis.stability.regimes import eliminated
from epifit.analysis.summaries.vaccination import LeastRate
from epifit.errors import listed
from epifit.models.values import Fixed, Range
from epifit.posterior.frozen_rates import analyse_frozen, analyse_system
from epifit.posterior.posterior import Posterior
from epifit.problem.at_risk import AT_RISK
from epifit.problem.preset_defaults import unused_efficacy
from epifit.report import formatting as fmt
from epifit.report.context import RegionContext, ReportContext
from epifit.report.control_results import TARGET_PROBABILITY, ControlResults
from epifit.report.reliability import INVALIDATING_CODES

_TARGET = fmt.percent(TARGET_PROBABILITY)


@dataclass(frozen=True)
class Recommendation:
    """One piece of advice, with a short `name` and whole sentences as its `text`."""

    name: str
    text: str


def requirements(context: ReportContext, region: RegionContext | None) -> list[Recommendation]:
    """Return the vaccination or control that elimination takes in a `region`, or else in all of them."""
    if region is None:
        return [*_across_regions(context)]
    if region.alone:
        return []
    control, earlier = region.control, region.earlier
    if region.analysis.closed:
        if earlier and earlier.higher:
            before = region.earlier_control
            return _labelled([*_herd_immunity(before), *_transmission(before)], "with the earlier rates")
        return _labelled([*_herd_immunity(control), *_transmission(control)], _assumed_rates(region))
    main = _vaccination if region.analysis.vaccinates else _transmission
    measures = [*main(control), *_in_practice(region), *_carrier_control(control)]
    found = _labelled(measures, _assumed_rates(region))
    hopeless = region.analysis.vaccinates and math.isinf(control.minimum_vaccination.rate)
    if earlier and earlier.higher and not hopeless:
        found += _labelled(main(region.earlier_control), "with the earlier rates")
    return found


def _assumed_rates(region: RegionContext) -> str:
    return region.reference_period and f"with the rates {region.reference_period}"


def _labelled(items: Iterable[Recommendation], phrase: str) -> list[Recommendation]:
    """Return the items with `phrase`, unless it is empty, after their names."""
    return [replace(item, name=f"{item.name}, {phrase}") if phrase else item for item in items]


def recommend(context: ReportContext) -> list[Recommendation]:
    """Return what would change the answer for the whole fit. If it did not converge, that is to refit."""
    if context.unconverged:
        return [Recommendation("A converged fit", "Apply the remedies in the warnings, and fit again.")]
    faults = [w for w in context.review.warnings if w.serious and w.code in INVALIDATING_CODES]
    refit = [
        Recommendation("A better fit", f"{fault.remedy} Until then, every figure here is unreliable.")
        for fault in faults[:1]
    ]
    worst = context.system or _worst_region(context)
    return [*refit, *_labelled(recommend_for(worst), worst.name and f"in {worst.name}")]


def recommend_for(region: RegionContext) -> list[Recommendation]:
    """Return what would change the answer for one region, without regard to the checks."""
    return [] if region.analysis.closed else [*_other_period(region), *_measurement(region)]


def _required_vaccination(analysis: Analysis, minimum: LeastRate) -> str:
    """Return the object of "requires": a coverage where the model gives one, and otherwise a rate."""
    if 0 < minimum.coverage < 1:
        people = "the people at risk" if AT_RISK in analysis.values else "people"
        keeping = f"keeping {fmt.percent_rounded_up(minimum.coverage)} of {people}"
        # If the vaccine can fail at birth, more must be vaccinated than the coverage, which counts successes.
        if analysis.bounded_vaccination and minimum.coverage + 1e-3 < minimum.rate <= 1:
            variable = analysis.model.variables[str(analysis.model.file.vaccination_rate)]
            return (
                f"{keeping} protected by vaccination, which takes a value of "
                f"{fmt.percent_rounded_up(minimum.rate)} for "
                f"{fmt.described(variable.name, variable.description)}"
            )
        return f"{keeping} vaccinated"
    if analysis.bounded_vaccination:
        return f"a vaccination parameter of {fmt.number(minimum.rate)}"
    return f"vaccinating susceptible people at a rate of {fmt.number(minimum.rate)} per day"


def _vaccination(control: ControlResults) -> Iterator[Recommendation]:
    analysis, minimum = control.for_recommendations, control.minimum_vaccination
    if minimum.rate == 0:
        text = f"Even with no routine vaccination, the probability of elimination is at least {_TARGET}."
    elif math.isinf(minimum.rate):
        text = (
            f"Vaccination alone cannot give a {_TARGET} probability of elimination: with everyone "
            f"vaccinated, it is {fmt.proportion_of_draws(minimum.ceiling, analysis.size)}. "
            f"{_obstacles(control)}"
        )
    else:
        text = f"A {_TARGET} probability of elimination requires {_required_vaccination(analysis, minimum)}."
        if minimum.doses_per_year >= 1:
            lifelong = ", if protection is lifelong as assumed" * control.protection_is_lifelong
            doses = fmt.number(minimum.doses_per_year, 2)
            text += f" Maintaining that takes about {doses} doses a year{lifelong}."
    yield Recommendation("Vaccination", text.strip())


def _in_practice(region: RegionContext) -> Iterator[Recommendation]:
    """Yield who the people at risk are, and what a real vaccine needs where the model's is perfect."""
    analysis, problem = region.analysis, region.problem
    if not analysis.vaccinates or not 0 < region.control.minimum_vaccination.rate < math.inf:
        return
    coverage, sentences = region.control.minimum_vaccination.coverage, []
    if AT_RISK in analysis.values:
        proportion = fmt.estimate(np.atleast_1d(analysis.values[AT_RISK]), fmt.percent, named=True)
        sentences.append(
            f"The people at risk are {proportion} of the population. The doses must be aimed at them, and "
            "are in proportion to their number."
        )
    efficacy = unused_efficacy(problem.structure, problem.preset)
    if isinstance(efficacy, Range | Fixed):
        ends = [efficacy.high, efficacy.low] if isinstance(efficacy, Range) else [efficacy.value]
        sentences.append("That coverage is for a perfect vaccine.")
        for end in ends:
            needed = (
                f"it takes {fmt.percent_rounded_up(coverage / end)}"
                if coverage < end
                else "no coverage is enough"
            )
            sentences.append(f"At an efficacy of {fmt.percent(end)}, {needed}.")
    if sentences:
        yield Recommendation("Vaccination in practice", " ".join(sentences))


def _obstacles(control: ControlResults) -> str:
    """Return a sentence on why no vaccination rate is enough, or "" if no cause is common among the draws."""
    analysis = control.thinned
    causes = {"the vaccine may be too weak to bring R(φ) below 1": analysis.column("R_limit") >= 1}
    if control.has_carriers:
        causes["carriers may persist"] = analysis.column("carrier_growth") > 0
    unattainable = ~np.isfinite(analysis.column("phi_elimination"))
    common = [cause for cause, applies in causes.items() if (applies & unattainable).mean() >= 0.02]
    return fmt.sentence(", and ".join(common)) if common else ""


def _carrier_control(control: ControlResults) -> Iterator[Recommendation]:
    if control.extra_control is None:
        return
    increase, analysis = control.extra_control
    parameter = analysis.model.variables[str(analysis.model.file.carrier_control)]
    elimination = analysis.share(eliminated(analysis.system))
    effect = f"to bring {control.r_symbol} below 1" if control.has_vectors else "for the carriers to die out"
    text = (
        f"Raising {fmt.described(parameter.name, parameter.description)} by "
        f"{fmt.quantity(increase, parameter.unit)} is enough {effect}. The probability of elimination is "
        f"then {fmt.probability(elimination)}."
    )
    if analysis.vaccinates and elimination.value < TARGET_PROBABILITY:
        minimum = analysis.least_rate(TARGET_PROBABILITY)
        if 0 < minimum.rate < math.inf:
            text += f" Reaching {_TARGET} also requires {_required_vaccination(analysis, minimum)}."
        elif minimum.rate:
            ceiling = fmt.proportion_of_draws(minimum.ceiling, analysis.size)
            text += f" With everyone vaccinated as well, it is {ceiling}."
    elif (
        elimination.value < TARGET_PROBABILITY and np.mean(analysis.column("R_phi") < 1) < TARGET_PROBABILITY
    ):
        text += f" Reaching {_TARGET} also requires reducing transmission between people."
    yield Recommendation("Vector control" if control.has_vectors else "Carrier control", text)


def _upper_quantile(draws: Float[np.ndarray, " draw"]) -> float:
    """Return the quantile at `TARGET_PROBABILITY`, counting an undefined draw as infinite."""
    return float(
        np.quantile(np.nan_to_num(draws, nan=np.inf, posinf=np.inf), TARGET_PROBABILITY, method="higher")
    )


def _transmission(control: ControlResults) -> Iterator[Recommendation]:
    upper, symbol = _upper_quantile(control.secondary_cases), control.r_symbol
    route = "the rate at which people are infected" if control.has_vectors else "transmission between people"
    if 1 < upper < math.inf:
        text = (
            f"Reducing {route} by {fmt.percent_rounded_up(1 - 1 / upper)} brings {symbol} below 1 with "
            f"probability {_TARGET}."
        )
        if control.has_carriers:
            text += " That does not stop infection by carriers."
        yield Recommendation("Less transmission", text)
    elif 0 < upper < 1:
        margin = fmt.count(math.floor(100 * (1 / upper - 1)))
        text = f"{symbol} stays below 1 with probability {_TARGET} unless {route} rises by over {margin}%."
        yield Recommendation("More transmission", text)


def _herd_immunity(control: ControlResults) -> Iterator[Recommendation]:
    threshold = control.analysis.column("herd_immunity_threshold")
    if 0 < (upper := _upper_quantile(threshold)) < 1:
        yield Recommendation(
            "Immunity",
            f"Transmission between people cannot start an outbreak if {fmt.estimate(threshold, fmt.percent)} "
            f"of people are already immune. This is the herd-immunity threshold. To be {_TARGET} sure of "
            f"reaching it, {fmt.percent_rounded_up(upper)} must be immune.",
        )


def _other_period(region: RegionContext) -> Iterator[Recommendation]:
    """Yield the answer under the mean rates over the data, or under the final rates if a window was used."""
    posterior, problem = region.posterior, region.problem
    if not region.rates_vary:
        return
    clock, config = problem.clock, problem.spec.analysis
    if config.window is None:
        days = (clock.label(problem.start + 0.999), clock.label(problem.end - 0.999, end_of_day=True))
        window = tuple(day.removeprefix("day ") for day in days)
        table, rates = config.model_copy(update={"at": None, "window": window}), "averaged over the data"
    else:
        table, rates = config.model_copy(update={"window": None}), "as they were at the end of the data"
    size = posterior.size if region.control.is_fast else region.control.thinned.size
    rows = spread(posterior.size, size) if size < posterior.size else slice(None)

    def analysed(part: Posterior) -> Analysis:
        values, solution = jax.tree.map(lambda array: array[rows], (dict(part.values), part.solution))
        return analyse_frozen(part.problem, values, table, solution, 1 if size < part.size else part.chains)

    analyses = {name: analysed(part) for name, part in posterior.parts.items()}
    other = analyse_system(problem, analyses) if problem.coupled else analyses[""]
    rates = f"{'the underlying ' * region.report.has_noise}rates {rates}"
    r_phi = fmt.estimate(other.column("R_phi"), fmt.reproduction_number)
    yield Recommendation(
        "Another period",
        f"With {rates}, {region.control.r_symbol} is {r_phi} and the probability of elimination is "
        f"{fmt.probability(other.share(eliminated(other.system)))}.",
    )


def _measurement(region: RegionContext) -> Iterator[Recommendation]:
    """Yield the parameter whose lowest and highest tertiles differ most in the probability of elimination."""
    analysis, rows = region.analysis, region.posterior.analysed
    values = {name: region.posterior.values[name][rows] for name in region.scalar_parameters}
    elimination, best = analysis.indicator("elimination"), None
    for name in values:
        # R0 restates the answer, and cannot be measured independently of it.
        if name != "R0" and name in analysis.model.variables:
            cuts = np.quantile(values[name], [1 / 3, 2 / 3])
            tertiles = elimination[values[name] <= cuts[0]], elimination[values[name] >= cuts[1]]
            difference = abs(tertiles[0].mean() - tertiles[1].mean())
            if best is None or difference > best[0]:
                best = difference, name, cuts, tertiles
    # The second limit is far above the difference that chance would give, even with few draws.
    if best and best[0] >= max(0.15, 6 / math.sqrt(analysis.size)):
        _, name, cuts, tertiles = best
        variable = analysis.model.variables[name]
        low, high = (fmt.proportion_of_draws(float(tertile.mean()), len(tertile)) for tertile in tertiles)
        under, over = (fmt.quantity(cut, variable.unit) for cut in cuts)
        yield Recommendation(
            "New evidence",
            f"Measure {fmt.described(name, variable.description)}. The probability of elimination is {low} "
            f"if this parameter is under {under}, and {high} if it is over {over}.",
        )


def _across_regions(context: ReportContext) -> Iterator[Recommendation]:
    """Yield the vaccination that all regions need, then the rest for the region with the highest R(φ)."""
    regions = context.regions
    if all(region.analysis.vaccinates for region in regions.values()):
        minima = {name: region.control.minimum_vaccination for name, region in regions.items()}
        unattainable = [name for name in minima if math.isinf(minima[name].rate)]
        attainable = [name for name in minima if 0 < minima[name].rate < math.inf]
        sentences = []
        if unattainable:
            where = "any region" if len(unattainable) == len(minima) else listed(unattainable, 5)
            sentences.append(
                f"Vaccination alone cannot give a {_TARGET} probability of elimination in {where}."
            )
        if attainable:
            name = max(attainable, key=lambda name: minima[name].rate)
            required = _required_vaccination(regions[name].control.for_recommendations, minima[name])
            sentences.append(
                f"{'Of the other regions, ' * bool(unattainable)}{name} needs the most: there, a {_TARGET} "
                f"probability of elimination requires {required}."
            )
        none_needed = (
            "Even with no routine vaccination, the probability of elimination in each region is at least "
            f"{_TARGET}."
        )
        vaccination = Recommendation("Vaccination", " ".join(sentences) or none_needed)
        yield from _labelled([vaccination], _assumed_rates(context.first_region))
    worst = _worst_region(context)
    others = (item for item in requirements(context, worst) if not item.name.startswith("Vaccination"))
    yield from _labelled(others, f"in {worst.name}")


def _worst_region(context: ReportContext) -> RegionContext:
    return max(context.regions.values(), key=lambda region: _upper_quantile(region.analysis.column("R_phi")))
