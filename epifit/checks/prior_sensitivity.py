"""Whether the data or the priors drive each headline probability.

Power scaling alone cannot tell. A prior centred on a threshold, as that of the carriers is, gives a half
however it is widened or narrowed. So the priors are also moved.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy import special, stats

from epifit.analysis import Analysis
from epifit.analysis.probability import estimate
from epifit.checks.contraction import LEARNT, Driver, Learning, prior_scores
from epifit.checks.fit_warnings import Check, FitWarning, listed, plain_name
from epifit.posterior.posterior import Posterior
from epifit.posterior.worst_region import worst_region

POWERS = (0.8, 1.25)
# A statement that is this near to certain has too few draws against it to show what moves them.
SETTLED = 0.01
# The prior's share of the remaining doubt, below which the data drive a statement and above which it does.
# At the first, moving the priors takes a probability of a half through `LEAST_SWING`.
DATA_SHARE, PRIOR_SHARE = 0.064, 0.5
# Where both drive it, a warning needs a probability that the priors can move by this much.
LEAST_SWING = 0.2
CARRIERS = "carriers_die_out"
Pair = tuple[float, float]


@dataclass(frozen=True)
class Statement:
    """A probability, and what it rests on.

    Attributes
    ----------
    shifted : (low, high)
        The probability if the priors move by one standard deviation, in the direction that matters most.
    prior_scaling, likelihood_scaling : pair
        The probability with the prior, or the likelihood, raised to each of `POWERS`.
    """

    value: float
    prior: float
    text: str
    driver: Driver
    reason: str
    shifted: Pair
    prior_scaling: Pair
    likelihood_scaling: Pair


def _weighted(holds: np.ndarray, log_weights: Sequence[np.ndarray]) -> Pair:
    first, second = (float(np.clip(special.softmax(weights) @ holds, 0, 1)) for weights in log_weights)
    return first, second


def _power_weights(log_density: np.ndarray) -> list[np.ndarray]:
    try:
        # ArviZ warns of a short sample, which has warnings of its own here.
        with warnings.catch_warnings(action="ignore"):
            return [array_stats.power_scale_lw(log_density, alpha=power) for power in POWERS]
    except ValueError:
        # Too few distinct draws for a Pareto tail, so the weights stay unsmoothed.
        return [(power - 1) * log_density for power in POWERS]


def highest(analyses: Sequence[Analysis], column: str) -> tuple[np.ndarray, np.ndarray]:
    """A column's highest value among regions, in each draw of the posterior and then of the prior."""
    priors = [analysis.prior for analysis in analyses if analysis.prior]
    after, before = (np.max([own.column(column) for own in group], axis=0) for group in (analyses, priors))
    return after, before


