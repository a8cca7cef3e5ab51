"""The controller: the paper's Algorithm 1, and the fallbacks behind it."""

from collections.abc import Mapping
from math import inf

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from drsmpc_ros.control.planner import Planner, QpPlanner
from drsmpc_ros.control.recovery import Recovery
from drsmpc_ros.control.step import OPTIMAL, RECOVERY, SHIFTED, Step
from drsmpc_ros.design.assembly import make_design
from drsmpc_ros.design.qp import Qp
from drsmpc_ros.design.steady_states import Target
from drsmpc_ros.errors import StateError
from drsmpc_ros.problem import values
from drsmpc_ros.problem.problem import Problem

# Costs this close are a tie, which goes to Strategy 1 as in the paper.
_TIE = 1 + 1e-9
# A larger state is scaled down to this size, so that its square cannot overflow.
_LARGEST = 1e60


def make_planner(qp: Qp) -> Planner:
    solver = qp.design.problem.controller.solver
    if solver == "socp":
        from drsmpc_ros.control.cone_planner import ConePlanner

        return ConePlanner(qp)
    return QpPlanner(qp, solver)


class Controller:
    """Turns each measured state into a command. Keywords override the problem's ``controller``.

    All preparation happens here, so the first `step` is as quick as the later ones.
    """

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
        # Idle BLAS threads spin, and the matrices are too small to gain from them.
        with threadpool_limits(1):
            self._design = design = make_design(problem)
            self._qp = Qp(design, problem.horizon)
            self._fresh, self._carried = make_planner(self._qp), make_planner(self._qp)
            self._recovery = Recovery(design)
            self._prediction = self._qp.prediction
            self._indirect = problem.controller.initialization == "indirect"
            self._saturates = bool(np.isfinite([problem.input_min, problem.input_max]).any())
            self._settled_age = design.tube.settled_age
            self._state = self._fresh.measured
            self._x, self._past_commands = self._state[: problem.n], self._state[problem.n :]
            self.set_reference(problem.reference)
            self._warm_up()

    @property
    def target(self) -> Target:
        """The steady ``state`` and ``input`` that are held for the ``reference``.

        ``reached`` is false if the reference is no admissible steady state.
        """
        return self._target

    def set_reference(self, reference: ArrayLike | Mapping[str, float]) -> None:
        """Aim for a state: a vector with NaN for free states, or ``{name: value}``."""
        self._target = self._design.steady.nearest(self.problem.read_reference(reference))
        self._fresh.target[:] = self._carried.target[:] = self._target.theta

    def reset(self, held: ArrayLike | None = None) -> None:
        """Start afresh, with the same reference.

        ``held`` is the input that the plant has been getting, by default that of the operating
        point. It matters under ``input_delay`` and ``input_change``.
        """
        m = self.problem.m
        held = self.problem.rest_input if held is None else values.vector(held, "held", m, "input")
        self._past_commands.reshape(-1, m)[:] = held
        self._last: Step | None = None
        for part in (self._fresh, self._carried, self._recovery):
            part.reset()

    def skip(self, ticks: int) -> None:
        """Account for ticks without a `step`, during which the last command was held."""
        if ticks > 0:
            self._last = None
            past = self._past_commands.reshape(-1, self.problem.m)
            past[:] = past[np.minimum(np.arange(len(past)) + min(ticks, len(past)), len(past) - 1)]

    def step(self, x: ArrayLike) -> Step:
        """The command for the measured state ``x``.

        It raises `StateError`, and changes nothing, if ``x`` is not finite or of the wrong length.
        """
        self._measure(x)
        fresh, carried, last = self._fresh, self._carried, self._last
        cost_1 = cost_2 = inf
        age = 0
        if last is not None:
            age = last.age + 1
            carried.measured[:] = self._state
            cost_2 = carried.solve(age if age < self._settled_age else self._settled_age)
        if last is None or not self._indirect:
            cost_1 = self._solve_fresh()

        status, plan = OPTIMAL, carried.plan
        if cost_1 == cost_2 == inf and last is not None:
            if self._shift(last):
                status = SHIFTED
            elif self._indirect:
                cost_1 = self._solve_fresh()
        if cost_1 < inf and cost_1 <= cost_2 * _TIE:
            plan, age = fresh.plan, 0
        elif cost_2 == inf and status == OPTIMAL:
            return self._recover()

        head, m = self._prediction.head.dot(plan), self.problem.m
        self._last = step = Step(
            head[:m],
            2 if age else 1,
            status,
            (cost_1, cost_2),
            age,
            False,
            self._prediction,
            plan.copy(),
        )
        carried.nominal[:] = head[m:]
        return self._issue(step)

    def _measure(self, x: ArrayLike) -> None:
        try:
            x = np.asarray(x, float)
        except (TypeError, ValueError, OverflowError):
            raise StateError("the state must be a vector of real numbers") from None
        if x.shape != self._x.shape:
            if x.size != len(self._x) or x.squeeze().ndim > 1:
                raise StateError(f"the state needs {len(self._x)} numbers, got shape {x.shape}")
            x = x.ravel()
        if not sum(map(abs, x.tolist())) < _LARGEST:
            if not np.isfinite(x).all():
                raise StateError(f"the state must be finite, got {x.tolist()}")
            x = x * (_LARGEST / np.abs(x).max())
        self._x[:] = x

    def _solve_fresh(self) -> float:
        self._fresh.nominal[:] = self._state
        return self._fresh.solve(0)

    def _shift(self, last: Step) -> bool:
        """Make the last plan, moved on by one tick, Strategy 2's. Is it admissible?"""
        prediction, plan = self._prediction, self._carried.plan
        theta = prediction.theta @ last._plan
        prediction.assign(plan, np.vstack([prediction.moves(last._plan)[1:], theta]), theta)
        return self._qp.admits(plan, min(last.age + 1, self._settled_age))

    def _recover(self) -> Step:
        self._last = None
        u, plan = self._recovery.solve(self._state, self._target)
        prediction = self._recovery.prediction
        return self._issue(Step(u, 1, RECOVERY, (inf, inf), 0, False, prediction, plan))

    def _issue(self, step: Step) -> Step:
        """Apply the actuator's limits, and remember the command."""
        if self._saturates:
            wanted = step.u
            step.u = np.minimum(np.maximum(wanted, self.problem.input_min), self.problem.input_max)
            cut = step.u != wanted
            step.saturated = bool(cut.any()) and not np.allclose(step.u, wanted, 1e-8, 1e-12)
        past, m = self._past_commands, len(step.u)
        if past.size:
            past[:-m] = past[m:]
            past[-m:] = np.clip(step.u, -_LARGEST, _LARGEST)
        return step

    def _warm_up(self) -> None:
        """Run the code of a tick once, so that the first real one pays for no cold caches."""
        for x in (self._target.state, self.problem.simulation.x0):
            self.reset()
            self.step(x)
            self.step(x)
        self.reset()
