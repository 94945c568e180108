"""Sampling a problem's posterior, or its prior."""

from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.inference.sampler import Draws, Progress, draw_posterior, draw_prior, silent
from epifit.posterior.posterior import Posterior
from epifit.posterior.whole_people import with_particle_check
from epifit.problem.parameters import parameters_of
from epifit.problem.problem import Problem


def sample(
    problem: Problem,
    seed: int,
    *,
    checkpoint: Checkpoint | None = None,
    progress: Progress = silent,
    particle_check: bool = True,
) -> Posterior:
    """Return the posterior. A problem and a seed give the same draws on any threads, and after a resume."""
    checkpoint = checkpoint or Checkpoint()
    posterior = _as_posterior(problem, seed, draw_posterior(problem, seed, checkpoint, progress))
    return (
        with_particle_check(posterior, checkpoint, progress)
        if problem.noise and particle_check
        else posterior
    )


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
