"""The cone program of the paper's Theorem 1, written out in cvxpy.

It shares neither the condensing nor the closed-form tightening with the QP, which makes it the
reference that the QP is tested against. It is far too slow for a fast loop.
"""

import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from drsmpc_ros.control.planner import HOPELESS, Planner
from drsmpc_ros.design.condensing import OFFSET_WEIGHT
from drsmpc_ros.design.qp import TOLERANCE, Qp
from drsmpc_ros.numerics.linalg import root

_SETTINGS = {"max_iter": 100, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


class ConePlanner(Planner):
    def __init__(self, qp: Qp) -> None:
        super().__init__(qp)
        self._qp = qp
        design, N = qp.design, qp.prediction.horizon
        loop, model, steady = design.loop, design.loop.model, design.steady
        n, m = model.B.shape
        self._start, self._error, self._target = cp.Parameter(n), cp.Parameter(n), cp.Parameter(m)
        # By row and stage: the deviation, and the bounds of the rows that are no cones.
        self._tables = [[cp.Parameter(N) for _ in range(3)] for _ in model.lower]
        self._x, self._u, self._theta = cp.Variable((N + 1, n)), cp.Variable((N, m)), cp.Variable(m)
        x, u, theta = self._x, self._u, self._theta
        x_s = steady.state[:, :m] @ theta + steady.state[:, m]
        u_s = steady.input[:, :m] @ theta + steady.input[:, m]

        constraints = [
            x[0] == self._start,
            x[1:] == x[:-1] @ model.A.T + u @ model.B.T + np.tile(model.drift, (N, 1)),
        ]
        for i in range(len(model.lower)):
            constraints += self._stages(i, x[:-1] @ model.on_state[i] + u @ model.on_input[i])
        region = design.terminal.region
        if len(region):
            values = region.rows @ cp.hstack([x[N] - x_s, theta])
            for sign, bound in ((1, region.upper), (-1, region.lower)):
                if len(finite := np.flatnonzero(np.isfinite(bound))):
                    constraints.append(sign * values[finite] <= sign * bound[finite])
        if not design.terminal.free:
            constraints.append(theta == self._target)

        terms = [math.sqrt(OFFSET_WEIGHT) * steady.distance[:, :m] @ (theta - self._target)]
        decay = np.eye(n)
        for stage in range(N):
            terms.append(root(model.Q) @ (x[stage] + decay @ self._error - x_s))
            terms.append(root(model.R) @ (u[stage] + (loop.K @ decay) @ self._error - u_s))
            decay = loop.A_K @ decay
        terms.append(root(loop.S) @ (x[N] + decay @ self._error - x_s))
        self._program = cp.Problem(cp.Minimize(cp.sum_squares(cp.hstack(terms))), constraints)

    def _stages(self, i: int, value: Any) -> list[Any]:
        """The constraints on row ``i`` at every stage, in that row's unit."""
        design = self._qp.design
        problem, model, unit = design.problem, design.loop.model, design.tube.unit[i]
        std, lower, upper = self._tables[i]
        low, high, value = model.lower[i] / unit, model.upper[i] / unit, value / unit
        # A state at stage 0 is given, and may lie on its bound to within rounding.
        slack = np.eye(1, value.size)[0] * (0.0 if model.on_input[i].any() else TOLERANCE)
        exact = problem.controller.tightening == "exact" and i < len(problem.constraints)
        if not exact or math.isinf(high - low):
            sides = [(low, value + slack >= lower), (high, value - slack <= upper)]
            return [side for bound, side in sides if math.isfinite(bound)]
        b, p = (high - low) / 2, problem.constraints[i].risk
        y, lam = cp.Variable(value.size, nonneg=True), cp.Variable(value.size, nonneg=True)
        return [
            cp.SOC(math.sqrt(p) * (b - lam), cp.vstack([y, std]), axis=0),
            cp.abs(value - (low + high) / 2) <= y + lam + slack,
            lam <= b,
        ]

    def solve(self, age: int) -> float:
        design, prediction = self._qp.design, self._qp.prediction
        tube = design.tube
        ages = tube.ages(age, prediction.horizon)
        for i, parameters in enumerate(self._tables):
            for parameter, table in zip(
                parameters, (tube.std, tube.lower, tube.upper), strict=True
            ):
                parameter.value = np.clip(table[ages, i] / tube.unit[i], -HOPELESS, HOPELESS)
        indirect = design.problem.controller.initialization == "indirect"
        self._start.value = self.nominal.copy()
        self._error.value = indirect * (self.measured - self.nominal)
        self._target.value = self.target.copy()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                cost = self._program.solve(solver=cp.CLARABEL, warm_start=False, **_SETTINGS)
        except cp.SolverError:
            return math.inf
        if self._program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return math.inf
        moves = self._u.value - self._x.value[:-1] @ design.loop.K.T
        prediction.assign(self.plan, moves, self._theta.value)
        if self._program.status != cp.OPTIMAL and not self._qp.admits(self.plan, age):
            return math.inf
        return float(cost) + self._qp.noise_cost[age]

    def reset(self) -> None:
        """Every solve starts cold."""
