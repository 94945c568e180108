"""The change of variables under which NUTS runs, learnt from warm-up draws and their gradients.

Case counts pin down combinations such as an epidemic's growth rate, so posteriors have curved ridges and
funnels that no mass matrix straightens. Here a few *head* coordinates shift and rescale the others, and a
dense matrix whitens what is left. The map is one to one and its Jacobian is counted, so it changes how fast
the chains mix, never what they converge to.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epifit.inference.reparam.boundary import (
    find_lean,
    find_walls,
    leant,
    no_lean,
    no_walls,
    press,
    pressed,
    stretched,
    tilt,
)

HEADS = 5
_PAIRS = np.triu_indices(HEADS)
_FEATURES = 1 + 2 * HEADS + len(_PAIRS[0])
# Standard deviations past which a head's effect levels off, as there were no draws to learn it from.
# A thin ridge that is a true parabola needs the longer reach, or chains diverge at its ends.
_REACH, _LONG_REACH = 4.0, 8.0


def _features(z: Any, reach: Any, xp: Any) -> tuple[Any, Any]:
    """The heads, levelling off; and their terms, of which the products level off past `reach`."""
    f, far = (z / xp.sqrt(xp.sqrt(1 + (z / end) ** 4)) for end in (_REACH, reach))
    products = [(far[..., i] * far[..., j])[..., None] for i, j in zip(*_PAIRS, strict=True)]
    return f, xp.concatenate([xp.ones_like(z[..., :1]), z, f**3, *products], axis=-1)


def _times(vector: Any, matrix: Any, xp: Any) -> Any:
    # XLA keeps a product and a sum inside the sampler's loop, where a matrix product is a library call.
    return vector @ matrix if xp is np else (vector[:, None] * matrix).sum(axis=0)


class TransportMap(NamedTuple):
    """`y = centre + u @ root`, then `x = shift(z) + exp(stretch(z)) * y` with heads `z = y @ pick - origin`.

    The columns of `shift` and `stretch` that belong to heads are zero, so a head is the same in `x` and `y`.
    Then `shear` lets a region's other parameters follow a pooled one's departure from its centre, which is a
    product of two coordinates. Last, `walls` press a coordinate up against an edge of the posterior,
    and `lean` moves one such edge along with another coordinate.
    """

    centre: Any
    root: Any
    pick: Any
    origin: Any
    shift: Any
    stretch: Any
    offsets: Any
    spreads: Any
    shear: Any
    walls: Any
    lean: Any
    reach: Any = np.array(_REACH)

    @classmethod
    def linear(
        cls, centre: np.ndarray, root: np.ndarray, pooled: Sequence[tuple[int, int]] = ()
    ) -> "TransportMap":
        """`pooled` has the coordinates of each region's offset and of the log spread that multiplies it."""
        size = len(centre)
        pick, origin = np.zeros((size, HEADS)), np.zeros(HEADS)
        shift, stretch = np.zeros((_FEATURES, size)), np.zeros((HEADS, size))
        offsets, spreads = (np.eye(size)[:, [pair[part] for pair in pooled]] for part in (0, 1))
        shear = np.zeros((len(pooled), size))
        return cls(
            centre, root, pick, origin, shift, stretch, offsets, spreads, shear, no_walls(size), no_lean(size)
        )

    @property
    def curved(self) -> bool:
        return bool(self.pick.any() or self.shear.any() or np.any(self.walls[2] < 1))

    def _departures(self, x: Any, xp: Any = np) -> Any:
        return xp.exp(_times(x, self.spreads, xp)) * _times(x, self.offsets, xp)

    def _sheared(self, x: np.ndarray, gradient: np.ndarray, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and gradients with the shear applied, or with `sign` -1, undone."""
        departures, push = self._departures(x), gradient @ self.shear.T
        drag = (push * np.exp(x @ self.spreads)) @ self.offsets.T + (push * departures) @ self.spreads.T
        return x + sign * departures @ self.shear, gradient - sign * drag

    def _bend(self, z: Any, xp: Any = np) -> tuple[Any, Any]:
        f, terms = _features(z, self.reach, xp)
        return _times(terms, self.shift, xp), _times(f, self.stretch, xp)

    def _follow_heads(self, u: Any, xp: Any = np) -> tuple[Any, Any]:
        """The point before the shear, the walls and the lean; and each coordinate's log scale."""
        y = self.centre + _times(u, self.root, xp)
        shift, log_scale = self._bend(_times(y, self.pick, xp) - self.origin, xp)
        return shift + xp.exp(log_scale) * y, log_scale

    def forward(self, u: Any, xp: Any = np) -> tuple[Any, Any]:
        """The model's coordinates, and the log Jacobian up to a constant."""
        x, log_scale = self._follow_heads(u, xp)
        if len(self.shear):
            x += _times(self._departures(x, xp), self.shear, xp)
        x, slope = press(self.walls, x, xp)
        return x + tilt(self.lean, x, xp), (log_scale + xp.log(slope)).sum(axis=-1)

    def _straighten(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        z = x @ self.pick - self.origin
        shift, log_scale = self._bend(z)
        return z, (x - shift) * np.exp(-log_scale), np.exp(log_scale)

    def _drag(self, z: np.ndarray, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The part of the heads' gradient that comes from moving the other coordinates along."""
        slopes = np.zeros_like(z)
        for head in np.flatnonzero(self.pick.any(axis=0)):
            for step in (1e-5, -1e-5):
                shift, log_scale = self._bend(z + step * np.eye(HEADS)[head])
                height = gradient * (shift + np.exp(log_scale) * y) + log_scale
                slopes[..., head] += height.sum(axis=-1) / (2 * step)
        return slopes @ self.pick.T

    def to_sampler(self, x: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points and log-density gradients, from the model's coordinates to the sampler's."""
        x, gradient = self._sheared(*stretched(self.walls, *leant(self.lean, x, gradient, -1)), -1)
        z, y, scale = self._straighten(x)
        gradient = gradient * scale + self._drag(z, y, gradient)
        return (y - self.centre) @ np.linalg.inv(self.root), gradient @ self.root.T

    def to_model(self, u: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `to_sampler`."""
        x = self._follow_heads(u)[0]
        z, y, scale = self._straighten(x)
        gradient = gradient @ np.linalg.inv(self.root).T / scale
        x, gradient = self._sheared(x, gradient - self._drag(z, y, gradient), 1)
        return leant(self.lean, *pressed(self.walls, x, gradient), 1)


def learn(old: TransportMap, x: np.ndarray, gradient: np.ndarray, candidates: Sequence[int]) -> TransportMap:
    """A better geometry, from (chain, draw, coordinate) arrays. Heads and walls are among `candidates`."""
    size = x.shape[-1]
    points = x.reshape(-1, size)
    # Few draws, or a chain that has not moved, can teach a matrix but no more.
    few = len(points) < max(200, 1.5 * size) or not np.all(np.ptp(x, axis=1) > 0)
    # The shear needs a spread's own logarithm.
    free = [i for i in candidates if not old.spreads[i].any()]
    lean = old.lean if few else find_lean(points, free, old.lean)
    walls = old.walls if few else find_walls(points - tilt(lean, points), free)
    before, _ = stretched(old.walls, points - tilt(old.lean, points), 0 * points)
    scale = old._straighten(before)[2].mean(axis=0)
    x, gradient = stretched(walls, *leant(lean, x, gradient, -1))
    flat = TransportMap.linear(x.reshape(-1, size).mean(axis=0), old.root * scale)
    flat = flat._replace(offsets=old.offsets, spreads=old.spreads, shear=0 * old.shear)
    shape = flat if few else _curved(flat, x, gradient, candidates)
    return _whiten(shape, x, gradient)[0]._replace(walls=walls, lean=lean)


def _curved(
    flat: TransportMap, x: np.ndarray, gradient: np.ndarray, candidates: Sequence[int]
) -> TransportMap:
    """With the shear and the heads that earn their place."""
    size = x.shape[-1]
    points, slopes = x.reshape(-1, size), gradient.reshape(-1, size)
    if len(flat.shear):
        sheared = flat._replace(shear=_shear(flat, points, slopes, candidates))
        if _whiten(sheared, x, gradient)[1] < 0.9 * _whiten(flat, x, gradient)[1]:
            flat = sheared
    thin = slice(None, None, max(len(points) // max(600, 3 * size), 1))
    heads: list[int] = []
    least = _whiten(flat, x[:, thin], gradient[:, thin])[1]
    sample = x[:, thin].reshape(-1, size), gradient[:, thin].reshape(-1, size)
    remaining = list(candidates)
    while remaining and len(heads) < min(HEADS, size - 1):
        misfit = {
            head: _whiten(_bent(flat, *sample, [*heads, head]), x[:, thin], gradient[:, thin])[1]
            for head in remaining
        }
        best, *others = sorted(misfit, key=misfit.__getitem__)
        # A head must earn its terms, which fit some noise too.
        if not misfit[best] < 0.98 * least - 0.002 * size:
            break
        heads.append(best)
        least, remaining = misfit[best], others[: max(len(others) * 2 // 3, 4)]
    if not heads:
        return flat
    bends = [
        _bent(flat._replace(reach=np.array(end)), points, slopes, heads) for end in (_REACH, _LONG_REACH)
    ]
    return min(bends, key=lambda bend: _whiten(bend, x, gradient)[1])


def _shear(flat: TransportMap, x: np.ndarray, gradient: np.ndarray, shared: Sequence[int]) -> np.ndarray:
    """How the regions' own coordinates must move with the departures for their gradients to stay the same."""
    own = np.setdiff1d(np.flatnonzero(~(flat.offsets + flat.spreads).any(axis=1)), shared)
    design = np.c_[x, flat._departures(x)]
    slopes = np.linalg.lstsq(design - design.mean(axis=0), gradient[:, own])[0]
    shear = np.zeros_like(flat.shear)
    shear[:, own] = -slopes[x.shape[1] :] @ np.linalg.pinv(slopes[own])
    return shear


def _bent(flat: TransportMap, x: np.ndarray, gradient: np.ndarray, heads: list[int]) -> TransportMap:
    """Fit the other coordinates' conditional mean and scale, given the heads."""
    count, size = x.shape
    x, gradient = flat._sheared(x, gradient, -1)
    pick = np.zeros((size, HEADS))
    pick[heads, np.arange(len(heads))] = 1 / x[:, heads].std(axis=0)
    origin = x.mean(axis=0) @ pick
    f, terms = _features(x @ pick - origin, flat.reach, np)
    used, tails = terms.any(axis=0), np.setdiff1d(np.arange(size), heads)
    terms, points, slopes = terms[:, used], x[:, tails], gradient[:, tails]

    # A gradient's variance is the conditional precision. Its size is regressed, not its square, for
    # robustness.
    design = np.c_[np.ones(count), f[:, : len(heads)]]
    project, sizes = np.linalg.pinv(design), np.abs(slopes) + 1e-12
    fitted = project @ np.log(sizes + 0.3 * sizes.mean(axis=0))
    for _ in range(4):
        fitted += project @ np.clip(sizes * np.exp(-design @ fitted) - 1, -1, 5)
    stretch = -fitted[1:] * fitted[1:] ** 2 / (fitted[1:] ** 2 + 2 / count)
    scale = np.exp(design[:, 1:] @ stretch)

    def regress(target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the heads' terms and on the coordinate's own scale, whose coefficient the centre takes up."""
        solve = np.linalg.solve(terms.T @ terms + 1e-3 * np.diag(np.arange(terms.shape[1]) > 0), terms.T)
        rest = scale - terms @ (solve @ scale)
        own = (rest * target).sum(axis=0) / ((rest**2).sum(axis=0) + 1e-6 * count)
        shift = solve @ (target - own * scale)
        return shift, terms @ shift + own * scale

    # For a normal distribution the gradient points straight at the mean, which takes the noise out of the
    # fit.
    toward = slopes * scale / (slopes * scale).std(axis=0)
    pull = toward - terms @ np.linalg.lstsq(terms, toward)[0]
    explain = np.linalg.solve(pull.T @ pull + 1e-8 * count * np.eye(len(tails)), pull.T)
    residual = (points - regress(points)[1]) / scale
    shift = regress(points - scale * (toward @ (explain @ residual)))[0]

    bent = flat._replace(pick=pick, origin=origin, shift=0 * flat.shift, stretch=0 * flat.stretch)
    bent.shift[np.ix_(used, tails)], bent.stretch[: len(heads), tails] = shift, stretch
    return bent


def _whiten(geometry: TransportMap, x: np.ndarray, gradient: np.ndarray) -> tuple[TransportMap, float]:
    """The matrix that best makes draws and gradients a standard normal's, and the Fisher divergence left.

    Each chain is centred by itself, so that chains in separate modes do not widen the matrix.
    """
    size = x.shape[-1]
    u, slopes = geometry.to_sampler(x, gradient)
    count = u.size // size

    def covariance(values: np.ndarray) -> np.ndarray:
        centred = (values - values.mean(axis=1, keepdims=True)).reshape(-1, size)
        return (centred.T @ centred + 2 * np.eye(size)) / (count + 2)

    values, axes = np.linalg.eigh(covariance(slopes))
    half = axes * np.sqrt(np.maximum(values, 1e-14))
    products, turn = np.linalg.eigh(half.T @ covariance(u) @ half)
    products = np.maximum(products, 1e-14)
    root = (turn * products**0.25).T @ np.linalg.inv(half) @ geometry.root
    centre = geometry.centre + u.mean(axis=(0, 1)) @ geometry.root
    return geometry._replace(centre=centre, root=root), float(np.sum(np.sqrt(products) - 1))
