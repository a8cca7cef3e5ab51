"""The loop when measurements are lost at random, and the last command is held meanwhile.

A brisk gain overshoots whenever it acts for two ticks, and can lose its stability in the mean
square at a modest rate of losses. A dearer input cures that.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from drsmpc_ros.design.augmentation import Model
from drsmpc_ros.design.feedback import lqr, with_effort
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import lyapunov, positive, quadratic

_EFFORTS = 4.0 ** np.arange(1, 6) - 1
# Losses that raise the cost, or a row's variance, by less than this factor are not worth a change.
_NOTABLE = 1.25


def for_holds(
    model: Model, K: Array, kick: Array, rate: float
) -> tuple[Model, Array, Array] | None:
    """The model with its new cost, its gain, and the factor on each row's variance.

    None if the losses do not matter, or if no gain stands them.
    """

    def price(gain: Array | None) -> float:
        moments = None if gain is None else _moments(model, gain, kick, rate)
        return np.inf if moments is None else float(quadratic(model.cost, moments).sum())

    best, softer = price(K) / _NOTABLE, None
    for effort in _EFFORTS:
        cost = with_effort(model, np.full(len(K), effort))
        if (found := price(gain := lqr(model, cost))) < best:
            best, softer = found, (replace(model, cost=cost), gain)
        elif best < np.inf:
            break
    model, gain = softer or (model, K)
    assert gain is not None
    held, unbroken = (_moments(model, gain, kick, share) for share in (rate, 0.0))
    if held is None or unbroken is None:
        return None
    rows = model.rows.matrix
    widen = np.maximum(quadratic(rows, held) / positive(quadratic(rows, unbroken)), 1.0)
    return (model, gain, widen) if softer or (widen > _NOTABLE).any() else None


def _moments(model: Model, K: Array, kick: Array, rate: float) -> Array | None:
    """The settled covariance of ``(x, v)``, or None if it grows for ever."""
    size, m = model.B.shape
    moved = np.hstack([model.A, model.B])
    fresh, held = np.vstack([np.eye(size), K]), np.eye(size + m, size)
    answered, lost = fresh @ moved, held @ moved + np.diag(np.arange(size + m) >= size)
    noise = (1 - rate) * fresh @ kick @ fresh.T + rate * held @ kick @ held.T
    first = lyapunov(answered, noise)
    unit = positive(np.sqrt(np.abs(np.diag(first))))
    outer = np.outer(unit, unit)

    def less_losses(flat: Array) -> Array:
        M = flat.reshape(outer.shape) * outer
        extra = lyapunov(answered, lost @ M @ lost.T - answered @ M @ answered.T)
        return ((M - rate * extra) / outer).ravel()

    operator = LinearOperator((outer.size, outer.size), less_losses, dtype=float)
    flat, failed = gmres(operator, (first / outer).ravel(), restart=40, maxiter=3, atol=1e-7)
    moments = flat.reshape(outer.shape)
    return None if failed or np.linalg.eigvalsh(moments)[0] < -1e-3 else moments * outer
