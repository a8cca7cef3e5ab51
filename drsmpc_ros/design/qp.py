"""The QP of one strategy: least ``|y|²`` with every row inside the bounds of its age."""

from functools import lru_cache

import numpy as np

from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.condensing import Prediction
from drsmpc_ros.numerics.arrays import Array

# How far, in its own unit, a row may be broken by a plan that no solver has the last word on.
TOLERANCE = 1e-6


class Qp:
    """``lower ≤ rows · (y, p) ≤ upper``, with ``lower, upper = bounds(age)``.

    The first ``movable`` rows have unit length in ``y`` and go to the solver. The decision has no
    hold on the others, such as a state at stage 0, so they are only tested.
    """

    def __init__(self, design: Design, horizon: int) -> None:
        loop, tube, terminal = design.loop, design.tube, design.terminal
        indirect = loop.problem.controller.initialization == "indirect"
        self.design = design
        self.prediction = prediction = Prediction(
            design, horizon, free=terminal.free, indirect=indirect
        )
        # The last row, 0 ≤ 0 ≤ 0, spares each tick the case of an empty array.
        rows = np.vstack(
            [
                prediction.stage_rows,
                terminal.region.rows @ prediction.terminal_point,
                np.zeros(prediction.head.shape[1]),
            ]
        )
        norm = np.linalg.norm(rows[:, : prediction.size], axis=1)
        fixed = norm < 1e-9
        self.movable = int((~fixed).sum())
        self._order = np.argsort(fixed, kind="stable")
        self._scale = (1 / np.where(fixed, 1.0, norm))[self._order]
        self._slack = np.where(fixed, TOLERANCE, 0.0)[self._order]
        self.rows = rows[self._order] * self._scale[:, None]
        self._tables = [
            (tube.lower / tube.unit, np.append(terminal.region.lower, 0.0)),
            (tube.upper / tube.unit, np.append(terminal.region.upper, 0.0)),
        ]
        self.bounds = lru_cache(maxsize=128)(self._bounds)

        # The paper's trace terms telescope to tr(S Σ_age) + N tr(S W). The indirect cost is
        # conditioned on the measurement, so its age is always 0.
        spread = 0 * tube.spread_cost if indirect else tube.spread_cost
        self.noise_cost: list[float] = (spread + horizon * loop.cost_bound).tolist()

    def admits(self, plan: Array, age: int) -> bool:
        """Whether a plan meets every row to within the tolerance."""
        lower, upper = self.bounds(age)
        values = self.rows @ plan
        return bool((np.maximum(lower - values, values - upper) <= TOLERANCE * self._scale).all())

    def _bounds(self, age: int) -> tuple[Array, Array]:
        ages = self.design.tube.ages(age, self.prediction.horizon)
        lower, upper = (
            np.concatenate((stages.take(ages, axis=0).ravel(), last))[self._order] * self._scale
            for stages, last in self._tables
        )
        return lower - self._slack, upper + self._slack
