"""The planner for small QPs, written out in full. This is the inner loop of most controllers.

On arrays this small a call costs more than its arithmetic. So a tick makes few calls, straight to
BLAS, into arrays that it keeps, and reads single numbers through memory views.
"""

from math import inf

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dgemv

from drsmpc_ros.control.planner import HOPELESS, IMMOVABLE, Planner
from drsmpc_ros.control.solvers import make_solver
from drsmpc_ros.design.limits import Limits
from drsmpc_ros.design.qp import Qp, Response
from drsmpc_ros.design.tube import TOLERANCE
from drsmpc_ros.numerics.arrays import Array

# An immovable row is scaled by this, so that one look at all the rows finds it hopeless if broken.
_FATAL = 1e40
# In the place of an infinite bound, which a multiplier of 0 would turn into NaN.
_ABSENT = 1e300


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
        self.head = np.asfortranarray(slope.head.T)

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

    def arrange(self, residual: Array, response: Response) -> Array:
        """The residual, then minus the rows and a 0, both once more, and the head."""
        rows = [response.values[..., self._order] * -self._scale, 0 * response.head[..., :1]]
        return np.concatenate([residual, *rows, *rows, response.head], axis=-1)

    def bounds(self, limits: Limits) -> Array:
        """The lower bounds and then the upper. The last of each spares the case of no rows."""
        tables = limits.lower.ravel(), limits.upper.ravel(), self._fixed, [float(limits.void)]
        posed = np.concatenate(tables).take(self._source) * self._factor + self._slack
        limits.posed[self] = posed = np.minimum(np.maximum(posed, -_ABSENT), _ABSENT)
        return posed


class DensePlanner(Planner):
    def __init__(self, dense: DenseQp, carried: bool, solver: str) -> None:
        super().__init__(qp := dense.qp, carried)
        prediction, count = qp.prediction, len(qp) + 1
        self._dense, self._weight, each = dense, prediction.weight, np.eye(prediction.layout.size)
        residual = prediction.residual(each, None, carried)
        response = qp.respond(each, np.zeros((len(each), prediction.size)), None, carried)
        self._map = np.asfortranarray(dense.arrange(residual, response).T)
        self._mapped = np.zeros(len(self._map))
        self._residual, self._room, self._head = np.split(
            self._mapped, np.cumsum([residual.shape[1], 2 * count])
        )
        self._lower, self._upper = np.split(self._room, 2)
        self._lowers, self._uppers = self._lower.data, self._upper.data
        self.movable = self._lower[: len(dense.M)], self._upper[: len(dense.M)]
        self._pressure, self._zeros = np.zeros(2 * count), np.zeros(len(dense.M))
        self._on_lower, self._on_upper = self._pressure.reshape(2, -1)[:, : len(dense.M)]
        self._solver = make_solver(solver, dense.M)
        self._floor = self._square = 0.0

    def pose(self, situation: Array, limits: Limits, offsets: Array | None) -> float:
        if offsets is None:
            self._map.dot(situation, self._mapped)
        else:
            situation, response = self.qp.preview(situation, offsets)
            self._map.dot(situation, self._mapped)
            self._mapped += self._dense.arrange(np.zeros(len(self._residual)), response)
        if (bounds := limits.posed.get(self._dense)) is None:
            bounds = self._dense.bounds(limits)
        daxpy(bounds, self._room)
        self._floor = floor = ddot(self._residual, self._residual) + limits.cost
        return floor

    def finish(self) -> float:
        below, above = self._lowers[self._lower.argmax()], -self._uppers[self._upper.argmin()]
        broken = below if below > above else above
        if 0 < broken < HOPELESS:
            lower, upper = self.movable
            self._square, self.y = self._solver.solve(lower, upper)
            return self._floor + self._weight * self._square
        self.y = None
        return self._floor if broken == 0 else inf

    def loses(self, rival: "DensePlanner", cost: float) -> bool:
        """Both QPs have the same rows, so the rival's multipliers bound this cost from below."""
        if rival.y is None or (multipliers := rival._solver.multipliers) is None:
            return False
        np.minimum(multipliers, self._zeros, out=self._on_lower)
        np.maximum(multipliers, self._zeros, out=self._on_upper)
        pull = -ddot(self._pressure, self._room)
        # A little is held back, so that a near tie is settled by solving.
        return (
            pull > 0 and self._floor + 0.999999 * self._weight * pull * pull / rival._square > cost
        )

    def head(self, into: Array) -> None:
        y, head = self.y, self._head
        into[...] = head if y is None else dgemv(1.0, self._dense.head, y, 1.0, head)

    def reset(self) -> None:
        self._solver.reset()
