"""The bounds by stage for opposed inputs, such as gas and brake, whose rate limits differ.

They are one signed input, and its row has the lesser limit, which holds on both sides of 0. Where
the last plan had the quicker one at work, this plan is kept on that side and gets its limit. So
every plan can be carried out, and the last one stays feasible.
"""

from typing import NamedTuple

import numpy as np

from drsmpc_ros.design.design import Design
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.least_distance import TOLERANCE
from drsmpc_ros.problem.live_data import LARGEST


class Sides(NamedTuple):
    """Tables of stages × rows: how much further each may ``fall`` and ``rise``, and its limits."""

    fall: Array
    rise: Array
    floor: Array
    ceiling: Array

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """These bounds, widened and limited."""
        return np.maximum(lower - self.fall, self.floor), np.minimum(
            upper + self.rise, self.ceiling
        )


def sides_of(design: Design, issued: Array, last_inputs: Array | None) -> Sides:
    """``issued`` is the last planned input that went out, and ``last_inputs`` the last plan's."""
    actuators, rows, horizon = design.actuators, design.model.rows, design.problem.horizon
    plus, minus = (rate.clip(max=LARGEST) for rate in (actuators.rate_plus, actuators.rate_minus))
    slow, quick, side = np.minimum(plus, minus), np.maximum(plus, minus), np.sign(plus - minus)
    guess = np.tile(issued, (horizon, 1))
    if last_inputs is not None:
        guess = np.vstack([last_inputs[1:], last_inputs[-1:]])
    # The change into a stage is quick if neither end is on the slow side, and one is off 0.
    ends = side * np.array([guess[:-1], guess[1:]]) / slow
    is_quick = (ends.min(axis=0) > -TOLERANCE) & (ends.max(axis=0) > TOLERANCE)
    kept = np.pad(is_quick, ((0, 1), (0, 0))) | np.pad(is_quick, ((1, 0), (0, 0)))
    # The first change starts from a known input, so its limits are exact.
    fall, rise = (
        np.vstack([first.clip(max=LARGEST), np.where(is_quick, quick, slow)]) - slow
        for first in actuators.changes(issued)
    )
    on_inputs = rows.matrix[:, design.model.size :].T * rows.hard
    on_change, on_input = on_inputs * rows.on_change, on_inputs * rows.on_input
    floor = np.where(kept * (side > 0) @ on_input, 0.0, -np.inf)
    ceiling = np.where(kept * (side < 0) @ on_input, 0.0, np.inf)
    return Sides(fall @ on_change, rise @ on_change, floor, ceiling)
