"""A fit's variables as a reader wants them: named, with units, and summarised."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from epifit.inference.mcmc.convergence import mixing
from epifit.posterior.posterior import Posterior
from epifit.posterior.rt import reproduction_now, system_reproduction_now
from epifit.problem.problem import WEEKDAYS

FIGURES = ("mean", "sd", "median", "q025", "q975", "ess_bulk", "rhat")
BASELINE = "R0_baseline"
NOW = "R_now"
_THRESHOLDS = {
    "R0": "cases that one case causes directly, without vaccination",
    "R_phi": "cases that one case causes directly, under routine vaccination",
}


def named_draws(part: Posterior, *, prior: bool = False) -> dict[str, np.ndarray]:
    """Return one region's draws under the names that are reported.

    `R0` and `R_phi` are always the analysis's. Where rates vary in time, the fitted level about which they
    vary is another number, and is called `R0_baseline`. `R_now` is the effective reproduction number at the
    end of the data, unless the model uses that name itself. It is NaN in a draw that could not be solved.
    """
    analysis = part.analysis.prior if prior else part.analysis
    assert analysis is not None
    draws = dict(part.prior if prior else part.values)
    fitted = draws.pop("R0", None)
    named = {name: np.asarray(analysis.column(name), float) for name in _THRESHOLDS}
    if NOW not in part.problem.variables:
        named[NOW] = reproduction_now(part, prior=prior)
    if "R0" in part.values and not np.allclose(part.values["R0"], part.analysis.column("R0"), rtol=1e-6):
        named[BASELINE] = fitted  # type: ignore[assignment]
    return named | {name: value for name, value in draws.items() if not part.parameters[name].internal}


def system_draws(posterior: Posterior) -> dict[str, np.ndarray]:
    """Return `R0`, `R_phi` and `R_now` of a coupled fit as one system, in the draws that its analysis has."""
    analysis = posterior.analysis
    named = {name: np.asarray(analysis.column(name), float) for name in _THRESHOLDS}
    if NOW not in posterior.problem.variables:
        named[NOW] = system_reproduction_now(posterior, posterior.analysed)
    return named


def _scalars(part: Posterior, draws: dict[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in draws.items():
        if value.ndim == 1:
            yield name, value
        elif part.parameters[name].role == "weekday_effects":
            yield from ((f"{name}[{day}]", value[:, index]) for index, day in enumerate(WEEKDAYS))


def parameter_table(part: Posterior) -> pd.DataFrame:
    """Return a row for each number of one region that is fitted or derived. Rates are per day.

    `prior` is the text of a prior that was placed on it directly, and is empty for the rest.
    """
    problem, prior, rows = part.problem, dict(_scalars(part, named_draws(part, prior=True))), {}
    named = named_draws(part)
    for name, draws in _scalars(part, named):
        own = "R0" if name == BASELINE else name
        direct = own in part.values and not (name == "R0" and BASELINE in named)
        variable = problem.variables.get(part.parameters[own].variable if own in part.parameters else own)
        description = _THRESHOLDS.get(name) or (
            variable.description if variable else "factor on that day's reports"
        )
        if name in _THRESHOLDS and part.analysis.system.layout.has_vectors:
            description = description.replace(
                "cases that one case causes directly", "growth in one generation"
            )
        if name == BASELINE:
            description = "the level of R0 about which it varies in time"
            if problem.structure.ages:
                description = "R0 before ageing, differences by age and any change in time"
        elif name == NOW and not variable:
            description = "effective reproduction number at the end of the data"
            known = ~np.isnan(prior[name])
            if known.any() and not known.all():
                description += f"; its prior leaves out {(~known).sum()} draws that could not be solved"
                prior[name] = prior[name][known]
        elif variable and own not in problem.variables:
            description = f"{variable.name} in a typical region"
        if part.is_coupled_region and own in ("R0", "R_phi", NOW):
            description += ", in this region alone"
        rows[name] = {
            **figures_of(part, draws, own if direct else None),
            **_quantiles(prior[name], "prior_"),
            "prior": problem.priors[own].text if direct and own in problem.priors else "",
            "unit": variable.unit if variable else "",
            "description": description,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def figures_of(posterior: Posterior, draws: np.ndarray, variable: str | None = None) -> dict[str, float]:
    """Return the `FIGURES` of one number's draws. Those of a `variable` reuse its diagnostics."""
    mixed = posterior.mixing[variable] if variable else mixing(posterior.by_chain(draws))
    with np.errstate(invalid="ignore"):
        moments = {"mean": draws.mean(), "sd": draws.std(ddof=1), **_quantiles(draws, "")}
    return moments | {figure: float(mixed[figure]) for figure in ("ess_bulk", "rhat")}


def _quantiles(draws: np.ndarray, prefix: str) -> dict[str, float]:
    # Without interpolation where a draw is infinite, as a lifetime may be.
    method = "linear" if np.isfinite(draws).all() else "nearest"
    levels = np.quantile(draws, [0.5, 0.025, 0.975], method=method)  # type: ignore[call-overload]
    return {prefix + name: value for name, value in zip(("median", "q025", "q975"), levels, strict=True)}
