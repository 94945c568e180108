"""Coordinates in which a trend in transmission is conditioned on the other parameters.

The counts fix an epidemic's growth over hundreds of generations. So a slightly longer infectious period, or
a little more saturation, must be met by an exact change in the trend, and the posterior is a thin curved
sheet on which NUTS takes tiny steps. The sheet can be calculated. Solve the model with its incidence
prescribed to be that of a reference fit, and read off the multiplier that this takes. Linearised about that
solution, the trend has a normal posterior, and the sampler draws only its standardised departure from it.

For given other parameters the map is linear in the trend's terms, and its Jacobian is counted. A poor
approximation therefore slows the chains, and does not change what they converge to.

A trend's *terms* are its mean and the amplitudes of its modes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int
from scipy.interpolate import PchipInterpolator

from epifit.arrays import ArrayModule, Operand
from epifit.dynamics.vector_field import SMOOTH_NODES, Values
from epifit.inference.likelihood.base import Solution
from epifit.inference.likelihood.ode import over_regions
from epifit.inference.posterior_shape import PosteriorShape
from epifit.inference.reparam.matrix_product import gram, product
from epifit.inference.reparam.prescribed_incidence import required_multiplier
from epifit.models.declarations import factors
from epifit.models.parameter_change import affected_by
from epifit.problem.data import FitData, pad
from epifit.problem.effect_shapes import TrendShape
from epifit.problem.effects import TREND_MEAN_SD
from epifit.problem.problem import Problem
from epifit.problem.shape import ModelShape


class Reference(NamedTuple):
    """The fit about which the model is linearised, padded to the sizes of the shape.

    `log_incidence` is of daily infections, and `reported` is the reporting fraction. `expected` is the mean
    count of the period that each segment lies in, and `weight` is the segment's proportion of that period,
    or 0 in a gap. `terms` are the trend's, `needed` are those that the prescribed solve gives there, and
    `score` is the gradient of the log likelihood in them.
    """

    log_incidence: Float[np.ndarray, "region segment node"]
    reported: Float[np.ndarray, " region"]
    expected: Float[np.ndarray, "region segment"]
    weight: Float[np.ndarray, "region segment"]
    terms: Float[np.ndarray, "region term"]
    needed: Float[np.ndarray, "region term"]
    score: Float[np.ndarray, "region term"]


class TrendData(NamedTuple):
    """`basis` is each segment's mean log multiplier for a unit of each term, and `projection` its inverse.

    `size` is the number of terms before padding.
    """

    basis: Float[np.ndarray, "segment term"]
    projection: Float[np.ndarray, "term segment"]
    size: Int[np.ndarray, ""]
    reference: Reference


@dataclass(frozen=True, eq=False)
class TrendReparam:
    """The change of variables for the effect with this `index`, which multiplies `flows`.

    `block` is where its standard normals are in a padded point, region after region.
    """

    shape: ModelShape
    index: int
    trend: TrendShape
    flows: tuple[str, ...]
    block: slice

    @property
    def raw(self) -> str:
        """The free variable whose coordinates are changed."""
        return self.trend.raw

    def data_of(self, problem: Problem) -> TrendData:
        """Return the problem's numbers, with a reference that leaves the model's coordinates unchanged."""
        trend, edges = problem.trends[self.shape.trends.index(self.trend)], problem.edges
        nodes, weights = np.polynomial.legendre.leggauss(3)
        t = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
        basis = np.einsum(
            "n,snk,tk->st", weights / 2, trend.design(t), np.vstack([np.ones(trend.size), trend.modes])
        )
        weighted = basis.T * np.diff(edges)
        ridge = 1e-6 * np.diag(np.arange(trend.size) > 0) * trend.spacing
        projection = np.linalg.solve(weighted @ basis + ridge, weighted)
        regions, segments, terms = self.shape.regions or 1, self.shape.segments, self.trend.size
        reference = Reference(
            np.zeros((regions, segments, len(SMOOTH_NODES))),
            np.ones(regions),
            np.ones((regions, segments)),
            np.zeros((regions, segments)),
            *np.zeros((3, regions, terms)),
        )
        return TrendData(
            pad(pad(basis, segments), terms, axis=1),
            pad(pad(projection, terms), segments, axis=1),
            np.asarray(trend.size),
            reference,
        )

    def _prior_sd(self, scale: Operand, xp: ArrayModule) -> Operand:
        """Return each term's prior standard deviation."""
        return xp.where(np.arange(self.trend.size) > 0, scale, TREND_MEAN_SD)

    def without_trend(self, data: FitData) -> tuple[ModelShape, FitData]:
        """Return the shape and the data of the same problem without this trend."""

        def others(parts: tuple) -> tuple:
            return parts[: self.index] + parts[self.index + 1 :]

        data = data._replace(designs=others(data.designs), middle_designs=others(data.middle_designs))
        return replace(self.shape, effects=others(self.shape.effects)), data

    def to_model(
        self, point: Float[Array, " coordinate"], values: Values, data: FitData, trend: TrendData
    ) -> tuple[Float[Array, " coordinate"], Array, Float[Array, "region term"]]:
        """Return the model's coordinates, the log Jacobian, and the terms that the reference needs.

        `values` are the variables at `point`. The trend's own are not read.
        """
        (shape, data), stream = self.without_trend(data), self.shape.streams[0]

        def region(
            own: Values, data: FitData, shocks: Array, reference: Reference
        ) -> tuple[Array, Array, Array]:
            log_incidence = reference.log_incidence + jnp.log(reference.reported / own[stream.scale])
            multiplier, response, solved = required_multiplier(
                shape, self.flows, own, data, log_incidence, trend.basis
            )
            needed = trend.projection @ multiplier
            wanted = reference.terms + jnp.where(solved, needed - reference.needed, 0.0)
            # The variance of a count's logarithm. A period's information is divided among its segments.
            variance = 1 / reference.expected + own.get(stream.variable("overdispersion"), 0.0)
            weight = jnp.sqrt(reference.weight) / jnp.sqrt(variance)
            usable = solved & jnp.all(jnp.abs(response) < 1e6)
            response = jnp.where(usable, response, 0.0) * weight[:, None]
            sd = self._prior_sd(own[self.trend.scale], jnp)
            information = gram(response, jnp.sum(data.widths > 0), trend.size)
            precision = information * (sd[:, None] * sd[None, :]) + np.eye(self.trend.size)
            shift = sd * (information @ wanted + reference.score)
            return *normal_draw(precision, shift, shocks, trend.size), needed

        shocks = point[self.block].reshape(-1, self.trend.size)
        raw, log_jacobian, needed = over_regions(shape, region, values, data, shocks, trend.reference)
        x = jnp.concatenate([point[: self.block.start], raw.ravel(), point[self.block.stop :]])
        return x, log_jacobian.sum(), needed

    def reference(self, problem: Problem, values: Mapping[str, np.ndarray], solution: Solution) -> Reference:
        """Return the reference at one draw whose trend fits the counts. `needed` is left to `to_model`."""
        known, stream = {**problem.known, **values}, problem.streams[0]
        edges, data = problem.edges, stream.data
        widths, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
        rates = np.log(np.maximum(solution.totals[..., 0] / widths, 1e-30))
        log_incidence = PchipInterpolator(middles, rates, axis=1)(
            edges[:-1, None] + widths[:, None] * SMOOTH_NODES
        )
        period = data.period_of(middles)
        tested = 1.0 if stream.trials is None else np.nan_to_num(stream.trials, nan=1.0)
        expected = np.maximum(solution.expected[0] * tested, 1e-6)[:, period]
        lengths = (data.end - data.start)[period]
        weight = (stream.seen | stream.censored)[:, period] * (period >= 0) * widths / lengths
        raw = pad(values[self.raw].reshape(len(rates), -1), self.trend.size, axis=1)
        sd = self._prior_sd(np.reshape(known[self.trend.scale], (-1, 1)), np)
        return Reference(
            pad(log_incidence, self.shape.segments, axis=1, repeat=True),
            np.full(len(rates), known[stream.shape.scale], float),
            pad(expected, self.shape.segments, axis=1, repeat=True),
            pad(weight, self.shape.segments, axis=1),
            raw * sd,
            np.zeros_like(raw),
            # Where the trend fits, the gradient of the likelihood cancels that of the prior.
            raw / sd,
        )


