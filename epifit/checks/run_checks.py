"""Running every check of one fit, and collecting the results for its summary and its report."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

from threadpoolctl import threadpool_limits

from epifit.checks import contraction, predictive, sampling
from epifit.checks.age_pattern import AgePattern, check_age_pattern, compare_along_age
from epifit.checks.benchmark import fit_benchmark
from epifit.checks.contraction import PosteriorContraction, Scores
from epifit.checks.external_infections import check_external_infections
from epifit.checks.fit_warnings import CODES, Check, FitWarning
from epifit.checks.log_likelihood import LogLikelihoods, check_benchmark
from epifit.checks.particle_filter import check_particle_filter
from epifit.checks.predictive import SeriesCheck
from epifit.checks.prior_sensitivity import (
    PriorSensitivity,
    SensitivityAnalysis,
    check_prior_sensitivity,
    maximum_over_regions,
)
from epifit.errors import listed
from epifit.models.toml_files import Document
from epifit.posterior.estimates import BASELINE, named_draws
from epifit.posterior.posterior import Posterior
from epifit.problem.dose_checks import REPEATED_DOSES
from epifit.surveillance.context import SERIOUS

# The proportions of draws with an unresolved regime from which there is a minor warning, and a serious one.
_UNRESOLVED_MINOR, _UNRESOLVED_SERIOUS = 0.01, 0.05


@dataclass(frozen=True)
class PriorInfluence:
    """The influence of the priors on the results for one region.

    Attributes
    ----------
    sensitivities : mapping
        The prior sensitivity of each headline event, such as "elimination".
    contractions : mapping
        The posterior contraction of each parameter and reproduction number.
    identifiability_notes : tuple of str
        Sentences that name the parameters which the data do not identify.
    """

    sensitivities: Mapping[str, PriorSensitivity]
    contractions: Mapping[str, PosteriorContraction]
    identifiability_notes: tuple[str, ...]


@dataclass(frozen=True)
class Review:
    """The results of all the checks of one fit.

    Attributes
    ----------
    checks : tuple of Check
        The checks, in the order in which the report lists them.
    sensitivities : mapping
        The prior sensitivity of each headline event, for all regions together.
    influence : mapping
        The influence of the priors in each region. A fit without regions has one entry, named "".
    predictive, prior_predictive : tuple of SeriesCheck
        The posterior and prior predictive checks of each series.
    diagnostics : dict
        The entries that the checks add to `diagnostics` in `summary.json`.
    log_likelihood : LogLikelihoods
        The log likelihood of the best draw, and that of the benchmark.
    totals, age_patterns : tuple
        For data by age, the predictive checks of the main stream's total, and those across the bands.
    system : PriorInfluence, optional
        For coupled regions, the influence of the priors on the whole system and on the shared parameters.
    """

    checks: tuple[Check, ...]
    sensitivities: Mapping[str, PriorSensitivity]
    influence: Mapping[str, PriorInfluence]
    predictive: tuple[SeriesCheck, ...]
    prior_predictive: tuple[SeriesCheck, ...]
    diagnostics: dict[str, float]
    log_likelihood: LogLikelihoods
    totals: tuple[SeriesCheck, ...] = ()
    age_patterns: tuple[AgePattern, ...] = ()
    system: PriorInfluence | None = None

    @property
    def warnings(self) -> tuple[FitWarning, ...]:
        """Return the warnings of all the checks, the most serious first."""
        raised = (warning for check in self.checks for warning in check.warnings)
        return tuple(sorted(raised, key=lambda warning: (not warning.serious, CODES.index(warning.code))))

    @property
    def summary(self) -> Document:
        """Return the entries `log_likelihood`, `influence` and `predictive` of `summary.json`."""
        regions = {region: _influence_record(influence) for region, influence in self.influence.items()}
        joint = {"statements": _sensitivity_records(self.sensitivities), "regions": regions}
        joint |= _influence_record(self.system) if self.system else {}
        return {
            "log_likelihood": asdict(self.log_likelihood),
            "influence": regions.get("", joint),
            "predictive": {
                "posterior": _series_records(self.predictive),
                "prior": _series_records(self.prior_predictive),
                **({"totals": _series_records(self.totals)} if self.totals else {}),
                **({"by_age": list(map(asdict, self.age_patterns))} if self.age_patterns else {}),
            },
        }


def _sensitivity_records(sensitivities: Mapping[str, PriorSensitivity]) -> Document:
    keys = ("value", "prior", "driver", "reason", "shifted", "prior_scaling", "likelihood_scaling")
    return {event: {key: getattr(result, key) for key in keys} for event, result in sensitivities.items()}


def _influence_record(influence: PriorInfluence) -> Document:
    return {
        "statements": _sensitivity_records(influence.sensitivities),
        "parameters": {name: asdict(change) for name, change in influence.contractions.items()},
        "unidentified": influence.identifiability_notes,
    }


def _series_records(checks: Sequence[SeriesCheck]) -> list[Document]:
    omitted = ("residuals", "outliers")
    return [{key: value for key, value in asdict(check).items() if key not in omitted} for check in checks]


def review(posterior: Posterior) -> Review:
    """Run every check that applies to a fit, and return the results. Nothing is compiled or sampled again."""
    # The matrices are small, and a second thread spends far longer waiting than it saves.
    with threadpool_limits(1, "blas"):
        return _review(posterior)


def _review(posterior: Posterior) -> Review:
    regions, sensitivity = posterior.parts, SensitivityAnalysis(posterior)
    scores = {name: contraction.parameter_scores(region) for name, region in regions.items()}
    influence = {
        name: _prior_influence(region, scores[name], sensitivity) for name, region in regions.items()
    }
    system = _system_influence(posterior, scores) if posterior.problem.coupled else None
    if whole := system or influence.get(""):
        sensitivities = whole.sensitivities
    else:
        sensitivities = sensitivity.of_headline_events([region.analysis for region in regions.values()])
    series = predictive.compare_with_data(posterior)
    prior_series = predictive.compare_with_data(posterior, prior=True)
    totals, patterns = predictive.compare_total(posterior), compare_along_age(posterior)
    benchmark = fit_benchmark(posterior.problem)
    log_likelihood = LogLikelihoods.of(posterior, benchmark)
    diagnostics = {
        "coverage_90": predictive.overall_coverage(series),
        "failed_solves": sampling.count_failed_solves(posterior),
    }
    if posterior.prior_only:
        warning = FitWarning(
            "prior_only",
            "This run sampled only the priors. It shows what they imply, and says nothing about the data.",
            "To fit the data, run it again without --prior-only (or prior_only).",
        )
        checks = [Check("Use of the data", "The priors were sampled without the counts.", (warning,))]
    else:
        solver_error = sampling.measure_solver_error(posterior)
        judged = {"": system} if system else influence
        r_contractions = {name: region.contractions["R_phi"] for name, region in judged.items()}
        checks = [
            predictive.check_posterior_predictive(posterior.problem, series, totals),
            *check_age_pattern(posterior, patterns),
            check_benchmark(posterior, log_likelihood, benchmark),
            *check_external_infections(posterior),
            check_prior_sensitivity(posterior, sensitivities, r_contractions),
            contraction.check_prior_conflict(posterior, scores),
            sampling.check_convergence(posterior),
            *check_particle_filter(posterior),
            sampling.check_modes(posterior),
            sampling.check_tree_depth(posterior),
            sampling.check_solver_error(posterior, solver_error),
        ]
        diagnostics |= {
            "tree_depth_hits": sampling.count_max_tree_depth(posterior),
            "solver_error": solver_error.maximum,
        }
    checks += [
        sampling.check_failed_solves(posterior),
        predictive.check_prior_predictive(prior_series),
        _check_regimes(posterior),
        _check_data(posterior),
    ]
    if posterior.problem.inputs.repeated_doses:
        checks.append(Check("Doses", REPEATED_DOSES[0], (FitWarning("repeated_doses", *REPEATED_DOSES),)))
    return Review(
        tuple(checks),
        sensitivities,
        influence,
        series,
        prior_series,
        diagnostics,
        log_likelihood,
        totals,
        patterns,
        system,
    )


def _system_influence(posterior: Posterior, scores: Mapping[str, Scores]) -> PriorInfluence:
    """Return the influence of the priors on coupled regions as one system, from each region's `scores`."""
    first = next(iter(scores.values()))
    shared = {name: column for name, column in first.items() if name != "R0" and not posterior.dims[name]}
    return _prior_influence(posterior, shared, SensitivityAnalysis(posterior, posterior.analysed))