@dataclass(frozen=True, eq=False)
class Influence:
    """Reweights the draws of a whole fit, to see how a probability would differ under other priors."""

    posterior: Posterior

    @cached_property
    def _scores(self) -> tuple[list[str], np.ndarray]:
        """The name of each free coordinate, and its centred prior scores as (coordinate, draw)."""
        names, rows = [], []
        for name in self.posterior.log_prior:
            draws, prior = (
                v[name].reshape(len(v[name]), -1).T for v in (self.posterior.values, self.posterior.prior)
            )
            rows += [prior_scores(*pair) for pair in zip(draws, prior, strict=True)]
            names += [plain_name(name)] * len(draws)
        return names, np.array(rows) - np.mean(rows, axis=1, keepdims=True)

    @cached_property
    def _powers(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        posterior, none = self.posterior, np.zeros(self.posterior.size)
        # A hierarchy's own shocks are part of the model; its prior is that of their scale.
        tops = (
            density
            for name, density in posterior.log_prior.items()
            if set(posterior.dims[name]) <= {"region"} and not name.endswith("_offset_raw")
        )
        cells = (np.nansum(own, axis=(1, 2)) for own in posterior.log_likelihood.values())
        likelihood = [none, none] if posterior.prior_only else _power_weights(sum(cells, none))
        return _power_weights(sum(tops, none)), likelihood

    def statements(self, analyses: Sequence[Analysis]) -> dict[str, Statement]:
        """Of one region, or of several at once."""
        after, before = worst_region(list(analyses)), worst_region([a.prior for a in analyses if a.prior])
        if analyses[0].system.layout.carriers:
            after[CARRIERS], before[CARRIERS] = (growth < 0 for growth in highest(analyses, "carrier_growth"))
        threshold = highest(analyses, "R_phi")
        contraction = Learning.of(prior_scores(*threshold)).contraction
        found = {}
        for name, holds in after.items():
            same = np.append(holds == after["R_phi_below_1"], before[name] == before["R_phi_below_1"])
            follows = name != CARRIERS and bool(same.all() or not same.any())
            found[name] = self.judge(
                holds, before[name], threshold[0], learnt=contraction >= LEARNT, follows=follows
            )
        return found

    def judge(
        self, holds: np.ndarray, before: np.ndarray, threshold: np.ndarray, *, learnt: bool, follows: bool
    ) -> Statement:
        """`learnt` says that the data fixed R(φ), and `follows` that R(φ) alone decides the statement."""
        found, prior = estimate(holds, self.posterior.chains, lambda: [threshold]), estimate(before, 1, tuple)
        names, scores = self._scores
        # How fast the probability rises as each prior's centre does.
        slopes = scores @ (holds - found.value) / len(holds)
        # Monte Carlo error inflates every slope's square, and is taken off; the step is shortened to match.
        squares = slopes**2 - found.mcse**2 * scores.var(axis=1)
        direction = np.sqrt(max(squares.sum(), 0)) * slopes / (slopes @ slopes or 1) @ scores
        shifted = _weighted(holds, [-direction, direction])
        statement = Statement(
            found.value,
            prior.value,
            found.text,
            "prior",
            "",
            shifted,
            *(_weighted(holds, w) for w in self._powers),
        )
        if self.posterior.prior_only:
            return replace(statement, reason="No data were used.")
        if min(found.value, 1 - found.value) < SETTLED:
            against, was = (abs(p.value - round(found.value)) for p in (found, prior))
            if was >= 10 * max(against, 1 / len(holds)):
                return replace(statement, driver="data", reason=f"The data moved it from {prior.text}.")
            if follows and learnt:
                return replace(statement, driver="data", reason="The data put R(φ) well clear of 1.")
            return replace(
                statement, reason=f"The model and its priors settle it before any data: {prior.text}."
            )
        driver = _driver(found.value, prior.value, squares.sum(), learnt)
        swing = f"between {shifted[0]:.2f} and {shifted[1]:.2f}"
        reason = f"Moving the priors by one standard deviation leaves it {swing}."
        if driver != "data":
            totals = pd.Series(squares).groupby(names).sum().sort_values(ascending=False)
            leading = listed(totals.index[totals >= min(totals.max(), totals.max() / 4)])
            reason = f"Moving the prior of {leading} by one standard deviation takes it anywhere {swing}."
        return replace(statement, driver=driver, reason=reason)


def _driver(value: float, prior: float, squared_slope: float, learnt: bool) -> Driver:
    """For a probability that is not settled."""
    after, before = special.ndtri([value, prior])
    # In a normal model, this is the share of the prior's variance that is left in what decides the statement.
    share = squared_slope / stats.norm.pdf(after) ** 2
    # A statement that holds in a band of values has no slope at the band's middle.
    if not learnt and abs(after - before) < 0.25:
        return "prior"
    if share < DATA_SHARE:
        return "data"
    # The data have had a say if they made it likely, or unlikely, though the priors shape the doubt left.
    moved = min(value, 1 - value) < 0.1 and np.sign(after) * (after - before) > 1
    return "prior" if share >= PRIOR_SHARE and not moved else "both"


def _leans(statement: Statement) -> bool:
    low, high = statement.shifted
    return statement.driver == "prior" or (statement.driver == "both" and high - low >= LEAST_SWING)


def dominance_check(
    posterior: Posterior, statements: Mapping[str, Statement], thresholds: Mapping[str, Learning]
) -> Check:
    """`thresholds` is what was learnt of R(φ) in each region."""
    words = {"data": "the data", "prior": "the priors", "both": "data and priors together"}
    least = min(found.contraction for found in thresholds.values())
    finding = (
        f"The data removed {'at least ' * (len(thresholds) > 1)}{np.floor(100 * max(least, 0)):.0f}% of the "
        f"prior's variance in R(φ). P(R(φ) < 1) is driven by {words[statements['R_phi_below_1'].driver]}, "
        f"and P(elimination) by {words[statements['elimination'].driver]}."
    )
    cautions = [*_carriers(posterior, statements), *_threshold(statements["R_phi_below_1"], thresholds)]
    elimination = statements["elimination"]
    if _leans(elimination) and not any(caution.serious for caution in cautions):
        source = (
            "the priors, not on the data"
            if elimination.driver == "prior"
            else "the priors as well as the data"
        )
        cause = f"P(elimination), {elimination.text}, rests on {source}. {elimination.reason}"
        remedy = "Base those priors on evidence, and report the answer under other plausible ones too."
        cautions.insert(0, FitWarning("prior_dominated", cause, remedy))
    return Check("What the data taught", finding, tuple(cautions))


def _threshold(below: Statement, thresholds: Mapping[str, Learning]) -> Iterator[FitWarning]:
    weak = {
        region: found.contraction
        for region, found in thresholds.items()
        if found.contraction < LEARNT and abs(found.shift) < 1
    }
    causes = []
    if weak:
        where = f" in {listed(weak)}" * any(weak)
        causes.append(
            f"R(φ){where} comes mostly from the priors: the data removed {'at most ' * (len(weak) > 1)}"
            f"{max(*weak.values(), 0):.0%} of its variance."
        )
    if _leans(below):
        causes.append(
            f"P(R(φ) < 1), {below.text}, depends on the priors, and so may P(elimination). {below.reason}"
        )
    if causes:
        remedy = (
            "Add a longer series or another stream, or base the priors on evidence and say that they decide."
        )
        yield FitWarning("prior_dominated", " ".join(causes), remedy, serious=_leans(below))


def _carriers(posterior: Posterior, statements: Mapping[str, Statement]) -> Iterator[FitWarning]:
    die, elimination = statements.get(CARRIERS), statements["elimination"]
    # A ceiling above 0.9 stands in no programme's way.
    if die is None or not _leans(die) or die.value > (1 - SETTLED if _leans(elimination) else 0.9):
        return
    analyses = [
        own for part in posterior.parts.values() for own in (part.analysis, part.analysis.prior) if own
    ]
    # Carriers that infect nobody may persist and do no harm.
    if any(own.indicator("elimination and carrier_growth > 0").any() for own in analyses):
        return
    remedy = "Add counts of the carriers as a stream, or base their priors on field data; until then, read "
    remedy += "P(R(φ) < 1) for what the cases say about spread between people."
    if die.prior == 0 == die.value:
        control = posterior.problem.structure.file.carrier_control
        cause = (
            "Elimination is impossible by assumption, whatever the data say: under these values and priors "
        )
        cause += "the carriers always persist."
        lever = f"Give {control} a value or a prior" if control else "Choose values or priors"
        yield FitWarning(
            "prior_dominated", cause, f"{lever} under which they can die out, if that is believable."
        )
        return
    source = "the prior on the carriers, not from the data"
    if (elimination if _leans(elimination) else die).driver == "both":
        source = "the prior on the carriers as well as from the data"
    need = f"the chance that the carriers die out is {die.text}, against {die.prior:.2f} before any data"
    if _leans(elimination):
        cause = f"P(elimination), {elimination.text}, comes from {source}: {need}. {elimination.reason}"
    else:
        cause = (
            f"Whether any programme against spread between people can eliminate comes from {source}: {need}."
        )
    yield FitWarning("prior_dominated", cause, remedy, serious=_leans(elimination))
