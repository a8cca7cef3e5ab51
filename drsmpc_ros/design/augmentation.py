"""The plant as the controller sees it, with past commands appended to the state.

Delay and bounds on an input's change then need no further treatment: the first is part of the
dynamics, and the second are rows like any other.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Model:
    """``x⁺ = A x + B u + drift + w``, with ``x`` the state and past commands, oldest first.

    The rows are ``lower ≤ on_state·x + on_input·u ≤ upper``: the problem's constraints in order,
    then one for each input with a saturation. ``on_commands`` marks the rows that involve no
    state of the plant. ``Q`` and ``W`` are padded with zeros.
    """

    A: Array
    B: Array
    drift: Array
    W: Array
    Q: Array
    R: Array
    rest: Array
    on_state: Array
    on_input: Array
    lower: Array
    upper: Array
    on_commands: np.ndarray

    def row_values(self, x: Array, u: Array) -> Array:
        """The value of every row, for one sample or a table of samples."""
        return x @ self.on_state.T + u @ self.on_input.T


def remembered_commands(problem: Problem) -> int:
    return max(problem.input_delay, int(any(c.on_change for c in problem.constraints)))


def augment(problem: Problem) -> Model:
    n, m = problem.n, problem.m
    memory = remembered_commands(problem)
    size = n + m * memory
    # Each of these picks a signal out of (x, u).
    identity = np.eye(size + m)
    state, command, previous = identity[:n], identity[size:], identity[size - m : size]
    acting = identity[n : n + m] if problem.input_delay else command
    dynamics = np.vstack([problem.A @ state + problem.B @ acting, identity[n + m :]])

    rows = []
    for constraint in problem.constraints:
        if constraint.on_change:
            signal = command - previous
        else:
            # Beside a state, the input that counts is the one acting on the plant at that time.
            signal = acting if constraint.state.any() else command
        rows.append(constraint.state @ state + constraint.input @ signal)
    saturated = np.isfinite(problem.input_min) | np.isfinite(problem.input_max)
    table = np.vstack([*rows, command[saturated]])

    padding = np.zeros((size - n, size - n))
    return Model(
        A=dynamics[:, :size],
        B=dynamics[:, size:],
        drift=np.pad(problem.offset + problem.E @ problem.noise_mean, (0, size - n)),
        W=block_diag(problem.W, padding),
        Q=block_diag(problem.Q, padding),
        R=problem.R,
        rest=np.concatenate([problem.rest_state, *[problem.rest_input] * memory]),
        on_state=table[:, :size],
        on_input=table[:, size:],
        lower=np.append([c.min for c in problem.constraints], problem.input_min[saturated]),
        upper=np.append([c.max for c in problem.constraints], problem.input_max[saturated]),
        on_commands=np.count_nonzero(table[:, :n], axis=1) == 0,
    )
