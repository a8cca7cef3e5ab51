"""Where recovery heads for.

The pull of a target grows with its distance, so a far one outweighs any penalty on the bounds: the
plant would travel outside them, in recovery, all the way there. A waypoint limits that pull.
"""

import numpy as np

from drsmpc_ros.design.assembly import Design
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import root, unit_directions

# A stride moves the touchiest row by about this many units. Where any steady state makes a plan
# feasible, it pays to slow down. Where only the target does, the plant has to get there.
_STRIDE_IF_FREE, _STRIDE_IF_FIXED = 1.0, 10.0


class Waypoints:
    """Steady states are in the coordinates ``η`` of `Equilibria`, where distance is ``|η|``."""

    def __init__(self, design: Design) -> None:
        feedback, equilibria, (size, m) = design.feedback, design.equilibria, design.model.B.shape
        self._steady, self._state = design.steady, equilibria.point[:size]
        touchiness = (feedback.row_reach / design.tube.unit).max(initial=0.0)
        stride = _STRIDE_IF_FREE if design.terminal.free else _STRIDE_IF_FIXED
        self._stride = stride / touchiness if touchiness else np.inf
        self._to_theta, self._to_eta = equilibria.from_eta[:m], equilibria.to_eta
        # A least-squares fit of η to a state. What the state leaves open stays as at the target.
        weight = root(feedback.metric)
        M = weight @ self._state @ equilibria.from_eta[:, :m]
        directions = unit_directions(M)
        self._fit, self._search = (
            directions @ directions.T @ M.T @ weight,
            self._steady.along(directions),
        )

    def towards(self, aim: Array, state: Array) -> Array:
        """The ``θ`` up to a stride towards the aim's, from the steady state nearest ``state``."""
        theta, given = np.split(aim, [len(self._fit)])
        goal, away = self._to_eta @ aim, self._fit @ (state - self._state @ aim)
        if np.linalg.norm(away) <= self._stride:
            return theta
        near = self._steady.nearest(self._search, goal + away, given)
        if near is None or (distance := np.linalg.norm(goal - near)) <= self._stride:
            return theta
        return self._to_theta @ np.append(near + self._stride / distance * (goal - near), given)