def _prior_influence(region: Posterior, scores: Scores, sensitivity: SensitivityAnalysis) -> PriorInfluence:
    analysis = region.analysis
    derived: Scores = {
        name: contraction.prior_scores(*maximum_over_regions([analysis], name))
        for name in ("R0", "R_phi", "carrier_growth")
        if name in analysis.columns
    }
    # If transmission varies over time, the R0 that has a prior is the baseline and not that of the analysis.
    if "R0" in scores and BASELINE in named_draws(region):
        scores = {BASELINE if name == "R0" else name: column for name, column in scores.items()}
    contractions = {
        name: PosteriorContraction.from_scores(column) for name, column in {**derived, **scores}.items()
    }
    notes = () if region.prior_only else contraction.identifiability_notes(scores)
    return PriorInfluence(sensitivity.of_headline_events([analysis]), contractions, notes)


def _check_regimes(posterior: Posterior) -> Check:
    """Return the check that the long-run outcome was determined in nearly every draw of every region.

    Coupled regions have one outcome.
    """
    # An outbreak that burns out in a closed population has no regime, which is not a fault.
    event = "unresolved and unresolved_reason != 'outbreak'"
    parts = {"": posterior} if posterior.problem.coupled else posterior.parts
    proportions = {name: float(part.analysis.indicator(event).mean()) for name, part in parts.items()}
    worst = max(proportions, key=lambda name: proportions[name])
    proportion = proportions[worst]
    where = f" in {worst}" if worst and proportion else ""
    finding = f"The long-run outcome was unresolved in {100 * proportion:.3g}% of the draws{where}"
    warning = FitWarning(
        "unresolved_regime",
        f"{finding}: {listed(parts[worst].analysis.unresolved())}.",
        "These draws do not count as elimination, so its probability may be too low by up to that amount. "
        "Simulate some of them far ahead to see their outcome.",
        serious=proportion >= _UNRESOLVED_SERIOUS,
    )
    return Check("Long-run outcomes", f"{finding}.", (warning,) if proportion >= _UNRESOLVED_MINOR else ())


def _check_data(posterior: Posterior) -> Check:
    """Return the warnings that were raised while the data were read, as a check."""
    messages = posterior.problem.data_warnings
    remedy = "Run `epifit data` to see how the file was read."
    warnings = tuple(
        FitWarning("suspect_data", message, remedy, serious=message.endswith(SERIOUS)) for message in messages
    )
    finding = f"Reading the data raised {len(messages) or 'no'} warning{'s' * (len(messages) != 1)}."
    return Check("Input data", finding, warnings)
