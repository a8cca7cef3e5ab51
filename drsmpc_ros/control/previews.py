"""Checking the trajectories and forecasts that a program hands over."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from drsmpc_ros.errors import ProblemError, StateError
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.problem import values
from drsmpc_ros.problem.problem import Problem
from drsmpc_ros.problem.schedule import MAX_TICKS

# The path that goes with a trajectory holds at most this many numbers.
_MAX_NUMBERS = 20_000_000


def longest_trajectory(problem: Problem) -> int:
    width = len(problem.setpoint) + problem.m * (len(problem.B_lags) + 1)
    return min(MAX_TICKS, _MAX_NUMBERS // width)


def read_trajectory(problem: Problem, written: Any) -> Array:
    """A setpoint for each tick, from ``{name: values}``. A shorter series keeps its last value."""
    if not isinstance(written, Mapping) or not written:
        raise ProblemError("trajectory", "must name its signals: {'position': [0, 0.1, 0.2]}.")
    columns = {
        problem.signal_names.index(name, "trajectory"): values.series(
            series, f"trajectory.{name}", longest_trajectory(problem)
        )
        for name, series in written.items()
    }
    setpoints = np.full((max(map(len, columns.values())), len(problem.setpoint)), np.nan)
    for index, column in columns.items():
        setpoints[:, index] = np.pad(column, (0, len(setpoints) - len(column)), "edge")
    return setpoints


def read_forecast(problem: Problem, written: Any, held: Array) -> Array:
    """A row for each tick. Disturbances that a mapping leaves out stay as they are ``held``."""
    names = problem.disturbances
    if not names:
        raise StateError("a disturbance was given, but the problem has no model.disturbances")
    try:
        if isinstance(written, Mapping):
            if unknown := [name for name in written if name not in names]:
                raise StateError(
                    f"there is no disturbance {unknown[0]!r}; choose from {', '.join(names)}"
                )
            columns = [
                np.asarray(written.get(name, now), float).ravel()
                for name, now in zip(names, held, strict=True)
            ]
            length = max(map(len, columns))
            written = np.transpose(
                [np.pad(column, (0, length - len(column)), "edge") for column in columns]
            )
        table = np.array(written, float)
    except StateError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise StateError(
            "the disturbance must be a vector of real numbers, or rows of them"
        ) from None
    # A flat list is one row, unless it can only be the forecast of a single disturbance.
    rows = table.reshape(-1, 1) if len(names) == 1 and table.ndim < 2 else np.atleast_2d(table)
    if rows.ndim > 2 or rows.shape[1] != len(names) or not len(rows):
        raise StateError(
            f"the disturbance needs rows of {len(names)} numbers, got shape {table.shape}"
        )
    if not (np.abs(rows) <= values.MAX_MAGNITUDE).all():
        raise StateError(f"the disturbance must be finite and within ±{values.MAX_MAGNITUDE:g}")
    return rows
