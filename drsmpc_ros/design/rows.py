"""Every bound of a problem as a row on the model's state and input."""

import math
from dataclasses import dataclass

import numpy as np

from drsmpc_ros.design.actuators import Actuators
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.problem.constraint import Constraint
from drsmpc_ros.problem.problem import Problem

# How often the feedback may meet a limit on the change, if no bound on the plant says.
_CHANGE_RISK = 0.1


@dataclass(frozen=True, eq=False)
class Rows:
    """``lower ≤ matrix · (x, v) ≤ upper``: the problem's ``stated`` constraints, then hard limits.

    Adding ``shift`` gives the values and bounds that the user knows. The ``risk`` of a hard limit
    is how often the feedback may run into it; at 1, the plan leaves the feedback no room.
    """

    stated: int
    matrix: Array
    lower: Array
    upper: Array
    shift: Array
    risk: Array
    on_plant: np.ndarray
    on_change: np.ndarray
    places: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.matrix)

    @property
    def hard(self) -> np.ndarray:
        """Which rows come from ``saturation``."""
        return np.arange(len(self)) >= self.stated

    @property
    def on_input(self) -> np.ndarray:
        """Which rows bound the present command alone."""
        return ~self.on_plant & ~self.on_change

    @property
    def half_width(self) -> Array:
        """Of each band. Infinite if it is one-sided."""
        return (self.upper - self.lower) / 2


def build_rows(problem: Problem, actuators: Actuators, signals: Array, past: Array) -> Rows:
    """Of a problem. ``signals`` and ``past`` are maps of ``(x, v, 1)``, as in `augment`."""
    entries = [_stated(c, problem.delays, actuators, signals, past) for c in problem.constraints]
    places = [c.place for c in problem.constraints]
    on_plant = [c.on_plant for c in problem.constraints]
    on_change = [c.on_change for c in problem.constraints]
    # The bounds on the plant count on the feedback, so that is cut no more often than they allow.
    risk = min((c.risk for c in problem.constraints if c.on_plant), default=1.0)

    for j, slope in enumerate(actuators.slope.T):
        members = np.flatnonzero(slope)
        ends = (np.array([problem.input_min, problem.input_max]) - actuators.base)[:, members]
        low, high = np.sort(ends / slope[members], axis=0)
        # On each side, only the inputs that work on that side have a say.
        low = low[actuators.minus[members, j] != 0].max()
        high = high[actuators.plus[members, j] != 0].min()
        step = min(actuators.rate_plus[j], actuators.rate_minus[j])
        name = ", ".join(problem.inputs[i] for i in members)
        for change, row, limits, fallback in (
            (False, past[0, j], (low, high), 1.0),
            (True, past[0, j] - past[min(1, len(past) - 1), j], (-step, step), _CHANGE_RISK),
        ):
            if np.isfinite(limits).any() or actuators.rate_plus[j] != actuators.rate_minus[j]:
                own = _is_inside(entries[: len(problem.constraints)], row, *limits)
                entries.append((row, *limits, 1.0 if own else min(risk, fallback)))
                places.append(f"saturation{'.change' * change} ({name})")
                on_plant.append(False)
                on_change.append(change)

    table = np.reshape([entry[0] for entry in entries], (-1, signals.shape[1]))
    lower, upper, risks = np.reshape([entry[1:] for entry in entries], (-1, 3)).T
    shift = table[:, -1]
    return Rows(
        len(problem.constraints),
        table[:, :-1],
        lower - shift,
        upper - shift,
        shift,
        risks,
        np.array(on_plant, dtype=bool),
        np.array(on_change, dtype=bool),
        tuple(places),
    )


# A row on (x, v, 1), its bounds and its risk.
_Entry = tuple[Array, float, float, float]


def _stated(
    c: Constraint, delays: np.ndarray, actuators: Actuators, signals: Array, past: Array
) -> _Entry:
    row, low, high = np.append(c.state, c.output) @ signals, c.min, c.max
    for i in np.flatnonzero(c.input):
        # Beside a state or an output, the input that counts is the one acting at that time.
        command = past[0] - past[1] if c.on_change else past[delays[i] * c.on_plant]
        row = row + c.input[i] * actuators.slope[i] @ command
        if c.on_change:
            continue
        row[-1] += c.input[i] * actuators.base[i]
        if outward := c.input[i] * (actuators.plus - actuators.minus)[i].sum():
            # A shared input never passes its idle value, so only its far bound is a bound on v.
            low, high = (-math.inf, high) if outward > 0 else (low, math.inf)
    return row, low, high, c.risk


def _is_inside(stated: list[_Entry], row: Array, low: float, high: float) -> bool:
    """Whether the user's own constraints on this row keep it within these limits."""
    index = np.abs(row).argmax()
    kept_low, kept_high = -math.inf, math.inf
    for other, lower, upper, _ in stated:
        if (factor := other[index] / row[index]) and (other[:-1] == factor * row[:-1]).all():
            ends = sorted([(lower - other[-1]) / factor, (upper - other[-1]) / factor])
            kept_low, kept_high = max(kept_low, ends[0]), min(kept_high, ends[1])
    return low <= kept_low and kept_high <= high
