"""Sampling a problem's posterior, or its prior."""

from epifit.inference.compile.ahead import meanwhile
from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.inference.sampler import Draws, Progress, draw_posterior, draw_prior, silent
from epifit.posterior.posterior import Posterior
from epifit.posterior.update import updated
from epifit.posterior.whole_people import particle_compilations, with_particle_check
from epifit.problem.parameters import parameters_of
from epifit.problem.problem import Problem


def sample(
    problem: Problem,
    seed: int,
    *,
    checkpoint: Checkpoint | None = None,
    progress: Progress = silent,
    particle_check: bool = True,
    saved: Posterior | None = None,
) -> Posterior:
    """Return the posterior. A problem and a seed give the same draws on any threads, and after a resume.

    The draws of a `saved` fit are reweighted if they can be. The record's `update` says whether they were.
    """
    checkpoint, checked = checkpoint or Checkpoint(), bool(problem.noise) and particle_check
    with meanwhile(*particle_compilations(problem) if checked else ()):
        found: Posterior | str = ""
        if saved:
            progress("Updating the saved fit", 0, None)
            found = updated(saved, problem, seed)
        if isinstance(found, str):
            draws = draw_posterior(problem, seed, checkpoint, progress)
            draws.record.update({"update": {"updated": False, "reason": found}} if saved else {})
            found = _as_posterior(problem, seed, draws)
        return with_particle_check(found, checkpoint, progress) if checked else found


def sample_prior(problem: Problem, seed: int) -> Posterior:
    """Return independent draws of the prior, laid out as the chains of a posterior."""
    return _as_posterior(problem, seed, draw_prior(problem))


def _as_posterior(problem: Problem, seed: int, draws: Draws) -> Posterior:
    fields = dict(vars(draws))
    mixing = fields.pop("mixing")
    dims = {name: info.dims for name, info in parameters_of(problem).items()}
    posterior = Posterior(problem, seed, dims=dims, **fields)
    if mixing:
        # The sampler has already computed what this cached property would.
        vars(posterior)["mixing"] = mixing
    return posterior
