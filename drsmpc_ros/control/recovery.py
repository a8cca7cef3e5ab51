"""What to command when no plan keeps the tightened bounds."""

import numpy as np

from drsmpc_ros.control.waypoint import Waypoints
from drsmpc_ros.control.working_set import Slopes
from drsmpc_ros.control.working_set_planner import WorkingSetPlanner
from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.limits import Limits
from drsmpc_ros.design.qp import Qp
from drsmpc_ros.numerics.arrays import Array


class Recovery:
    """Plans from the estimate, with soft bounds on the plant and hard ones on the inputs.

    These are not tightened: every bit of authority is needed here.
    """

    def __init__(self, design: Design, qp: Qp) -> None:
        self._rows, self._steady = design.model.rows, design.equilibria.point
        self._layout, self._waypoints = qp.prediction.layout, Waypoints(design)
        self.planner = WorkingSetPlanner(qp, False, "daqp", Slopes(qp))

    def solve(self, situation: Array, limits: Limits, offsets: Array | None, into: Array) -> Array:
        """Write the head of the plan, and return the situation with the waypoint as its target.

        If even this problem has no solution, the plan is the plain feedback law.
        """
        layout, situation = self._layout, situation.copy()
        state, target = situation[layout.estimate], self._steady @ situation[layout.aim]
        if offsets is None:
            situation[layout.theta] = self._waypoints.towards(situation[layout.aim], state)
        self.planner.pose(situation, limits, offsets)
        self.planner.finish()
        self.planner.head(into)
        into[len(state) :] = self._admissible(into[len(state) :], state, target[len(state) :])
        return situation

    def _admissible(self, v: Array, state: Array, steady: Array) -> Array:
        """``v``, drawn in until it meets the bounds on the commands, in spite of any rounding."""
        rows, size = self._rows, len(state)
        # Where the last command lies far outside its band, the limit on the change comes first.
        groups = [(~rows.on_plant & ~rows.on_change, steady)]
        if rows.on_change.any():
            groups.append((rows.on_change, state[-len(v) :]))
        for group, anchor in groups:
            # A bound on one input cuts that input alone. Those on several draw all of them in.
            alone = np.count_nonzero(rows.matrix[:, size:], axis=1) == 1
            for part in [*np.flatnonzero(group & alone)[:, None], np.flatnonzero(group & ~alone)]:
                table = rows.matrix[part]
                slope = table[:, size:] @ (v - anchor)
                room = np.where(slope > 0, rows.upper[part], rows.lower[part]) - table @ np.append(
                    state, anchor
                )
                if (over := room * np.sign(slope) < np.abs(slope)).any():
                    share = (1 - 1e-12) * (room[over] / slope[over]).min()
                    v = np.where(table[:, size:].any(axis=0), anchor + share * (v - anchor), v)
        return v
