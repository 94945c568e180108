"""Coordinates in which a trend in transmission follows the other parameters.

The counts fix an epidemic's growth over hundreds of generations. So a slightly longer infectious period, or
a little more saturation, must be met by an exact change in the trend, and the posterior is a thin curved
sheet that NUTS can only crawl along. The sheet can be worked out. Solve the model with its infections
*forced* to be those of a reference fit, and read off the multiplier that this takes. Linearised about that
solution, the trend has a normal posterior, and the sampler draws only its standardised departure from it.

For given other parameters the map is linear in the trend's terms, and its Jacobian is counted. A poor
approximation therefore slows the chains, and does not change what they converge to.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.interpolate import PchipInterpolator

from epifit.dynamics.vector_field import SMOOTH_NODES, Change, VectorField
from epifit.inference.likelihood.ode import Forward, Solution
from epifit.inference.reparam.matrix_product import product
from epifit.models.declarations import factors
from epifit.problem.effects import Trend
from epifit.problem.problem import Problem

Arrays = dict[str, np.ndarray]


def trend_reparam_of(problem: Problem, owners: np.ndarray) -> "TrendReparam | None":
    """For the first trend that multiplies infection flows, if each region has its own."""
    for trend in problem.trends:
        varying = VectorField(problem.structure, problem.variables, (Change("scale", trend.targets),)).varying
        moved = [flow for flow in problem.structure.flows if flow.rate.names & varying]
        scaled = all(f in problem.structure.infections and varying & set(factors(f.rate)) for f in moved)
        if moved and scaled and (not problem.regions or f"{trend.name}_knots" in problem.regional):
            first, *_, last = np.flatnonzero(owners == f"{trend.name}_raw")
            return TrendReparam(problem, trend, tuple(flow.name for flow in moved), slice(first, last + 1))
    return None


@dataclass(frozen=True, eq=False)
class TrendReparam:
    """`block` is where the trend's standard normals are among the coordinates, region after region.

    The trend's *terms* are its mean and the amplitudes of its modes. The reference is a mapping of arrays
    that lead with a region axis, passed along with the data.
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
    def _design(self) -> np.ndarray:
        """Each segment's mean log multiplier for a unit of each term, as (segment, term)."""
        edges, trend = self._forward.edges, self.trend
        nodes, weights = np.polynomial.legendre.leggauss(3)
        t = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
        knots = np.vstack([np.ones(trend.size), trend.modes])
        return (np.log(trend.level({f"{trend.name}_knots": knots}, t, 0, 1.0, np)) @ weights / 2).T

    @cached_property
    def _projection(self) -> np.ndarray:
        """The inverse of `_design`, by least squares."""
        weighted = self._design.T * np.diff(self._forward.edges)
        ridge = 1e-6 * np.diag(np.arange(self.trend.size) > 0) * self.trend.spacing
        return np.linalg.solve(weighted @ self._design + ridge, weighted)

    def unset(self) -> Arrays:
        """The reference under which the coordinates are the model's own."""
        regions, (segments, terms) = len(self.problem.regions) or 1, self._design.shape
        return {
            "infections": np.zeros((regions, segments, len(SMOOTH_NODES))),
            "reported": np.ones(regions),
            "expected": np.ones((regions, segments)),
            "share": np.zeros((regions, segments)),
            **{name: np.zeros((regions, terms)) for name in ("needed", "terms", "pull")},
        }

    def _complete(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {**self.problem.constants, **self.problem.known_by_region, **values}

    def _units(self, scale: Any, xp: Any) -> Any:
        """Each term's prior standard deviation."""
        return xp.where(np.arange(self.trend.size) > 0, scale, self.trend.level_sd)

    def to_model(
        self, point: Array, values: Mapping[str, Any], references: Mapping[str, Array]
    ) -> tuple[Array, Array, Array]:
        """The model's coordinates, the log Jacobian, and the terms that the reference's infections need.

        `values` are the variables at `point`; the trend's own are not read.
        """
        shocks, stream = point[self.block].reshape(-1, self.trend.size), self.problem.streams[0]

        def region(own: Mapping[str, Any], index: Any) -> tuple[Array, Array, Array]:
            reference = {name: array[index] for name, array in references.items()}
            infections = reference["infections"] + jnp.log(reference["reported"] / own[stream.scale])
            multiplier, response, solved = self._forward.forced(
                own, index, self.flows, infections, self._design
            )
            needed = self._projection @ multiplier
            wanted = reference["terms"] + jnp.where(solved, needed - reference["needed"], 0.0)
            # The variance of a count's logarithm; a period's information is shared among its segments.
            variance = 1 / reference["expected"] + own.get(stream.variable("overdispersion"), 0.0)
            weight = jnp.sqrt(reference["share"]) / jnp.sqrt(variance)
            usable = solved & jnp.all(jnp.abs(response) < 1e6)
            response = jnp.where(usable, response, 0.0) * weight[:, None]
            units = self._units(own[f"{self.trend.name}_scale"], jnp)
            information = product(response.T, response)
            precision = information * (units[:, None] * units[None, :]) + np.eye(self.trend.size)
            pull = units * (information @ wanted + reference["pull"])
            return *_normal(precision, pull, shocks[index]), needed

        raw, log_jacobian, needed = self._forward.over_regions(region, self._complete(values))
        x = jnp.concatenate([point[: self.block.start], raw.ravel(), point[self.block.stop :]])
        return x, log_jacobian.sum(), needed

    def reference(self, x: np.ndarray, values: Mapping[str, np.ndarray], solution: Solution) -> Arrays:
        """At a point where the trend fits, given the other parameters. `needed` is left to `to_model`."""
        values, reference, stream = self._complete(values), self.unset(), self.problem.streams[0]
        edges = self._forward.edges
        widths, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
        rates = np.log(np.maximum(solution.totals[..., 0] / widths, 1e-30))
        t = edges[:-1, None] + widths[:, None] * SMOOTH_NODES
        reference["infections"][:] = PchipInterpolator(middles, rates, axis=1)(t)
        reference["reported"][:] = values[stream.scale]
        period = stream.data.period_of(middles)
        tested = 1.0 if stream.trials is None else np.nan_to_num(stream.trials, nan=1.0)
        reference["expected"][:] = np.maximum(solution.expected[0] * tested, 1e-6)[:, period]
        lengths = (stream.data.end - stream.data.start)[period]
        reference["share"][:] = (stream.seen | stream.censored)[:, period] * (period >= 0) * widths / lengths
        raw = x[self.block].reshape(-1, self.trend.size)
        units = self._units(np.reshape(values[f"{self.trend.name}_scale"], (-1, 1)), np)
        # Where the trend fits, the likelihood pulls as hard as the prior holds back.
        return reference | {"terms": raw * units, "pull": raw / units}


def _normal(precision: Array, pull: Array, shocks: Array) -> tuple[Array, Array]:
    """The draw that `shocks` make of the normal with mean `pull / precision`, and the log Jacobian.

    A LAPACK call would split the sampler's compiled loop. So the inverse of the Cholesky factor comes from
    plain elimination, and the derivative from its first-order change.
    """
    size, fixed = len(shocks), lax.stop_gradient(precision)

    def add_row(index: Array, inverse: Array) -> Array:
        factor = inverse @ fixed[index]
        row = (np.arange(size) == index) - factor @ inverse
        row /= jnp.sqrt(fixed[index, index] - factor @ factor)
        return lax.dynamic_update_index_in_dim(inverse, row, index, 0)

    inverse = lax.fori_loop(0, size, add_row, jnp.zeros((size, size)))
    change = product(product(inverse, precision - fixed), inverse.T)
    mean = inverse @ pull
    upper = np.triu(np.ones((size, size))) - np.eye(size) / 2
    draw = (mean - change @ mean + shocks - (change * upper) @ shocks) @ inverse
    diagonal = np.eye(size)
    return draw, jnp.log((inverse * diagonal).sum(axis=1)).sum() - (change * diagonal).sum() / 2
