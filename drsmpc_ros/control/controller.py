"""The controller. `Controller.step` is one tick, from top to bottom."""

from collections.abc import Mapping
from functools import lru_cache
from math import inf

import numpy as np
from numpy.typing import ArrayLike

from drsmpc_ros.control.estimator import Estimator
from drsmpc_ros.control.guide import Guide
from drsmpc_ros.control.losses import Losses
from drsmpc_ros.control.output import Output
from drsmpc_ros.control.previews import read_forecast, read_trajectory
from drsmpc_ros.control.step import APPROACH, RECOVERY, Step
from drsmpc_ros.control.strategies import Strategies
from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.family import Family
from drsmpc_ros.design.situation import Layout
from drsmpc_ros.design.targets import Target
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.threads import one_thread
from drsmpc_ros.problem import values
from drsmpc_ros.problem.problem import Problem
from drsmpc_ros.problem.schedule import MAX_TICKS

# After a longer gap than this many ticks, the filter starts afresh.
LONGEST_COAST = 1000
_KEPT_DESIGNS = 8


class Controller:
    """Turns each measurement into a command. Keywords override the problem's ``controller``.

    All preparation happens here, so the first `step` is as quick as the later ones.
    """

    _strategies: Strategies
    _last: Step | None
    _target: tuple[object, Target] | None
    _review_at: float

    def __init__(
        self,
        problem: Problem,
        *,
        tightening: str | None = None,
        terminal: str | None = None,
        initialization: str | None = None,
        solver: str | None = None,
    ) -> None:
        self.problem = problem = problem.with_options(
            "controller",
            tightening=tightening,
            terminal=terminal,
            initialization=initialization,
            solver=solver,
        )
        with one_thread():
            self._family = family = Family(problem)
            self.design = family.first
            self._layout = Layout.of(family.base)
            self._estimator = estimator = Estimator(family.base)
            self._guide = Guide(family, self._layout)
            self._output = Output(family.base, estimator.command, estimator.nominal)
            self._prepared = lru_cache(_KEPT_DESIGNS)(lambda design: Strategies(design, estimator))
            self._disturbed = bool(problem.disturbances)
            self._warm_up()

    def step(
        self,
        x: ArrayLike | Mapping[str, float],
        disturbance: ArrayLike | Mapping[str, ArrayLike] | None = None,
    ) -> Step:
        """The command for a measurement: the ``sensors`` in order, or else the whole state.

        As ``{name: value}``, it may leave out the sensors that have no news. ``disturbance`` is
        the present value of the measured disturbances, or a forecast with a row for each tick.
        Bad arguments raise `StateError`, and change nothing.
        """
        estimator, guide = self._estimator, self._guide
        if disturbance is not None:
            forecast = read_forecast(self.problem, disturbance, self._disturbance)
            if estimator.is_fresh:
                self._disturbance[:] = forecast[0]
        situation = estimator.update(x)
        if self._disturbed:
            self._move_forecast(None if disturbance is None else forecast)
        if self._ticks >= self._review_at:
            self._review(situation)
        offsets = guide.steer(situation)
        step = self._strategies.choose(situation, estimator.phase, offsets, self._last)
        step.u, step.saturated = self._output.issue()

        self._last = None if step.status == RECOVERY else step
        self._ticks += 1
        guide.tick += 1
        return step

    @property
    def target(self) -> Target:
        """What is aimed for at the latest tick, under the loads as they are known.

        ``reached`` is false if the bounds do not admit the reference.
        """
        given = self._estimator.last[self._layout.given]
        key = self._wanted, self._guide.moment(), given.tobytes()
        if self._target is None or self._target[0] != key:
            self._target = key, self._guide.target(self._wanted, given)
        return self._target[1]

    def set_reference(self, reference: ArrayLike | Mapping[str, float]) -> None:
        """Aim for ``{name: value}`` of states or outputs, or for a vector with NaN for the free."""
        self._follow(self.problem.read_reference(reference)[None])

    def set_trajectory(self, trajectory: Mapping[str, ArrayLike], *, past: int = 0) -> None:
        """Follow ``{name: values}``: a value for each tick from the next on. The last one stays.

        The first ``past`` values are of ticks gone by. They let a moving trajectory go on smoothly.
        """
        setpoints = read_trajectory(self.problem, trajectory)
        self._follow(setpoints, values.whole(past, "past", 0, MAX_TICKS))

    def reset(self, held: ArrayLike | None = None) -> None:
        """Start afresh, with the same reference. A trajectory starts over.

        ``held`` is the input that the plant has been getting, by default that of the operating
        point. It matters under delay, and where an input's change is weighed or bounded.
        """
        problem, base = self.problem, self._family.base
        held = (
            problem.rest_input if held is None else values.vector(held, "held", problem.m, "input")
        )
        self._output.last = held
        self._estimator.reset(base.actuators.merge(held))
        self._guide.tick, self._guide.forecast = 0, problem.rest_disturbance[None]
        self._ticks = self._counted = 0
        self._losses, self._last = Losses(), None
        self._target = None
        self._reconsider(base.given)
        self._switch(self._wanted)

    def skip(self, ticks: int) -> None:
        """Account for ticks without a `step`, during which the last command was held."""
        if ticks <= 0:
            return
        for _ in range(min(int(ticks), LONGEST_COAST)):
            self._estimator.coast()
            if self._disturbed:
                self._move_forecast(None)
        if ticks > LONGEST_COAST:
            self._estimator.reset(self._estimator.command.copy())
        self._guide.tick += int(ticks)
        self._count_losses(int(ticks))
        self._last, self._review_at = None, 0

    @property
    def _disturbance(self) -> Array:
        return self._estimator.last[self._layout.disturbance]

    def _move_forecast(self, news: Array | None) -> None:
        """The estimator is told what acts during this tick."""
        guide = self._guide
        guide.forecast = guide.forecast[len(guide.forecast) > 1 :] if news is None else news
        self._disturbance[:] = guide.forecast[0]

    def _follow(self, setpoints: Array, past: int = 0) -> None:
        with one_thread():
            self._guide.follow(setpoints)
            self._guide.tick = past
            self._reconsider(self._estimator.last[self._layout.given])
        self._target, self._review_at = None, 0

    def _count_losses(self, lost: int) -> None:
        self._losses.add(self._ticks - self._counted, lost)
        self._counted = self._ticks

    def _reconsider(self, given: Array) -> None:
        """Prepare the design that suits the reference, the loads and the losses as they are."""
        horizon, level = self.problem.horizon, self._losses.level
        self._wanted = self._family.choose(self._guide.setpoint(horizon), given, level)
        self._prepared(self._wanted)
        changing = len(given) > 1 or level or self._guide.is_moving
        self._review_at = self._ticks + max(horizon, 10) if changing else inf

    def _review(self, situation: Array) -> None:
        """Change to the design that is wanted, as soon as that costs no feasibility."""
        self._count_losses(0)
        self._reconsider(situation[self._layout.given])
        if self._wanted is self._strategies.design:
            return
        self._guide.serve(self._wanted)
        trial, last = situation.copy(), self._last
        offsets = self._guide.steer(trial)
        can_start = self._prepared(self._wanted).can_start(trial, self._estimator.phase, offsets)
        if can_start or last is None or last.status == APPROACH:
            self._switch(self._wanted)
        else:
            self._guide.serve(self._strategies.design)
            self._review_at = self._ticks + 2

    def _switch(self, design: Design) -> None:
        self._strategies = self._prepared(design)
        self._strategies.reset()
        self._guide.serve(design)
        self._last = None

    def _warm_up(self) -> None:
        """Run the code of a tick once, so that the first real one pays for no cold caches."""
        self.reset()
        sensing, rest = self._family.base.plant.sensing, self._family.base.plant.rest
        for x in (self.target.state, self.problem.simulation.x0):
            readings = sensing @ np.concatenate([x, rest[len(x) : sensing.shape[1] - 1], [1]])
            self.step(readings)
            self.step(readings)
            self.reset()


def aimed_at(controller: Controller, step: Step) -> Array:
    """The states, outputs and inputs of the target at its latest step; quicker than `target`."""
    (prediction, situation, _, offsets, *_), design = step._plan, step._design
    # The plan of a recovery aims at a waypoint, and one that leans aims past the target.
    if step.status == RECOVERY or controller._guide.lean is not None:
        target = controller.target
        return np.concatenate([target.state, target.output, target.input])
    point = design.equilibria.point.dot(situation[prediction.layout.aim])
    point = point if offsets is None else point + offsets[0]
    signals, planned = design.model.signals, point[design.model.size :]
    u = planned if design.actuators.direct else design.actuators.share(planned)
    return np.concatenate([signals[:, :-1].dot(point) + signals[:, -1], u])
