"""The planner for large QPs. Few of their rows are ever active, so it solves on those alone.

It starts from the rows that were active a tick ago, rolls the plan out, adds the rows that it
breaks, and solves again until it breaks none. No matrix of all the rows is ever formed.
"""

from math import inf

import numpy as np

from drsmpc_ros.control.contest import Contest, SoloContest
from drsmpc_ros.control.planner import HOPELESS, SURE, SoloPlanner
from drsmpc_ros.control.working_set import Slopes, Solution, solve_rows
from drsmpc_ros.design.limits import Limits
from drsmpc_ros.design.qp import Qp
from drsmpc_ros.design.tube import TOLERANCE
from drsmpc_ros.numerics.arrays import Array

# Each round adds so many of the most broken rows, and half as many as it has already.
_ADDED, _ROUNDS = 30, 60
# A row broken by less than this, in its own unit, is met.
_MET = 1e-8
# Rows within this of their bounds are kept for the next tick.
_NEAR, _MOST_KEPT = 1e-3, 300
_NO_ROWS: tuple[np.ndarray, np.ndarray] = np.arange(0), np.arange(0)


class WorkingSetPlanner(SoloPlanner):
    def __init__(self, qp: Qp, carried: bool, solver: str, slopes: Slopes) -> None:
        super().__init__(qp, carried)
        self._solver, self._slopes, self._weight = solver, slopes, qp.prediction.weight
        self._still = np.zeros(qp.prediction.layout.size), np.zeros(qp.prediction.size)
        self._moved: Array | float = 0.0
        self._posed: tuple[Array, Limits, Array | None] | None = None
        self._has_hope = False
        self._solved: tuple[np.ndarray, Solution] | None = None
        # The rows that were near their bounds, and on which side they were active.
        self._hint = _NO_ROWS

    def pose(self, situation: Array, limits: Limits, offsets: Array | None) -> None:
        self._posed = situation, limits, offsets
        residual = self.prediction.residual(situation, offsets, self.carried)
        self.floor = float(residual @ residual) + limits.cost

    def finish(self) -> float:
        self._roll_out()
        excess, (near, near_sides) = self._excess, self._hint
        self.reset()
        if not self._has_hope:
            return inf
        if not (excess > _MET).any():
            return self.floor
        sides, seen = np.zeros(len(excess), dtype=int), np.zeros(len(excess), dtype=bool)
        later = self.qp.a_tick_later(near)
        sides[later[later >= 0]] = near_sides[later >= 0]
        new = np.union1d(near, later[later >= 0])
        rows, square = _NO_ROWS[0], 0.0
        M: Array = np.zeros((0, self.prediction.size))
        for _ in range(_ROUNDS):
            if not len(broken := np.flatnonzero((excess > _MET) & ~seen)):
                rows = rows[excess[rows] > -_NEAR]
                self._hint = rows, sides[rows]
                return self.floor + self._weight * square
            new = np.union1d(
                new[~seen[new]], broken[np.argsort(-excess[broken])[: _ADDED + len(rows) // 2]]
            )
            seen[new], (slopes, movable) = True, self._slopes.of(new)
            fixed = new[~movable]
            if ((self._excess[fixed] > TOLERANCE) & (self.qp.softness[fixed] == 0)).any():
                break
            if not movable.any():
                continue
            rows, M = np.append(rows, new[movable]), np.vstack([M, slopes])
            room = self._lower[rows], self._upper[rows]
            solution = solve_rows(M, self.qp.softness[rows], *room, sides[rows], self._solver)
            self._solved, (square, self.y, active, _) = (rows, solution), solution
            if self.y is None:
                # What proved this problem infeasible will likely prove the next one so, too.
                rows = rows[(excess[rows] > -_NEAR)][-_MOST_KEPT:]
                self._hint = rows, sides[rows]
                break
            sides[rows] = active
            values, self._moved = self.qp.respond(self._still[0], self.y, None, False)
            excess = np.maximum(self._lower - values, values - self._upper)
        self.y, self._moved = None, 0.0
        return inf

    def loses(self, rival: "WorkingSetPlanner", cost: float) -> bool:
        if rival.y is None or rival._solved is None:
            return False
        rows, (square, _, _, multipliers) = rival._solved
        if multipliers is None:
            return False
        self._roll_out()
        room = np.where(multipliers > 0, self._upper[rows], self._lower[rows])[multipliers != 0]
        pull = -float(multipliers[multipliers != 0] @ room)
        if lost := pull > 0 and self.floor + SURE * self._weight * pull * pull / square > cost:
            self._hint = rival._hint
        return lost

    def head(self, into: Array) -> None:
        into[:] = self._head + self._moved

    def reset(self) -> None:
        self._hint = _NO_ROWS

    def _roll_out(self) -> None:
        """Find how far each row is from its bounds at ``y = 0``, once for each `pose`."""
        if self._posed is None:
            return
        (situation, limits, offsets), self._posed = self._posed, None
        values, self._head = self.qp.respond(situation, self._still[1], offsets, self.carried)
        lower, upper = self.qp.bounds(limits)
        self._lower, self._upper = lower - values, upper - values
        self._excess = np.maximum(self._lower, -self._upper)
        self.y, self._moved = None, 0.0
        void = limits.void and not self.qp.bare_inputs
        self._has_hope = not void and self.floor < inf and self._excess.max(initial=0.0) < HOPELESS


def working_set_contest(qp: Qp, solver: str) -> Contest:
    slopes = Slopes(qp)
    return SoloContest(lambda carried: WorkingSetPlanner(qp, carried, solver, slopes))
