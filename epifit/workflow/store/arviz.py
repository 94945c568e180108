"""Convert a posterior to ArviZ's groups."""

import json
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float, Shaped

from epifit.posterior.estimates import NOW, named_draws, system_draws
from epifit.posterior.frozen_rates import typical_segment
from epifit.posterior.posterior import Posterior
from epifit.problem.problem import PerRegion
from epifit.workflow.store import hidden_paths
from epifit.workflow.store.cells import at_cells, cell_coordinates

_ONE_STEP_AHEAD = "One step ahead: each value is given the draw's parameters and only the earlier counts."


def dataset(
    posterior: Posterior,
    draws: Mapping[str, Shaped[np.ndarray, "draw ..."]],
    dims: Mapping[str, tuple[str, ...]],
    chains: int,
) -> xr.Dataset:
    """Return the arrays as a labelled dataset, with their first axis split into `chain` and `draw`.

    `dims` names any further axes of each array.
    """
    size = len(next(iter(draws.values()), ()))
    labels = posterior.problem.coordinates | {"chain": np.arange(chains), "draw": np.arange(size // chains)}
    data = xr.Dataset(
        {
            name: (("chain", "draw", *dims.get(name, ())), value.reshape(chains, -1, *value.shape[1:]))
            for name, value in draws.items()
        }
    )
    return data.assign_coords({dim: labels[dim] for dim in labels if dim in data.dims})


def _parameter_group(posterior: Posterior, *, prior: bool) -> xr.Dataset:
    """Return the `posterior` or `prior` group: the named variables, with the reproduction numbers first."""
    own = posterior.prior if prior else posterior.values
    parts = [named_draws(part, prior=prior) for part in posterior.parts.values()]
    draws = {name: value for name, value in own.items() if not posterior.parameters[name].internal}
    dims = dict(posterior.dims)
    now = () if NOW in posterior.problem.variables else (NOW,)
    for name in (*now, "R0_baseline", "R0", "R_phi"):
        if any(name in part for part in parts):
            columns = [part.get(name, part["R0"]) for part in parts]
            regional = bool(posterior.problem.regions)
            draws = {name: np.stack(columns, axis=1) if regional else columns[0]} | {
                k: v for k, v in draws.items() if k != name
            }
            dims[name] = ("region",) * regional
    if posterior.problem.coupled and not prior:
        for name, analysed in system_draws(posterior).items():
            draws[f"system_{name}"] = np.full(posterior.size, np.nan)
            draws[f"system_{name}"][posterior.analysed] = analysed
    group = dataset(posterior, draws, dims, 1 if prior else posterior.chains)
    for name in (*now, "R0", "R_phi") if posterior.problem.coupled else ():
        group[name].attrs["description"] = "Of each region alone, as if no other region could infect it."
    return group


def _count_group(
    posterior: Posterior, draws: Mapping[str, Float[np.ndarray, "draw region period"]], chains: int
) -> xr.Dataset:
    """Return a dataset with each stream's values at its cells, of shape (chain, draw, cell)."""
    chosen = at_cells(posterior.problem, draws)
    data = dataset(posterior, chosen, {name: (f"{name}_cell",) for name in chosen}, chains)
    return data.assign_coords(cell_coordinates(posterior.problem))


def log_prior_group(posterior: Posterior) -> xr.Dataset:
    """Return the log prior as PyMC defines it. The attribute `jacobian` distinguishes it from 0.1.0's."""
    return dataset(posterior, posterior.log_prior, {}, posterior.chains).assign_attrs(jacobian=0)


def prior_predictive_group(posterior: Posterior) -> xr.Dataset:
    """Return counts for each draw of the group `prior`; NaN where the model could not be solved."""
    return _count_group(posterior, posterior.prior_predictive, 1)


def arviz_groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    """Return every ArviZ group of a posterior, by name."""
    problem = posterior.problem
    counts = at_cells(problem, {stream.name: stream.data.values for stream in problem.streams})
    observed = {name: (f"{name}_cell", values) for name, values in counts.items()}
    constants: dict[str, object] = dict(problem.constants)
    constants |= {
        name: ("region", s.values) for name, s in problem.sources.items() if isinstance(s, PerRegion)
    }
    groups = {
        "posterior": _parameter_group(posterior, prior=False),
        "prior": _parameter_group(posterior, prior=True),
        "prior_predictive": prior_predictive_group(posterior),
        "posterior_predictive": _count_group(posterior, posterior.predictive, posterior.chains),
        "predictions": _count_group(posterior, posterior.expected, posterior.chains),
        "log_likelihood": _count_group(posterior, posterior.log_likelihood, posterior.chains),
        "log_prior": log_prior_group(posterior),
        "observed_data": xr.Dataset(observed, cell_coordinates(problem)),
        "constant_data": xr.Dataset(constants, {"region": list(problem.regions)} if problem.regions else {}),
    }
    if problem.inputs.coupling is not None:
        labels = {dim: list(problem.regions) for dim in ("region", "source_region")}
        groups["constant_data"]["coupling_weights"] = xr.DataArray(problem.inputs.coupling, labels)
    if posterior.statistics:
        flat = {name: value.ravel() for name, value in posterior.statistics.items()}
        groups["sample_stats"] = dataset(posterior, flat, {}, posterior.chains)
    if problem.noise:
        groups[hidden_paths.PUBLIC_GROUP] = hidden_paths.public_group(posterior)
        # The hidden paths have no more digits than this.
        groups["predictions"] = groups["predictions"].astype(np.float32)
        groups["predictions"].attrs["description"] = "The expected counts along each draw's hidden path."
        for name in () if posterior.prior_only else ("log_likelihood", "posterior_predictive"):
            groups[name].attrs.update(one_step_ahead=1, description=_ONE_STEP_AHEAD)
    groups["posterior"].attrs.update(
        inference_library="epifit",
        converged=int(posterior.convergence.converged),
        prior_only=int(posterior.prior_only),
        time_varying=" ".join(sorted({name for effect in problem.effects for name in effect.targets})),
    )
    if problem.noise:
        # With these, `epifit.analyze` finds the same long run from the draws alone.
        targets = json.dumps({noise.name: noise.targets for noise in problem.noise})
        groups["posterior"].attrs.update(noise=targets, noise_segment=typical_segment(problem))
    return groups


def for_arviz(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return the groups as an `InferenceData` for ArviZ 0, or as a `DataTree` for later versions."""
    if version("arviz").startswith("0."):
        import arviz

        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))
