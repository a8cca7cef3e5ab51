"""The cone program of the paper's Theorem 1, written out in cvxpy.

It shares neither the condensing nor the closed-form tightening with the QP, which makes it the
reference that the QP is tested against. It is far too slow for a fast loop.
"""

import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from drsmpc_ros.control.planner import HOPELESS, SoloPlanner
from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.condensing import OFFSET_WEIGHT
from drsmpc_ros.design.limits import Limits
from drsmpc_ros.design.qp import Qp
from drsmpc_ros.design.tube import TOLERANCE
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import root

_SETTINGS = {"max_iter": 100, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


class ConePlanner(SoloPlanner):
    """Its variables are the plan's points less the preview."""

    def __init__(self, design: Design, qp: Qp, carried: bool) -> None:
        super().__init__(qp, carried)
        model, feedback, equilibria = design.model, design.feedback, design.equilibria
        self._rows, self._unit = model.rows, design.tube.unit
        self._exact = design.problem.controller.tightening == "exact"
        N, (n, m) = qp.prediction.horizon, model.B.shape
        self._start, self._error = cp.Parameter(n), cp.Parameter(n)
        self._aim, self._offsets = cp.Parameter(m + len(design.given)), cp.Parameter((N + 1, n + m))
        # By row and stage: the deviation, and the bounds of the rows that are no cones.
        self._tables = [[cp.Parameter(N) for _ in range(3)] for _ in model.rows.lower]
        self._points, self._theta = points, theta = cp.Variable((N + 1, n + m)), cp.Variable(m)
        target, given = self._aim[:m], self._aim[m:]
        steady = equilibria.point @ cp.hstack([theta, given])

        step, whole = np.hstack([model.A, model.B]), points + self._offsets
        constraints = [whole[0, :n] == self._start, points[N, n:] == 0]
        constraints += [
            points[k + 1, :n] == step @ points[k] + model.forcing @ given for k in range(N)
        ]
        for i, row in enumerate(model.rows.matrix):
            constraints += self._stages(i, whole[:-1] @ row)
        if len(region := qp.region):
            end = cp.hstack([whole[N, :n] - steady[:n], theta, given])
            values = np.pad(region.rows, ((0, 0), (0, 1))) @ end
            for sign, bound in ((1, region.upper), (-1, region.lower)):
                if len(finite := np.flatnonzero(np.isfinite(bound))):
                    constraints.append(sign * values[finite] <= sign * bound[finite])
        if not design.terminal.free:
            constraints.append(theta == target)

        terms = [math.sqrt(OFFSET_WEIGHT) * equilibria.distance[:, :m] @ (theta - target)]
        decay = np.eye(n)
        for k in range(N):
            error = np.vstack([decay, feedback.K @ decay]) @ self._error
            terms.append(model.cost @ (points[k] + error - steady))
            decay = feedback.A_K @ decay
        terms.append(root(feedback.S) @ (points[N, :n] + decay @ self._error - steady[:n]))
        self._program = cp.Problem(cp.Minimize(cp.sum_squares(cp.hstack(terms))), constraints)

    def _stages(self, i: int, value: Any) -> list[Any]:
        """The constraints on row ``i`` at every stage, in that row's unit."""
        rows, unit = self._rows, self._unit[i]
        std, lower, upper = self._tables[i]
        low, high, value = rows.lower[i] / unit, rows.upper[i] / unit, value / unit
        # A state at stage 0 is given, and may lie on its bound to within rounding.
        movable = rows.matrix[i, self._start.size :].any()
        slack = np.eye(1, value.size)[0] * (0.0 if movable else TOLERANCE)
        if not self._exact or rows.hard[i] or math.isinf(high - low):
            sides = [(low, value + slack >= lower), (high, value - slack <= upper)]
            return [side for bound, side in sides if math.isfinite(bound)]
        b = (high - low) / 2
        y, lam = cp.Variable(value.size, nonneg=True), cp.Variable(value.size, nonneg=True)
        return [
            cp.SOC(math.sqrt(rows.risk[i]) * (b - lam), cp.vstack([y, std]), axis=0),
            cp.abs(value - (low + high) / 2) <= y + lam + slack,
            lam <= b,
        ]

    def pose(self, situation: Array, limits: Limits, offsets: Array | None) -> None:
        """As the reference, it takes no short cut: its floor stays 0."""
        self._posed, layout = (situation, limits, offsets), self.prediction.layout
        for i, parameters in enumerate(self._tables):
            for parameter, table in zip(
                parameters, (limits.std, limits.lower, limits.upper), strict=True
            ):
                parameter.value = np.clip(table[:, i] / self._unit[i], -HOPELESS, HOPELESS)
        start = situation[layout.nominal if self.carried else layout.estimate]
        self._start.value, self._aim.value = start, situation[layout.aim]
        self._error.value = self.prediction.indirect * (situation[layout.estimate] - start)
        self._offsets.value = np.zeros(self._offsets.shape) if offsets is None else offsets

    def finish(self) -> float:
        situation, limits, offsets = self._posed
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                cost = self._program.solve(solver=cp.CLARABEL, warm_start=False, **_SETTINGS)
        except cp.SolverError:
            return math.inf
        if limits.void or self._program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return math.inf
        points = (self._points.value + self._offsets.value)[:-1]
        self.y = self.prediction.decision(
            situation, points, self._theta.value, offsets, self.carried
        )
        values, self._head = self.qp.respond(situation, self.y, offsets, self.carried)
        if self._program.status != cp.OPTIMAL and not self.qp.admits(values, limits):
            return math.inf
        return float(cost) + limits.cost

    def head(self, into: Array) -> None:
        into[:] = self._head

    def reset(self) -> None:
        """Every solve starts cold."""
