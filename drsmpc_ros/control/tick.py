"""One tick, from top to bottom: estimate, stages, tighten, solve, command.

A tick is a function of the modes, the controller's memory and this tick's readings. It changes none
of them, and it builds no design.
"""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from drsmpc_ros.control.modes import Losses, Mode, Modes
from drsmpc_ros.control.planner import Plan
from drsmpc_ros.control.solve import APPROACH, RECOVERY, recover, solve
from drsmpc_ros.control.step import Step
from drsmpc_ros.design.kalman import Belief
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.problem.series import Series

# After a longer gap than this many ticks, the filter starts afresh.
LONGEST_COAST = 1000
# The choice of mode is reviewed once a horizon, but at most once in so many ticks; and if a change
# has to wait for feasibility, after so many.
_REVIEW, _RETRY = 10, 2


@dataclass(frozen=True, slots=True, eq=False)
class Context:
    """The part of the memory that most ticks leave as it is.

    ``mode`` is in use. ``wanted`` takes over from it once that costs no feasibility, and is chosen
    anew at the tick ``review``.
    """

    reference: Series
    forecast: Series
    losses: Losses
    mode: Mode
    wanted: Mode
    review: float


@dataclass(slots=True, eq=False)
class Memory:
    """All that a controller knows between two ticks. It is never changed. ``clock`` counts ticks.

    ``estimate`` and ``belief`` are the filter's, and there is no belief before the first reading.
    ``planned`` is the next nominal state and the planned input, and ``u`` the command that came of
    it. ``last`` is the plan that Strategy 2 can carry on, and ``age`` counts the ticks since a plan
    started at the estimate. The plant comes ``from_afar`` while every tick of this mode has been an
    approach.
    """

    clock: int
    context: Context
    estimate: Array
    belief: Belief | None
    planned: Array
    u: Array
    last: Plan | None
    age: int
    from_afar: bool


def tick(
    modes: Modes, memory: Memory, readings: Array, absent: tuple[int, ...]
) -> tuple[Step, Memory]:
    """The step for these readings, of which the ``absent`` have no news, and the next memory."""
    clock, context, last, from_afar = memory.clock, memory.context, memory.last, memory.from_afar

    # 1. Estimate. Now and then, that calls for another gain.
    mode, reference, forecast = context.mode, context.reference, context.forecast
    disturbance = forecast.at(clock) if forecast.rows.size else None
    estimate, belief = mode.estimator.update(
        memory.estimate, memory.belief, memory.planned, readings, absent, disturbance
    )
    if clock >= context.review:
        context = _reviewed(modes, memory, estimate, belief)
        if context.mode.design is not mode.design:
            last, from_afar = None, True
        mode = context.mode

    # 2. Stages.
    stages = mode.goal.stages(estimate, reference, forecast, clock)
    if mode.goal.has_two_rates:
        points = last.trajectory().points if last else None
        stages = mode.goal.with_rates(stages, memory.planned[mode.design.model.size :], points)

    # 3. Tighten: a tube for Strategy 1, and one for Strategy 2 if there is a plan to carry on.
    tubes = mode.tightener.tubes(last.tubes[last.carried] if last else None, belief)

    # 4. Solve. A recovery keeps no risk, so its plan is not carried on.
    status, last = solve(mode.planners, stages, tubes, last, from_afar)
    if last:
        plan, planned = last, last.planned
    else:
        towards = mode.goal.towards_waypoint(estimate, reference, forecast, clock)
        plan = recover(mode.planners, replace(towards, slack=stages.slack), tubes[0])
        planned = mode.limiter.within_stated_bounds(plan.planned, estimate)
    age, from_afar = memory.age + 1 if plan.carried else 0, from_afar and status == APPROACH

    # 5. Command.
    u, planned, saturated = mode.limiter.command(planned, memory.u)

    step = Step(u.copy(), 1 + plan.carried, status, None, age, saturated, plan, estimate)
    return step, Memory(clock + 1, context, estimate, belief, planned, u, last, age, from_afar)


def coast(memory: Memory, ticks: int) -> Memory:
    """The memory after ticks without a step, during which the last command was held."""
    clock, context = memory.clock, memory.context
    estimate, belief, planned = memory.estimate, memory.belief, memory.planned
    estimator, forecast, design = context.mode.estimator, context.forecast, context.mode.design
    if ticks > LONGEST_COAST:
        (estimate, planned), belief = estimator.at_rest(planned[design.model.size :]), None
    if belief is not None:
        readings = np.zeros(len(design.problem.sensors))
        absent = tuple(range(len(readings)))
        for now in range(clock, clock + ticks):
            estimate, belief = estimator.update(
                estimate, belief, planned, readings, absent, forecast.at(now)
            )
    context = replace(context, losses=context.losses.after(ticks, clock + ticks), review=0)
    return Memory(
        clock + ticks, context, estimate, belief, planned, memory.u, None, 0, memory.from_afar
    )


def _reviewed(modes: Modes, memory: Memory, estimate: Array, belief: Belief) -> Context:
    """The context with the mode that suits the reference, the loads and the losses as they are."""
    clock, context, last, mode = memory.clock, memory.context, memory.last, memory.context.mode
    reference, forecast = context.reference, context.forecast
    layout, horizon = mode.design.layout, mode.design.problem.horizon
    losing = context.losses.are_frequent(clock)
    wanted = modes.best(reference.at(clock + horizon), estimate[layout.loads], losing)
    review = clock + max(horizon, _REVIEW) if losing or len(modes.ready) > 1 else inf
    # Only a plan into the terminal set has a feasibility to lose.
    if wanted.design is not mode.design and last and last.planner is not mode.planners.approach:
        stages = wanted.goal.stages(estimate, reference, forecast, clock)
        tubes = wanted.tightener.tubes(None, belief)
        status = solve(wanted.planners, stages, tubes, None, False)[0]
        # Another gain can wait for its terminal set. Other weights are needed to get there at all.
        if status == RECOVERY or (status == APPROACH and wanted.variants is mode.variants):
            return replace(context, wanted=wanted, review=clock + _RETRY)
    return replace(context, mode=wanted, wanted=wanted, review=review)
