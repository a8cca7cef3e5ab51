"""Everything about a controller that is fixed before the first tick and whatever the horizon."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drsmpc_ros.design.actuators import Actuators, find_actuators
from drsmpc_ros.design.augmentation import Model, augment
from drsmpc_ros.design.equilibria import Equilibria, find_equilibria, load_response
from drsmpc_ros.design.feedback import Feedback, close_loop
from drsmpc_ros.design.gain import stabilise
from drsmpc_ros.design.observer import Observer, build_observer
from drsmpc_ros.design.steady_states import SteadyStates
from drsmpc_ros.design.terminal_set import Terminal, build_terminal
from drsmpc_ros.design.tightening import TIGHTENINGS
from drsmpc_ros.design.tube import Tube, build_tube
from drsmpc_ros.errors import ProblemError
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import quadratic
from drsmpc_ros.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Design:
    """One gain, and all that follows from it. It need not leave any room: see `family`.

    ``plant`` is the whole model, and ``model`` the one that is planned with. ``given`` is
    ``(loads, 1)`` at the start.
    """

    problem: Problem
    actuators: Actuators
    plant: Model
    model: Model
    given: Array
    observer: Observer
    feedback: Feedback
    equilibria: Equilibria
    tube: Tube

    @cached_property
    def steady(self) -> SteadyStates:
        return SteadyStates(self.equilibria, self.tube)

    @cached_property
    def terminal(self) -> Terminal:
        kind = self.problem.controller.terminal
        try:
            return build_terminal(kind, self.tube, self.equilibria, self.steady)
        except ProblemError as error:
            error.source = self.problem.source
            raise

    @cached_property
    def start(self) -> tuple[Array, Array]:
        """The filter's first state, and how ``x`` there moves with each measured disturbance."""
        plant, constants, first = self.plant, self.model.constants, len(self.problem.bias)
        rest, wanted = plant.rest[: plant.size], self.given[-1 - len(constants) : -1]
        return (
            rest + np.linalg.pinv(constants) @ (wanted - constants @ rest),
            self.observer.shift[: plant.n, first : first + len(self.problem.disturbances)],
        )

    @property
    def cost_bound(self) -> float:
        """The long-run stage cost under the gain: ``tr(S W)``, and the estimation error's share."""
        n, error = self.model.n, np.mean([belief.P for belief in self.observer.cycle], axis=0)
        return self.tube.tick_cost + float(quadratic(self.model.cost[:, :n], error[:n, :n]).sum())

    def with_gain(
        self, K: Array, model: Model | None = None, widen: Array | None = None
    ) -> "Design":
        model = model or self.model
        feedback = close_loop(model, K)
        return replace(
            self,
            model=model,
            feedback=feedback,
            equilibria=find_equilibria(model, feedback),
            tube=build_tube(model, feedback, self.observer.cycle, self.tube.rule, widen),
        )


def assemble(problem: Problem) -> Design:
    """With the stated gain, or else with LQR."""
    actuators = find_actuators(problem)
    plant = augment(problem, actuators)
    model, K = stabilise(problem, actuators, plant)
    feedback = close_loop(model, K)
    equilibria = find_equilibria(model, feedback)
    observer = build_observer(
        problem,
        plant,
        model,
        feedback.state_reach,
        steady=equilibria.point @ equilibria.from_eta[:, : len(K)],
        shift=load_response(model, feedback, equilibria)[: model.size],
    )
    constants = model.constants @ np.append(problem.simulation.x0, plant.rest[plant.n : plant.size])
    given = np.concatenate([np.zeros(len(problem.bias)), problem.rest_disturbance, constants, [1]])
    tube = build_tube(model, feedback, observer.cycle, TIGHTENINGS[problem.controller.tightening])
    return Design(problem, actuators, plant, model, given, observer, feedback, equilibria, tube)
