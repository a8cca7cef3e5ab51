"""The planner for large QPs. Few of their rows are ever active, so it solves on those alone.

It starts from the rows that were active a tick ago, rolls the plan out, adds the rows that it
breaks, and solves again until it breaks none. No matrix of all the rows is ever formed.
"""

from math import inf

import numpy as np
from scipy.linalg import qr

from drsmpc_ros.control.planner import HOPELESS, IMMOVABLE, SoloPlanner
from drsmpc_ros.control.solvers import make_solver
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
_NO_ROWS = np.arange(0), np.arange(0)


class WorkingSetPlanner(SoloPlanner):
    def __init__(self, qp: Qp, carried: bool, solver: str) -> None:
        super().__init__(qp, carried)
        self._solver, self._weight = solver, qp.prediction.weight
        self._still = np.zeros(qp.prediction.layout.size), np.zeros(qp.prediction.size)
        self._moved: Array | float = 0.0
        # The rows that were near their bounds, and on which side they were active.
        self._hint: tuple[np.ndarray, np.ndarray] = _NO_ROWS

    def pose(self, situation: Array, limits: Limits, offsets: Array | None) -> None:
        self._posed = situation, limits, offsets
        residual = self.prediction.residual(situation, offsets, self.carried)
        self.floor = float(residual @ residual) + limits.cost

    def finish(self) -> float:
        has_hope = self._roll_out(*self._posed)
        excess, (near, near_sides) = self._excess, self._hint
        self.reset()
        if not has_hope or self.floor == inf:
            return inf
        if not (excess > _MET).any():
            return self.floor
        sides, seen = np.zeros(len(excess), dtype=int), np.zeros(len(excess), dtype=bool)
        later = self.qp.a_tick_later(near)
        sides[later[later >= 0]] = near_sides[later >= 0]
        new = np.union1d(near, later[later >= 0])
        rows, M, square = np.arange(0), np.zeros((0, self.prediction.size)), 0.0
        for _ in range(_ROUNDS):
            if not len(broken := np.flatnonzero((excess > _MET) & ~seen)):
                rows = rows[excess[rows] > -_NEAR]
                self._hint = rows, sides[rows]
                return self.floor + self._weight * square
            new = np.union1d(
                new[~seen[new]], broken[np.argsort(-excess[broken])[: _ADDED + len(rows) // 2]]
            )
            seen[new], slopes = True, self.qp.gradients(new)
            movable = np.einsum("ij,ij->i", slopes, slopes) > IMMOVABLE**2
            fixed = new[~movable]
            if ((self._excess[fixed] > TOLERANCE) & (self.qp.softness[fixed] == 0)).any():
                break
            if not movable.any():
                continue
            rows, M = np.append(rows, new[movable]), np.vstack([M, slopes[movable]])
            square, self.y, active = self._solve(rows, M, sides[rows])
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

    def head(self, into: Array) -> None:
        into[:] = self._head + self._moved

    def reset(self) -> None:
        self._hint = _NO_ROWS

    def _roll_out(self, situation: Array, limits: Limits, offsets: Array | None) -> bool:
        """Find how far each row is from its bounds at ``y = 0``. Is a plan conceivable?"""
        values, self._head = self.qp.respond(situation, self._still[1], offsets, self.carried)
        lower, upper = self.qp.bounds(limits)
        self._lower, self._upper = lower - values, upper - values
        self._excess = np.maximum(self._lower, -self._upper)
        self.y, self._moved = None, 0.0
        void = limits.void and not self.qp.bare_inputs
        return not void and bool(self._excess.max(initial=0.0) < HOPELESS)

    def _solve(
        self, rows: np.ndarray, M: Array, sides: np.ndarray
    ) -> tuple[float, Array | None, np.ndarray]:
        """``|y|²`` with the price of the slacks, ``y``, and on which side each row is active."""
        softness, used = self.qp.softness[rows], np.flatnonzero(M.any(axis=0))[-1] + 1
        table = np.hstack([M[:, :used], np.diag(softness)[:, softness > 0]])
        norm = np.linalg.norm(table, axis=1)
        table /= norm[:, None]
        # The solution lies in the span of the rows, which is far smaller than the whole space.
        basis = None
        if len(rows) < table.shape[1]:
            basis, triangle = qr(table.T, mode="economic", check_finite=False)
            table = triangle.T
        lower, upper = self._lower[rows] / norm, self._upper[rows] / norm
        square, found = make_solver(self._solver, table, sides).solve(lower, upper)
        if found is None:
            return inf, None, 0 * sides
        values, y = table @ found, np.zeros(M.shape[1])
        y[:used] = (found if basis is None else basis @ found)[:used]
        tight = 1e-9 * max(1.0, np.sqrt(square))
        return square, y, np.where(values > upper - tight, 1, -1 * (values < lower + tight))
