"""A typical size of each state, so that ranks can be judged whatever the user's units are."""

import numpy as np

from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import gramian, positive
from drsmpc_ros.problem.problem import Problem


def state_scale(problem: Problem) -> Array:
    """How large each state must be to matter: to cost 1, or to reach a bound, within a horizon.

    One that matters to neither gets the size that the inputs can give it.
    """
    seen = problem.Q + problem.C.T @ problem.Q_outputs @ problem.C
    for c in problem.constraints:
        row = c.state + c.output @ problem.C
        distances = np.abs(np.array([c.min, c.max]) - row @ problem.rest_state)
        seen = seen + np.outer(row, row) / positive(distances.min()) ** 2
    influence = np.sqrt(np.abs(gramian(problem.A.T, seen, ticks(problem)).diagonal()))
    moved = reach(problem.A, problem.B, problem.R + problem.R_change, ticks(problem))
    return np.where(influence > 0, 1 / positive(influence), positive(moved))


def reach(A: Array, B: Array, R: Array, ticks: int) -> Array:
    """How far inputs that cost 1 can move each state in so many ticks."""
    return np.sqrt(np.abs(gramian(A, B @ np.linalg.solve(R, B.T), ticks).diagonal()))


def ticks(problem: Problem) -> int:
    """The horizon, or the time in which each state can act on every other if that is longer."""
    return max(problem.horizon, problem.n + len(problem.B_lags))
