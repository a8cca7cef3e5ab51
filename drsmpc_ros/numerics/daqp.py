"""DAQP, a dual active-set method: exact, and quickest on small dense problems."""

from math import inf

import daqp
import numpy as np

from drsmpc_ros.numerics.arrays import Array

_OPTIMAL, _INFEASIBLE = 1, -1


class Daqp:
    def __init__(self, M: Array, **settings: float) -> None:
        count, size = M.shape
        self._inactive = np.zeros(count, dtype=np.intc)
        self._model = model = daqp.Model()
        model.settings = {"primal_tol": 1e-9, "iter_limit": 200 + 20 * size} | settings
        if count:
            loose = np.ones(count)
            model.setup(np.eye(size), np.zeros(size), np.array(M, order="C"), loose, -loose)

    def solve(self, lower: Array, upper: Array, y: Array) -> float:
        self._model.update(None, None, None, upper, lower)
        solution, half_square, flag, _ = self._model.solve()
        if flag == _OPTIMAL and half_square < inf:
            y[:] = solution
            return 2 * half_square
        self.reset()
        return inf

    def is_empty(self, lower: Array, upper: Array) -> bool:
        """Whether the bounds are proven infeasible. The solve starts cold."""
        self._model.update(bupper=upper, blower=lower, sense=self._inactive)
        return self._model.solve()[2] == _INFEASIBLE

    def reset(self) -> None:
        if len(self._inactive):
            self._model.update(sense=self._inactive)


def nearest_point(M: Array, lower: Array, upper: Array) -> Array | None:
    """One solve, for rows of any length, zero included. None if no solution was found."""
    y = np.zeros(M.shape[1])
    norm = np.linalg.norm(M, axis=1)
    moving = norm > 1e-12 * norm.max(initial=0.0)
    if (lower[~moving] > 1e-9).any() or (upper[~moving] < -1e-9).any():
        return None
    norm = norm[moving]
    lower, upper = lower[moving] / norm, upper[moving] / norm
    distance = np.maximum(lower, -upper).max(initial=0.0)
    if distance <= 0:
        return y
    # DAQP's tolerances are absolute, so the problem is posed in units of its most telling length.
    unit = min(distance, 1 / norm.max())
    found = Daqp(M[moving] / norm[:, None]).solve(lower / unit, upper / unit, y)
    return unit * y if found < inf else None
