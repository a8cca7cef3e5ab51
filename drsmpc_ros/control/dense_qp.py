"""A small QP written out in full: one matrix takes a situation to all that both strategies need."""

import numpy as np

from drsmpc_ros.control.planner import IMMOVABLE
from drsmpc_ros.design.limits import Limits
from drsmpc_ros.design.qp import Qp, Response
from drsmpc_ros.design.tube import TOLERANCE
from drsmpc_ros.numerics.arrays import Array

# An immovable row is scaled by this, so that one look at all the rows finds it hopeless if broken.
_FATAL = 1e40
# In the place of an infinite bound, which a multiplier of 0 would turn into NaN.
_ABSENT = 1e300


class DenseQp:
    """A strategy's *sheet* holds, at ``y = 0``, the residual of its cost, the room from each row
    to its lower bound, that to its upper bound, and the head. These begin at the ``cuts``.

    ``map`` times a situation, plus the `bounds`, is one strategy's sheet and then the other's. The
    rows that ``y`` moves come first, at unit length in ``y``: that is ``M``. One more row comes
    last, which stands for limits that are void and spares the case of no rows.
    """

    def __init__(self, qp: Qp) -> None:
        self.qp, prediction = qp, qp.prediction
        size, each = prediction.size, np.eye(prediction.layout.size)
        slope = qp.respond(np.zeros((size, len(each))), np.eye(size), None, False)
        norm = np.linalg.norm(slope.values, axis=0)
        fixed = norm < IMMOVABLE
        self._order = np.argsort(fixed, kind="stable")
        self._scale = np.where(fixed, _FATAL, 1 / np.maximum(norm, IMMOVABLE))[self._order]
        self.M = (slope.values[:, self._order] * self._scale).T[: np.count_nonzero(~fixed)].copy()
        self.head = np.asfortranarray(slope.head.T)

        sheets = []
        for carried in (False, True):
            residual = prediction.residual(each, None, carried)
            response = qp.respond(each, np.zeros((len(each), size)), None, carried)
            sheets.append(self._sheet(residual, response))
        self.map = np.asfortranarray(np.hstack(sheets).T)
        self.cuts = np.cumsum([residual.shape[1], len(qp) + 1, len(qp) + 1])
        self._no_residual, self._no_head = np.zeros(self.cuts[0]), np.zeros(len(self.head))

        # Where `_posed` finds each bound, and what turns it into the row's scale.
        stages, last = qp.per_unit.size, len(qp.region)
        self._fixed = np.concatenate([qp.region.lower, qp.region.upper, [0.0]])
        lower = np.append(np.arange(stages), 2 * stages + np.arange(last))[self._order]
        upper = lower + np.where(lower < stages, stages, last)
        zero = 2 * (stages + last)
        self._source = np.concatenate([lower, [zero + 1], upper, [zero]])
        factor = np.append(np.append(qp.per_unit, np.ones(last))[self._order] * self._scale, _FATAL)
        slack = np.append(fixed[self._order] * TOLERANCE * self._scale, 0.0)
        self._factor, self._slack = np.tile(factor, 2), np.append(-slack, slack)

    def bounds(self, young: Limits, old: Limits) -> Array:
        """For both sheets. The ``young`` limits recur, so their half is kept."""
        if (first := young.posed.get(self)) is None:
            first = young.posed[self] = self._posed(young)
        return np.concatenate([first, self._posed(old)])

    def preview(self, situation: Array, offsets: Array) -> Array:
        """What stands in for ``map`` times the situation under a preview."""
        situation, response = self.qp.preview(situation, offsets)
        sheet = self._sheet(self._no_residual, response)
        return self.map.dot(situation) + np.concatenate([sheet, sheet])

    def _sheet(self, residual: Array, response: Response) -> Array:
        rows = [response.values[..., self._order] * -self._scale, 0 * response.head[..., :1]]
        return np.concatenate([residual, *rows, *rows, response.head], axis=-1)

    def _posed(self, limits: Limits) -> Array:
        tables = limits.lower.ravel(), limits.upper.ravel(), self._fixed, [float(limits.void)]
        bounds = np.concatenate(tables).take(self._source) * self._factor + self._slack
        bounds = np.minimum(np.maximum(bounds, -_ABSENT), _ABSENT)
        return np.concatenate([self._no_residual, bounds, self._no_head])
