"""The back-off: how far a planned value must stay from its bounds, given the std around it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import positive

# Enough to find a quantile to twelve digits.
_BISECTIONS = 40


class Tightening(NamedTuple):
    """One rule for bands of half-width ``b`` (infinite if one-sided) with risk ``p``.

    ``back_off(σ, b, p)`` is the distance to keep from each bound. It holds for ``σ / b`` up to
    ``largest_ratio(p)``; beyond that the band is empty. ``least_risk`` is the inverse of that.
    """

    back_off: Callable[[Array, Any, Any], Array]
    largest_ratio: Callable[[Any], Any]
    least_risk: Callable[[float], float]

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (next(name for name, rule in TIGHTENINGS.items() if rule == self),)


def _named(name: str) -> Tightening:
    return TIGHTENINGS[name]


def _cantelli(sigma: Array, p: Array) -> Array:
    return sigma * np.sqrt((1 - p) / p)


def _exact(sigma: Array, b: Array, p: Array) -> Array:
    """Theorem 1's cone with ``y`` and ``λ`` maximised out.

    While ``σ`` is small the worst law ignores the far bound, which is Cantelli's case.
    """
    near = _cantelli(sigma, p)
    small = np.isinf(b) | (near <= np.where(np.isinf(b), 0.0, b) * (1 - p))
    b = np.where(np.isinf(b), 0.0, b)
    return np.where(small, near, b - np.sqrt(np.maximum(p * b**2 - sigma**2, 0.0)))


def _boole(sigma: Array, b: Array, p: Array) -> Array:
    return _cantelli(sigma, np.where(np.isinf(b), p, p / 2))


def _gaussian(sigma: Array, b: Array, p: Array) -> Array:
    """Bisects, in units of ``σ``, between giving the near bound all of the risk and half of it."""
    near = np.maximum(-ndtri(p), 0.0) + 0 * sigma
    far = np.where(np.isinf(b), near, -ndtri(p / 2))
    width = 2 * b / positive(sigma)
    if (ndtr(near - width) <= p * 0.5**_BISECTIONS).all():
        return sigma * near
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        safe = ndtr(-middle) + ndtr(middle - width) <= p
        near, far = np.where(safe, near, middle), np.where(safe, middle, far)
    return sigma * far


TIGHTENINGS = {
    "exact": Tightening(_exact, np.sqrt, lambda ratio: ratio**2),
    "boole": Tightening(
        _boole, lambda p: np.sqrt(p / (2 - p)), lambda ratio: 2 * ratio**2 / (1 + ratio**2)
    ),
    "gaussian": Tightening(
        _gaussian, lambda p: -1 / ndtri(p / 2), lambda ratio: 2 * ndtr(-1 / ratio)
    ),
}
