"""Models that come as objects of python-control or SciPy."""

import math
import re
from typing import Any

import numpy as np

from drsmpc_ros.errors import ProblemError
from drsmpc_ros.problem import values


def system_arguments(system: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Problem` for this system. Those ``given`` come first."""
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise ProblemError(
            "model", f"a {type(system).__name__} is not in state-space form. Convert it first."
        )
    found: dict[str, Any] = {"A": system.A, "B": system.B}
    if np.size(getattr(system, "C", [])) and "C" not in given:
        found |= {"C": system.C, "D": system.D, "outputs": _labels(system, "output")}
    found |= {"states": _labels(system, "state"), "inputs": _labels(system, "input")}
    return found | _timing(system.dt, given) | given


def _labels(system: Any, kind: str) -> list[str] | None:
    """The names of a python-control system, unless they are its own x[0], x[1], …"""
    labels = getattr(system, f"{kind}_labels", None) or []
    if all(re.fullmatch(r"(.*_)?[xuy]\[\d+\]", label) for label in labels):
        return None
    return list(labels) if len(set(labels)) == len(labels) else None


def _timing(sample_time: Any, given: dict[str, Any]) -> dict[str, Any]:
    if sample_time and sample_time is not True:
        dt = values.number(given.get("dt", sample_time), "dt")
        if not math.isclose(dt, sample_time):
            raise ProblemError("dt", f"is {dt:g}, but the system is sampled at {sample_time:g}.")
        return {"dt": dt}
    if "dt" not in given:
        raise ProblemError("dt", "is missing, and the system has no sample time of its own.")
    return {} if sample_time else {"discretization": "zoh"}
