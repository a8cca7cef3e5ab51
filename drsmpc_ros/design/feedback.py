"""The plant under its feedback gain: what follows from ``K`` before any bound is looked at."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are

from drsmpc_ros.design.augmentation import Model, augment
from drsmpc_ros.errors import ProblemError
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import balance, lyapunov, quadratic
from drsmpc_ros.problem.problem import Problem

# A pole this close to the unit circle cannot be told from one on it.
_MARGINAL = 1 - 1e-7


@dataclass(frozen=True, eq=False)
class Loop:
    """The loop ``u = K x + v``, in the coordinates of ``model``.

    ``K`` applies the plant's ``gain`` to the state predicted for when the command will act.
    ``S`` is the terminal weight. ``rows`` holds ``g = a + K'c`` for each row of the model, and
    ``std`` its deviation once the noise has built up fully. ``reach`` is the Gramian of the states
    that a ``v`` of unit cost leads to: a yardstick for states that nothing else gives a size.
    """

    problem: Problem
    model: Model
    gain: Array
    K: Array
    A_K: Array
    S: Array
    covariance: Array
    rows: Array
    std: Array
    reach: Array

    @property
    def cost_bound(self) -> float:
        """``tr(S W)``, the paper's bound on the long-run stage cost."""
        return float(np.trace(self.S @ self.model.W))

    @property
    def row_reach(self) -> Array:
        """Roughly how far a ``v`` of unit cost can move each row."""
        direct = quadratic(self.model.on_input, np.linalg.inv(self.model.R))
        return np.sqrt(quadratic(self.rows, self.reach) + direct)


def close_loop(problem: Problem) -> Loop:
    model = augment(problem)
    gain = _gain(problem)
    K = gain @ _predictor(problem, model)
    A_K = model.A + model.B @ K
    S = lyapunov(A_K.T, model.Q + K.T @ model.R @ K)
    covariance = lyapunov(A_K, model.W)
    rows = model.on_state + model.on_input @ K
    effort = model.B @ np.linalg.solve(model.R + model.B.T @ S @ model.B, model.B.T)
    std = np.sqrt(quadratic(rows, covariance))
    return Loop(problem, model, gain, K, A_K, S, covariance, rows, std, lyapunov(A_K, effort))


def _predictor(problem: Problem, model: Model) -> Array:
    """Maps the model's state to the plant's at the time the next command acts."""
    return np.linalg.matrix_power(model.A, problem.input_delay)[: problem.n]


def _gain(problem: Problem) -> Array:
    A, B = problem.A, problem.B
    K = _lqr(problem) if problem.gain is None else problem.gain
    radius = np.inf if K is None else np.abs(np.linalg.eigvals(A + B @ K)).max()
    if K is not None and radius < _MARGINAL:
        return K
    if (stuck := _unreachable_mode(A, B)) is not None:
        raise ProblemError(
            "model",
            f"is not stabilisable: no input reaches the mode with a pole of size {abs(stuck):.4g}. "
            "Check A, B and model.discretization.",
            problem.source,
        )
    if K is None or problem.gain is None:
        raise ProblemError(
            "cost.Q",
            "gives no stabilising LQR gain: an undamped mode, such as an integrator, has no "
            "weight. Weigh the states of that mode, or give a gain.",
            problem.source,
        )
    flipped = np.abs(np.linalg.eigvals(A - B @ K)).max() < _MARGINAL
    cure = "The law is u = K x, so flip its sign." if flipped else "Leave it out to get LQR."
    raise ProblemError(
        "gain", f"is unstable: A + B K has a pole of size {radius:.4g}. {cure}", problem.source
    )


def _lqr(problem: Problem) -> Array | None:
    # Inputs are rescaled to unit weight, since SciPy balances the states only.
    unit = 1 / np.sqrt(np.diag(problem.R))
    A, B, R = problem.A, problem.B * unit, problem.R * np.outer(unit, unit)
    try:
        with np.errstate(all="ignore"):
            P = solve_discrete_are(A, B, problem.Q, R)
            K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return unit[:, None] * K if np.isfinite(K).all() else None


def _unreachable_mode(A: Array, B: Array) -> complex | None:
    """A pole on or outside the unit circle that fails the Hautus test."""
    A, scale = balance(A)
    B = B / scale[:, None]
    B = B / np.maximum(np.abs(B).max(axis=0), np.finfo(float).tiny)
    for pole in np.linalg.eigvals(A):
        if abs(pole) >= _MARGINAL:
            pencil = np.hstack([A - pole * np.eye(len(A)), B])
            if np.linalg.svd(pencil, compute_uv=False)[-1] < 1e-7 * abs(pole):
                return complex(pole)
    return None
