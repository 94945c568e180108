"""Results that are costly to derive from an analysis. Each is computed once, on as few draws as it needs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from epifit.analysis import Analysis, Probability
from epifit.analysis.equations.parameter_batch import ParameterBatch, upper_bound
from epifit.analysis.summaries.bifurcation import Bifurcation
from epifit.analysis.summaries.vaccination import LeastRate, default_rates

# The probability of elimination that the recommendations aim to reach.
TARGET_PROBABILITY = 0.9
# A probability that varies by less than this is described in a sentence, and not drawn.
FLAT = 0.02


def analysis_of(
    system: ParameterBatch, values: Mapping[str, Float[np.ndarray, "*draw"]], chains: int
) -> Analysis:
    """Return the analysis of a batch that was derived from another, with no prior and no notes."""
    return Analysis(system, dict(values), chains=chains, prior=None, state=None, notes=())


@dataclass(frozen=True, eq=False)
class ControlResults:
    """What vaccination and carrier control would achieve, according to one analysis."""

    analysis: Analysis
    prior_only: bool = False

    @property
    def is_fast(self) -> bool:
        """Return whether draws are cheap to analyse: the equilibria are declared and the rates steady."""
        return self.analysis.system.is_cheap

    @cached_property
    def thinned(self) -> Analysis:
        """Return the analysis of enough draws for a figure.

        They are evenly spaced in the order of R(φ), so that its quantiles are nearly those of all the draws.
        """
        analysis, size = self.analysis, 1000 if self.is_fast else 200
        if analysis.size <= size:
            return analysis
        # Each stands in the middle of the draws that it represents, so that the extremes count no more.
        ranks = ((np.arange(size) + 0.5) * analysis.size / size).astype(int)
        rows = np.sort(np.argsort(analysis.column("R_phi"), kind="stable")[ranks])
        values = {name: value[rows] if np.ndim(value) else value for name, value in analysis.values.items()}
        return analysis_of(analysis.system.take(rows), values, 1)

    @property
    def for_recommendations(self) -> Analysis:
        """Return the analysis that recommendations use, which has every draw unless that is too slow."""
        declared = self.analysis.system.reduction is not None
        return self.analysis if self.is_fast or (declared and not self.has_carrier_control) else self.thinned

    @cached_property
    def probabilities(self) -> dict[str, Probability]:
        """Return the probabilities of R(φ) < 1, of each regime, and that any carriers die out."""
        probabilities = self.analysis.probabilities()
        if self.has_carriers:
            probabilities["carriers_die_out"] = self.analysis.probability("carrier_growth < 0")
        return probabilities

    @property
    def has_carriers(self) -> bool:
        """Return whether the model has carriers that may invade or die out by themselves."""
        return bool(self.analysis.system.layout.carriers)

    @property
    def has_vectors(self) -> bool:
        """Return whether infection passes from one person to another by way of vectors or animals."""
        return self.analysis.system.layout.has_vectors

    @property
    def secondary_cases(self) -> Float[np.ndarray, " draw"]:
        """Return the number of people infected by one case: R(φ), or the type reproduction number."""
        return self.analysis.column("type_R_phi" if self.has_vectors else "R_phi")

    @property
    def has_carrier_control(self) -> bool:
        """Return whether a parameter controls carriers or vectors, in a population that is not closed."""
        return "control_critical" in self.analysis.columns and not self.analysis.closed

    @cached_property
    def r_symbol(self) -> str:
        """Return "R0" if R(φ) equals R0 and there is no vaccination to change that, and otherwise "R(φ)"."""
        analysis = self.analysis
        same = np.allclose(analysis.column("R_phi"), analysis.column("R0"), rtol=1e-9, equal_nan=True)
        return "R0" if same and not analysis.vaccinates else "R(φ)"

    @cached_property
    def minimum_vaccination(self) -> LeastRate:
        """Return the lowest routine vaccination that gives elimination with `TARGET_PROBABILITY`."""
        return self.for_recommendations.least_rate(TARGET_PROBABILITY)

    @cached_property
    def extra_control(self) -> tuple[float, Analysis] | None:
        """Return the increase in carrier control that is enough in 99% of draws, and the analysis with it.

        The increase is in the units of the control parameter. The result is None if the model has no such
        parameter, if no increase is needed, or if none is enough.
        """
        if not self.has_carrier_control:
            return None
        analysis = self.for_recommendations
        name, system = str(analysis.model.file.carrier_control), analysis.system
        shortfall = analysis.column("control_critical") - system[name]
        needed = np.quantile(np.nan_to_num(shortfall, nan=np.inf, posinf=np.inf), 0.99, method="higher")
        if not 0 < needed < np.inf:
            return None
        # Rounding up to the two digits that are printed makes the printed figure the one that is analysed.
        step = 10.0 ** (np.floor(np.log10(needed)) - 1)
        increase = float((np.floor(needed / step) + 1) * step)
        increased = np.minimum(system[name] + increase, upper_bound(system, name))
        values = {**analysis.values, name: increased}
        return increase, analysis_of(system.at(name, increased), values, analysis.chains)

    @cached_property
    def protection_is_lifelong(self) -> bool:
        """Return whether no vaccinated person becomes susceptible again."""
        model = self.analysis.model
        vaccinated, susceptible = {f.target for f in model.vaccination_flows}, model.with_role("susceptible")
        waning = [flow.source in vaccinated and flow.target in susceptible for flow in model.flows]
        system = self.thinned.system
        return not system.active(system.layout.infected + system.layout.carriers)[:, waning].any()

    def _vaccination_grid(self, size: int) -> Float[np.ndarray, " rate"] | None:
        """Return the vaccination rates (per day) for a figure, or None if there is no vaccination."""
        analysis = self.thinned
        if not analysis.vaccinates:
            return None
        default = default_rates(analysis.table, size)
        current = analysis.system[str(analysis.model.file.vaccination_rate)]
        needed = np.concatenate(
            [analysis.column("phi_critical"), analysis.column("phi_elimination"), current]
        )
        if np.isinf(analysis.column("phi_critical")).mean() > 0.01 or not self.deciding_rates:
            return default
        # If little vaccination is needed, the whole change would fall within one step of the default grid.
        maximum = 2 * np.quantile(needed[np.isfinite(needed)], 0.999)
        return np.linspace(0, maximum, size) if 0 < maximum < default[-1] / 2 else default

    @cached_property
    def vaccination_curve(self) -> pd.DataFrame:
        """Return R(φ) and the probability of elimination, with a row for each vaccination rate."""
        rates = self._vaccination_grid(21)
        if rates is not None and (span := self.deciding_rates):
            rates = np.union1d(rates, np.linspace(span[0], min(span[1], rates[-1]), 21))
        return self.thinned.vaccination_curve(rates=rates)

    @property
    def needs_more_than_r_below_1(self) -> bool:
        """Return whether, at some vaccination rate, a draw has R(φ) below 1 and yet no elimination."""
        curve = self.vaccination_curve
        return not np.allclose(curve["p_elimination"], curve["p_R_phi_below_1"])

    @cached_property
    def elasticities(self) -> pd.DataFrame:
        """Return up to ten elasticities of R(φ), the largest first, without any that are next to 0."""
        table = self.thinned.elasticities().query("answer == 'R_phi'")
        table = table[table[["q025", "q975"]].abs().max(axis=1) > 0.005]
        return table.loc[table["median"].abs().sort_values(ascending=False).index[:10]]

    @cached_property
    def deciding_rates(self) -> tuple[float, float] | None:
        """Return the range of vaccination rates in which draws pass a threshold, or None if hardly any do."""
        needed = np.concatenate([self.thinned.column(name) for name in ("phi_critical", "phi_elimination")])
        needed = needed[np.isfinite(needed) & (needed > 0)]
        if len(needed) < FLAT * self.thinned.size:
            return None
        low, high = np.quantile(needed, [0.005, 0.995])
        return float(low), float(high)

    @cached_property
    def control_map(self) -> pd.DataFrame:
        """Return the probability of elimination over a grid of vaccination and extra carrier control."""
        return self.thinned.control_map(rates=self._vaccination_grid(13))

    @cached_property
    def bifurcation(self) -> Bifurcation:
        """Return the diagram in the first of vaccination, control and transmission that has a bifurcation."""
        analysis = self.thinned
        default = analysis.bifurcation()
        if default.points.empty:
            for name in (analysis.model.file.carrier_control, *analysis.model.transmission[:1]):
                can_vary = name and name != default.parameter and analysis.system[name][default.draw] > 0
                if can_vary and not (diagram := analysis.bifurcation(name)).points.empty:
                    return diagram
        return default
