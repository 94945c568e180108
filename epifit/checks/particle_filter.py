"""Whether the Gaussian filter, with which a model with noise is fitted, agrees with the particle filter."""

from dataclasses import replace

from epifit.checks.fit_warnings import Check, FitWarning, short_list
from epifit.inference.particle_check import OFTEN, SERIOUS, TOLERATED
from epifit.models.toml_files import Document
from epifit.posterior.posterior import Posterior
from epifit.rounding import percent

SAME_FORCES = (
    "Both filters treat one region at a time, with the Gaussian filter's prediction of the force of "
    "infection from the others. This check does not test that approximation."
)
_TITLE = "Particle filter"
_SPARSE = "Fit a span of time with more cases and no sudden jumps, or fix parameters that are known."
# Why the draws were not corrected, and what to do about it.
_UNCORRECTED = {
    "too slow": ("it would take too long", _SPARSE),
    "too far apart": ("the two posteriors are too far apart", _SPARSE),
    "not converged": ("the sampler did not converge", "Make it converge first."),
    "failed": (
        "a filter failed at some draws",
        "Check that no rate of the model can be negative or undefined.",
    ),
    "uneven weights": (
        "too few of them would remain",
        f"Set draws = {{more}} under [sampler], which may leave enough. Or {_SPARSE[0].lower()}{_SPARSE[1:]}",
    ),
}


def check_particle_filter(posterior: Posterior) -> list[Check]:
    """Return the check, or nothing for a fit without noise."""
    record = posterior.record.get("particle_check")
    if not record:
        return []
    check = _check(record, posterior.size // posterior.chains)
    return [replace(check, finding=f"{check.finding} {SAME_FORCES}") if posterior.problem.coupled else check]


def _check(record: Document, draws: int) -> Check:
    if record["failed"]:
        cause = f"The particle filter failed in {record['failed']} of its runs, so the fit is unchecked."
        remedy = "Check that no rate of the model is negative or undefined when a state is empty."
        return Check(_TITLE, cause, (FitWarning("filter_unchecked", cause, remedy),))
    finding, correction = _finding(record), record["correction"]
    if correction["outcome"] == "corrected":
        return Check(
            _TITLE,
            f"{finding} The draws were corrected to the particle filter's posterior, which left an effective "
            f"sample size of {int(correction['min_ess']):,}.",
        )
    if correction["outcome"] == "adjusted":
        return _adjusted(record)
    if record["verdict"] == "agree":
        return Check(_TITLE, f"{finding} That is too little to change the results much.")
    if record["verdict"] == "disagree":
        reason, remedy = _UNCORRECTED[correction["outcome"]]
        serious = record["difference_sd"] >= SERIOUS
        cause = (
            f"The draws {'cannot be trusted' if serious else 'are biased'}. They come from a Gaussian "
            "filter, which is inaccurate here, as it often is when few people are infected or a count jumps. "
            f"An estimate can be off by up to {record['difference_sd']:.1f} of its own standard deviations."
            f"{_shifts(record)} The draws could not be corrected, because {reason}."
        )
        warning = FitWarning("filter_disagrees", cause, remedy.format(more=4 * draws), serious=serious)
        return Check(_TITLE, finding, (warning,))
    if record["collapsed"] >= OFTEN:
        finding = (
            f"In {percent(record['collapsed'])} of the particle filter's runs, almost no simulation "
            "could explain one of the counts."
        )
        cause = (
            f"The draws could not be checked, and may be wrong. {finding} The draws come from a Gaussian "
            "filter, which is least accurate at such counts. The particle filter's log likelihood is "
            "probably too low."
        )
        remedy = (
            "Look for counts that jump from or to almost nothing. If they are late or batched reports, leave "
            f"them blank or set outliers = true under [observation]. Or {_SPARSE[0].lower()}{_SPARSE[1:]}"
        )
        return Check(_TITLE, finding, (FitWarning("filter_unchecked", cause, remedy),))
    cause = (
        "The particle filter is too noisy to tell whether the Gaussian filter's draws are accurate: its "
        f"estimates err by about {record['monte_carlo_sd']:.1f}, and a spread of {TOLERATED:g} matters."
    )
    remedy = (
        "The Gaussian filter is usually accurate while dozens are infected. If the series has spells with "
        "hardly any cases, treat the intervals with caution. A shorter series can be checked more closely."
    )
    warning = FitWarning("filter_unchecked", cause, remedy, serious=False)
    return Check(
        _TITLE, f"{finding} The particle filter is too noisy to tell whether that matters.", (warning,)
    )


def _adjusted(record: Document) -> Check:
    """Return the check of draws that were adjusted by regression, which corrects means and variances only."""
    finding = (
        f"{_finding(record)} The means and variances of the parameters were adjusted towards the particle "
        f"filter's, from its runs at {record['correction']['weighed']:,} draws."
    )
    if record["verdict"] == "agree":
        return Check(_TITLE, finding)
    # An updated fit keeps its adjustment, but new counts may have made the disagreement serious.
    serious = record["difference_sd"] >= SERIOUS
    cause = (
        "The draws come from a Gaussian filter, which is inaccurate here, as it often is when few "
        "people are infected or a count jumps. The means and variances of the parameters were adjusted for "
        "that, but their far tails and their correlations were not."
    )
    remedy = _SPARSE if serious else "Treat any probability near 0 or 1 with caution."
    return Check(_TITLE, finding, (FitWarning("filter_disagrees", cause, remedy, serious=serious),))


def _shifts(record: Document) -> str:
    """Return a sentence on the three estimates that are most clearly off, if there are any."""
    largest = sorted(record.get("shifts", {}).items(), key=lambda pair: -abs(pair[1]))[:3]
    found = [
        f"{name} is too {'low' if shift > 0 else 'high'} by about {abs(shift):.1f}" for name, shift in largest
    ]
    return f" In those units, {short_list(found)}." if found else ""


def _finding(record: Document) -> str:
    return (
        f"Over {len(record['differences'])} draws, the difference between the log likelihoods of the "
        "Gaussian filter and of a particle filter varies with a standard deviation of "
        f"{record['difference_sd']:.2f}, after allowing for the particle filter's own error of "
        f"{record['monte_carlo_sd']:.2f}."
    )
