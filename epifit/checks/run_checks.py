"""Every check of one fit, gathered for its summary and its report."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from epifit.checks import contraction, predictive, sampling
from epifit.checks.contraction import Learning
from epifit.checks.fit_warnings import CODES, Check, FitWarning, listed
from epifit.checks.predictive import SeriesCheck
from epifit.checks.prior_sensitivity import Influence, Statement, dominance_check, highest
from epifit.checks.sampling import SolverError
from epifit.posterior.estimates import BASELINE, named_draws
from epifit.posterior.posterior import Posterior
from epifit.problem.dose_checks import REPEATED_DOSES
from epifit.surveillance.reading import SERIOUS

# Shares of the draws with an unresolved regime: enough to mention, and enough to matter.
_SOME_UNRESOLVED, _MUCH_UNRESOLVED = 0.01, 0.05


@dataclass(frozen=True)
class Lessons:
    """What the data taught in one region. `unidentified` is in sentences."""

    statements: Mapping[str, Statement]
    parameters: Mapping[str, Learning]
    unidentified: tuple[str, ...]


@dataclass(frozen=True)
class Review:
    """`statements` are of all regions at once. `lessons` are by region; a lone region is named ""."""

    checks: tuple[Check, ...]
    statements: Mapping[str, Statement]
    lessons: Mapping[str, Lessons]
    predictive: tuple[SeriesCheck, ...]
    prior_predictive: tuple[SeriesCheck, ...]
    solver: SolverError | None
    diagnostics: dict[str, Any]

    @property
    def warnings(self) -> tuple[FitWarning, ...]:
        """The most serious first."""
        found = (caution for check in self.checks for caution in check.cautions)
        return tuple(sorted(found, key=lambda caution: (not caution.serious, CODES.index(caution.code))))

    @property
    def summary(self) -> dict[str, Any]:
        """The keys `influence` and `predictive` of summary.json."""
        regions = {region: _lessons_record(lessons) for region, lessons in self.lessons.items()}
        return {
            "influence": regions.get("") or {"statements": _drivers(self.statements), "regions": regions},
            "predictive": {"posterior": _figures(self.predictive), "prior": _figures(self.prior_predictive)},
        }


def _drivers(statements: Mapping[str, Statement]) -> dict[str, Any]:
    keys = ("value", "prior", "driver", "reason", "shifted", "prior_scaling", "likelihood_scaling")
    return {name: {key: getattr(found, key) for key in keys} for name, found in statements.items()}


def _lessons_record(lessons: Lessons) -> dict[str, Any]:
    return {
        "statements": _drivers(lessons.statements),
        "parameters": {name: asdict(found) for name, found in lessons.parameters.items()},
        "unidentified": lessons.unidentified,
    }


def _figures(series: Sequence[SeriesCheck]) -> list[dict[str, Any]]:
    return [{k: v for k, v in asdict(one).items() if k not in ("residuals", "outliers")} for one in series]


def review(posterior: Posterior) -> Review:
    """Run every check that applies. Nothing is compiled, and nothing is sampled again."""
    parts, influence = posterior.parts, Influence(posterior)
    scores = {region: contraction.fitted_scores(part) for region, part in parts.items()}
    lessons = {region: _lessons(part, scores[region], influence) for region, part in parts.items()}
    analyses = [part.analysis for part in parts.values()]
    statements = lessons[""].statements if "" in lessons else influence.statements(analyses)
    after, before = predictive.examine(posterior), predictive.examine(posterior, prior=True)
    diagnostics = {
        "coverage_90": predictive.overall_coverage(after),
        "failed_solves": sampling.failure_count(posterior),
    }
    solver = None if posterior.prior_only else sampling.solver_error(posterior)
    if solver is None:
        cause = "This run used only the priors. It shows what they imply, and says nothing about the data."
        caution = FitWarning(
            "prior_only", cause, "To fit, run it again without --prior-only (or prior_only)."
        )
        checks = [Check("Use of the data", "The priors were sampled without the counts.", (caution,))]
    else:
        thresholds = {region: own.parameters["R_phi"] for region, own in lessons.items()}
        checks = [
            predictive.fit_check(posterior.problem, after),
            dominance_check(posterior, statements, thresholds),
            contraction.conflict_check(posterior, scores),
            sampling.convergence(posterior),
            sampling.modes(posterior),
            sampling.tree_depth(posterior),
            sampling.accuracy(posterior, solver),
        ]
        diagnostics |= {"tree_depth_hits": sampling.depth_hits(posterior), "solver_error": solver.largest}
    checks += [
        sampling.failed_solves(posterior),
        predictive.prior_check(before),
        _regimes(posterior),
        _data(posterior),
    ]
    if posterior.problem.inputs.repeated_doses:
        checks.append(Check("Doses", REPEATED_DOSES[0], (FitWarning("repeated_doses", *REPEATED_DOSES),)))
    return Review(tuple(checks), statements, lessons, after, before, solver, diagnostics)


def _lessons(part: Posterior, scores: Mapping[str, np.ndarray], influence: Influence) -> Lessons:
    analysis = part.analysis
    answers = (name for name in ("R0", "R_phi", "carrier_growth") if name in analysis.columns)
    columns: dict[str, np.ndarray] = {
        name: contraction.prior_scores(*highest([analysis], name)) for name in answers
    }
    if "R0" in scores and BASELINE in named_draws(part):
        scores = {BASELINE if name == "R0" else name: column for name, column in scores.items()}
    parameters = {name: Learning.of(column) for name, column in {**columns, **scores}.items()}
    words = () if part.prior_only else contraction.unidentified(scores)
    return Lessons(influence.statements([analysis]), parameters, words)


def _regimes(posterior: Posterior) -> Check:
    # An outbreak that burns out in a closed population has no regime, and nothing is wrong with that.
    statement = "unresolved and unresolved_reason != 'outbreak'"
    shares = {
        region: float(part.analysis.indicator(statement).mean()) for region, part in posterior.parts.items()
    }
    worst = max(shares, key=lambda region: shares[region])
    where = f" in {worst}" if worst and shares[worst] else ""
    finding = f"The long-run outcome could not be decided in {100 * shares[worst]:.3g}% of the draws{where}."
    if shares[worst] < _SOME_UNRESOLVED:
        return Check("Regimes", finding)
    caution = FitWarning(
        "unresolved_regime",
        f"{finding[:-1]}: {listed(posterior.parts[worst].analysis.unresolved())}.",
        "They do not count as elimination, so its probability may be too low by up to that share. "
        "Simulate some of them far ahead to see where they go.",
        serious=shares[worst] >= _MUCH_UNRESOLVED,
    )
    return Check("Regimes", finding, (caution,))


def _data(posterior: Posterior) -> Check:
    doubts = posterior.problem.doubts
    remedy = "See how the file was read with `epifit data`."
    cautions = tuple(
        FitWarning("suspect_data", doubt, remedy, serious=doubt.endswith(SERIOUS)) for doubt in doubts
    )
    finding = f"Reading the data raised {len(doubts) or 'no'} doubt{'s' * (len(doubts) != 1)}."
    return Check("The data", finding, cautions)
