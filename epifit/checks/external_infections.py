"""The check that local spread, and not imports or carriers, explains most of the infections."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from epifit.checks.fit_warnings import Check, FitWarning, short_list
from epifit.posterior.posterior import Posterior

# A warning needs the posterior median of the proportion that is due to imports and carriers to be above this.
MAX_EXTERNAL = 0.5
# It is serious if R(φ) is below 1 with this probability, because only a low estimate can mislead.
_LOW_R_PROBABILITY = 0.1


@dataclass(frozen=True, eq=False)
class InfectionSources:
    """The infections of one region during the fit, in each draw that was solved.

    Attributes
    ----------
    total : ndarray
        The number of infections, reported or not.
    imported, by_carriers : ndarray
        The proportion that came directly from each source. Vectors that only pass infection from one person
        to another are part of local spread, and are not counted as carriers.
    external : ndarray
        The proportion from both, with the local chains that they start if those die out by themselves.
    """

    total: Float[np.ndarray, " draw"]
    imported: Float[np.ndarray, " draw"]
    by_carriers: Float[np.ndarray, " draw"]
    external: Float[np.ndarray, " draw"]


def infection_sources(region: Posterior) -> InfectionSources:
    """Return where the infections of one region came from, or those of a whole coupled system.

    Infections from a coupled region are not imports.
    """
    rows, layout = region.analysed, region.analysis.system.layout
    solved = region.solution.solved[rows].all(axis=1)
    total, by_carriers, imported = np.maximum(region.solution.totals.sum(axis=(1, 2))[rows][solved], 0).T
    total = np.maximum(total, 1e-300)
    imported, by_carriers = imported / total, by_carriers / total * (not layout.carriers_are_vectors)
    r = region.analysis.column("type_R_phi" if layout.has_vectors else "R_phi")[solved]
    # Below the threshold, each introduction leads to 1 / (1 - R) infections in all. With R = 0.8, imports
    # that are only a fifth of the infections therefore explain every one of them.
    external = (imported + by_carriers) / np.where(r < 1, 1 - r, 1.0)
    return InfectionSources(total, imported, by_carriers, np.minimum(external, 1))


def check_external_infections(posterior: Posterior) -> tuple[Check, ...]:
    """Return the check, or nothing if the model has neither imports nor carriers."""
    # In coupled regions the chains that an import starts cross borders, and there is one R(φ) to mislead.
    parts = {"": posterior} if posterior.problem.coupled else posterior.parts
    regions = {name: infection_sources(region) for name, region in parts.items()}
    regions = {name: sources for name, sources in regions.items() if sources.external.any()}
    if not regions:
        return ()
    medians = {name: float(np.median(sources.external)) for name, sources in regions.items()}
    worst = max(medians, key=lambda name: medians[name])
    direct = {"imports": regions[worst].imported, "carriers": regions[worst].by_carriers}
    origin = " and ".join(name for name, proportion in direct.items() if proportion.any())
    directly = float(np.median(sum(direct.values())))
    finding = f"{origin.capitalize()} directly caused {_percent(directly)} of the infections"
    finding += f" in {worst}" * bool(worst) + " in all regions together" * posterior.problem.coupled
    if _percent(medians[worst]) != _percent(directly):
        finding += f", or {_percent(medians[worst])} with the short chains of local spread that they started"
    title, affected = "Source of infections", [name for name in medians if medians[name] > MAX_EXTERNAL]
    if not affected:
        return (Check(title, f"{finding}."),)
    main = max(direct, key=lambda name: float(np.median(direct[name])))
    low_r = max(np.mean(parts[name].analysis.column("R_phi") < 1) for name in affected)
    warning = FitWarning(
        "external_infections",
        f"In this fit, {main} and not local spread explain most of the cases"
        f"{f' in {short_list(affected)}' * any(affected)}. {finding}. Counts alone can hardly tell a steady "
        "outside source from local transmission, so a low R is no evidence of elimination.",
        "Give `imports` a prior from travel histories or sequencing, or fit again with fewer imports, and "
        "see whether R(φ) changes."
        if main == "imports"
        else "Base the priors of the carriers on field data, or fit a model without carriers, and see "
        "whether R(φ) changes.",
        serious=bool(low_r >= _LOW_R_PROBABILITY),
    )
    return (Check(title, f"{finding}.", (warning,)),)


def _percent(proportion: float) -> str:
    return "under 1%" if proportion < 0.01 else "nearly all" if proportion > 0.99 else f"{proportion:.0%}"
