"""The steady states that fit the tightened bounds."""

import numpy as np

from drsmpc_ros.design.equilibria import Equilibria
from drsmpc_ros.design.tube import Tube
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.daqp import NearestPoint

# Steady states stay this share inside the tightened bands, which makes the terminal set finite.
_INSET = 1e-3

Search = tuple[Array, NearestPoint]


class SteadyStates:
    """Those with ``lower ≤ rows (θ, loads, 1) ≤ upper``.

    ``table`` holds the same rows as maps of ``(η, loads, 1)``, each in its own unit. ``given``
    always stands for ``(loads, 1)``.
    """

    def __init__(self, equilibria: Equilibria, tube: Tube) -> None:
        lower, upper = tube.bounds
        # An input that the feedback leaves alone can rest on its very limit.
        moved = tube.feedback.rows.any(axis=1)
        self.inset = _INSET * moved * np.minimum(tube.unit, (upper - lower) / 2)
        # The unit of a one-sided row is its distance from the operating point, which may be vast.
        far = np.isinf(upper - lower) & (tube.std > 0)
        self.inset = np.minimum(
            self.inset, np.where(far, np.maximum(tube.std, 1e-6 * tube.unit), np.inf)
        )
        self.lower, self.upper = lower + self.inset, upper - self.inset
        self.table = equilibria.rows @ equilibria.from_eta / tube.unit[:, None]
        self._lower, self._upper = self.lower / tube.unit, self.upper / tube.unit
        self._m = len(tube.feedback.K)

    def excess(self, eta: Array, given: Array) -> Array:
        """How far each row is beyond its bounds, in its own unit. Negative inside."""
        values = self.table @ np.concatenate([eta, given])
        return np.maximum(self._lower - values, values - self._upper)

    def along(self, directions: Array) -> Search:
        """What `nearest` needs to search in these directions."""
        return directions, NearestPoint(self.table[:, : self._m] @ directions)

    def nearest(self, search: Search, start: Array, given: Array) -> Array | None:
        """The ``η = start + directions y`` of least ``|y|`` that meets all the rows it can move."""
        directions, solver = search
        values = self.table @ np.concatenate([start, given])
        if (y := solver.solve(self._lower - values, self._upper - values)) is None:
            return None
        eta = start + directions @ y
        return eta if (self.excess(eta, given)[solver.moving] <= 1e-7).all() else None

    def inequalities(self, eta: Array) -> Array:
        """For ``η`` as a map of ``given``: rows that are all at most 0 if it is admissible."""
        one = np.eye(eta.shape[1])[-1]
        values = self.table @ np.vstack([eta, np.eye(len(one))])
        rows, bounds = np.vstack([values, -values]), np.append(self._upper, -self._lower)
        finite = np.isfinite(bounds)
        return rows[finite] - np.outer(bounds[finite], one)

    def conflict(self, given: Array) -> list[int]:
        """A smallest set of rows that no steady state meets. Empty if one meets them all."""
        values = self.table[:, self._m :] @ given
        lower, upper = self._lower - values, self._upper - values

        def clash(rows: list[int]) -> bool:
            M = self.table[rows, : self._m]
            y = NearestPoint(M).solve(lower[rows], upper[rows])
            return y is None or bool(
                (np.maximum(lower[rows] - M @ y, M @ y - upper[rows]) > 1e-7).any()
            )

        rows = list(range(len(values)))
        if not clash(rows):
            return []
        for row in list(rows):
            if clash(others := [other for other in rows if other != row]):
                rows = others
        return rows
