"""The section ``cost``."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from drsmpc_ros.errors import ProblemError
from drsmpc_ros.numerics.arrays import Array, frozen
from drsmpc_ros.problem import values
from drsmpc_ros.problem.names import Names


def read_signal_weights(
    Q: Any, on_outputs: Any, states: Names, outputs: Names
) -> tuple[Array, Array]:
    """``Q`` and ``outputs``. One may be missing."""
    if Q is None and on_outputs is None:
        raise ProblemError("cost.Q", "is missing. Give it, or cost.outputs.")
    if on_outputs is not None and not len(outputs):
        raise ProblemError("cost.outputs", "needs model.C.")
    return _weight(Q, "cost.Q", states), _weight(on_outputs, "cost.outputs", outputs)


def read_input_weights(R: Any, on_change: Any, inputs: Names) -> tuple[Array, Array]:
    """``R`` and ``input_change``. Together they must weigh every input."""
    if R is None and on_change is None:
        raise ProblemError("cost.R", "is missing. Give it, or cost.input_change.")
    weights = _weight(R, "cost.R", inputs), _weight(on_change, "cost.input_change", inputs)
    place = "cost.input_change" if R is None else "cost.R"
    values.semidefinite(weights[0] + weights[1], place, len(inputs), "input", strict=True)
    return weights


def _weight(written: Any, place: str, names: Names) -> Array:
    if written is None:
        return frozen(np.zeros((len(names), len(names))))
    if isinstance(written, Mapping):
        written = names.vector(written, place, np.zeros(len(names)))
    return values.semidefinite(written, place, len(names), names.kind)