def trend_reparam_of(shape: PosteriorShape) -> TrendReparam | None:
    """Return the change of variables for the first trend that multiplies infection flows in each region."""
    model, structure = shape.model, shape.model.structure
    # The change of variables relies on a deterministic solve of one well-mixed population.
    for trend in () if model.noise or model.coupled or structure.ages else model.trends:
        varying = affected_by(model.variables, trend.change.targets)
        moved = [flow for flow in structure.flows if flow.rate.names & varying]
        scaled = all(flow in structure.infections and varying & set(factors(flow.rate)) for flow in moved)
        if moved and scaled and (not model.regions or trend.knots in model.regional):
            flows = tuple(flow.name for flow in moved)
            return TrendReparam(model, model.effects.index(trend), trend, flows, shape.blocks[trend.raw])
    return None


def normal_draw(
    precision: Float[Array, "term term"],
    shift: Float[Array, " term"],
    shocks: Float[Array, " term"],
    size: ArrayLike,
) -> tuple[Float[Array, " term"], Array]:
    """Return the draw that `shocks` make of the normal with mean `shift / precision`, and the log Jacobian.

    Past the first `size` terms, the precision must be the identity. A LAPACK call would split the sampler's
    compiled loop. So the inverse of the Cholesky factor comes from plain elimination, and the derivative from
    its first-order change.
    """
    fixed, identity = lax.stop_gradient(precision), np.eye(len(shocks))

    def add_row(index: Array, inverse: Array) -> Array:
        # The rows from `index` on still hold the identity, and must not take part.
        factor = jnp.where(np.arange(len(shocks)) < index, inverse @ fixed[index], 0.0)
        row = (np.arange(len(shocks)) == index) - factor @ inverse
        row /= jnp.sqrt(fixed[index, index] - factor @ factor)
        return lax.dynamic_update_index_in_dim(inverse, row, index, 0)

    inverse = lax.fori_loop(0, size, add_row, jnp.asarray(identity))
    change = product(product(inverse, precision - fixed, size), inverse.T, size)
    mean = inverse @ shift
    upper = np.triu(np.ones_like(identity)) - identity / 2
    draw = (mean - change @ mean + shocks - (change * upper) @ shocks) @ inverse
    return draw, jnp.log((inverse * identity).sum(axis=1)).sum() - (change * identity).sum() / 2
