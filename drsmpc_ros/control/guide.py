"""The second step of a tick: what to aim for, given the reference and the loads.

A setpoint gives a steady target. A trajectory or a forecast adds a preview to it.
"""

from functools import cached_property

import numpy as np

from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.family import Family
from drsmpc_ros.design.feedforward import Feedforward
from drsmpc_ros.design.situation import Layout
from drsmpc_ros.design.targets import Target, describe
from drsmpc_ros.numerics.arrays import Array, frozen
from drsmpc_ros.numerics.linalg import quadratic

# An input at rest is pressed against its limit by up to so many stds of its usual feedback.
_LEAN = 4.0


class Guide:
    """``tick`` counts from the start of the trajectory, and ``forecast`` from the present tick."""

    def __init__(self, family: Family, layout: Layout) -> None:
        self._family, self._design, base = family, family.first, family.base
        self._horizon, self._rest = base.problem.horizon, base.given
        self._theta, self._given, self._disturbance = layout.theta, layout.given, layout.disturbance
        self._columns = slice(
            len(base.problem.bias), len(base.problem.bias) + len(base.problem.disturbances)
        )
        self._path: Array | None = None
        self._most = _LEAN * np.sqrt(quadratic(base.feedback.K, base.tube.covariance))
        self.lean: Array | None = None
        self.tick, self.forecast = 0, base.problem.rest_disturbance[None]
        self.follow(base.problem.setpoint[None])

    def follow(self, setpoints: Array) -> None:
        """One setpoint for each tick from the next on. The last one stays."""
        self._wanted, self._path, self.tick = frozen(setpoints), None, 0
        self.serve(self._design)
        if len(setpoints) > 1:
            aim = self._family.aim(self._family.base, setpoints[-1])
            named = setpoints[:, aim.yardstick.named]
            self._values = _clipped(self._family.base, aim.yardstick.signals, named)
            self._path = self._feedforward.along(aim, self._values, self._rest)

    def serve(self, design: Design) -> None:
        self.lean, self._loads = None, b""
        self._design, self._aim = design, self._family.aim(design, self._wanted[-1])
        self._leans = not design.feedback.K.any(axis=1).all()
        self._is_constant = len(self._wanted) == len(self._rest) == 1 and not self._leans
        if self._is_constant:
            self._settle(self._rest)
        free = np.vstack([self._aim.free, np.eye(len(self._rest))])
        self._response = self._aim.point @ free

    @property
    def is_moving(self) -> bool:
        return self.tick < len(self._wanted) - 1

    def setpoint(self, ahead: int = 0) -> Array:
        return self._wanted[min(max(self.tick + ahead, 0), len(self._wanted) - 1)]

    def moment(self) -> int:
        """The latest tick on the path, or −1 if there is none or it has ended."""
        latest = max(self.tick - 1, 0)
        return latest if self._path is not None and latest < len(self._path) else -1

    def steer(self, situation: Array) -> Array | None:
        """Write the target into the situation, and return the preview if there is one."""
        if self._is_constant:
            situation[self._theta] = self._steady
            return None
        offsets = self._against_forecast(situation) if self.forecast.size else None
        given = situation[self._given]
        if self._path is None or self.tick >= len(self._path):
            self._settle(given)
            situation[self._theta] = self._steady
            if self.lean is not None:
                offsets = self.lean + (
                    np.zeros((self._horizon + 1, 1)) if offsets is None else offsets
                )
            return offsets
        points = self._points(np.arange(self.tick, self.tick + self._horizon + 1), given)
        # The target is the steady state that the feedback would head for at the horizon's end.
        K, equilibria = self._design.feedback.K, self._design.equilibria
        heading = np.append(points[-1, -len(K) :] - K @ points[-1, : -len(K)], given)
        eta = self._aim.admit(equilibria.to_eta @ heading, given)
        situation[self._theta] = heading[: len(K)] = self._aim.theta_of(eta, given)
        points -= equilibria.point @ heading
        return points if offsets is None else points + offsets

    def target(self, design: Design, given: Array) -> Target:
        """On a trajectory, it is the point of the path, and is reached if that keeps the bounds."""
        if (moment := self.moment()) < 0:
            return self._family.aim(design, self._wanted[-1]).target(given)
        point, setpoint = self._points(np.array([moment]), given)[0], self.setpoint(-1)
        aim = self._family.aim(design, self._wanted[-1])
        kept = aim.within_bounds(point)
        drawn_in = self._values[min(moment, len(self._values) - 1)] != setpoint[aim.yardstick.named]
        point, inside = point if kept is None else kept, kept is not None and not drawn_in.any()
        warning = "the trajectory leaves the tightened bounds, and is followed as far as they allow"
        return describe(design, point, setpoint, inside, "" if inside else warning)

    def _settle(self, given: Array) -> None:
        """Find the last setpoint's steady target, unless the loads are as they were."""
        if (key := given.tobytes()) != self._loads:
            self._loads, self._steady = key, self._aim.theta(given)
            self.lean = self._aim.lean(self._steady, given, self._most) if self._leans else None

    def _against_forecast(self, situation: Array) -> Array | None:
        """The target is that of the forecast's end, and the preview answers all before it."""
        ahead = self.forecast[: self._horizon + 1]
        situation[self._disturbance] = ahead[-1]
        if len(ahead) == 1:
            return None
        changes = np.zeros((self._horizon + 1, ahead.shape[1]))
        changes[: len(ahead)] = ahead - ahead[-1]
        entry = self._design.model.forcing[:, self._columns]
        return self._feedforward.against(self._response[:, self._columns], entry, changes)

    def _points(self, ticks: np.ndarray, given: Array) -> Array:
        """Of the path at these ticks, under the loads, with the inputs shared as at the first."""
        assert self._path is not None
        shift = self._response @ (given - self._rest)
        if self._aim.has_spare:
            shift += self._aim.reshare(self._values[min(ticks[0], len(self._values) - 1)], given)
        return self._path[np.minimum(ticks, len(self._path) - 1)] + shift

    @cached_property
    def _feedforward(self) -> Feedforward:
        return Feedforward(self._family.base)


def _clipped(design: Design, signals: Array, values: Array) -> Array:
    """Values of these signals, drawn in to the tightened bounds that are on just one of them."""
    rows, steady, values = design.model.rows, design.steady, values.copy()
    for column, signal in zip(values.T, signals, strict=True):
        for i in np.flatnonzero((rows.matrix == signal[:-1]).all(axis=1)):
            column.clip(steady.lower[i] + signal[-1], steady.upper[i] + signal[-1], out=column)
    return values
