"""What to command when no plan meets the constraints."""

from math import inf

import numpy as np

from drsmpc_ros.control.planner import HOPELESS
from drsmpc_ros.control.waypoint import Waypoints
from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.condensing import Prediction
from drsmpc_ros.design.steady_states import Target
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.daqp import Daqp

# Breaking a bound by some amount costs this many times as much as moving the row that far.
_PENALTY = 100.0
# Only the first stages are softened and the later ones left free, to bound the problem's size.
_MAX_SLACKS = 400
# With no terminal set a short horizon is greedy, and can pump up a lightly damped mode. So recovery
# looks this far ahead, as long as that takes no more than so many inputs.
_HORIZON, _INPUTS = 30, 60


class Recovery:
    """Plans from the measurement with no terminal set, soft state bounds and hard input bounds.

    It runs on DAQP whichever solver is chosen, so it also stands in for one that has failed.
    """

    def __init__(self, design: Design) -> None:
        loop, model, tube = design.loop, design.loop.model, design.tube
        horizon = max(loop.problem.horizon, min(_HORIZON, _INPUTS // loop.problem.m))
        self._model, self._waypoints = model, Waypoints(design)
        self.prediction = prediction = Prediction(design, horizon, free=False)
        size, ages = prediction.size, tube.ages(0, horizon)
        # The input bounds are not tightened: every bit of authority is needed here.
        lower = (np.where(model.on_commands, model.lower, tube.lower[ages]) / tube.unit).ravel()
        upper = (np.where(model.on_commands, model.upper, tube.upper[ages]) / tube.unit).ravel()

        norm = np.linalg.norm(prediction.stage_rows[:, :size], axis=1)
        soft = np.tile(~model.on_commands, horizon) & (norm > 1e-9)
        soft &= np.cumsum(soft) <= _MAX_SLACKS
        keep = soft | np.tile(model.on_commands, horizon)
        # The price of moving a row is taken over all time. Within a short horizon a sluggish row
        # is so dear that it would outweigh the rest, and the cost's long view with them.
        softness = loop.row_reach * np.sqrt(prediction.weight / _PENALTY) / tube.unit
        softness = np.tile(softness, horizon)
        slacks = (np.cumsum(soft)[keep, None] == np.arange(1, soft.sum() + 1)) * soft[keep, None]
        M = np.hstack([prediction.stage_rows[keep, :size], slacks * softness[keep, None]])
        length = np.linalg.norm(M, axis=1)
        self._map = prediction.stage_rows[keep, size:] / length[:, None]
        self._lower, self._upper = lower[keep] / length, upper[keep] / length
        self._solver = Daqp(M / length[:, None])
        self._solution = np.zeros(M.shape[1])

    def solve(self, state: Array, target: Target) -> tuple[Array, Array]:
        """A command within the input bounds, and the plan behind it.

        If even this problem has no solution, the plan is the plain feedback law.
        """
        prediction = self.prediction
        plan = prediction.blank()
        plan[prediction.nominal] = plan[prediction.measured] = state
        plan[prediction.target] = self._waypoints.towards(target.theta, state)
        values = self._map @ plan[prediction.size :]
        lower, upper = self._lower - values, self._upper - values
        worst = np.maximum(lower, -upper).max(initial=0.0)
        if 0 < worst < HOPELESS and self._solver.solve(lower, upper, self._solution) < inf:
            plan[: prediction.size] = self._solution[: prediction.size]
        return self._admissible(prediction.inputs[0] @ plan, state, target), plan

    def reset(self) -> None:
        self._solver.reset()

    def _admissible(self, u: Array, state: Array, target: Target) -> Array:
        """``u``, drawn in until it meets the bounds on the commands, in spite of any rounding."""
        model = self._model
        changes = model.on_state.any(axis=1)
        # Where the last command lies far outside its band, the limit on the change comes first.
        groups = [(model.on_commands & ~changes, target.input)]
        if (model.on_commands & changes).any():
            groups.append((model.on_commands & changes, state[-len(u) :]))
        for rows, anchor in groups:
            start = model.row_values(state, anchor)[rows]
            slope = model.on_input[rows] @ (u - anchor)
            room = np.where(slope > 0, model.upper[rows], model.lower[rows]) - start
            over = np.abs(slope) > np.abs(room)
            if over.any():
                u = anchor + (1 - 1e-12) * (room[over] / slope[over]).min() * (u - anchor)
        return u
