"""Checking what the sensors said."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg.blas import dasum

from drsmpc_ros.errors import StateError
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.problem.problem import Problem

# Larger readings are scaled down to this size, so that their squares cannot overflow.
LARGEST = 1e60


class Readings:
    """Writes each measurement into the array ``into``."""

    def __init__(self, problem: Problem, into: Array) -> None:
        self._into, self._shape, self._sensors = into, into.shape, problem.sensors
        whole = problem.sensors.names == problem.states
        self._what = (
            "the state" if whole else f"a measurement of {', '.join(problem.sensors.names)}"
        )

    def take(self, written: Any) -> np.ndarray | None:
        """Which sensors have reported, or None if all have."""
        try:
            y = np.asarray(written, float)
            if y.shape == self._shape and dasum(y) < LARGEST:
                self._into[...] = y
                return None
        except (TypeError, ValueError, OverflowError):
            pass
        y, present = (
            self._by_name(written) if isinstance(written, Mapping) else self._in_order(written)
        )
        if not np.isfinite(y[present]).all():
            raise StateError(f"{self._what} must be finite, got {y.tolist()}")
        y = np.where(present, y, 0.0)
        self._into[:] = y / max(1.0, np.abs(y).max() / LARGEST)
        return present

    def _in_order(self, written: Any) -> tuple[Array, np.ndarray]:
        y = self._numbers(written)
        if y.size != len(self._into) or y.squeeze().ndim > 1:
            raise StateError(f"{self._what} needs {len(self._into)} numbers, got shape {y.shape}")
        return y.ravel(), ~(np.isnan(y.ravel()) & self._sensors.optional)

    def _by_name(self, written: Mapping[str, float]) -> tuple[Array, np.ndarray]:
        names = self._sensors.names
        if unknown := [name for name in written if name not in names]:
            raise StateError(f"there is no sensor {unknown[0]!r}; choose from {', '.join(names)}")
        y, present = self._in_order([written.get(name, 0.0) for name in names])
        return y, present & [name in written for name in names]

    def _numbers(self, written: Any) -> Array:
        try:
            if written is not None:
                return np.asarray(written, float)
        except (TypeError, ValueError, OverflowError):
            pass
        raise StateError(f"{self._what} must be a vector of real numbers")
