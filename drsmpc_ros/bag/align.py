"""Pairing states with the commands that answered them and the states that followed.

Everything is first put on one time axis, in ns: the states' stamps, or their times of arrival if
they have none.
"""

from dataclasses import dataclass

import numpy as np

from drsmpc_ros.bag.streams import Stream, Streams
from drsmpc_ros.design.augmentation import remembered_commands
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.problem.problem import Problem
from drsmpc_ros.rig.gate import SAME_SAMPLE


@dataclass(frozen=True)
class Ticks:
    """One line per answered state. ``time`` is in seconds from the first.

    ``following`` is the state one ``dt`` later. ``paired`` marks the lines for which that, and the
    input acting meanwhile, are in the bag. ``status`` and ``reference`` index their streams, or
    are −1. ``hurried`` counts the commands that came too soon after another to be a tick.
    """

    time: Array
    x: Array
    u: Array
    past: Array
    following: Array
    paired: np.ndarray
    latency: Array
    status: np.ndarray
    reference: np.ndarray
    hurried: int


def nearest(known: np.ndarray, wanted: np.ndarray, within: float) -> np.ndarray:
    """For each wanted time, the index of the nearest of the sorted ``known``, or −1 if too far."""
    if not len(known):
        return np.full(len(wanted), -1)
    right = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    left = (right - 1).clip(min=0)
    index = np.where(np.abs(known[left] - wanted) <= np.abs(known[right] - wanted), left, right)
    return np.where(np.abs(known[index] - wanted) <= within, index, -1)


class _Timeline:
    """The states in order of time, each once."""

    def __init__(self, states: Stream, dt: int) -> None:
        self._dt = dt
        # Only the first of a simulation's stamps can be a true 0.
        self._stamped = np.count_nonzero(states.stamp) > len(states) / 2
        stamps = states.stamp if self._stamped else states.arrival
        self._find_restarts(stamps, states.arrival)
        self._arrivals, self._times_by_arrival = (
            states.arrival,
            self._shifted(stamps, states.arrival),
        )
        order = _first_of_each(self._times_by_arrival)
        self.times, self.states = self._times_by_arrival[order], states[order]
        self.spacing = int(np.median(np.diff(self.times))) if len(self.times) > 1 else dt

    def place(self, answers: Stream) -> np.ndarray:
        """For each command or status, the time of the state that it answers."""
        stamps = self._shifted(answers.stamp, answers.arrival)
        match = nearest(self.times, stamps, SAME_SAMPLE)
        if self._stamped and np.count_nonzero(match >= 0) > len(answers) / 2:
            return np.where(match >= 0, self.times[match], stamps)
        # It answers the newest state to have arrived, or a later one that the bag lacks.
        before = np.searchsorted(self._arrivals, answers.arrival, side="right") - 1
        newest = np.maximum.accumulate(self._times_by_arrival)
        lag = answers.arrival - self._arrivals[before.clip(min=0)]
        period = min(self._dt, self.spacing)
        times = newest[before.clip(min=0)] + (lag + period // 10) // period * period
        match = nearest(self.times, times, period / 4)
        return np.where(match >= 0, self.times[match], times)

    def _find_restarts(self, stamps: np.ndarray, arrivals: np.ndarray) -> None:
        """Stamps that fall back and stay back start a new stretch, placed after the last."""
        self._restarts, self._shifts = [np.iinfo(np.int64).min], [0]
        for i in np.flatnonzero(np.diff(stamps) < -5 * self._dt) + 1:
            if len(later := stamps[i : i + 5]) == 5 and (later < stamps[i - 1]).all():
                self._restarts.append(arrivals[i])
                self._shifts.append(self._shifts[-1] + stamps[i - 1] - stamps[i] + 10 * self._dt)

    def _shifted(self, stamps: np.ndarray, arrivals: np.ndarray) -> np.ndarray:
        stretch = np.searchsorted(self._restarts, arrivals, side="right") - 1
        return stamps + np.array(self._shifts)[stretch]


def _first_of_each(times: np.ndarray) -> np.ndarray:
    """The indices that sort ``times`` and leave out repeats."""
    order = np.argsort(times, kind="stable")
    return order[np.diff(times[order], prepend=times[order[:1]] - 2 * SAME_SAMPLE) > SAME_SAMPLE]


def align(streams: Streams, problem: Problem) -> Ticks:
    dt = round(problem.dt * 1e9)
    line = _Timeline(streams.states, dt)
    commands = streams.commands[streams.commands.values[:, -1] == 0]
    times, status_times = line.place(commands), line.place(streams.statuses)
    reported = _first_of_each(status_times)
    status_times = status_times[reported]
    # Among fast states, arrival can put a command one off. Its status knows which it answered.
    own = nearest(status_times, times, dt / 2)
    times[own >= 0] = status_times[own[own >= 0]]
    order = _first_of_each(times)
    times, commands = times[order], commands[order]
    inputs = commands.values[:, :-1]

    source = nearest(line.times, times, SAME_SAMPLE)
    answered, hurried, last = [], 0, None
    for i, time in zip(
        np.flatnonzero(source >= 0).tolist(), times[source >= 0].tolist(), strict=True
    ):
        if last is None or time - last > 0.6 * dt:
            answered.append(i)
            last = time
        else:
            hurried += 1
    now, source = times[answered], source[answered]

    # A neighbour of the state that is due must not pass for it.
    following = nearest(line.times, now + dt, min(dt / 4, line.spacing / 2))
    # Without a command of its own, a tick may have held the last one or got one that the bag lacks.
    acting = nearest(times, now - problem.input_delay * dt, dt / 3)
    held = np.vstack([problem.rest_input, inputs])
    past = [
        held[np.searchsorted(times, now - age * dt + dt // 3)]
        for age in range(remembered_commands(problem), 0, -1)
    ]

    status = np.append(reported, -1)[nearest(status_times, now, SAME_SAMPLE)]
    arrival = line.states.arrival[source]
    return Ticks(
        time=(now - now[:1]) / 1e9,
        x=line.states.values[source],
        u=inputs[answered],
        past=np.hstack([np.zeros((len(now), 0)), *past]),
        following=line.states.values[following],
        paired=(following >= 0) & (acting >= 0),
        # A state can reach the recorder after the command that answers it.
        latency=(commands.arrival[answered] - arrival).clip(min=0) / 1e9,
        status=status,
        reference=np.searchsorted(streams.references.arrival, arrival) - 1,
        hurried=hurried,
    )
