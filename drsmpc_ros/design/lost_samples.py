"""The loop when measurements are lost at random, and the last command is held meanwhile.

A brisk gain overshoots whenever it acts for two ticks, and can lose its stability in the mean
square at a modest rate of losses. A dearer input cures that.
"""

import warnings

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from drsmpc_ros.design.design import Design
from drsmpc_ros.design.feedback import dearer_inputs, lqr
from drsmpc_ros.design.model import Model
from drsmpc_ros.design.refusals import lack_of_room
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import lyapunov, positive, quadratic
from drsmpc_ros.numerics.rank import NEGLIGIBLE

# The share of lost samples that the design is made for. It serves lower rates too.
RATE = 0.2
# The factors on the inputs' weight, in the order of trial.
_FACTORS = 4.0 ** np.arange(1, 6)
# Losses that raise the cost, or a row's variance, by less than this factor are not worth a design.
_NOTABLE = 1.25


def for_lost_samples(design: Design) -> Design | None:
    """With dearer inputs if that pays, and a tube as wide as the losses make it.

    None if they do not matter, or if no gain stands them and leaves room.
    """
    model, K, noise = design.model, design.feedback.K, design.tube.noise

    def price(moments: Array | None) -> float:
        return np.inf if moments is None else float(quadratic(design.model.cost, moments).sum())

    held = _moments(model, K, noise, RATE)
    to_beat = price(held) / _NOTABLE
    for factor in _FACTORS if to_beat > design.tube.tick_cost else ():
        dearer = dearer_inputs(design.model, np.full(len(K), factor - 1))
        gain = lqr(dearer)
        moments = None if gain is None else _moments(dearer, gain, noise, RATE)
        if gain is not None and price(moments) < to_beat:
            model, K, held, to_beat = dearer, gain, moments, price(moments)
        elif to_beat < np.inf:
            break
    if held is None:
        return None
    point, rows = np.vstack([np.eye(model.size), K]), model.rows.matrix
    unbroken = quadratic(rows @ point, lyapunov(model.A + model.B @ K, noise))
    inflation = np.maximum(quadratic(rows, held) / positive(unbroken), 1.0)
    softer = model is not design.model
    options = [inflation] * (softer or bool((inflation > _NOTABLE).any())) + [1.0] * softer
    designs = (design.with_gain(K, model, option) for option in options)
    return next((design for design in designs if not lack_of_room(design)), None)


def _moments(model: Model, K: Array, W: Array, rate: float) -> Array | None:
    """The settled covariance of ``(x, v)``, or None if it grows for ever or cannot be found."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            return _solve_moments(model, K, W, rate)
        except RuntimeWarning:
            return None


def _solve_moments(model: Model, K: Array, W: Array, rate: float) -> Array | None:
    size, m = model.B.shape
    moved = np.hstack([model.A, model.B])
    fresh, held = np.vstack([np.eye(size), K]), np.eye(size + m, size)
    answered, lost = fresh @ moved, held @ moved + np.diag(np.arange(size + m) >= size)
    noise = (1 - rate) * fresh @ W @ fresh.T + rate * held @ W @ held.T
    first = lyapunov(answered, noise)
    unit = positive(np.sqrt(np.abs(np.diag(first))))
    outer = np.outer(unit, unit)

    def less_losses(flat: Array) -> Array:
        M = flat.reshape(outer.shape) * outer
        extra = lyapunov(answered, lost @ M @ lost.T - answered @ M @ answered.T)
        return ((M - rate * extra) / outer).ravel()

    operator = LinearOperator((outer.size, outer.size), less_losses, dtype=float)
    flat, failed = gmres(operator, (first / outer).ravel(), restart=40, maxiter=3, atol=NEGLIGIBLE)
    moments = flat.reshape(outer.shape)
    # A loop that is unstable in the mean square has a solution too, but no semidefinite one.
    return (
        None if failed or np.linalg.eigvalsh(moments)[0] < -(NEGLIGIBLE**0.5) else moments * outer
    )
