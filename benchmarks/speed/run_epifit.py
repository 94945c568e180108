"""epifit's sampler with its defaults, timed; then the brief that tells the peers what it fitted."""

import json
from pathlib import Path

from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.inference.sampler import silent
from epifit.posterior.sampling import sample
from epifit.posterior.whole_people import with_particle_check
from epifit.workflow.running import _load_problem
from epifit.workflow.study.schema import read_study
from speed.brief import brief_of, unbounded_draws
from speed.problems import FREE
from speed.task import Task


def main(task: Task) -> None:
    names, study = FREE[task.problem].split(), read_study(task.study)
    if task.draws:
        study = study.model_copy(update={"sampler": study.sampler.model_copy(update={"draws": task.draws})})
    problem = _load_problem(study)
    for seed in task.seeds:
        # No peer checks its filter, so the particle filter is not timed.
        posterior = sample(problem, seed, particle_check=False)
        draws, divergences = unbounded_draws(posterior, names), posterior.convergence.divergences
        task.keep(seed, posterior.timing["sample_s"], draws, divergences=divergences)
    brief = brief_of(posterior, names)
    task.say("chosen", setting="its defaults", error=float(brief["own_error"]))
    if problem.noise:
        checked = with_particle_check(posterior, Checkpoint(), silent)
        brief["log_likelihood"] = checked.record["particle_check"]["particle"]
    Path(task.brief_file).write_text(json.dumps(brief, default=lambda array: array.tolist()))


if __name__ == "__main__":
    main(Task.given())
