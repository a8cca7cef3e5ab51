"""Solving a `Qp`: least ``|y|²`` with ``lower ≤ slopes · y ≤ upper``.

Both solvers give the same solution. Each keeps a warm start, which changes only its speed.
"""

from math import inf
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from drsmpc_ros.design.qp import Qp
from drsmpc_ros.design.tube import TOLERANCE
from drsmpc_ros.numerics import cache
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.solvers import make_solver

# A row that a unit of ``y`` moves by less than this, such as a state at stage 0, is only tested.
_IMMOVABLE = 1e-9
# A row broken by less than this, in its own unit, is met. Within the second it is nearly active.
_MET, _NEAR = 1e-8, 1e-3
# Each round adds so many of the most broken rows, and half as many as there are already.
_ADDED, _ROUNDS = 30, 60
# The warm start after an infeasible problem has at most so many rows.
_MOST_KEPT = 300
_NO_ROWS: tuple[np.ndarray, np.ndarray] = np.arange(0), np.arange(0)


class Optimum(NamedTuple):
    """``square`` is ``|y|²`` with the price of any slack. It is infinite if there is no solution.

    ``planned`` is what ``y`` adds to the next nominal state and the command. ``multipliers`` are
    those of the ``rows``, negative on lower bounds, if the solver keeps any that are exact.
    """

    square: float
    y: Array | None = None
    planned: Array | float = 0.0
    rows: np.ndarray = _NO_ROWS[0]
    multipliers: Array | None = None


INFEASIBLE, ORIGIN = Optimum(inf), Optimum(0.0)


class AllRows:
    """For a small QP with hard rows: one solver that knows every row."""

    def __init__(self, qp: Qp, solver: str) -> None:
        size = qp.prediction.size
        response = qp.respond(np.zeros((size, qp.prediction.width)), np.eye(size), False).T
        slopes, self._planned = response[: len(qp)], np.asfortranarray(response[len(qp) :])
        norm = np.linalg.norm(slopes, axis=1)
        self._rows, self._fixed = (
            np.flatnonzero(norm > _IMMOVABLE),
            np.flatnonzero(norm <= _IMMOVABLE),
        )
        self.scale = 1 / norm[self._rows]
        self.slopes = slopes[self._rows] * self.scale[:, None]
        self._solver = make_solver(solver, self.slopes)

    def solve(self, lower: Array, upper: Array) -> Optimum:
        """The bounds are those of all rows, less their values at ``y = 0``."""
        if len(fixed := self._fixed):
            excess = np.maximum(lower[fixed], -upper[fixed])
            if excess[excess.argmax()] > TOLERANCE:
                return INFEASIBLE
        rows, scale = self._rows, self.scale
        if not len(rows):
            return ORIGIN
        square, y = self._solver.solve(lower[rows] * scale, upper[rows] * scale)
        if y is None:
            return INFEASIBLE
        found = self._solver.multipliers
        return Optimum(
            square, y, self._planned.dot(y), rows, None if found is None else found * scale
        )

    def reset(self) -> None:
        """Forget the warm start."""
        self._solver.reset()


