"""The last step of a tick: from the planned input to a command within the hard limits."""

from operator import le

import numpy as np
from scipy.linalg.blas import dasum

from drsmpc_ros.control.readings import LARGEST
from drsmpc_ros.design.actuators import input_limits
from drsmpc_ros.design.assembly import Design
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import positive

# A command this near a stop, in the input's own unit, is meant to be on it.
_ROUNDING = 1e-9


class Output:
    """``command`` and ``nominal`` are the estimator's, and are corrected for whatever is cut."""

    def __init__(self, design: Design, command: Array, nominal: Array) -> None:
        problem, rows = design.problem, design.model.rows
        self._actuators, self._command, self._nominal = design.actuators, command, nominal
        self._direct = design.actuators.direct
        self._low = np.maximum(problem.input_min, -LARGEST)
        self._high = np.minimum(problem.input_max, LARGEST)
        self._step = problem.max_change if np.isfinite(problem.max_change).any() else None
        self._stops = _stops(design)
        # A command shorter than this is clear of every limit. None is, if a limit excludes 0.
        clear = [abs(value) - near for _, value, near in self._stops]
        self._harmless = float(min(*clear, *-self._low, *self._high)) if self._step is None else 0.0
        self._range = self._low.tolist(), self._high.tolist()
        # Where bounds count on the tube, a cut is charged to the nominal state. The error then
        # keeps its moments, and the next plan shows whether the bounds can still be kept.
        self._charge = design.model.B * (rows.on_plant.any() or self._step is not None)
        self.last: Array = problem.rest_input

    def issue(self) -> tuple[Array, bool]:
        """The command, and whether it was cut."""
        u = self._command.copy() if self._direct else self._actuators.share(self._command)
        if dasum(u) < self._harmless:
            return u, False
        entries, (low, high) = u.tolist(), self._range
        for i, value, near in self._stops:
            if abs(entries[i] - value) < near:
                u[i] = entries[i] = value
        if self._step is None and all(map(le, low + entries, entries + high)):
            return u, False
        wanted = np.where(np.isnan(u), self.last, u)
        u = (
            wanted
            if self._step is None
            else wanted.clip(self.last - self._step, self.last + self._step)
        )
        self.last = u = u.clip(self._low, self._high)
        if (u == wanted).all() and np.isfinite(self._command).all():
            return u.copy(), False
        command = self._actuators.merge(u)
        self._nominal[:] = np.nan_to_num(
            self._nominal + self._charge @ (command - self._command)
        ).clip(-LARGEST, LARGEST)
        self._command[:] = command
        return u.copy(), not np.allclose(u, wanted, 1e-7, 1e-9 * np.abs(u).max() + 1e-12)


def _stops(design: Design) -> list[tuple[int, float, float]]:
    """Each input's hard limits and its bounds at 0, with what is mere rounding there.

    To a driver, a valve that gets 1e-16 is open.
    """
    problem, rows = design.problem, design.model.rows
    alone = ~rows.on_plant & ~rows.on_change
    per_unit = np.abs(rows.matrix[alone, design.model.size :]) / design.tube.unit[alone, None]
    near = np.abs(design.actuators.slope) @ (_ROUNDING / positive(per_unit.max(0, initial=0.0)))
    hard = problem.input_min, problem.input_max
    return [
        (i, value, float(near[i]))
        for limits, bounds in zip(hard, input_limits(problem), strict=True)
        for i, value in enumerate(np.where(bounds == 0, 0.0, limits).tolist())
        if np.isfinite(value)
    ]
