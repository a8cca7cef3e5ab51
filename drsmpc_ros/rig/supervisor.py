"""The controller among late, lost and broken measurements. Times are in nanoseconds."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from drsmpc_ros.control.controller import Controller
from drsmpc_ros.control.step import Step
from drsmpc_ros.errors import ProblemError
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.problem import values
from drsmpc_ros.problem.problem import Problem
from drsmpc_ros.rig.audit import Audit
from drsmpc_ros.rig.gate import SAME_SAMPLE, check_order, check_values
from drsmpc_ros.rig.health import Health

DEFAULT_TIMEOUT_TICKS = 5


def read_safe_command(problem: Problem, written: ArrayLike | None) -> Array:
    """The given vector, or else the input nearest zero that the actuator can take."""
    if written is None:
        return np.clip(np.zeros(problem.m), problem.input_min, problem.input_max)
    command = values.vector(written, "safe_command", problem.m, "input")
    if ((command < problem.input_min) | (command > problem.input_max)).any():
        raise ProblemError("safe_command", f"{command.tolist()} is outside the saturation.")
    return command


class Supervisor:
    """One active spell of a controller, from ``now`` on.

    `accept` takes in a state, and `tick` answers the newest one: after each state or, if
    ``periodic``, once every ``dt``. A ``timeout`` of 0 seconds turns the watchdog off.
    """

    def __init__(
        self,
        controller: Controller,
        audit: Audit,
        now: int,
        *,
        safe_command: Array,
        timeout: float,
        state_limit: float,
        periodic: bool,
    ) -> None:
        self._controller, self._safe_command = controller, safe_command
        self._state_limit, self._periodic = state_limit, periodic
        self._dt = controller.problem.dt * 1e9
        self._timeout = timeout * 1e9
        self.health = Health(audit, periodic=periodic)
        self.timed_out = False
        self.stamp = 0
        self._x: Sequence[float] = ()
        self._heard = self._now = now
        self._unanswered = False
        # The last step, with the stamp that it answered and the time at which it counts.
        self._last: tuple[Step, int, int] | None = None
        controller.reset()

    def accept(self, x: Sequence[float], stamp: int, now: int) -> None:
        """Take in a state, or raise `RefusedState`. A stamp of 0 means the time of arrival."""
        self._follow_clock(now)
        check_values(x, self._controller.problem.n, self._state_limit)
        if stamp and self.stamp:
            patience = self._timeout or DEFAULT_TIMEOUT_TICKS * self._dt
            check_order(stamp, self.stamp, interrupted=now - self._heard > patience)
        stamp = stamp or now
        if self.timed_out:
            self.timed_out = False
            self._restart(self._safe_command)
        elif stamp < self.stamp:
            self._restart()
        elif 0 < stamp - self.stamp < SAME_SAMPLE and x == self._x and not self._unanswered:
            # The sender asks again because it missed the answer. No time has passed.
            self.stamp, self._heard = stamp, now
            return
        if 0 < self.stamp < stamp:
            self.health.intervals.append((stamp - self.stamp) / 1e9)
        self._x, self.stamp, self._heard, self._unanswered = x, stamp, now, True

    def tick(self, now: int) -> Step | None:
        """The step for the newest state, or None if that has had its answer."""
        self._follow_clock(now)
        if not self._unanswered:
            return None
        self._unanswered = False
        time, consecutive = now if self._periodic else self.stamp, False
        if self._last is not None:
            _, last_stamp, last_time = self._last
            missed = round((time - last_time) / self._dt) - 1
            if missed > 0:
                self.health.counts["missed ticks"] += missed
                self._controller.skip(missed)
            consecutive = abs(self.stamp - last_stamp - self._dt) < self._dt / 4
        step = self._controller.step(self._x)
        self._last = step, self.stamp, time
        self.health.record(step, consecutive=consecutive)
        return step

    @property
    def last_command(self) -> Array:
        return self._safe_command if self._last is None else self._last[0].u

    def watch(self, now: int) -> bool:
        """Whether the safe command is due, because no usable state has come for too long."""
        self._follow_clock(now)
        if not self.timed_out and 0 < self._timeout < now - self._heard:
            self.timed_out, self._unanswered = True, False
            self.health.counts["timeouts"] += 1
        return self.timed_out

    def _follow_clock(self, now: int) -> None:
        """A clock that jumps back starts a new history, in which old stamps mean nothing."""
        if now < self._now:
            self.stamp, self._heard, self._unanswered = 0, now, False
            self._restart()
        self._now = now

    def _restart(self, held: Array | None = None) -> None:
        if held is None and self._last is not None:
            held = np.clip(self.last_command, -values.MAX_MAGNITUDE, values.MAX_MAGNITUDE)
        self._controller.reset(held)
        self._last = None
