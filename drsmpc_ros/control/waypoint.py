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
    """Steady states are in the coordinates ``η`` of `SteadyStates`, where distance is ``|η|``."""

    def __init__(self, design: Design) -> None:
        self._steady = steady = design.steady
        touchiness = (design.loop.row_reach / design.tube.unit).max(initial=0.0)
        stride = _STRIDE_IF_FREE if design.terminal.free else _STRIDE_IF_FIXED
        self._stride = stride / touchiness if touchiness else np.inf
        self._to_eta = np.linalg.inv(steady.from_eta)[:-1]
        # A least-squares fit of η to a state. What the state leaves open stays as at the target.
        weight = root(steady.weight)
        M = weight @ steady.state @ steady.from_eta[:, :-1]
        self._directions = unit_directions(M)
        self._fit = self._directions @ self._directions.T @ M.T @ weight

    def towards(self, theta: Array, state: Array) -> Array:
        """Up to a stride towards ``theta``, from the admissible steady state nearest ``state``."""
        steady, point = self._steady, np.append(theta, 1.0)
        goal, away = self._to_eta @ point, self._fit @ (state - steady.state @ point)
        if np.linalg.norm(away) <= self._stride:
            return theta
        near = steady.least(goal + away, self._directions)
        if near is None or (distance := np.linalg.norm(goal - near)) <= self._stride:
            return theta
        return steady.from_eta[:-1] @ np.append(near + self._stride / distance * (goal - near), 1.0)
