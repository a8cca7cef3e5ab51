"""The planner for small QPs, written out in full. This is the inner loop of most controllers."""

from math import inf

import numpy as np

from drsmpc_ros.control.planner import HOPELESS, IMMOVABLE, Planner
from drsmpc_ros.control.solvers import make_solver
from drsmpc_ros.design.limits import Limits
from drsmpc_ros.design.qp import Qp
from drsmpc_ros.design.tube import TOLERANCE
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.daqp import Daqp

# An immovable row is scaled by this, so that one look at all the rows finds it hopeless if broken.
_FATAL = 1e40


class DenseQp:
    """The rows that ``y`` moves come first, at unit length in ``y``: that is ``M``."""

    def __init__(self, qp: Qp) -> None:
        self.qp, size = qp, qp.prediction.size
        slope = qp.respond(np.zeros((size, qp.prediction.layout.size)), np.eye(size), None, False)
        norm = np.linalg.norm(slope.values, axis=0)
        fixed = norm < IMMOVABLE
        self._order = np.argsort(fixed, kind="stable")
        self._scale = np.where(fixed, _FATAL, 1 / np.maximum(norm, IMMOVABLE))[self._order]
        self.M = (slope.values[:, self._order] * self._scale).T[: np.count_nonzero(~fixed)].copy()
        self.head = slope.head.T.copy()

        # Where `bounds` finds each bound, and what turns it into the row's scale.
        stages, last = qp.per_unit.size, len(qp.region)
        self._fixed = np.concatenate([qp.region.lower, qp.region.upper, [0.0]])
        lower = np.append(np.arange(stages), 2 * stages + np.arange(last))[self._order]
        upper = lower + np.where(lower < stages, stages, last)
        zero = 2 * (stages + last)
        self._source = np.concatenate([lower, [zero + 1], upper, [zero]])
        factor = np.append(np.append(qp.per_unit, np.ones(last))[self._order] * self._scale, _FATAL)
        slack = np.append(fixed[self._order] * TOLERANCE * self._scale, 0.0)
        self._factor, self._slack = np.tile(factor, 2), np.append(-slack, slack)

    def respond(self, situation: Array, offsets: Array | None, carried: bool) -> Array:
        """At ``y = 0``: the rows and a 0, both once more, and the head."""
        y = np.zeros((*situation.shape[:-1], self.qp.prediction.size))
        values, head = self.qp.respond(situation, y, offsets, carried)
        rows = [values[..., self._order] * self._scale, 0 * y[..., :1]]
        return np.concatenate([*rows, *rows, head], axis=-1)

    def bounds(self, limits: Limits) -> Array:
        """The lower bounds and then the upper. The last of each spares the case of no rows."""
        tables = limits.lower.ravel(), limits.upper.ravel(), self._fixed, [float(limits.void)]
        limits.posed[self] = posed = (
            np.concatenate(tables).take(self._source) * self._factor + self._slack
        )
        return posed


class DensePlanner(Planner):
    def __init__(self, dense: DenseQp, carried: bool, solver: str) -> None:
        super().__init__(dense.qp, carried)
        prediction, count = dense.qp.prediction, len(dense.qp) + 1
        self._dense, self._weight, each = dense, prediction.weight, np.eye(prediction.layout.size)
        self._residual = prediction.residual(each, None, carried).T.copy()
        self._map = dense.respond(each, None, carried).T.copy()
        self._mapped, self._room = np.zeros(len(self._map)), np.zeros(2 * count)
        self._values, self._head = np.split(self._mapped, [2 * count])
        self._lower, self._upper = np.split(self._room, 2)
        self.movable = self._lower[: len(dense.M)], self._upper[: len(dense.M)]
        self._solver = make_solver(solver, dense.M)
        self._floor = self._broken = self._square = 0.0

    def floor(self, situation: Array, limits: Limits, offsets: Array | None) -> float:
        if offsets is None:
            residual = self._residual.dot(situation)
        else:
            residual = self.qp.prediction.residual(situation, offsets, self.carried)
        self._floor = floor = float(residual.dot(residual)) + limits.cost
        return floor

    def pose(self, situation: Array, limits: Limits, offsets: Array | None) -> None:
        if offsets is None:
            self._map.dot(situation, self._mapped)
        else:
            self._mapped[:] = self._dense.respond(situation, offsets, self.carried)
        if (bounds := limits.posed.get(self._dense)) is None:
            bounds = self._dense.bounds(limits)
        np.subtract(bounds, self._values, self._room)
        # On arrays this small, argmax and a look-up take a fraction of the time of max.
        lower, upper = self._lower, self._upper
        below, above = lower.item(lower.argmax()), -upper.item(upper.argmin())
        self._broken = below if below > above else above

    def finish(self) -> float:
        if 0 < self._broken < HOPELESS:
            self._square, self.y = self._solver.solve(*self.movable)
            return self._floor + self._weight * self._square
        self.y = None
        return self._floor if self._broken == 0 else inf

    def loses(
        self,
        situation: Array,
        limits: Limits,
        offsets: Array | None,
        rival: "DensePlanner",
        cost: float,
    ) -> bool:
        """Both QPs have the same rows, so the rival's multipliers bound this cost from below."""
        self.pose(situation, limits, offsets)
        if cost == inf or not 0 < self._broken < HOPELESS:
            return False
        square = self._broken**2
        if rival.y is not None and isinstance(rival._solver, Daqp):
            multipliers, (lower, upper), pull = rival._solver.details["lam"], self.movable, 0.0
            for row in multipliers.nonzero()[0].tolist():
                multiplier = multipliers.item(row)
                pull -= multiplier * (upper.item(row) if multiplier > 0 else lower.item(row))
            square = max(square, pull * pull / rival._square) if pull > 0 else square
        # A little is held back, so that a near tie is settled by solving.
        return self._floor + 0.999999 * self._weight * square > cost

    def head(self, into: Array) -> None:
        if self.y is None:
            into[:] = self._head
        else:
            np.add(self._head, self._dense.head.dot(self.y), into)

    def reset(self) -> None:
        self._solver.reset()
