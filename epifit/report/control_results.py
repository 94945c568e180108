"""The costly consequences of an analysis, each worked out once, on no more draws than it needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from epifit.analysis import Analysis, Probability
from epifit.analysis.control_thresholds import upper_bound
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import spread
from epifit.analysis.summaries.bifurcation import Bifurcation
from epifit.analysis.summaries.vaccination import LeastRate, default_rates

# The probability of elimination that advice aims at.
AIM = 0.9


def _analysis_of(system: ParameterBatch, values: dict[str, np.ndarray], chains: int) -> Analysis:
    return Analysis(system, values, chains=chains, prior=None, state=None, notes=())


@dataclass(frozen=True, eq=False)
class Prospects:
    analysis: Analysis
    prior_only: bool = False

    @property
    def quick(self) -> bool:
        """Seasons, or a search for equilibria from many starts, make each draw far more work."""
        return self.analysis.system.reduction is not None and not self.analysis.system.seasonal

    @cached_property
    def thin(self) -> Analysis:
        """Evenly spaced draws, enough for a curve."""
        analysis, most = self.analysis, 1000 if self.quick else 200
        if analysis.size <= most:
            return analysis
        rows = spread(analysis.size, most)
        values = {name: value[rows] if np.ndim(value) else value for name, value in analysis.values.items()}
        return _analysis_of(analysis.system.take(rows), values, 1)

    @property
    def for_advice(self) -> Analysis:
        return self.analysis if self.quick else self.thin

    @cached_property
    def probabilities(self) -> dict[str, Probability]:
        found = self.analysis.probabilities()
        if self.has_carriers:
            found["carriers_die_out"] = self.analysis.probability("carrier_growth < 0")
        return found

    @property
    def has_carriers(self) -> bool:
        return bool(self.analysis.system.layout.carriers)

    @property
    def has_vectors(self) -> bool:
        return self.analysis.system.layout.has_vectors

    @property
    def people_infected(self) -> np.ndarray:
        """Each draw's people infected by one person, which with vectors is the type reproduction number."""
        return self.analysis.column("type_R_phi" if self.has_vectors else "R_phi")

    @property
    def controls_carriers(self) -> bool:
        return "control_critical" in self.analysis.columns and not self.analysis.closed

    @cached_property
    def symbol(self) -> str:
        """R(φ) is called R0 where nobody is vaccinated or immune, so that one number has one name."""
        analysis = self.analysis
        same = np.allclose(analysis.column("R_phi"), analysis.column("R0"), rtol=1e-9, equal_nan=True)
        return "R0" if same and not analysis.vaccinates else "R(φ)"

    @cached_property
    def least(self) -> LeastRate:
        return self.for_advice.least_rate(AIM)

    @cached_property
    def controlled(self) -> tuple[float, Analysis] | None:
        """The extra control that is critical or more in 99% of draws, and the analysis with it."""
        if not self.controls_carriers:
            return None
        analysis = self.for_advice
        name, system = str(analysis.model.file.carrier_control), analysis.system
        lacking = np.nan_to_num(analysis.column("control_critical") - system[name], nan=np.inf, posinf=np.inf)
        needed = np.quantile(lacking, 0.99, method="higher")
        if not 0 < needed < np.inf:
            return None
        # Rounded up to the two digits that are printed, so that the figure given is the one that was tried.
        step = 10.0 ** (np.floor(np.log10(needed)) - 1)
        extra = float((np.floor(needed / step) + 1) * step)
        changed = np.minimum(system[name] + extra, upper_bound(system, name))
        values = {**analysis.values, name: changed}
        return extra, _analysis_of(system.at(name, changed), values, analysis.chains)

    @cached_property
    def protection_lasts(self) -> bool:
        """Whether nobody who is vaccinated becomes susceptible again."""
        model = self.analysis.model
        given = {flow.target for flow in model.vaccination_flows}
        waning = [f.source in given and f.target in model.with_role("susceptible") for f in model.flows]
        system = self.thin.system
        return not system.active(system.layout.infected + system.layout.carriers)[:, waning].any()

    def _rates(self, count: int) -> np.ndarray | None:
        """Where little vaccination is needed, the usual range would hide the change in one step."""
        thin = self.thin
        if not thin.vaccinates:
            return None
        usual, now = default_rates(thin, count), thin.system[str(thin.model.file.vaccination_rate)]
        needed = np.concatenate([thin.column("phi_critical"), thin.column("phi_elimination"), now])
        if np.isinf(thin.column("phi_critical")).mean() > 0.01:
            return usual
        top = 2 * np.quantile(needed[np.isfinite(needed)], 0.999)
        return np.linspace(0, top, count) if 0 < top < usual[-1] / 2 else usual

    @cached_property
    def curve(self) -> pd.DataFrame:
        return self.thin.vaccination_curve(rates=self._rates(41))

    @cached_property
    def control_map(self) -> pd.DataFrame:
        return self.thin.control_map(rates=self._rates(13) if self.thin.vaccinates else None)

    @cached_property
    def bifurcation(self) -> Bifurcation:
        """In the first of vaccination, carrier control and transmission at which anything changes."""
        thin, usual = self.thin, self.thin.bifurcation()
        if usual.points.empty:
            for name in (thin.model.file.carrier_control, *thin.model.transmission[:1]):
                scaled = name and name != usual.parameter and thin.system[name][usual.draw] > 0
                if scaled and not (other := thin.bifurcation(name)).points.empty:
                    return other
        return usual
