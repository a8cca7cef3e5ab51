"""The result of one tick."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from drsmpc_ros.control.contest import Costs
from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.condensing import Prediction, Trajectory
from drsmpc_ros.design.kalman import Belief
from drsmpc_ros.design.limits import Limits
from drsmpc_ros.numerics.arrays import Array

OPTIMAL, SHIFTED, RECOVERY, APPROACH = STATUSES = ("optimal", "shifted", "recovery", "approach")

# The prediction, the situation, y, the preview, and the limits of strategies 1 and 2.
Plan = tuple[Prediction, Array, Array | None, Array | None, Limits, Limits | None]
_NO_COMMAND = np.zeros(0)


@dataclass(init=False, repr=False, eq=False)
class Step:
    """A command, and how it came about. All but the command is worked out only when it is read.

    u: the command, always finite and within the problem's ``saturation``.
    strategy: 1 if the plan starts at the estimate, 2 if it continues the previous plan.
    status: ``"optimal"``, or a fallback. ``"shifted"`` and ``"approach"`` keep the tightened
        bounds, and ``"recovery"`` does not.
    age: ticks since the nominal state was last set to the estimate.
    saturated: whether ``u`` was cut to the ``saturation``.
    """

    __slots__ = (
        *("_belief", "_costs", "_design", "_late_cost", "_plan", "_trajectory"),
        *("age", "saturated", "status", "strategy", "u"),
    )
    u: Array
    strategy: int
    status: str
    costs: tuple[float, float]
    age: int
    saturated: bool
    _plan: Plan
    _belief: Belief
    _design: Design

    def __init__(
        self,
        strategy: int,
        status: str,
        age: int,
        costs: Costs,
        _plan: Plan,
        _belief: Belief,
        _design: Design,
        late_cost: Callable[[Plan, bool], float] | None = None,
        u: Array = _NO_COMMAND,
        saturated: bool = False,
    ) -> None:
        """``late_cost`` solves a strategy that lost unsolved. It is told if that is the second.

        The other arguments are named as the fields are, which `dataclasses.replace` counts on.
        """
        self.u, self.saturated = u, saturated
        self.strategy, self.status, self.age = strategy, status, age
        self._costs, self._late_cost = costs, late_cost
        self._plan, self._belief, self._design = _plan, _belief, _design
        self._trajectory: Trajectory | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has both costs, and so needs no solver."""
        return partial(
            Step, **{field.name: getattr(self, field.name) for field in fields(self)}
        ), ()

    def __repr__(self) -> str:
        return (
            f"Step(u={self.u!r}, strategy={self.strategy}, status={self.status!r}, "
            f"costs={self.costs}, age={self.age}, saturated={self.saturated})"
        )

    @property  # type: ignore[no-redef]
    def costs(self) -> tuple[float, float]:
        """Of strategies 1 and 2; infinite where infeasible or absent."""
        first, second = self._costs
        self._costs = costs = (
            self._solve(carried=False) if first is None else first,
            self._solve(carried=True) if second is None else second,
        )
        return costs

    @costs.setter
    def costs(self, costs: tuple[float, float]) -> None:
        self._costs = costs

    @property
    def estimate(self) -> Array:
        """Of the plant's state."""
        prediction, situation, *_ = self._plan
        return situation[prediction.layout.estimate][: self._design.model.n].copy()

    @property
    def bias(self) -> Array:
        """The estimate of ``noise.bias``. It is empty if the problem has none."""
        prediction, situation, *_ = self._plan
        return situation[prediction.layout.bias].copy()

    @property
    def plan_states(self) -> Array:
        """The nominal states, (horizon + 1) × states."""
        prediction, situation, *_ = self._plan
        design, layout = self._design, prediction.layout
        plant, points = design.plant, self.trajectory().points[: prediction.horizon + 1].copy()
        if (idle := np.eye(plant.size) - design.model.tracked).any():
            # The plan knows nothing of these integrators, so they are rolled out here.
            loads = np.delete(situation[layout.given], np.s_[-1 - len(design.model.constants) : -1])
            step, following = np.hstack([plant.A, plant.B]), situation[layout.estimate]
            for point in points:
                point[: plant.size] += idle @ (following - point[: plant.size])
                following = step @ point + plant.forcing @ loads
        return points[:, : plant.n]

    @property
    def plan_inputs(self) -> Array:
        """The nominal inputs, horizon × inputs."""
        design = self._design
        planned = self.trajectory().points[: design.problem.horizon, design.model.size :]
        return design.actuators.share(planned)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The tightened lower and upper bounds on the plan, each horizon × constraints."""
        limits, design = self._limits, self._design
        rows, constraints = design.model.rows, design.problem.constraints
        # A shared input has no row for its idle side, which it cannot pass.
        return (
            np.maximum((limits.lower + rows.shift)[:, : rows.stated], [c.min for c in constraints]),
            np.minimum((limits.upper + rows.shift)[:, : rows.stated], [c.max for c in constraints]),
        )

    @property
    def std(self) -> Array:
        """Of each constrained value around the plan, horizon × constraints."""
        return self._limits.std[:, : self._design.model.rows.stated].copy()

    def _solve(self, *, carried: bool) -> float:
        assert self._late_cost is not None
        return self._late_cost(self._plan, carried)

    @property
    def _limits(self) -> Limits:
        *_, young, old = self._plan
        return young if self.strategy == 1 or old is None else old

    def trajectory(self) -> Trajectory:
        """The plan in the model's own coordinates. This is not public."""
        if self._trajectory is None:
            prediction, situation, y, offsets, *_ = self._plan
            y = np.zeros(prediction.size) if y is None else y
            self._trajectory = prediction.trajectory(situation, y, offsets, self.strategy == 2)
        return self._trajectory


def filter_record(step: Step) -> tuple[Array, Array, Belief]:
    """The estimate of the model's state, the innovations, and what the filter believed of them."""
    prediction, situation, *_ = step._plan
    return (
        situation[prediction.layout.estimate],
        situation[prediction.layout.innovation],
        step._belief,
    )
