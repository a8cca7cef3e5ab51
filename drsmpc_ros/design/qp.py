"""The QP of one strategy: least ``|y|²`` with every row inside its limits."""

from typing import NamedTuple

import numpy as np

from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.condensing import Prediction
from drsmpc_ros.design.limits import Limits
from drsmpc_ros.design.tube import TOLERANCE
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.polyhedron import Polyhedron


class Response(NamedTuple):
    """The ``values`` of all rows, and `Prediction.head`."""

    values: Array
    head: Array


class Qp:
    """Its rows are the model's at each stage, each in its own unit, and then the ``region``'s.

    Breaking a row by its ``softness`` costs as much as ``|y| = 1``; at 0 it is hard. With
    ``bare_inputs``, the bounds on the commands are not tightened.
    """

    def __init__(
        self,
        design: Design,
        prediction: Prediction,
        region: Polyhedron,
        softness: Array | float = 0.0,
        *,
        bare_inputs: bool = False,
    ) -> None:
        self.prediction, self.region, self._tube = prediction, region, design.tube
        self._rows, self.bare_inputs = design.model.rows, bare_inputs
        self._on_theta = design.equilibria.rows[:, : len(design.feedback.K)]
        # A stage that lasts for several ticks may change the input by that many steps.
        before = np.array([1, *prediction.lengths[:-1]])[:, None]
        self.per_unit = 1 / (self._tube.unit * np.where(self._rows.on_change, before, 1))
        self.softness = np.append(softness + 0 * self.per_unit, np.zeros(len(region)))

    @classmethod
    def whole(cls, design: Design, horizon: int) -> "Qp":
        """The paper's problem: hard rows, and the terminal set."""
        terminal = design.terminal
        return cls(design, Prediction(design, horizon, free=terminal.free), terminal.region)

    def __len__(self) -> int:
        return len(self.softness)

    def respond(self, situation: Array, y: Array, offsets: Array | None, carried: bool) -> Response:
        prediction = self.prediction
        points, theta, distance = prediction.trajectory(situation, y, offsets, carried)
        stages = points[..., :-1, :] @ self._rows.matrix.T * self.per_unit
        end = np.concatenate(
            [distance, theta, situation[..., prediction.layout.given][..., :-1]], -1
        )
        values = [stages.reshape(*y.shape[:-1], self.per_unit.size), end @ self.region.rows.T]
        return Response(np.concatenate(values, -1), prediction.head(situation, points))

    def preview(self, situation: Array, offsets: Array) -> tuple[Array, Response]:
        """A situation that stands in for this one under a preview, and what its response lacks."""
        layout, size = self.prediction.layout, offsets.shape[1] - self._on_theta.shape[1]
        seen = situation.copy()
        seen[layout.nominal] -= offsets[0, :size]
        seen[layout.estimate] -= offsets[0, :size]
        stages = offsets[:-1] @ self._rows.matrix.T * self.per_unit
        values = np.concatenate([stages.ravel(), self.region.rows[:, :size] @ offsets[-1, :size]])
        return seen, Response(values, np.concatenate([offsets[1, :size], offsets[0, size:]]))

    def bounds(self, limits: Limits) -> tuple[Array, Array]:
        sides, tail = [], len(self.per_unit) - len(limits.lower)
        for table, settled, bare, last in zip(
            (limits.lower, limits.upper),
            self._tube.bounds,
            (self._rows.lower, self._rows.upper),
            (self.region.lower, self.region.upper),
            strict=True,
        ):
            if tail:
                table = np.vstack([table, np.tile(settled, (tail, 1))])
            if self.bare_inputs:
                table = np.where(self._rows.on_plant, table, bare)
            sides.append(np.concatenate([(table / self._tube.unit).ravel(), last]))
        return sides[0], sides[1]

    def gradients(self, indices: np.ndarray) -> Array:
        """Of these rows, given in rising order, by ``y``."""
        count, width, m = self.per_unit.size, self._rows.matrix.shape[1], self._on_theta.shape[1]
        stages, which = np.divmod(indices[indices < count], max(len(self._rows), 1))
        scale, last = (
            self.per_unit[stages, which, None],
            self.region.rows[indices[indices >= count] - count],
        )
        return self.prediction.gradients(
            np.append(stages, np.full(len(last), len(self.per_unit))),
            np.vstack([self._rows.matrix[which] * scale, last[:, :width]]),
            np.vstack([self._on_theta[which] * scale, last[:, width - m : width]]),
        )

    def a_tick_later(self, indices: np.ndarray) -> np.ndarray:
        """The rows that stand for the same times at the next tick; negative once these are past."""
        count = len(self._rows)
        return np.where(indices < count * self.prediction.horizon, indices - count, indices)

    def admits(self, values: Array, limits: Limits) -> bool:
        """Whether a plan meets every row to within the tolerance."""
        lower, upper = self.bounds(limits)
        return not limits.void and bool(
            (np.maximum(lower - values, values - upper) <= TOLERANCE).all()
        )
