"""The QP on some of its rows alone."""

from math import inf
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from drsmpc_ros.control.planner import IMMOVABLE
from drsmpc_ros.control.solvers import make_solver
from drsmpc_ros.design.qp import Qp
from drsmpc_ros.numerics.arrays import Array

# The slopes of rows are kept for their next use up to about this many numbers.
_KEPT_NUMBERS = 500_000


class Slopes:
    """The rows' gradients by ``y``. The same few are asked for tick after tick."""

    def __init__(self, qp: Qp) -> None:
        self._qp, size = qp, qp.prediction.size
        self._table = np.empty((min(len(qp), _KEPT_NUMBERS // size), size))
        self._place, self._used = np.full(len(qp), -1), 0

    def of(self, rows: np.ndarray) -> tuple[Array, np.ndarray]:
        """Those of the rows that ``y`` moves, and which these are. The rows must rise."""
        slopes = self._qp.gradients(rows) if len(rows) > len(self._table) else self._kept(rows)
        movable = np.einsum("ij,ij->i", slopes, slopes) > IMMOVABLE**2
        return slopes[movable], movable

    def _kept(self, rows: np.ndarray) -> Array:
        if len(new := rows[self._place[rows] < 0]):
            if self._used + len(new) > len(self._table):
                self._place[:], self._used, new = -1, 0, rows
            self._place[new] = places = self._used + np.arange(len(new))
            self._table[places] = self._qp.gradients(new)
            self._used += len(new)
        return self._table[self._place[rows]]


class Solution(NamedTuple):
    """``square`` is ``|y|²`` with the price of the slacks.

    By row of the set, ``sides`` is 1 where it is on its upper bound and −1 on its lower.
    """

    square: float
    y: Array | None
    sides: np.ndarray
    multipliers: Array | None


def solve_rows(
    M: Array, softness: Array, lower: Array, upper: Array, sides: np.ndarray, solver: str
) -> Solution:
    """All arguments are by row of the set. ``sides`` is a guess of the solution's."""
    used = np.flatnonzero(M.any(axis=0))[-1] + 1
    table = np.hstack([M[:, :used], np.diag(softness)[:, softness > 0]])
    norm = np.linalg.norm(table, axis=1)
    table /= norm[:, None]
    # The solution lies in the span of the rows, which is far smaller than the whole space.
    basis = None
    if len(M) < table.shape[1]:
        basis, triangle = qr(table.T, mode="economic", check_finite=False)
        table = triangle.T
    lower, upper, engine = lower / norm, upper / norm, make_solver(solver, table, sides)
    square, found = engine.solve(lower, upper)
    if found is None:
        return Solution(inf, None, 0 * sides, None)
    values, y = table @ found, np.zeros(M.shape[1])
    y[:used] = (found if basis is None else basis @ found)[:used]
    tight = 1e-9 * max(1.0, np.sqrt(square))
    sides = np.where(values > upper - tight, 1, -1 * (values < lower + tight))
    multipliers = engine.multipliers
    return Solution(square, y, sides, None if multipliers is None else multipliers / norm)
