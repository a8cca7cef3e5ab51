"""Holding what happened against what the problem promised and assumed."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from drsmpc_ros.design.feedback import Loop
from drsmpc_ros.design.qp import TOLERANCE
from drsmpc_ros.design.tube import row_units
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import lyapunov, quadratic

# Fewer residuals than this say too little about their size.
MIN_RESIDUALS = 30


def rate_interval(hits: ArrayLike, trials: int, doubt: float = 0.05) -> tuple[Array, Array]:
    """The Clopper-Pearson interval of a rate, at confidence ``1 − doubt``."""
    k = np.asarray(hits, dtype=float)
    low = betaincinv(np.maximum(k, 1), trials - k + 1, doubt / 2)
    high = betaincinv(k + 1, np.maximum(trials - k, 1), 1 - doubt / 2)
    return np.where(k > 0, low, 0.0), np.where(k < trials, high, 1.0)


def judge(hits: int, trials: int, risk: float, looks: int = 1) -> str:
    """``within`` the risk, ``over`` it, or ``unclear``: above it by no more than chance explains.

    ``looks`` is the number of rates of which this one is the worst.
    """
    if hits <= risk * trials:
        return "within"
    return "over" if rate_interval(hits, trials, 0.05 / looks)[0] > risk else "unclear"


class Audit:
    """Its methods take tables with one sample a line; ``past`` is as in `Model`."""

    def __init__(self, loop: Loop) -> None:
        self.loop, self.problem = loop, loop.problem
        model, n, count = loop.model, loop.problem.n, len(loop.problem.constraints)
        unit = row_units(loop)[:count]
        self._lower = model.lower[:count] - TOLERANCE * unit
        self._upper = model.upper[:count] + TOLERANCE * unit
        # Noise of covariance W gives row g the settled variance tr(P W), with P as below. So
        # r'P r / tr(P W) averages 1 for the declared noise, even where W is singular.
        self._weights = [
            lyapunov(loop.A_K.T, np.outer(row, row))[:n, :n] / (std**2 + (TOLERANCE * size) ** 2)
            for row, std, size in zip(loop.rows[:count], loop.std[:count], unit, strict=True)
        ]

    def values(self, x: Array, past: Array, u: Array) -> Array:
        """The constrained values, samples × constraints."""
        return self.loop.model.row_values(np.hstack([x, past]), u)[:, : len(self._lower)]

    def violations(self, x: Array, past: Array, u: Array) -> np.ndarray:
        """Samples × constraints. A value that rides its bound to within rounding is inside."""
        values = self.values(x, past, u)
        return (values < self._lower) | (values > self._upper)

    def residuals(self, x: Array, past: Array, u: Array, following: Array) -> Array:
        """What the model and the declared noise mean fail to predict of the next state."""
        model, problem = self.loop.model, self.loop.problem
        acting = past[:, : problem.m] if problem.input_delay else u
        acting = np.clip(acting, problem.input_min, problem.input_max)
        return following - (x @ problem.A.T + acting @ problem.B.T + model.drift[: problem.n])

    def noise_ratios(self, residuals: Array) -> tuple[Array, np.ndarray]:
        """For each constraint, the deviation that these residuals cause over the one planned for.

        Also whether that excess is more than chance: by three standard errors, or twofold, since
        a few large residuals inflate the standard error as much as the mean.
        """
        count = len(residuals)
        if count < MIN_RESIDUALS or not self._weights:
            return np.full(len(self._weights), np.nan), np.zeros(len(self._weights), dtype=bool)
        shares = np.minimum([quadratic(residuals, weight) for weight in self._weights], 1e100)
        mean, error = shares.mean(axis=1), shares.std(axis=1) / np.sqrt(count)
        return np.sqrt(mean), (mean - 3 * error > 1.1) | (mean > 4)
