"""R(φ), P(elimination) and the doses over a grid of coverage, efficacy and control, for the sliders."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from jaxtyping import Float

from epifit.analysis import Analysis
from epifit.analysis.equations.parameter_batch import upper_bound
from epifit.analysis.stability.reproduction import reproduction_number
from epifit.analysis.summaries import vaccination
from epifit.models.coupled import CoupledStructure
from epifit.models.parameter_change import ParameterChange, affected_by, apply_changes
from epifit.models.variables import EFFICACY
from epifit.report.control_results import ControlResults, analysis_of
from epifit.report.formatting import median_and_interval
from epifit.rounding import bound_if_never

Values = Float[np.ndarray, " value"]

SETTINGS = ["efficacy", "extra_control", "coverage"]
_R_COLUMNS = ["R_phi_median", "R_phi_q025", "R_phi_q975"]
_COVERAGES, _HIGH_COVERAGES = np.arange(0, 95, 5) / 100, np.array([92, 94, 95, 96, 97, 98, 99]) / 100
_EFFICACIES = 0.5, 0.6, 0.7, 0.8, 0.9, 1.0
# Where each setting needs its own search for thresholds, and that is slow, there are only these.
_FEW_EFFICACIES = 0.6, 0.8, 1.0
_CONTROLS, _FEW_CONTROLS = 5, 3


@dataclass(frozen=True, eq=False)
class WhatIf:
    """The long run at every combination of the settings.

    Attributes
    ----------
    table : DataFrame
        A row for each `efficacy`, `extra_control` and `coverage`, the last of which varies fastest. An
        efficacy of NaN is the fit's own. `rate` is the value of the model's vaccination parameter. If
        `p_elimination` is 0 or 1, `p_elimination_bound` is its 95% bound.
    coverage_now : float
        The coverage in the table that is nearest to the fit's own.
    all_or_nothing : bool
        Whether the model lacks an efficacy, so that efficacy is the proportion of doses that take.
    """

    table: pd.DataFrame
    coverage_now: float
    all_or_nothing: bool


@np.errstate(all="ignore")
def what_if(control: ControlResults) -> WhatIf | None:
    """Return the grid, or None if neither vaccination nor carrier control can be varied."""
    analysis = control.thinned
    coverages, now = _coverages(analysis)
    extras = _extra_controls(control)
    if len(coverages) == len(extras) == 1:
        return None
    all_or_nothing = len(coverages) > 1 and EFFICACY not in analysis.model.variables
    own = [np.nan]
    # Coupled regions may each have their own efficacy, and their analysis holds only its mean.
    if len(coverages) > 1 and not all_or_nothing and not isinstance(analysis.model, CoupledStructure):
        own += _EFFICACIES if control.is_fast else _FEW_EFFICACIES
    parts, takes = [], np.array(_EFFICACIES if all_or_nothing else [1.0])
    for efficacy, extra in product(own, extras):
        changed = _changed(analysis, efficacy, extra)
        # Where only the coverage changes, the thresholds behind the recommendations serve again.
        thresholds = control.for_recommendations if changed is analysis else changed
        part = _outcomes(thresholds if control.is_fast else changed, thresholds, coverages, takes)
        if changed is analysis and _is_unvaccinated(control.analysis):
            part = _with_every_draw(part, control.analysis)
        efficacies = np.repeat(takes, len(coverages)) if all_or_nothing else efficacy
        parts.append(part.assign(efficacy=efficacies, extra_control=extra))
    table = pd.concat(parts).sort_values(SETTINGS, na_position="first").set_index(SETTINGS)
    return WhatIf(table.reset_index(), now, all_or_nothing)


def _is_unvaccinated(analysis: Analysis) -> bool:
    return not (analysis.vaccinates and analysis.system[str(analysis.model.file.vaccination_rate)].any())


def _with_every_draw(part: pd.DataFrame, analysis: Analysis) -> pd.DataFrame:
    """Return the rows with the fit's own results at a coverage of 0, so that they repeat its headline."""
    own = dict(zip(_R_COLUMNS, median_and_interval(analysis.column("R_phi")), strict=True))
    chance = analysis.probability("elimination")
    own |= {"p_elimination": chance.value, "p_elimination_bound": chance.bound or np.nan}
    return part.assign(**{name: part[name].mask(part["coverage"] == 0, own[name]) for name in own})


