"""Build the contents of `summary.json`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol

import numpy as np

from epifit.analysis import Analysis, Probability
from epifit.analysis.export import strict
from epifit.checks.bands import is_survey_alone
from epifit.models.toml_files import Document
from epifit.posterior.estimates import FIGURES, NOW, figures_of, named_draws, parameter_table, system_draws
from epifit.posterior.posterior import Posterior
from epifit.posterior.worst_region import overall_probabilities, sustained_or_seeded
from epifit.report import formatting as fmt
from epifit.report import tables
from epifit.workflow.study.schema import Study

if TYPE_CHECKING:
    from epifit.checks import Review
    from epifit.projection.events import Events


class _Fit(Protocol):
    """The parts of a `Fit` that its summary is made from."""

    _study: Study
    _posterior: Posterior

    @property
    def _review(self) -> "Review": ...

    @property
    def events(self) -> "Events": ...


def summarise(fit: _Fit) -> Document:
    """Return the contents of `summary.json` for a fit, calculated afresh even if the fit was loaded."""
    return summarise_posterior(fit._posterior, fit._review, fit.events, fit._study.title)


def _probabilities(found: Mapping[str, Probability]) -> Document:
    return {
        name: {"value": p.value, "mcse": p.mcse, "prior": p.prior}
        | ({} if p.bound is None else {"bound": p.bound})
        for name, p in found.items()
    }


def _requested_probabilities(analysis: Analysis, posterior: Posterior) -> dict[str, Probability]:
    """Return the standard probabilities, followed by those that the study asks for."""
    extra = posterior.problem.spec.analysis.probabilities
    if posterior.problem.coupled:
        # A statement that only a region can have, such as a published condition, is given for each of them.
        extra = [text for text in extra if analysis.table.defines(text)]
    return analysis.probabilities() | {text: analysis.probability(text) for text in extra}


def _region_results(part: Posterior) -> Document:
    """Return the parameters, probabilities and conditions of one region, or of a fit without regions."""
    parameters = parameter_table(part)[list(FIGURES)].to_dict("index")
    if is_survey_alone(part.problem) and part.analysis.vaccinates:
        parameters["coverage_critical"] = figures_of(part, part.analysis.column("coverage_critical"))
    return {
        "parameters": parameters,
        "probabilities": _probabilities(_requested_probabilities(part.analysis, part)),
        "conditions": list(part.analysis.notes),
    }


def summarise_posterior(posterior: Posterior, review: "Review", events: "Events", title: str) -> Document:
    """Return the contents of `summary.json`, as strict JSON.

    With regions, the results for each are under "regions", and the top level describes all of them together.
    """
    by_region = {name: _region_results(part) for name, part in posterior.parts.items()}
    for name, own in events.regions.items():
        by_region[name] |= own.document()
    together = _system_results if posterior.problem.coupled else _joint_results
    results = together(posterior, by_region) if posterior.problem.regions else by_region[""]
    convergence = posterior.convergence
    diagnostics = {
        "converged": convergence.converged,
        **{
            key: getattr(convergence, key)
            for key in ("max_rhat", "min_ess_bulk", "min_ess_tail", "divergences")
        },
        **review.diagnostics,
        "attempts": posterior.record["attempts"],
        **({"update": posterior.record["update"]} if "update" in posterior.record else {}),
    }
    return strict(
        {
            "format": 1,
            "model": posterior.problem.structure.name,
            **({"disease": posterior.problem.preset.name} if posterior.problem.preset else {}),
            "title": title,
            "seed": posterior.seed,
            "prior_only": posterior.prior_only,
            **results,
            **events.document(),
            "rounded": _rounded(results, events),
            "diagnostics": diagnostics,
            **review.summary,
            "warnings": [{"code": warning.code, "message": warning.message} for warning in review.warnings],
            "notes": list(posterior.problem.assumptions),
            "timing": {"compile_s": 0.0, "sample_s": 0.0, "total_s": 0.0} | posterior.timing,
        }
    )


def _rounded(results: Document, events: "Events") -> dict[str, str]:
    """Return the main figures as the terminal and the report print them."""
    numbers = {
        name: tables.interval(results["parameters"][name], formatter=fmt.reproduction_number)
        for name in ("R0", "R_phi", NOW)
        if name in results["parameters"]
    }
    chances = {
        name: fmt.probability_or_bound(p["value"], p.get("bound"))
        for name, p in results["probabilities"].items()
    }
    seen = {
        name: fmt.probability(one.probability)
        for name, one in events.by_name.items()
        if one.probability is not None
    }
    return numbers | chances | seen


def _shared_parameters(posterior: Posterior, by_region: Document) -> Document:
    first = next(iter(by_region.values()))["parameters"]
    return {name: row for name, row in first.items() if posterior.dims.get(name) == ()}


def _system_results(posterior: Posterior, by_region: Document) -> Document:
    """Return the shared parameters, and the thresholds and probabilities of coupled regions as one system."""
    numbers = {name: figures_of(posterior, draws) for name, draws in system_draws(posterior).items()}
    roles = sustained_or_seeded(posterior).to_dict("index")
    return {
        "parameters": _shared_parameters(posterior, by_region) | numbers,
        "probabilities": _probabilities(_requested_probabilities(posterior.analysis, posterior)),
        "conditions": list(posterior.analysis.notes),
        "regions": {name: own | {"role": roles[name]} for name, own in by_region.items()},
    }


def _joint_results(posterior: Posterior, by_region: Document) -> Document:
    """Return the shared parameters, and the thresholds and probabilities of each draw's worst region."""
    parts = [named_draws(part) for part in posterior.parts.values()]
    now = () if NOW in posterior.problem.variables else (NOW,)
    highest = {
        name: figures_of(posterior, np.max([part[name] for part in parts], axis=0))
        for name in ("R0", "R_phi", *now)
    }
    return {
        "parameters": _shared_parameters(posterior, by_region) | highest,
        "probabilities": _probabilities(overall_probabilities(posterior)),
        "conditions": [
            "At the top level, R0, R_phi and the regime are those of each draw's worst region.",
            "At the top level, R_now is the highest of the regions in each draw, so it is below 1 only if "
            "direct transmission is in decline everywhere.",
        ],
        "regions": by_region,
    }
