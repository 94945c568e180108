"""Coordinates in which a trend in transmission follows the other parameters.

The counts fix an epidemic's growth over hundreds of generations. So a slightly longer infectious period, or a
little more saturation, must be met by an exact change in the trend, and the posterior is a thin curved sheet
that NUTS can only crawl along. The sheet can be worked out. Solve the model with its infections *forced* to be
those of a reference fit, and read off the multiplier that this takes. The sampler then draws only the trend's
departure from that, scaled as it would be if the likelihood were normal.

For given other parameters the map is linear in the trend's terms, and its Jacobian is counted. A poor
reference therefore slows the chains, and does not change what they converge to.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.interpolate import PchipInterpolator

from epifit.dynamics.system import SMOOTH_NODES, Change, System
from epifit.inference.effects import Trend
from epifit.inference.forward import Forward
from epifit.inference.problem import PerRegion, Problem
from epifit.models.declarations import factors

Arrays = dict[str, np.ndarray]


def guide_of(problem: Problem, owners: np.ndarray) -> "Guide | None":
    """For the first trend that multiplies infection flows, if each region has its own."""
    for trend in problem.trends:
        varying = System(problem.structure, problem.variables, (Change("scale", trend.targets),)).varying
        moved = [flow for flow in problem.structure.flows if flow.rate.names & varying]
        scaled = all(flow.new_infection and varying & set(factors(flow.rate)) for flow in moved)
        if moved and scaled and (not problem.regions or f"{trend.name}_knots" in problem.regional):
            first, *_, last = np.flatnonzero(owners == f"{trend.name}_raw")
            return Guide(problem, trend, tuple(flow.name for flow in moved), slice(first, last + 1))
    return None


@dataclass(frozen=True, eq=False)
class Guide:
    """`block` is where the trend's standard normals are among the coordinates, region after region.

    The reference is a mapping of arrays that lead with a region axis, passed along with the data.
    """

    problem: Problem
    trend: Trend
    flows: tuple[str, ...]
    block: slice

    @cached_property
    def _forward(self) -> Forward:
        others = tuple(effect for effect in self.problem.effects if effect is not self.trend)
        return Forward(replace(self.problem, effects=others), breaks=Forward(self.problem).edges)

    @cached_property
    def _projection(self) -> np.ndarray:
        """From each segment's mean log multiplier to the trend's mean and its modes, by least squares."""
        edges, trend = self._forward.edges, self.trend
        nodes, weights = np.polynomial.legendre.leggauss(3)
        t = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
        knots = np.vstack([np.ones(trend.size), trend.modes])
        design = np.log(trend.level({f"{trend.name}_knots": knots}, t, 0, 1.0, np)) @ weights / 2
        weighted = design * np.diff(edges)
        ridge = 1e-6 * np.diag(np.arange(trend.size) > 0) * trend.spacing
        return np.linalg.solve(weighted @ design.T + ridge, weighted)

    def unset(self) -> Arrays:
        """The reference under which the coordinates are the model's own."""
        regions, modes = len(self.problem.regions) or 1, self.trend.size - 1
        return {
            "on": np.zeros(()),
            "infections": np.zeros((regions, len(self._forward.edges) - 1, len(SMOOTH_NODES))),
            "reported": np.ones(regions),
            "needed": np.zeros((regions, modes + 1)),
            "terms": np.zeros((regions, modes + 1)),
            "axes": np.tile(np.eye(modes), (regions, 1, 1)),
            "precision": np.zeros((regions, modes)),
            "pull": np.zeros((regions, modes)),
            "lean": np.zeros((regions, modes)),
            "play": np.full(regions, self.trend.level_sd),
        }

    @property
    def _known(self) -> Arrays:
        return {name: s.values for name, s in self.problem.sources.items() if isinstance(s, PerRegion)}

    def _by_region(self, values: Mapping[str, Any], name: str, xp: Any) -> Any:
        value = {**self.problem.constants, **self._known, **values}[name]
        return xp.broadcast_to(value, (len(self.problem.regions) or 1,))

    def _reported(self, values: Mapping[str, Any], xp: Any) -> Any:
        """What the counts are proportional to, besides the infections."""
        return self._by_region(values, self.problem.streams[0].scale, xp)

    def _needed(self, values: Mapping[str, Any], reference: Mapping[str, Array]) -> Array:
        """The trend's mean and modes with which `values` give the reference's reported infections."""
        rescale = jnp.log(reference["reported"] / self._reported(values, jnp))
        infections = reference["infections"] + rescale[:, None, None]

        def one(own: Mapping[str, Any], index: Any) -> tuple[Array, Array]:
            return self._forward.forced(own, index, self.flows, infections[index])

        multiplier, solved = self._forward.over_regions(one, {**self._known, **values})
        needed = (multiplier[:, None, :] * self._projection[None]).sum(axis=-1)
        return jnp.where(solved[:, None], needed, reference["needed"])

    def to_model(
        self, point: Array, values: Mapping[str, Any], reference: Mapping[str, Array]
    ) -> tuple[Array, Array, Array]:
        """The model's coordinates, the log Jacobian, and what the trend needs. `values` are those at `point`."""
        needed = self._needed(values, reference)
        change = reference["on"] * (needed - reference["needed"])
        scale = self._by_region(values, f"{self.trend.name}_scale", jnp)[:, None]
        shocks = point[self.block].reshape(len(change), -1)
        axes, precision = reference["axes"], reference["precision"]
        # Along each axis, the normal that a prior of this scale and a likelihood of this precision give.
        sharpness = 1 + scale**2 * precision
        aim = reference["pull"] + precision * (change[:, 1:, None] * axes).sum(axis=1)
        along = scale * aim / sharpness + shocks[:, 1:] / jnp.sqrt(sharpness)
        modes = (axes * along[:, None, :]).sum(axis=-1)
        # The counts decide the mean, which makes up for whatever the modes leave.
        wanted = reference["terms"] + change
        mean = wanted[:, 0] + (reference["lean"] * (scale * modes - wanted[:, 1:])).sum(axis=1)
        mean += reference["play"] * shocks[:, 0]
        raw = jnp.concatenate([mean[:, None] / self.trend.level_sd, modes], axis=1).ravel()
        x = jnp.concatenate([point[: self.block.start], raw, point[self.block.stop :]])
        return x, -jnp.log(sharpness).sum() / 2, needed

    def reference(
        self,
        x: np.ndarray,
        values: Mapping[str, np.ndarray],
        infections: tuple[np.ndarray, np.ndarray],
        gradient: Callable[[np.ndarray], np.ndarray],
    ) -> Arrays:
        """At a point of the model, where `infections` are the edges and each region's totals between them.

        Its `needed` is still to be filled in, from `to_model`.
        """
        edges, totals = infections
        regions, size = len(totals), self.trend.size
        middles, rates = (edges[1:] + edges[:-1]) / 2, np.log(np.maximum(totals / np.diff(edges), 1e-30))
        own = self._forward.edges
        t = own[:-1, None] + np.diff(own)[:, None] * SMOOTH_NODES
        reference = self.unset() | {
            "on": np.ones(()),
            "reported": np.array(self._reported(values, np), float),
        }
        if len(middles) > 1:
            reference["infections"] = PchipInterpolator(middles, rates, axis=1)(t)

        def slope(mode: int, step: float) -> np.ndarray:
            moved = x.copy()
            # Given the other parameters, regions are independent, and can be moved together.
            moved[self.block][mode::size] += step
            return gradient(moved)[self.block].reshape(regions, size)

        curvature = np.stack(
            [(slope(mode, -1e-6) - slope(mode, 1e-6)) / 2e-6 for mode in range(size)], axis=1
        )
        raw, slopes = x[self.block].reshape(regions, size), slope(0, 0.0)
        for region, scale in enumerate(self._by_region(values, f"{self.trend.name}_scale", np)):
            units = np.append(self.trend.level_sd, np.full(size - 1, scale))
            hessian = (curvature[region] + curvature[region].T) / 2 - np.diag(np.arange(size) > 0)
            hessian /= np.outer(units, units)
            stiffness = max(hessian[0, 0], self.trend.level_sd**-2)
            lean = -hessian[0, 1:] / stiffness
            precision, axes = np.linalg.eigh(hessian[1:, 1:] - stiffness * np.outer(lean, lean))
            precision, terms = np.maximum(precision, 0), raw[region] * units
            # The likelihood's gradient in the modes, with the mean following.
            push = (slopes[region, 1:] + raw[region, 1:]) / scale + lean * slopes[region, 0] / units[0]
            found = {
                "terms": terms,
                "axes": axes,
                "precision": precision,
                "lean": lean,
                "play": stiffness**-0.5,
            }
            for name, value in (found | {"pull": push @ axes + precision * (terms[1:] @ axes)}).items():
                reference[name][region] = value
        return reference