def _coverages(analysis: Analysis) -> tuple[Values, float]:
    """Return the coverages that can be reached, and the one among them that is nearest to the fit's."""
    if not analysis.vaccinates:
        return np.zeros(1), 0.0
    current = np.median(analysis.system[str(analysis.model.file.vaccination_rate)])
    if not analysis.bounded_vaccination:
        current = vaccination.median_coverage_and_doses(analysis.table, np.array([current]))[0][0]
    now = float(np.round(np.nan_to_num(current), 2))
    wanted = np.unique([*_COVERAGES, *_HIGH_COVERAGES, now, *[1.0] * analysis.bounded_vaccination])
    reached = wanted[np.isfinite(vaccination.rates_for_coverage(analysis.table, wanted))]
    return reached, float(reached[np.abs(reached - now).argmin()])


def _extra_controls(control: ControlResults) -> Values:
    """Return increases in carrier control, from none to one that is enough in nearly every draw."""
    if control.extra_control is None:
        return np.zeros(1)
    system = control.thinned.system
    name = str(system.model.file.carrier_control)
    # The first steps are the smallest, because most draws need far less than the hardest one.
    steps = 0.5 ** np.arange(_CONTROLS if control.is_fast else _FEW_CONTROLS)
    extras = np.unique([0.0, *(float(f"{x:.2g}") for x in control.extra_control[0] * steps)])
    return extras[extras <= max((upper_bound(system, name) - system[name]).min(), 0)]


def _changed(analysis: Analysis, efficacy: float, extra: float) -> Analysis:
    """Return the analysis with this `efficacy`, unless it is NaN, and with this much more carrier control."""
    system, model = analysis.system, analysis.model
    if not np.isnan(efficacy):
        change = ParameterChange("set", EFFICACY, efficacy)
        values = apply_changes(model.variables, {**analysis.values, **system.values}, [change])
        for name in sorted(affected_by(model.variables, [EFFICACY]) & {*model.parameters}):
            system = system.at(name, values[name])
    if extra:
        system = system.raised(str(model.file.carrier_control), np.full(system.size, extra))
    return analysis if system is analysis.system else analysis_of(system, analysis.values, 1)


def _outcomes(analysis: Analysis, thresholds: Analysis, coverages: Values, takes: Values) -> pd.DataFrame:
    """Return a row for each proportion of doses that `takes`, which ends at 1, and for each coverage.

    R(φ) is from the `analysis`. The rest is from `thresholds`, which is the same or has more draws.
    """
    table, protected = thresholds.table, np.outer(takes, coverages).ravel()
    if len(coverages) == 1:
        rates, doses, numbers = np.full(1, np.nan), np.zeros(1), [analysis.column("R_phi")]
        chances = np.array([thresholds.indicator("elimination").mean()])
    else:
        rates = vaccination.rates_for_coverage(table, protected)
        chances = np.array([vaccination.eliminated_at(table, rate).mean() for rate in rates])
        # R(φ) and the doses are nearly linear in coverage, so they are calculated only if every dose takes.
        exact = rates[-len(coverages) :]
        doses = vaccination.median_coverage_and_doses(table, exact)[1]
        numbers = [reproduction_number(analysis.system.vaccinating(rate)) for rate in exact]
    levels = zip(_R_COLUMNS, np.transpose([median_and_interval(draws) for draws in numbers]), strict=True)
    certain = np.isin(chances, [0, 1])
    return pd.DataFrame({name: np.interp(protected, coverages, level) for name, level in levels}).assign(
        doses_per_year=np.interp(protected, coverages, doses) / np.repeat(takes, len(coverages)),
        coverage=np.tile(coverages, len(takes)),
        rate=rates,
        p_elimination=chances,
        p_elimination_bound=np.where(certain, abs(chances - bound_if_never(thresholds.size)), np.nan),
    )
