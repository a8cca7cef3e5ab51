"""A plan and its cost as linear maps of one vector.

The nominal input is ``ū_l = K x̄_l + θ + δ_l``. Condensing around the feedback keeps the powers of
an unstable ``A`` out of the matrices. A QR factorisation then changes the decision (``δ``, and
``θ`` if it is free) to a vector ``y`` in which the cost is ``weight |y|² + |residual · p|²``. So
``y = 0`` is the unconstrained optimum, and a tick looks for the feasible point nearest the origin.

A plan is the vector ``(y, p)``. The parameter ``p`` is (nominal state, measured state, θ*, 1).
"""

import numpy as np
from scipy.linalg import solve_triangular

from drsmpc_ros.design.assembly import Design
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import root, triangular

# The price of a steady state away from the target, as a multiple of x'Sx + u'Ru.
OFFSET_WEIGHT = 100.0


class Prediction:
    """The maps of a plan ``(y, p)`` over ``horizon`` stages.

    ``states``, ``inputs`` and ``theta`` give the nominal trajectory; ``stage_rows`` and
    ``terminal_point`` what is constrained, the first in each row's unit; ``head`` the command and
    the next nominal state. With ``indirect``, the cost is taken from the measured state on.
    """

    def __init__(self, design: Design, horizon: int, *, free: bool, indirect: bool = False) -> None:
        self.design, self.horizon, self.free = design, horizon, free
        loop, steady = design.loop, design.steady
        model = loop.model
        n, m = model.B.shape
        self.size = size = (horizon + free) * m
        self.nominal = slice(size, size + n)
        self.measured = slice(size + n, size + 2 * n)
        self.target = slice(size + 2 * n, -1)

        # First every map is one of (δ, θ, p), built from rows of the identity.
        pick = np.eye(size + 2 * n + m + 1)
        theta = pick[size - m : size] if free else pick[self.target]
        moves = theta + pick[: horizon * m].reshape(horizon, m, -1)
        point = np.vstack([theta, pick[-1]])
        x_s, u_s = steady.state @ point, steady.input @ point

        def roll_out(start: Array) -> tuple[Array, Array]:
            states = [start]
            for move in moves:
                states.append(
                    loop.A_K @ states[-1] + model.B @ move + np.outer(model.drift, pick[-1])
                )
            return np.array(states), loop.K @ states[:-1] + moves

        states, inputs = roll_out(pick[self.nominal])
        priced_states, priced_inputs = (
            roll_out(pick[self.measured]) if indirect else (states, inputs)
        )
        triangle = triangular(
            np.vstack(
                [
                    *root(model.Q) @ (priced_states[:-1] - x_s),
                    *root(model.R) @ (priced_inputs - u_s),
                    root(loop.S) @ (priced_states[-1] - x_s),
                    np.sqrt(OFFSET_WEIGHT) * steady.distance[:, :m] @ (theta - pick[self.target]),
                ]
            )
        )
        self.residual = triangle[size:, size:]
        rows = (model.on_state @ states[:-1] + model.on_input @ inputs) / design.tube.unit[:, None]
        rows = rows.reshape(-1, len(pick))

        # Then (δ, θ) gives way to y, scaled so that |y| = 1 moves the touchiest row by one unit.
        inverse = solve_triangular(triangle[:size, :size], np.eye(size))
        scale = np.linalg.norm(rows[:, :size] @ inverse, axis=1).max(initial=0.0) or 1.0
        self.weight = float(scale**-2)
        self._to_y = scale * triangle[:size]
        decision = np.hstack([inverse / scale, -inverse @ triangle[:size, size:]])

        def of_plan(table: Array) -> Array:
            changed = table[..., :size] @ decision
            changed[..., size:] += table[..., size:]
            return changed

        self.states, self.inputs, self.theta = of_plan(states), of_plan(inputs), of_plan(theta)
        self.stage_rows = of_plan(rows)
        self.terminal_point = of_plan(np.vstack([states[-1] - x_s, theta]))
        self.head = of_plan(np.vstack([loop.K @ pick[self.measured] + moves[0], states[1]]))

    def blank(self) -> Array:
        """A plan to fill in."""
        return np.eye(1, self.head.shape[1], self.head.shape[1] - 1)[0]

    def moves(self, plan: Array) -> Array:
        """``ū_l − K x̄_l`` by stage."""
        return self.inputs @ plan - (self.states[:-1] @ plan) @ self.design.loop.K.T

    def assign(self, plan: Array, moves: Array, theta: Array) -> None:
        """Set the ``y`` of a plan to these moves and, if it is free, this steady state."""
        decision = [moves - theta, theta] if self.free else [moves - plan[self.target]]
        plan[: self.size] = self._to_y @ np.concatenate(
            [*map(np.ravel, decision), plan[self.size :]]
        )
