"""The plant under a feedback gain: what follows from ``K`` before any bound is looked at."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are

from drsmpc_ros.design.augmentation import Model
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import lyapunov, quadratic
from drsmpc_ros.numerics.modes import MARGINAL, radius


@dataclass(frozen=True, eq=False)
class Feedback:
    """The loop ``v = K x + θ``, in the coordinates of a `Model`.

    ``S`` is the cost of following it for ever, and ``rows`` holds ``g = a + K'c`` for each row.
    ``reach`` is the Gramian of the states that a ``θ`` of unit cost leads to, and ``row_reach``
    roughly how far that moves each row: yardsticks for what nothing else gives a size.
    """

    K: Array
    A_K: Array
    S: Array
    rows: Array
    reach: Array
    row_reach: Array

    @property
    def state_reach(self) -> Array:
        return np.sqrt(np.abs(np.diag(self.reach)))

    @property
    def metric(self) -> Array:
        """``S``, with a little weight on every state so that none is beyond a reference's say."""
        reach = np.diag(self.reach)
        return self.S + 1e-6 * np.diag(1 / np.where(reach > 0, reach, np.inf))


def close_loop(model: Model, K: Array) -> Feedback:
    A_K, point = model.A + model.B @ K, np.vstack([np.eye(model.size), K])
    cost, rows = model.cost @ point, model.rows.matrix @ point
    S = lyapunov(A_K.T, cost.T @ cost)
    reach = lyapunov(
        A_K, model.B @ np.linalg.solve(model.effort + model.B.T @ S @ model.B, model.B.T)
    )
    direct = quadratic(model.rows.matrix[:, model.size :], np.linalg.inv(model.effort))
    return Feedback(K, A_K, S, rows, reach, np.sqrt(quadratic(rows, reach) + direct))


def lqr(model: Model, cost: Array | None = None, used: np.ndarray | None = None) -> Array | None:
    """The optimal gain, if it stabilises. It may be for another ``cost``, or fewer inputs."""
    size, m = model.B.shape
    cost = model.cost if cost is None else cost
    used = np.ones(m, dtype=bool) if used is None else used
    K = np.zeros((m, size))
    if used.any():
        # Inputs are rescaled to unit weight, since SciPy balances the states only.
        unit = 1 / np.linalg.norm(cost[:, size:][:, used], axis=0)
        on_state, on_input = cost[:, :size], cost[:, size:][:, used] * unit
        A, B = model.A, model.B[:, used] * unit
        R, cross = on_input.T @ on_input, on_state.T @ on_input
        try:
            with np.errstate(all="ignore"):
                P = solve_discrete_are(A, B, on_state.T @ on_state, R, s=cross)
                K[used] = -unit[:, None] * np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + cross.T)
        except (np.linalg.LinAlgError, ValueError):
            return None
    return K if stabilises(model, K) else None


def stabilises(model: Model, K: Array) -> bool:
    return bool(np.isfinite(K).all()) and radius(model.A + model.B @ K) < MARGINAL


def with_effort(model: Model, extra: Array) -> Array:
    """The model's cost, and ``extra`` times each input's own weight on top."""
    weight = np.diag(np.sqrt(extra * np.diag(model.effort)))
    return np.vstack([model.cost, np.pad(weight, ((0, 0), (model.size, 0)))])
