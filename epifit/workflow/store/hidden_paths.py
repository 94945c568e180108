"""The hidden paths of a fit with noise, as groups of `fit.nc`.

They are random, so a filter that rounds differently would not draw them again. A loaded fit uses those saved.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from epifit.errors import InputError
from epifit.inference.likelihood.base import Solution
from epifit.inference.likelihood.last_states import LastStates
from epifit.posterior.posterior import Posterior
from epifit.problem.problem import Problem
from epifit.workflow.store.cells import by_stream

PUBLIC_GROUP, PRIVATE_GROUP = "hidden_paths", "epifit_paths"
# The columns of `Solution.totals`.
_SOURCES = ("all", "carriers", "imports")


def _sources(problem: Problem) -> list[int]:
    """Return the columns of `Solution.totals` that can differ from 0."""
    return [0, 1, 2] if problem.structure.carriers else [0, 2]


def public_group(posterior: Posterior) -> xr.Dataset:
    """Return each draw's states, multipliers and infections through time, in single precision."""
    problem, solution, sources = posterior.problem, posterior.solution, _sources(posterior.problem)
    arrays = {
        "states": (("time", "state"), solution.states),
        "multiplier": (("segment", "noise"), np.exp(solution.noise)),
        "infections": (("segment", "source"), solution.totals[..., sources]),
    }
    dates = problem.clock.dates(problem.edges)
    labels = {
        "chain": np.arange(posterior.chains),
        "draw": np.arange(posterior.size // posterior.chains),
        "region": list(problem.regions) or [""],
        "time": dates,
        "segment": dates[:-1],
        "segment_end": ("segment", dates[1:]),
        "state": list(problem.structure.states),
        "noise": [noise.name for noise in problem.noise],
        "source": [_SOURCES[column] for column in sources],
    }
    variables = {
        name: (("chain", "draw", "region", *dims), posterior.by_chain(array.astype(np.float32)))
        for name, (dims, array) in arrays.items()
    }
    given = "from the priors alone" if posterior.prior_only else "given all the counts"
    group = xr.Dataset(variables, labels, {"description": f"One path for each draw, drawn {given}."})
    return group if problem.regions else group.isel(region=0, drop=True)


def private_group(posterior: Posterior) -> xr.Dataset:
    """Return the rest of the solution, and the last states. Arrays lead with (draw, region)."""
    solution, last = posterior.solution, posterior.last_states
    arrays = {name: getattr(solution, name) for name in ("solved", "steps", "stop", "last")}
    arrays |= {"last_people": last.states, "collapsed": last.collapsed}
    over_time = {"undosed": solution.undosed} if solution.undosed.size else {}
    over_time |= {f"expected_{index}": mean for index, mean in enumerate(solution.expected)}
    # The third column, the log probability, is the group `log_likelihood`.
    over_time |= {f"one_step_{index}": own[..., :2] for index, own in enumerate(solution.one_step)}
    arrays |= {name: array.astype(np.float32) for name, array in over_time.items()}
    group = xr.Dataset(
        {
            name: (("draw", "region", *(f"{name}_axis_{axis}" for axis in range(2, array.ndim))), array)
            for name, array in arrays.items()
        }
    )
    return group.assign_coords({dim: np.arange(size) for dim, size in group.sizes.items()})


def restore_paths(
    posterior: Posterior, groups: Mapping[str, xr.Dataset], private: xr.Dataset, source: str
) -> None:
    """Give a loaded posterior the solution and the last states that were saved with it in `source`."""
    problem, leading = posterior.problem, private["solved"].shape
    times, edges = groups[PUBLIC_GROUP]["time"].values, problem.clock.dates(problem.edges)
    if times.shape != edges.shape or not np.allclose((times - edges).astype(float), 0):
        raise InputError(
            f"{source} has hidden paths at other times than this epifit uses. "
            "Open it with the version that made it, or repeat the fit from its workflow.toml."
        )

    def public(name: str) -> np.ndarray:
        array = groups[PUBLIC_GROUP][name].values
        return array.reshape(*leading, *array.shape[-2:]).astype(float)

    def saved(name: str) -> np.ndarray:
        return private[name].values.astype(float)

    states, infections = public("states"), public("infections")
    totals = np.zeros((*infections.shape[:-1], len(_SOURCES)))
    totals[..., _sources(problem)] = infections
    expected, one_step = [saved(f"expected_{index}") for index in range(len(problem.streams))], []
    terms = by_stream(problem, groups["log_likelihood"])
    for index, stream in enumerate(problem.streams if "one_step_0" in private else ()):
        log_prob = np.zeros_like(expected[index])
        if stream.fitted:
            log_prob[:, stream.seen | stream.censored] = terms[stream.name].reshape(posterior.size, -1)
        one_step.append(np.concatenate([saved(f"one_step_{index}"), log_prob[..., None]], axis=-1))
    with np.errstate(divide="ignore"):
        noise = np.log(public("multiplier"))
    solution = Solution(
        tuple(expected),
        states,
        totals,
        private["solved"].values,
        saved("steps"),
        saved("undosed") if "undosed" in private else states[..., :0],
        saved("stop"),
        noise,
        saved("last"),
        tuple(one_step),
    )
    # These are cached properties, which would otherwise be drawn again.
    last = LastStates(saved("last_people"), private["collapsed"].values)
    vars(posterior).update(solution=solution, last_states=last)
