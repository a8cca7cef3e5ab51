"""The loop's messages as tables of numbers."""

from array import array
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from drsmpc_ros.bag.reader import Bag
from drsmpc_ros.bag.topics import LoopTopics
from drsmpc_ros.control.step import STATUSES
from drsmpc_ros.errors import BagError
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.problem.problem import Problem
from drsmpc_ros.problem.values import MAX_MAGNITUDE
from drsmpc_ros.progress import progress
from drsmpc_ros.rig import messages


@dataclass(frozen=True)
class Stream:
    """One line per message, in order of arrival. Times are in ns; a stamp of 0 means none."""

    arrival: np.ndarray
    stamp: np.ndarray
    values: Array

    def __len__(self) -> int:
        return len(self.arrival)

    def __getitem__(self, keep: np.ndarray) -> "Stream":
        return Stream(self.arrival[keep], self.stamp[keep], self.values[keep])


@dataclass(frozen=True)
class Streams:
    """A status is (strategy, status, saturated, solve time, reference, target state and input).

    A command is its input, and then 1 if it is a safe command.
    """

    states: Stream
    commands: Stream
    statuses: Stream
    references: Stream


class _Collector:
    def __init__(self, width: int, read: Callable[[Any], Any]) -> None:
        self._width, self._read = width, read
        self._times, self._values = array("q"), bytearray()
        self.refused, self.reason = 0, ""

    def add(self, arrival: int, message: Any) -> None:
        try:
            line = np.asarray(self._read(message), dtype=float)
        except ValueError as error:
            self.refused, self.reason = self.refused + 1, str(error)
            return
        if len(line) != self._width:
            self.refused, self.reason = self.refused + 1, "its length does not fit the problem"
            return
        self._times.extend((arrival, messages.stamp_of(message)))
        self._values += line.tobytes()

    def stream(self, *, finite: bool) -> Stream:
        arrival, stamp = np.frombuffer(self._times, dtype=np.int64).reshape(-1, 2).T
        stream = Stream(arrival, stamp, np.frombuffer(self._values).reshape(-1, self._width))
        size = np.abs(stream.values)
        good = np.asarray((size <= MAX_MAGNITUDE if finite else ~(size > MAX_MAGNITUDE)).all(1))
        if not good.all():
            self.refused, self.reason = (
                self.refused + int((~good).sum()),
                "it is not finite, or absurdly large",
            )
        order = np.argsort(arrival, kind="stable")
        return stream[order[good[order]]]


def _status_line(message: Any) -> Array:
    head = message.strategy, STATUSES.index(message.status), message.saturated, message.solve_time
    return np.concatenate([head, message.reference, message.target_state, message.target_input])


def read_streams(bag: Bag, topics: LoopTopics, problem: Problem) -> Streams:
    n, m = problem.n, problem.m
    read_input = messages.vector_reader(bag.topics[topics.command].kind, problem)

    def command_line(message: Any) -> list[float]:
        safe = hasattr(message, "header") and message.header.frame_id == messages.SAFE
        return [*read_input(message), safe]

    roles = [
        (
            topics.state,
            _Collector(n, messages.vector_reader(bag.topics[topics.state].kind, problem)),
        ),
        (topics.command, _Collector(m + 1, command_line)),
        (topics.status, _Collector(4 + 2 * n + m, _status_line)),
        (topics.reference, _Collector(n, messages.vector_reader(messages.STATE, problem))),
    ]
    collectors = {name: collector for name, collector in roles if name is not None}
    total = sum(bag.topics[name].size for name in collectors)
    with progress("reading", total, "msg", bag.messages(collectors)) as bar:
        for name, arrival, message in bar:
            collectors[name].add(arrival, message)

    streams = []
    for name, collector in roles:
        needed = name in (topics.state, topics.command)
        streams.append(collector.stream(finite=needed))
        if needed and not len(streams[-1]):
            cure = " Name the joints with --joints." if "joint" in collector.reason else ""
            raise BagError(
                f"{bag.path}: no usable message on {name} for a plant of {n} states and {m} "
                f"inputs: {collector.reason or 'none could be decoded'}.{cure}"
            )
        if collector.refused:
            bag.warnings.append(
                f"{collector.refused} messages on {name} were left out; of one, {collector.reason}."
            )
    return Streams(*streams)
