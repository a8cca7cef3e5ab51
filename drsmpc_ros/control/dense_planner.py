"""The planner for small QPs, written out in full. This is the inner loop of most controllers.

On arrays this small a call costs more than its arithmetic. So a tick makes few calls, straight to
BLAS, into arrays that it keeps, and reads single numbers through memory views.
"""

from math import inf

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dgemv

from drsmpc_ros.control.contest import Contest
from drsmpc_ros.control.dense_qp import DenseQp
from drsmpc_ros.control.planner import HOPELESS, SURE, Planner
from drsmpc_ros.control.solvers import make_solver
from drsmpc_ros.design.limits import Limits
from drsmpc_ros.numerics.arrays import Array


class DenseContest(Contest):
    fresh: "DensePlanner"
    carried: "DensePlanner"

    def __init__(self, dense: DenseQp, solver: str) -> None:
        self.dense, self._map, self._sheets = dense, dense.map, np.zeros(len(dense.map))
        first, second = np.split(self._sheets, 2)
        super().__init__(
            DensePlanner(dense, False, solver, first), DensePlanner(dense, True, solver, second)
        )

    def pose(self, situation: Array, offsets: Array | None, young: Limits, old: Limits) -> None:
        sheets, fresh, carried = self._sheets, self.fresh, self.carried
        if offsets is None:
            self._map.dot(situation, sheets)
        else:
            sheets[...] = self.dense.preview(situation, offsets)
        # The old limits only ever go with one set of young ones.
        if (bounds := old.posed.get(self)) is None:
            bounds = old.posed[self] = self.dense.bounds(young, old)
        daxpy(bounds, sheets)
        fresh.floor = ddot(fresh.residual, fresh.residual) + young.cost
        carried.floor = ddot(carried.residual, carried.residual) + old.cost


class DensePlanner(Planner):
    """It reads its QP from the ``sheet``, which its contest fills in."""

    def __init__(self, dense: DenseQp, carried: bool, solver: str, sheet: Array) -> None:
        super().__init__(dense.qp, carried)
        self._weight, self._slope, count = self.prediction.weight, dense.head, len(dense.M)
        self.residual, self._lower, self._upper, self._head = np.split(sheet, dense.cuts)
        self._lower_view, self._upper_view = self._lower.data, self._upper.data
        self.movable = self._lower[:count], self._upper[:count]
        self._solver, self._square = make_solver(solver, dense.M), 0.0
        self._zeros = np.zeros(count)

    def finish(self) -> float:
        below = self._lower_view[self._lower.argmax()]
        above = -self._upper_view[self._upper.argmin()]
        broken = below if below > above else above
        if 0 < broken < HOPELESS:
            lower, upper = self.movable
            self._square, self.y = self._solver.solve(lower, upper)
            return self.floor + self._weight * self._square
        self.y = None
        return self.floor if broken == 0 else inf

    def loses(self, rival: "DensePlanner", cost: float) -> bool:
        if rival.y is None or (multipliers := rival._solver.multipliers) is None:
            return False
        lower, upper = self.movable
        # The part of the multipliers on the upper bounds, and then minus that on the lower.
        pull = -ddot(part := np.maximum(multipliers, self._zeros), upper)
        pull += ddot(daxpy(multipliers, part, len(part), -1.0), lower)
        return pull > 0 and self.floor + SURE * self._weight * pull * pull / rival._square > cost

    def head(self, into: Array) -> None:
        y, head = self.y, self._head
        into[...] = head if y is None else dgemv(1.0, self._slope, y, 1.0, head)

    def reset(self) -> None:
        self._solver.reset()
