"""A ``trajectory_msgs/JointTrajectory`` in the problem's terms. Times are in nanoseconds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.problem.problem import Problem
from drsmpc_ros.rig.gate import RefusedState
from drsmpc_ros.rig.messages import stamp_of

MAX_POINTS = 10_000


@dataclass(frozen=True, eq=False)
class Curve:
    """Straight lines between the points, or cubics if they have ``slopes``. The ends are held."""

    times: Array
    values: Array
    slopes: Array | None

    def at(self, times: Array) -> Array:
        line = np.interp(times, self.times, self.values)
        if self.slopes is None or len(self.times) < 2:
            return line
        i = (self.times.searchsorted(times) - 1).clip(0, len(self.times) - 2)
        span, rise = self.times[i + 1] - self.times[i], self.values[i + 1] - self.values[i]
        s = ((times - self.times[i]) / span).clip(0, 1)
        first, second = self.slopes[i] * span - rise, self.slopes[i + 1] * span - rise
        return line + s * (1 - s) * ((1 - s) * first - s * second)

    def leaving(self, value: float) -> "Curve":
        """The same curve, which rests at ``value`` before time 0."""
        start = 0 if self.times[0] else -1
        slopes = None if self.slopes is None else np.append(0, self.slopes)
        return Curve(np.append(start, self.times), np.append(value, self.values), slopes)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A curve for each state or output that it names, from ``start`` on. 0 is the next tick."""

    start: int
    curves: Mapping[str, Curve]

    @property
    def duration(self) -> float:
        return max((curve.times[-1] for curve in self.curves.values()), default=0.0)


def read_trajectory(problem: Problem, message: Any, limit: float) -> Trajectory:
    """One without points has no curves. A bad one raises `RefusedState`."""
    joints, points = list(message.joint_names), message.points
    if not len(points):
        return Trajectory(0, {})
    if len(points) > MAX_POINTS:
        raise refusal(f"it has {len(points)} points, and the limit is {MAX_POINTS}")
    if not joints:
        raise refusal("it has points, but no joint_names")
    times = np.array([p.time_from_start.sec * 1e9 + p.time_from_start.nanosec for p in points])
    if times[0] < 0 or (np.diff(times) <= 0).any():
        raise refusal("time_from_start must begin at 0 or later, and rise from point to point")
    positions, velocities = (
        _table(points, field, len(joints), limit) for field in ("positions", "velocities")
    )

    curves = {}
    for i, joint in enumerate(joints):
        position, velocity = _signals(problem, joint)
        if position and positions is not None:
            slopes = None if velocities is None else velocities[:, i] / 1e9
            curves[position] = Curve(times, positions[:, i], slopes)
        elif velocity and velocities is not None:
            curves[velocity] = Curve(times, velocities[:, i], None)
        else:
            raise refusal(f"{joint!r} needs {'positions' if position else 'velocities'}")
    if len(curves) < len(joints):
        raise refusal(f"two of the joints {joints} mean the same signal")
    return Trajectory(stamp_of(message), curves)


def refusal(detail: str) -> RefusedState:
    return RefusedState("trajectory", detail)


def _table(points: Any, field: str, width: int, limit: float) -> Array | None:
    rows = [getattr(point, field) for point in points]
    if not any(map(len, rows)):
        return None
    for i, row in enumerate(rows):
        if len(row) != width:
            raise refusal(f"points[{i}] has {len(row)} {field} for {width} joints")
    table = np.array(rows, dtype=float)
    if not (np.abs(table) <= limit).all():
        raise refusal(f"its {field} must be finite and within state_limit, {limit:g}")
    return table


def _signals(problem: Problem, joint: str) -> tuple[str | None, str | None]:
    """The states or outputs that are a joint's position and velocity."""
    sensed = dict(zip(problem.joints.labels, problem.sensors.names, strict=True))
    position, velocity = sensed.get(f"{joint}/position"), sensed.get(f"{joint}/velocity")
    if not (position or velocity) and joint not in problem.signal_names.stated:
        known = dict.fromkeys([*problem.joints.names, *problem.signal_names.stated])
        raise refusal(f"there is no joint, state or output {joint!r}; use {', '.join(known)}")
    return joint if joint in problem.signal_names.stated else position, velocity
