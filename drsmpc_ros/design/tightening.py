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
    Up to ``straight_ratio(p)`` the back-off is proportional to ``σ``.
    """

    back_off: Callable[[Array, Any, Any], Array]
    largest_ratio: Callable[[Any], Any]
    least_risk: Callable[[float], float]
    straight_ratio: Callable[[Any], Any]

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
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        safe = ndtr(-middle) + ndtr(middle - width) <= p
        near, far = np.where(safe, near, middle), np.where(safe, middle, far)
    return sigma * far


def _boole_ratio(p: Array) -> Array:
    return np.sqrt(p / (2 - p))


TIGHTENINGS = {
    "exact": Tightening(_exact, np.sqrt, lambda ratio: ratio**2, lambda p: np.sqrt(p * (1 - p))),
    "boole": Tightening(
        _boole, _boole_ratio, lambda ratio: 2 * ratio**2 / (1 + ratio**2), _boole_ratio
    ),
    # A far bound some ten deviations away takes no share of the risk.
    "gaussian": Tightening(
        _gaussian,
        lambda p: -1 / ndtri(p / 2),
        lambda ratio: 2 * ndtr(-1 / ratio),
        lambda p: 2 / (10 - 2 * ndtri(p / 2)),
    ),
}
