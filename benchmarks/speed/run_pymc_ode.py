"""`pymc.ode` with PyMC's own NUTS, on the boarding school. Its solver, LSODA, has fixed tolerances."""

import itertools
from typing import Any

import numpy as np
import pymc as pm

from speed.task import Task, say_progress


def main(task: Task) -> None:
    data = task.data
    centre, root, location, scale = (data[key] for key in ("centre", "root", "location", "scale"))

    def sir(y: Any, t: Any, p: Any) -> list[Any]:
        infection = p[0] / data["population"] * y[0] * y[1]
        return [-infection, infection - p[1] * y[1], p[1] * y[1]]

    ode = pm.ode.DifferentialEquation(sir, data["times"], n_states=3, n_theta=2, t0=0)
    with pm.Model() as model:
        u = centre + root @ pm.Flat("z", size=3)
        v = pm.math.exp(u)
        pm.Potential("prior", pm.logp(pm.Normal.dist(location[:2], scale[:2]), v[:2]).sum() - v[2] / scale[2])
        pm.Potential("jacobian", u.sum())
        y = ode(y0=[data["initial_S"], data["initial_I"], 0.0], theta=[v[0], v[1]])
        pm.NegativeBinomial("cases", mu=y[:, 1], alpha=1 / v[2], observed=data["counts"])
        step = pm.NUTS()
    step._logp_dlogp_func.set_extra_values({})

    def whitened(point: np.ndarray) -> np.ndarray:
        return np.linalg.solve(root, point - centre)

    def sample(seed: int, starts: np.ndarray) -> tuple[np.ndarray, int]:
        done = itertools.count(1)
        trace = pm.sample(
            task.draws,
            tune=task.tune,
            chains=task.chains,
            cores=task.chains,
            step=step,
            initvals=[{"z": whitened(start)} for start in starts],
            random_seed=seed,
            model=model,
            progressbar=False,
            compute_convergence_checks=False,
            callback=lambda **_: say_progress(next(done)),
        )
        return centre + trace.posterior["z"].values @ root.T, int(trace.sample_stats["diverging"].sum())

    task.compete(lambda point: step._logp_dlogp_func([whitened(point)])[0], sample)


if __name__ == "__main__":
    main(Task.given())
