"""Step 4 of a tick: the paper's two strategies, and the fallbacks behind them in order."""

import numpy as np

from drsmpc_ros.control.planner import Plan, Planner, Tubes
from drsmpc_ros.control.stages import Stages
from drsmpc_ros.control.tighten import Tube
from drsmpc_ros.design.condensing import Ending
from drsmpc_ros.design.design import Design
from drsmpc_ros.design.fallbacks import fallback_qps
from drsmpc_ros.design.qp import Qp, setpoint_ending

OPTIMAL, SHIFTED, RECOVERY, APPROACH = STATUSES = ("optimal", "shifted", "recovery", "approach")

# A plan that costs this many times the approach's is held back by the terminal set.
_HELD_BACK = 1.5


class Planners:
    """Of one design. ``by_reference`` has the one for a setpoint, and the one for a moving path."""

    def __init__(self, design: Design) -> None:
        settings = design.problem.controller
        kind: type[Planner] = Planner
        if settings.solver == "socp":
            from drsmpc_ros.control.cone import ConePlanner as kind  # It loads cvxpy.

        endings = setpoint_ending(design), Ending.FREE
        self.by_reference = [
            kind(Qp.with_terminal_set(design, e), settings.solver) for e in endings
        ]
        # The fallbacks run on DAQP whichever solver is chosen, so they stand in for one that fails.
        self.approach, self.recovery = (Planner(qp, "daqp") for qp in fallback_qps(design))
        self.indirect = settings.initialization == "indirect"

    def reset(self) -> None:
        """Forget the warm starts."""
        for planner in (*self.by_reference, self.approach, self.recovery):
            planner.reset()


def solve(
    planners: Planners, stages: Stages, tubes: Tubes, last: Plan | None, from_afar: bool
) -> tuple[str, Plan | None]:
    """The status and the plan, or `RECOVERY` and None if no plan keeps the tightened bounds.

    ``last`` is the plan of the tick before, if it can be carried on. The plant comes ``from_afar``
    if it has been in approach since the start.
    """
    planner = planners.by_reference[stages.moving]
    offered = (None, tubes[1]) if last and planners.indirect else tubes
    if plan := planner.plan(stages, offered):
        other = planners.approach.plan(stages, offered) if from_afar and last else None
        if other and _HELD_BACK * other.cost < plan.cost:
            return APPROACH, other
        return OPTIMAL, plan

    ends_in_terminal_set = last and last.planner is not planners.approach
    if last and ends_in_terminal_set and (plan := _shifted(planner, stages, tubes, last)):
        return SHIFTED, plan
    if plan := planners.approach.plan(stages, offered):
        return APPROACH, plan
    if offered is not tubes:
        # Only now does `indirect` give up the nominal state, and begin its proof anew.
        return solve(planners, stages, (tubes[0], None), None, False)
    return RECOVERY, None


def recover(planners: Planners, stages: Stages, tube: Tube) -> Plan:
    """A plan from the estimate with soft bounds on the plant, or failing that with no bounds."""
    planner, tubes = planners.recovery, (tube, None)
    origin = np.zeros(planner.qp.size)
    return planner.plan(stages, tubes) or planner.with_decision(stages, tubes, False, origin)[0]


def _shifted(planner: Planner, stages: Stages, tubes: Tubes, last: Plan) -> Plan | None:
    """The last plan moved on by a tick and ended by the feedback, if it meets the bounds."""
    design, (points, theta, _) = planner.qp.design, last.trajectory()
    points, size = points[1:].copy(), design.model.size
    points[-1, size:] = design.feedback.K @ points[-1, :size] + theta
    points -= 0.0 if stages.path is None else stages.path[:-1]
    y = planner.qp.prediction.decision(stages.parameters, points, theta)
    plan, meets = planner.with_decision(stages, tubes, True, y)
    return plan if meets and np.isfinite(y).all() else None
