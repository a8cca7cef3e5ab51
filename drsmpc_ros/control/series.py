"""Values by tick. A setpoint, a trajectory and a forecast are all one of these."""

from typing import NamedTuple

import numpy as np

from drsmpc_ros.numerics.arrays import Array, frozen


class Series(NamedTuple):
    """A row for each tick from ``start`` on, on the controller's clock. The last row stays."""

    rows: Array
    start: int

    @classmethod
    def of(cls, rows: Array, start: int) -> "Series":
        """Without the rows that only repeat the last, so that a constant series has one row."""
        differs = np.flatnonzero((np.nan_to_num(rows) != np.nan_to_num(rows[-1])).any(axis=1))
        return cls(frozen(rows[: differs[-1] + 2 if len(differs) else 1]), start)

    def at(self, clock: int) -> Array:
        """The row of this tick."""
        return self.rows[min(max(clock - self.start, 0), len(self.rows) - 1)]

    def ahead(self, clock: int, ticks: int) -> Array:
        """The rows of so many ticks from this one on."""
        first = min(clock - self.start, len(self.rows))
        return self.rows.take(np.arange(first, first + ticks), axis=0, mode="clip")

    def moves_after(self, clock: int) -> bool:
        """Whether a later tick has another row."""
        return clock - self.start < len(self.rows) - 1
