"""What would change the answer: vaccination, carrier control, the date, and better knowledge."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from epifit.analysis.stability.regimes import eliminated
from epifit.analysis.summaries.vaccination import LeastRate
from epifit.posterior.frozen_rates import analyse_frozen
from epifit.report import numerals as n
from epifit.report.context import RegionContext, ReportContext
from epifit.report.control_results import AIM, Prospects
from epifit.report.reliability import FAULTS

_AIM = n.percent(AIM)


@dataclass(frozen=True)
class Lever:
    name: str
    text: str


def levers(findings: ReportContext) -> list[Lever]:
    """Draws that did not converge support no advice."""
    if findings.stamp and not findings.posterior.prior_only:
        return [Lever("A fit that converges", "Follow the remedies in the warnings, and run it again.")]
    faults = [warning for warning in findings.review.warnings if warning.serious and warning.code in FAULTS]
    mend = [
        Lever("A sounder fit", f"{fault.remedy} Until then, doubt the figures here too.")
        for fault in faults[:1]
    ]
    return [*mend, *(_across_regions(findings) if findings.regions else levers_in(findings.places[""]))]


def levers_in(place: RegionContext) -> list[Lever]:
    """Those of one place."""
    if place.analysis.closed:
        return [*_immunity(place), *_transmission(place)]
    prospects = place.prospects
    means = _vaccination(prospects) if place.analysis.vaccinates else _transmission(place)
    return [*means, *_carriers(prospects), *_other_times(place), *_knowledge(place)]


def _programme(least: LeastRate) -> str:
    if not 0 < least.coverage < 1:
        return least._programme(n.number(least.rate))
    return f"keeping {n.requirement(least.coverage)} of people vaccinated"


def _upkeep(prospects: Prospects) -> str:
    doses = prospects.least.doses_per_year
    if not doses >= 1:
        return ""
    lasting = ", if protection is for life as assumed" * prospects.protection_lasts
    return f" Once reached, that needs about {n.number(doses, 2)} doses a year{lasting}."


def _vaccination(prospects: Prospects) -> Iterator[Lever]:
    least = prospects.least
    if least.rate == 0:
        text = f"Even with no routine vaccination, the probability of elimination is at least {_AIM}."
    elif math.isinf(least.rate):
        ceiling = n.share_of(least.ceiling, prospects.for_advice.size)
        text = (
            f"No amount is enough alone to reach {_AIM}: with everyone vaccinated, the probability of "
            f"elimination is {ceiling}. {_obstacle(prospects)}"
        )
    else:
        text = f"A {_AIM} probability of elimination takes {_programme(least)}.{_upkeep(prospects)}"
    yield Lever("Vaccination", text.strip())


def _obstacle(prospects: Prospects) -> str:
    thin = prospects.thin
    causes = {"the vaccine may be too weak to bring R(φ) below 1": thin.column("R_limit") >= 1}
    if prospects.has_carriers:
        causes["carriers may persist"] = thin.column("carrier_growth") > 0
    hopeless = ~np.isfinite(thin.column("phi_elimination"))
    named = [cause for cause, rows in causes.items() if (rows & hopeless).mean() >= 0.02]
    return n.sentence(", and ".join(named)) if named else ""


def _carriers(prospects: Prospects) -> Iterator[Lever]:
    if prospects.controlled is None:
        return
    extra, analysis = prospects.controlled
    model = analysis.model
    control = model.variables[str(model.file.carrier_control)]
    unit = n.unit(control.unit)
    then = analysis.share(eliminated(analysis.system))
    aim = f"bring {prospects.symbol} below 1" if prospects.has_vectors else "stop carriers"
    text = (
        f"Enough to {aim} ({control.name} raised by {n.number(extra, 2)} {unit}".rstrip()
        + f") makes the probability of elimination {n.odds(then)}."
    )
    if analysis.vaccinates and then.value < AIM:
        least = analysis.least_rate(AIM)
        if 0 < least.rate < math.inf:
            text += f" Reaching {_AIM} then takes {_programme(least)}."
        elif least.rate:
            text += f" With everyone vaccinated as well, it is {n.share_of(least.ceiling, analysis.size)}."
    elif then.value < AIM and np.mean(analysis.column("R_phi") < 1) < AIM:
        text += f" To reach {_AIM}, spread between people must be cut as well."
    yield Lever("Vector control" if prospects.has_vectors else "Carrier control", text)


def _transmission(place: RegionContext) -> Iterator[Lever]:
    high, symbol = _high(place.prospects.people_infected), place.prospects.symbol
    spread = (
        "the rate at which people are infected" if place.prospects.has_vectors else "spread between people"
    )
    if 1 < high < math.inf:
        text = (
            f"Cutting {spread} by {n.requirement(1 - 1 / high)} brings {symbol} below 1 with "
            f"probability {_AIM}."
        )
        if place.prospects.has_carriers:
            text += " That does not stop infection by carriers."
        yield Lever("Less transmission", text)
    elif 0 < high < 1:
        rise = n.count(math.floor(100 * (1 / high - 1)))
        text = f"{symbol} stays below 1 with probability {_AIM} unless {spread} rises by over {rise}%."
        yield Lever("More transmission", text)


def _high(draws: np.ndarray) -> float:
    return float(np.quantile(np.nan_to_num(draws, nan=np.inf, posinf=np.inf), AIM, method="higher"))


def _immunity(place: RegionContext) -> Iterator[Lever]:
    needed = place.analysis.column("herd_immunity_threshold")
    if 0 < _high(needed) < 1:
        yield Lever(
            "Immunity",
            f"Spread between people cannot take off if {n.spread(needed, n.percent)} are immune beforehand: "
            f"the herd-immunity threshold. To be {_AIM} sure takes {n.requirement(_high(needed))}.",
        )


def _other_times(place: RegionContext) -> Iterator[Lever]:
    """An answer that is held at one date is set beside that of the whole series."""
    posterior, problem = place.posterior, place.problem
    if not place.drifts:
        return
    clock, own = problem.clock, problem.spec.analysis
    if own.window is None:
        days = (clock.label(problem.start + 0.999), clock.label(problem.end - 0.999, end_of_day=True))
        window = tuple(day.removeprefix("day ") for day in days)
        table, when = own.model_copy(update={"at": None, "window": window}), "on average over the data"
    else:
        table, when = own.model_copy(update={"window": None}), "at the end of the data"
    other = analyse_frozen(
        problem, posterior.values, table, posterior.forward.edges, posterior.solution, posterior.chains
    )
    other = Prospects(other).for_advice
    yield Lever(
        "Other conditions",
        f"With rates as they were {when}, {place.prospects.symbol} is "
        f"{n.spread(other.column('R_phi'), n.threshold)} and the probability of elimination is "
        f"{n.odds(other.share(eliminated(other.system)))}.",
    )


def _knowledge(place: RegionContext) -> Iterator[Lever]:
    """The fitted number whose lowest and highest thirds disagree most about elimination."""
    analysis, values = place.analysis, place.posterior.values
    holds, best = analysis.indicator("elimination"), None
    for name in place.fitted:
        # R0 is the answer over again, not something that could be measured apart from it.
        if name != "R0" and name in analysis.model.variables:
            cuts = np.quantile(values[name], [1 / 3, 2 / 3])
            thirds = holds[values[name] <= cuts[0]], holds[values[name] >= cuts[1]]
            gap = abs(thirds[0].mean() - thirds[1].mean())
            if best is None or gap > best[0]:
                best = gap, name, cuts, thirds
    # Far more than chance gives, even among few draws.
    if best and best[0] >= max(0.15, 6 / math.sqrt(analysis.size)):
        _, name, cuts, thirds = best
        variable = analysis.model.variables[name]
        low, high = (n.share_of(float(third.mean()), len(third)) for third in thirds)
        under, over = (f"{n.number(cut, 2)} {n.unit(variable.unit)}".strip() for cut in cuts)
        meaning = f" ({variable.description})" if variable.description else ""
        yield Lever(
            "Better knowledge",
            f"Measure {name}{meaning}. The probability of elimination is {low} if it is under {under}, "
            f"and {high} if it is over {over}.",
        )


def _across_regions(findings: ReportContext) -> Iterator[Lever]:
    places = findings.places
    worst = max(places.values(), key=lambda place: _high(place.analysis.column("R_phi")))
    if all(place.analysis.vaccinates for place in places.values()):
        least = {name: place.prospects.least for name, place in places.items()}
        hopeless = [name for name in least if math.isinf(least[name].rate)]
        needy = [name for name in least if 0 < least[name].rate < math.inf]
        parts = []
        if hopeless:
            where = "any region" if len(hopeless) == len(least) else n.listing(hopeless)
            parts.append(f"No amount is enough alone for a {_AIM} probability of elimination in {where}.")
        if needy:
            most = max(needy, key=lambda name: least[name].rate)
            start = "Of the rest, most" if hopeless else "Most"
            parts.append(
                f"{start} is needed in {most}, where a {_AIM} probability takes {_programme(least[most])}."
            )
        none = (
            f"Even with no routine vaccination, each region's probability of elimination is at least {_AIM}."
        )
        yield Lever("Vaccination", " ".join(parts) or none)
    for lever in levers_in(worst):
        if lever.name != "Vaccination":
            yield Lever(f"{lever.name}, in {worst.name}", lever.text)
