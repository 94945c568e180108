"""nutpie's JAX back end on the model of `epifit.build`, so it has epifit's solver and gradient."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import nutpie
from pymc.model.transform.optimization import freeze_dims_and_data

from epifit.inference.compile.batches import cores
from epifit.inference.user_model import standalone_model
from epifit.problem.build import build_problem
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import read_study
from speed.problems import FREE
from speed.task import Task, say_progress


def main(task: Task) -> None:
    model = freeze_dims_and_data(standalone_model(build_problem(load_inputs(read_study(task.study)))))
    names = FREE[task.problem].split()
    compiled = nutpie.compile_pymc_model(
        model, backend="jax", gradient_backend="jax", var_names=names, freeze_model=False
    )
    # Freezing a model puts its variables in another order.
    sizes = {rv.name: int(np.prod(rv.type.shape)) for rv in model.free_RVs}
    owners = np.repeat(names, [sizes[name] for name in names])
    to_model = np.concatenate([np.flatnonzero(owners == name) for name in sizes])

    def log_density(point: np.ndarray) -> float:
        return compiled._make_logp_func()(point[to_model], **compiled._shared_data)[0]

    # JAX compiles at the first call.
    log_density(task.data["centre"])
    compiled._make_expand_func(0, 0, 0)(task.data["centre"][to_model], **compiled._shared_data)

    def sample(seed: int, starts: np.ndarray) -> tuple[np.ndarray, int]:
        points, done = itertools.cycle(np.ascontiguousarray(starts[:, to_model])), itertools.count(1)

        def make_expand(seed1: int, seed2: int, chain: int) -> Any:
            expand = compiled._make_expand_func(seed1, seed2, chain)

            def noted(x: np.ndarray, **shared: Any) -> Any:
                if (count := next(done)) < 1000 or count % 50 == 0:
                    say_progress(count)
                return expand(x, **shared)

            return noted

        # nutpie has no public way to give each chain its own start.
        trace = nutpie.sample(
            replace(compiled, _make_initial_points=lambda _: next(points), _make_expand_func=make_expand),
            chains=task.chains,
            tune=task.tune,
            draws=task.draws,
            cores=cores(),
            seed=seed,
            low_rank_modified_mass_matrix=True,
            progress_bar=False,
            save_warmup=False,
            store_unconstrained=True,
        )
        draws = trace.sample_stats["unconstrained_draw"].values
        return draws[..., np.argsort(to_model)], int(trace.sample_stats["diverging"].sum())

    task.compete(log_density, sample)


if __name__ == "__main__":
    main(Task.given())
