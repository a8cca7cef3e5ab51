"""The result of one tick."""

from dataclasses import dataclass, field

from drsmpc_ros.design.condensing import Prediction
from drsmpc_ros.numerics.arrays import Array

OPTIMAL, SHIFTED, RECOVERY = STATUSES = ("optimal", "shifted", "recovery")


@dataclass(slots=True, eq=False)
class Step:
    """A command, and how it came about. The plan is worked out only when it is read.

    u: the command, always finite and within the problem's ``saturation``.
    strategy: 1 if the plan starts at the measurement, 2 if it continues the previous plan.
    status: ``"optimal"``, or one of the fallbacks ``"shifted"`` and ``"recovery"``.
    costs: of strategies 1 and 2; infinite where infeasible or absent.
    age: ticks since the nominal state was last set to a measurement.
    saturated: whether ``u`` was cut to the ``saturation``.
    """

    u: Array
    strategy: int
    status: str
    costs: tuple[float, float]
    age: int
    saturated: bool
    _prediction: Prediction = field(repr=False)
    _plan: Array = field(repr=False)

    @property
    def plan_states(self) -> Array:
        """The nominal states, (horizon + 1) × states."""
        problem = self._prediction.design.problem
        return self._prediction.states[: problem.horizon + 1, : problem.n] @ self._plan

    @property
    def plan_inputs(self) -> Array:
        """The nominal inputs, horizon × inputs."""
        return self._prediction.inputs[: self._prediction.design.problem.horizon] @ self._plan

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The tightened lower and upper bounds on the plan, each horizon × constraints."""
        tube, problem = self._prediction.design.tube, self._prediction.design.problem
        ages, count = tube.ages(self.age, problem.horizon), len(problem.constraints)
        return tube.lower[ages, :count], tube.upper[ages, :count]


def measured(step: Step) -> Array:
    """The state that a step answered, followed by the past commands that the model remembers."""
    return step._plan[step._prediction.measured]
