"""Paths that the model can follow: to a wanted trajectory, and under a forecast of disturbances.

Bounds play no part here. The plan follows such a path as far as they allow, so no path can cost
feasibility.
"""

import numpy as np

from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.feedback import close_loop, lqr
from drsmpc_ros.design.targets import Aim
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import filtered, semidefinite_inverse
from drsmpc_ros.numerics.modes import radius

# Each pass takes the unnamed states and the inputs from the one before, as what goes with the
# trajectory. That multiplies the error by about that of plain LQ tracking again.
_PASSES = 4
_LONGEST_SETTLING = 2000


class Feedforward:
    def __init__(self, design: Design) -> None:
        self._model = model = design.model
        best = lqr(model)
        self._loop = loop = design.feedback if best is None else close_loop(model, best)
        on_input = model.cost[:, model.size :]
        self._move = np.linalg.solve(
            on_input.T @ on_input + model.B.T @ loop.S @ model.B, model.B.T
        )
        self._start = semidefinite_inverse(loop.S)
        self._step = np.hstack([model.A, model.B])
        self._delays = design.problem.delays[(design.actuators.slope != 0).argmax(axis=0)]
        self._settling = int(min(7 / -np.log(max(radius(loop.A_K), 0.1)), _LONGEST_SETTLING))

    def along(self, aim: Aim, values: Array, given: Array) -> Array:
        """Points that follow the aim's named signals through ``values``, and then settle."""
        yardstick, m = aim.yardstick, len(self._move)
        values = np.pad(values, ((0, self._settling), (0, 0)), "edge")
        eta = aim.free @ given + (values - aim.setpoint[yardstick.named]) @ aim.per_value.T
        points: Array = eta @ aim.point[:, :m].T + aim.point[:, m:] @ given
        for _ in range(_PASSES):
            miss = values - points @ yardstick.signals[:, :-1].T - yardstick.signals[:, -1]
            points = self._nearest(points + miss @ yardstick.push.T, self._model.forcing @ given)
        return points

    def against(self, response: Array, entry: Array, forecast: Array) -> Array:
        """How the points answer a forecast that ends at 0.

        ``entry`` is how a disturbance enters the model, and ``response`` how the target moves.
        """
        n, size, m = self._model.n, *self._model.B.shape
        wanted = forecast @ response.T
        # A command is wanted for the time at which it acts, and is remembered as such.
        ages = np.arange((size - n) // m, -1, -1)
        times = np.arange(len(wanted))[:, None, None] - ages[:, None] + self._delays
        commands = wanted[times.clip(0, len(wanted) - 1), size + np.arange(m)]
        wanted[:, n:] = commands.reshape(len(wanted), -1)
        return self._nearest(wanted, forecast @ entry.T)

    def _nearest(self, wanted: Array, forcing: Array) -> Array:
        """The path of the model, from any start, at the least cost from the ``wanted`` points."""
        loop, size = self._loop, self._model.size
        following = np.vstack([wanted[1:, :size], wanted[-1:, :size]])
        defect = wanted @ self._step.T + forcing - following
        ahead = filtered(loop.A_K.T, (defect @ loop.S)[::-1])[::-1]
        moves = -ahead @ self._move.T
        first = -self._start @ loop.A_K.T @ ahead[0]
        errors = filtered(loop.A_K, np.vstack([first, (defect + moves @ self._model.B.T)[:-1]]))
        return wanted + np.hstack([errors, errors @ loop.K.T + moves])
