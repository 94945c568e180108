"""The top Lyapunov exponent of linear equations whose matrix follows an Ornstein-Uhlenbeck process.

The exponent has no closed form. An expansion in the variance of the multiplier gives up to four times the
true effect at a standard deviation of 1.5, and a simulation is far too slow for thousands of draws. Instead,
every draw follows one short periodic path that is built to have the distribution and the spectrum of the
process (an amplitude-adjusted Fourier surrogate). The exponent is then a Floquet exponent, so it is
deterministic and smooth in the parameters. The path takes only the values `LEVELS`, so few matrix
exponentials are needed.
"""

from functools import cache

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from epifit.analysis.array_types import Array, PerDraw, Rows
from epifit.analysis.equations.noise_process import LEVELS, WEIGHTS
from epifit.analysis.numerics.matrices import eigenvalues
from epifit.analysis.stability.periodic import exponential, multiply, normalised

# The steps of the path, which are a power of 2, and the length of each as a multiple of the memory.
_STEPS = 1024
_STEP = 0.25
_CANDIDATES = 32
# Beyond these memories in days the exponent no longer changes, and rounding would begin to.
_MEMORIES = (1e-4, 1e5)


@cache
def _path() -> Rows:
    """Return the index of the level in each step. Every level occurs at least once."""
    scores = ndtri((np.arange(_STEPS) + 0.5) / _STEPS)
    lags = np.minimum(np.arange(_STEPS), _STEPS - np.arange(_STEPS))
    power = np.fft.rfft(np.exp(-_STEP * lags)).real
    # The mean of the path is exact, so the slowest wave takes over the power at frequency 0.
    power[1] += power[0] / 2
    # Rounding to the levels will add white noise of this variance.
    amplitudes = np.sqrt(power - (LEVELS[1] - LEVELS[0]) ** 2 / 12)
    paths = np.random.default_rng(0).standard_normal((_CANDIDATES, _STEPS))
    for _ in range(20):
        with_spectrum = np.fft.irfft(amplitudes * np.exp(1j * np.angle(np.fft.rfft(paths))))
        ranks = with_spectrum.argsort().argsort()
        paths = scores[ranks]
    counts = np.maximum(np.round(_STEPS * WEIGHTS), 1).astype(int)
    counts[len(LEVELS) // 2] += _STEPS - counts.sum()
    candidates = np.repeat(np.arange(len(LEVELS)), counts)[ranks]
    # The spectrum does not say how the peaks cluster, which is what matters under large noise. So choose the
    # path whose multiplier exp(z - 1/2) comes nearest to its known autocovariance, integrated up to each lag.
    excess = (np.expm1(LEVELS - 0.5) * _STEPS * WEIGHTS / counts)[candidates]
    covariance = np.fft.irfft(np.abs(np.fft.rfft(excess)) ** 2) / _STEPS
    error = (covariance - np.expm1(np.exp(-_STEP * lags)))[:, :32].cumsum(axis=1)
    return np.asarray(candidates[(error**2).sum(axis=1).argmin()])


@cache
def _pairs() -> list[tuple[Rows, Rows]]:
    """Return, for each halving of the path, the earlier and the later member of each distinct pair."""
    path, found = _path(), []
    while len(path) > 1:
        distinct, path = np.unique(path.reshape(-1, 2), axis=0, return_inverse=True)
        found.append((distinct[:, 0], distinct[:, 1]))
        path = path.ravel()
    return found


def lyapunov_exponent(matrices: Float[np.ndarray, "draw level n n"], memory: PerDraw) -> PerDraw:
    """Return the growth rate per day of x' = A(z) x, where A has `matrices` at the `LEVELS` of z."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0] @ WEIGHTS
    period = _STEPS * _STEP * np.clip(memory, *_MEMORIES)
    # The steps at each level are stretched a little, so that the time spent there is exactly its weight.
    days = np.outer(WEIGHTS / np.bincount(_path()), period)
    products, scales = exponential(matrices.swapaxes(0, 1) * days[..., None, None])
    for depth, (earlier, later) in enumerate(_pairs()):
        if depth % 3 == 0:
            products, growth = normalised(products)
            scales = scales + growth
        products = multiply(products.take(later, axis=2), products.take(earlier, axis=2))
        scales = scales[later] + scales[earlier]
    multipliers: Array = np.abs(eigenvalues(np.moveaxis(products[:, :, 0], -1, 0)))
    return (scales[0] + np.log(multipliers.max(axis=1))) / period
