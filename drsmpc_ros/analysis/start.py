"""The first ticks: what the filter makes of x0, and the horizon that x0 needs."""

import math

import numpy as np

from drsmpc_ros.control.controller import Controller
from drsmpc_ros.control.estimator import Estimator
from drsmpc_ros.control.planners import contest_maker
from drsmpc_ros.control.spread import Spread
from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.condensing import Prediction
from drsmpc_ros.design.limits import Limits
from drsmpc_ros.design.qp import Qp
from drsmpc_ros.design.situation import Layout
from drsmpc_ros.design.targets import aim_of
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import quadratic
from drsmpc_ros.numerics.modes import radius
from drsmpc_ros.problem.problem import Problem
from drsmpc_ros.sim.run import simulate
from drsmpc_ros.sim.world import Stage

# A plan with more inputs than this is slow to solve. In its place one of about so many is tried,
# which holds each input for several ticks.
_EXACT_INPUTS, _HELD_INPUTS = 250, 160


def first_readings(design: Design) -> Array:
    """What the sensors say at x0, without their noise."""
    plant = design.plant
    past = plant.rest[plant.n : plant.size]
    return plant.sensing @ np.concatenate([design.problem.simulation.x0, past, [1]])


def quiet_way(controller: Controller) -> Array:
    """The model's points by tick in the problem's simulation, if no noise and no bias come."""
    problem, actuators = controller.problem, controller.design.actuators
    sensors = problem.stated["sensors"] and {
        name: {"std": 0, "every": int(every)}
        for name, every in zip(problem.sensors.names, problem.sensors.every, strict=True)
    }
    quiet = problem.replace(noise_std=0, sensors=sensors).with_options("simulation", bias=0)
    run = simulate(controller, 0, stage=Stage(problem, quiet))
    commands = np.hstack([run.past, run.u]).reshape(len(run.u), -1, problem.m)
    return np.hstack([run.x, actuators.merge(commands).reshape(len(run.u), -1)])


class Start:
    """The filter and the ``situation`` at the first tick of the problem's simulation."""

    def __init__(self, design: Design) -> None:
        self._design, self._layout = design, Layout.of(design)
        self._estimator = estimator = Estimator(design)
        estimator.reset(design.plant.rest[design.plant.size :])
        self.situation = estimator.update(first_readings(design))
        aim = aim_of(design, design.problem.setpoint)
        self.situation[self._layout.theta] = aim.theta(design.given)

    def limits(self, horizon: int) -> Limits:
        """Those of Strategy 1."""
        estimator = self._estimator
        spread = Spread(self._design, horizon, estimator.still, estimator.expected)
        return spread.fresh(estimator.phase)

    def std_by_tick(self, ticks: int) -> Array:
        """Of each row around a plan that goes on from the first tick."""
        feedback, phase = self._design.feedback, self._estimator.phase
        covariance, variances = 0 * feedback.A_K, [phase.belief.blur]
        for _ in range(1, ticks):
            phase = self._estimator.expected(phase)
            covariance = feedback.A_K @ covariance @ feedback.A_K.T + phase.belief.kick
            variances.append(quadratic(feedback.rows, covariance) + phase.belief.blur)
        return np.sqrt(variances)

    def peak_std(self) -> Array:
        """The largest of these while the filter settles, or after."""
        ticks = len(self._estimator.starting()) + self._design.problem.horizon
        return np.maximum(self.std_by_tick(ticks).max(axis=0), self._design.tube.std)

    def misjudged(self) -> dict[str, float]:
        """The first estimate of each signal of which it is further off than the filter allows."""
        design, problem, n = self._design, self._design.problem, self._design.problem.n
        x0, signals = problem.simulation.x0, design.model.signals[:, :n]
        estimate = self.situation[self._layout.estimate][:n]
        error = signals @ design.model.tracked[:n, :n] @ (x0 - estimate)
        P = self._estimator.phase.belief.P + design.observer.cycle[0].P
        rounding = np.abs(signals) @ (1e-3 * np.abs(x0 - problem.rest_state) + 1e-9 * np.abs(x0))
        allowed = 3 * np.sqrt(quadratic(signals, P[:n, :n])) + rounding
        values = design.model.signals @ np.concatenate([estimate, design.model.rest[n:], [1]])
        values[np.abs(values) < 1e-4 * np.abs(error)] = 0.0
        return {
            problem.signal_names.stated[i]: float(values[i])
            for i in np.flatnonzero(np.abs(error) > allowed + 1e-9 * np.abs(error).max())
            if i >= n or not problem.from_transfer
        }

    def is_feasible(self, horizon: int) -> bool:
        design, limits, lengths = self._design, self.limits(horizon), [1] * horizon
        problem, single = design.problem, horizon
        if not is_exact(problem, horizon):
            single = int(problem.delays.max()) + 1
            # An input is held no longer than an unstable mode takes to grow by e.
            growth = math.ceil(horizon * math.log(max(radius(design.model.A), 1.0)))
            stages = min(max(_HELD_INPUTS // problem.m, 10, growth), horizon - single)
            ends = np.linspace(single, horizon, stages + 1).round().astype(int)
            lengths[single:] = np.diff(ends).tolist()
            kept = np.append(np.arange(single), ends[:-1])
            limits = Limits(
                limits.std[kept], limits.lower[kept], limits.upper[kept], 0.0, limits.void
            )
        prediction = Prediction(design, single, lengths[single:], free=design.terminal.free)
        make = contest_maker(design, Qp(design, prediction, design.terminal.region), "daqp")
        return make().can_start(self.situation, None, limits)


def is_exact(problem: Problem, horizon: int) -> bool:
    """Whether this horizon is tried as the controller would, and not with held inputs."""
    return horizon == problem.horizon or horizon * problem.m <= _EXACT_INPUTS
