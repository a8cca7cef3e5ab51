"""DAQP, a dual active-set method: exact, and quickest on small dense problems."""

from math import inf

import daqp
import numpy as np

from drsmpc_ros.numerics.arrays import Array

_OPTIMAL, _INFEASIBLE = 1, -1
_ACTIVE, _LOWER = 1, 3

# ``|y|²`` and ``y``.
Solution = tuple[float, Array | None]
UNSOLVED: Solution = inf, None


class Daqp:
    """Least ``|y|²`` with ``lower ≤ M y ≤ upper``. Each solve starts from the last active set."""

    def __init__(self, M: Array, **settings: float) -> None:
        count, size = M.shape
        self._inactive = np.zeros(count, dtype=np.intc)
        self.multipliers: Array | None = None
        self._model = model = daqp.Model()
        model.settings = {"primal_tol": 1e-9, "iter_limit": 200 + 20 * size} | settings
        if count:
            loose = np.ones(count)
            model.setup(np.eye(size), np.zeros(size), np.array(M, order="C"), loose, -loose)

    def solve(self, lower: Array, upper: Array) -> Solution:
        # After a refused update, as of crossed bounds, DAQP would solve the problem before it.
        if self._model.update(None, None, None, upper, lower) >= 0:
            y, half_square, flag, details = self._model.solve()
            if flag == _OPTIMAL and half_square < inf:
                self.multipliers = details["lam"]
                return 2 * half_square, y
        self.reset()
        return UNSOLVED

    def expect(self, sides: np.ndarray) -> None:
        """Start from these active rows: 1 on the upper bound, −1 on the lower, else 0."""
        sense = np.where(sides < 0, _LOWER, _ACTIVE * sides).astype(np.intc)
        if self._model.update(sense=sense) < 0:
            self.reset()

    def is_empty(self, lower: Array, upper: Array) -> bool:
        """Whether the bounds are proven infeasible. The solve starts cold."""
        flag = self._model.update(bupper=upper, blower=lower, sense=self._inactive)
        return (flag if flag < 0 else self._model.solve()[2]) == _INFEASIBLE

    def reset(self) -> None:
        if len(self._inactive):
            self._model.update(sense=self._inactive)


def nearest_point(M: Array, lower: Array, upper: Array) -> Array | None:
    """The same problem, solved once, for rows of any length. Those of no length are left out."""
    norm = np.linalg.norm(M, axis=1)
    moving = norm > 1e-12 * norm.max(initial=0.0)
    norm = norm[moving]
    lower, upper = lower[moving] / norm, upper[moving] / norm
    distance = np.maximum(lower, -upper).max(initial=0.0)
    if distance <= 0:
        return np.zeros(M.shape[1])
    # DAQP's tolerances are absolute, so the problem is posed in its most telling length.
    unit = min(distance, 1 / norm.max())
    y = Daqp(M[moving] / norm[:, None]).solve(lower / unit, upper / unit)[1]
    return None if y is None else unit * y
