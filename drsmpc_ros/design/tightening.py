"""How far a nominal value must stay from its bounds, given the deviation around it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from drsmpc_ros.numerics.arrays import Array


class Tightening(NamedTuple):
    """One rule for a band of half-width ``b`` (infinite if one-sided) with risk ``p``.

    ``back_off(σ, b, p)`` is the distance to keep from each bound. It holds for ``σ / b`` up to
    ``largest_ratio(p)``; beyond that the band is empty. ``least_risk`` is the inverse of that.
    """

    back_off: Callable[[Array, float, float], Array]
    largest_ratio: Callable[[float], float]
    least_risk: Callable[[float], float]


def _cantelli(sigma: Array, p: float) -> Array:
    return sigma * math.sqrt((1 - p) / p)


def _exact(sigma: Array, b: float, p: float) -> Array:
    """Theorem 1's cone with ``y`` and ``λ`` maximised out.

    While ``σ`` is small the worst law ignores the far bound, which is Cantelli's case.
    """
    if math.isinf(b):
        return _cantelli(sigma, p)
    both_sides = b - np.sqrt(np.maximum(p * b**2 - sigma**2, 0.0))
    return np.where(sigma <= b * math.sqrt(p * (1 - p)), _cantelli(sigma, p), both_sides)


def _boole(sigma: Array, b: float, p: float) -> Array:
    return _cantelli(sigma, p if math.isinf(b) else p / 2)


def _gaussian(sigma: Array, b: float, p: float) -> Array:
    """Bisects, in units of ``σ``, between giving the near bound all of the risk and half of it."""
    near = np.full_like(sigma, max(-ndtri(p), 0.0))
    if math.isinf(b):
        return sigma * near
    far = np.full_like(sigma, -ndtri(p / 2))
    width = 2 * b / np.maximum(sigma, 1e-100)
    for _ in range(50):
        middle = (near + far) / 2
        safe = ndtr(-middle) + ndtr(middle - width) <= p
        near, far = np.where(safe, near, middle), np.where(safe, middle, far)
    return sigma * far


TIGHTENINGS = {
    "exact": Tightening(_exact, math.sqrt, lambda ratio: ratio**2),
    "boole": Tightening(
        _boole, lambda p: math.sqrt(p / (2 - p)), lambda ratio: 2 * ratio**2 / (1 + ratio**2)
    ),
    "gaussian": Tightening(
        _gaussian, lambda p: -1 / ndtri(p / 2), lambda ratio: 2 * ndtr(-1 / ratio)
    ),
}
