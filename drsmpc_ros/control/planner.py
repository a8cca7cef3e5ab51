"""Solving one strategy's problem. This is the inner loop, so it allocates next to nothing."""

from abc import ABC, abstractmethod
from math import inf

import numpy as np

from drsmpc_ros.control.solvers import make_solver
from drsmpc_ros.design.qp import Qp

# A row further than this from its bound is not worth a solver's time, and may overflow in it.
HOPELESS = 1e12


class Planner(ABC):
    """Owns one ``plan``, of which ``nominal``, ``measured`` and ``target`` are views to fill in."""

    def __init__(self, qp: Qp) -> None:
        self.plan = qp.prediction.blank()
        self.nominal = self.plan[qp.prediction.nominal]
        self.measured = self.plan[qp.prediction.measured]
        self.target = self.plan[qp.prediction.target]

    @abstractmethod
    def solve(self, age: int) -> float:
        """Complete the plan and return its cost, or infinity if none was found."""

    @abstractmethod
    def reset(self) -> None:
        """Forget the warm start."""


class QpPlanner(Planner):
    def __init__(self, qp: Qp, solver: str) -> None:
        super().__init__(qp)
        size, count, movable = qp.prediction.size, len(qp.rows), qp.movable
        self._bounds, self._noise_cost = qp.bounds, qp.noise_cost
        self._weight = qp.prediction.weight
        self._y, self._p = self.plan[:size], self.plan[size:]
        self._map = np.vstack([qp.rows[:, size:], qp.prediction.residual])
        self._mapped = np.zeros(len(self._map))
        self._values, self._residual = self._mapped[:count], self._mapped[count:]
        self._lower, self._upper = np.zeros(count), np.zeros(count)
        self._movable = self._lower[:movable], self._upper[:movable]
        self._fixed = self._lower[movable:], self._upper[movable:]
        self._solver = make_solver(solver, qp.rows[:movable, :size])

    def solve(self, age: int) -> float:
        lower, upper = self._bounds(age)
        self._map.dot(self._p, self._mapped)
        lower = np.subtract(lower, self._values, self._lower)
        upper = np.subtract(upper, self._values, self._upper)
        cost = float(self._residual.dot(self._residual)) + self._noise_cost[age]
        # On arrays this small, argmax and a look-up take a fraction of the time of max.
        below, above = lower.item(lower.argmax()), upper.item(upper.argmin())
        if below <= 0.0 <= above:
            self._y.fill(0.0)
            return cost
        lower, upper = self._fixed
        if not (
            lower.item(lower.argmax()) <= 0.0 <= upper.item(upper.argmin())
            and below < HOPELESS
            and above > -HOPELESS
        ):
            return inf
        return cost + self._weight * self._solver.solve(*self._movable, self._y)

    def reset(self) -> None:
        self._solver.reset()
