"""Holding what happened against what the problem promised and assumed."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.tube import TOLERANCE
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
    """Its methods take tables with one sample a line. ``past`` holds commands, oldest first."""

    def __init__(self, design: Design) -> None:
        self.design, self.problem = design, design.problem
        constraints, tube, n = design.problem.constraints, design.tube, design.problem.n
        count = len(constraints)
        unit = tube.unit[:count]
        self._lower = np.array([c.min for c in constraints]) - TOLERANCE * unit
        self._upper = np.array([c.max for c in constraints]) + TOLERANCE * unit
        # Noise of covariance W gives row g the settled variance tr(P W), with P as below. So
        # r'P r / tr(P W) averages 1 for the declared noise, even where W is singular.
        self._weights = [
            lyapunov(tube.feedback.A_K.T, np.outer(row, row))[:n, :n]
            / (std**2 + (TOLERANCE * size) ** 2)
            for row, std, size in zip(
                tube.feedback.rows[:count], tube.std[:count], unit, strict=True
            )
        ]

    def values(self, x: Array, y: Array, past: Array, u: Array) -> Array:
        """The constrained values, samples × constraints."""
        problem, commands = self.problem, self._by_lag(past, u)
        acting = commands[:, problem.delays, np.arange(problem.m)]
        values = np.zeros((len(x), len(problem.constraints)))
        for column, c in zip(values.T, problem.constraints, strict=True):
            inputs = u - commands[:, 1] if c.on_change else acting if c.on_plant else u
            column[:] = x @ c.state + y @ c.output + inputs @ c.input
        return values

    def violations(self, x: Array, y: Array, past: Array, u: Array) -> np.ndarray:
        """Samples × constraints. A value that rides its bound to within rounding is inside."""
        values = self.values(x, y, past, u)
        return (values < self._lower) | (values > self._upper)

    def outputs(self, x: Array, past: Array, u: Array) -> Array:
        """As the model has them."""
        problem = self.problem
        return x @ problem.C.T + self._through(problem.D_lags, past, u) + problem.output_offset

    def residuals(self, x: Array, past: Array, u: Array, following: Array) -> Array:
        """What the model and the declared noise mean fail to predict of the next state."""
        problem = self.problem
        constant = (
            problem.offset + problem.E @ problem.noise_mean + problem.Bd @ problem.rest_disturbance
        )
        return following - (x @ problem.A.T + self._through(problem.B_lags, past, u) + constant)

    def _by_lag(self, past: Array, u: Array) -> Array:
        return np.hstack([past, u]).reshape(
            len(u), past.shape[1] // self.problem.m + 1, self.problem.m
        )[:, ::-1]

    def _through(self, lags: Array, past: Array, u: Array) -> Array:
        commands = self._by_lag(past, u)[:, : len(lags)].clip(
            self.problem.input_min, self.problem.input_max
        )
        return np.einsum("kjm,jnm->kn", commands, lags)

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
