"""The last step of a tick: from the planned input to a command within the hard limits."""

import numpy as np
from scipy.linalg.blas import dasum

from drsmpc_ros.control.readings import LARGEST
from drsmpc_ros.design.assembly import Design
from drsmpc_ros.numerics.arrays import Array


class Output:
    """``command`` and ``nominal`` are the estimator's, and are corrected for whatever is cut."""

    def __init__(self, design: Design, command: Array, nominal: Array) -> None:
        problem, rows = design.problem, design.model.rows
        self._actuators, self._command, self._nominal = design.actuators, command, nominal
        self._direct = design.actuators.direct
        self._low = np.maximum(problem.input_min, -LARGEST)
        self._high = np.minimum(problem.input_max, LARGEST)
        self._step = problem.max_change if np.isfinite(problem.max_change).any() else None
        # A command shorter than this cannot be beyond a limit.
        self._harmless = (
            float(np.minimum(-self._low, self._high).min()) if self._step is None else 0.0
        )
        self._range = list(zip(self._low.tolist(), self._high.tolist(), strict=True))
        # Where bounds count on the tube, a cut is charged to the nominal state. The error then
        # keeps its moments, and the next plan shows whether the bounds can still be kept.
        self._charge = design.model.B * (rows.on_plant.any() or self._step is not None)
        self.last: Array = problem.rest_input

    def issue(self) -> tuple[Array, bool]:
        """The command, and whether it was cut."""
        u = self._command.copy() if self._direct else self._actuators.share(self._command)
        if dasum(u) < self._harmless or (
            self._step is None
            and all(
                low <= entry <= high
                for entry, (low, high) in zip(u.tolist(), self._range, strict=True)
            )
        ):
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