class WorkingSet:
    """For a large QP, few of whose rows are ever active. No matrix of all the rows is formed.

    It starts from the rows that were active a tick ago, rolls the plan out, adds the rows that it
    breaks, and solves again until it breaks none.
    """

    def __init__(self, qp: Qp, solver: str) -> None:
        self._qp, self._solver, self._slopes = qp, solver, _Slopes(qp)
        # The rows that were near their bounds, and on which side they were active.
        self._warm_start = _NO_ROWS

    def solve(self, lower: Array, upper: Array) -> Optimum:
        """The bounds are those of all rows, less their values at ``y = 0``."""
        qp, count, (near, near_sides) = self._qp, len(lower), self._warm_start
        first_excess = excess = np.maximum(lower, -upper)
        sides, seen = np.zeros(count, dtype=int), np.zeros(count, dtype=bool)
        later = qp.a_tick_later(near)
        sides[later[later >= 0]] = near_sides[later >= 0]
        new, rows, found = np.union1d(near, later[later >= 0]), _NO_ROWS[0], ORIGIN
        M: Array = np.zeros((0, qp.prediction.size))
        self.reset()
        for _ in range(_ROUNDS):
            if not len(broken := np.flatnonzero((excess > _MET) & ~seen)):
                near = rows[excess[rows] > -_NEAR]
                self._warm_start = near, sides[near]
                return found
            worst = broken[np.argsort(-excess[broken])[: _ADDED + len(rows) // 2]]
            new = np.union1d(new[~seen[new]], worst)
            seen[new], (slopes, movable) = True, self._slopes.of(new)
            fixed = new[~movable]
            if ((first_excess[fixed] > TOLERANCE) & (qp.softness[fixed] == 0)).any():
                break
            if not movable.any():
                continue
            rows, M = np.append(rows, new[movable]), np.vstack([M, slopes])
            square, y, active, multipliers = self._on(
                rows, M, lower[rows], upper[rows], sides[rows]
            )
            if y is None:
                # What proved this problem infeasible will likely prove the next one so, too.
                near = rows[excess[rows] > -_NEAR][-_MOST_KEPT:]
                self._warm_start = near, sides[near]
                break
            sides[rows], response = active, qp.respond(np.zeros(qp.prediction.width), y, False)
            excess = np.maximum(lower - response[:count], response[:count] - upper)
            found = Optimum(square, y, response[count:], rows, multipliers)
        return INFEASIBLE

    def reset(self) -> None:
        """Forget the warm start."""
        self._warm_start = _NO_ROWS

    def _on(
        self, rows: np.ndarray, M: Array, lower: Array, upper: Array, sides: np.ndarray
    ) -> tuple[float, Array | None, np.ndarray, Array | None]:
        """Solve on these rows alone. ``sides`` is 1 on an upper bound, −1 on a lower, else 0."""
        used, softness = np.flatnonzero(M.any(axis=0))[-1] + 1, self._qp.softness[rows]
        table = np.hstack([M[:, :used], np.diag(softness)[:, softness > 0]])
        norm = np.linalg.norm(table, axis=1)
        table /= norm[:, None]
        # The solution lies in the span of the rows, which is far smaller than the whole space.
        basis = None
        if len(M) < table.shape[1]:
            basis, triangle = qr(table.T, mode="economic", check_finite=False)
            table = triangle.T
        lower, upper, solver = lower / norm, upper / norm, make_solver(self._solver, table, sides)
        square, found = solver.solve(lower, upper)
        if found is None:
            return inf, None, sides, None
        values, y = table @ found, np.zeros(M.shape[1])
        y[:used] = (found if basis is None else basis @ found)[:used]
        tight = _MET * max(1.0, np.sqrt(square))
        sides = np.where(values > upper - tight, 1, -1 * (values < lower + tight))
        return square, y, sides, None if solver.multipliers is None else solver.multipliers / norm


class _Slopes:
    """A cache of the rows' gradients by ``y``. The same few are asked for tick after tick."""

    def __init__(self, qp: Qp) -> None:
        self._qp, size = qp, qp.prediction.size
        self._table = np.empty((min(len(qp), 2 * cache.CAPACITY // size), size))
        self._place, self._used = np.full(len(qp), -1), 0

    def of(self, rows: np.ndarray) -> tuple[Array, np.ndarray]:
        """Those of the rows that ``y`` moves, and which these are. The rows must rise."""
        slopes = self._qp.gradients(rows) if len(rows) > len(self._table) else self._kept(rows)
        movable = np.einsum("ij,ij->i", slopes, slopes) > _IMMOVABLE**2
        return slopes[movable], movable

    def _kept(self, rows: np.ndarray) -> Array:
        if len(new := rows[self._place[rows] < 0]):
            if self._used + len(new) > len(self._table):
                self._place[:], self._used, new = -1, 0, rows
            self._place[new] = places = self._used + np.arange(len(new))
            self._table[places] = self._qp.gradients(new)
            self._used += len(new)
        return self._table[self._place[rows]]
