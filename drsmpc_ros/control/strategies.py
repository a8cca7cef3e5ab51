"""The heart of a tick: the contest of the paper's two strategies, and the fallbacks behind it."""

from functools import cached_property
from math import inf

import numpy as np

from drsmpc_ros.control.contest import Contest, Costs
from drsmpc_ros.control.estimator import Estimator, Phase
from drsmpc_ros.control.planner import Planner
from drsmpc_ros.control.planners import contest_maker
from drsmpc_ros.control.recovery import Recovery
from drsmpc_ros.control.spread import Spread
from drsmpc_ros.control.step import APPROACH, OPTIMAL, RECOVERY, SHIFTED, Plan, Step
from drsmpc_ros.control.working_set_planner import working_set_contest
from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.limits import Limits
from drsmpc_ros.design.outlook import outlook_qps
from drsmpc_ros.design.qp import Qp
from drsmpc_ros.numerics.arrays import Array

# A plan that costs this many times the approach's is held back by the terminal set.
_CRAWL = 1.5


class Strategies:
    """For one design. `choose` leaves the next nominal state and the command with the estimator."""

    def __init__(self, design: Design, estimator: Estimator) -> None:
        self.design, self._planned = design, estimator.planned
        horizon, settings = design.problem.horizon, design.problem.controller
        self._qp = Qp.whole(design, horizon)
        self._make = contest_maker(design, self._qp, settings.solver)
        self.contest = self._make()
        # The fallbacks run on DAQP whichever solver is chosen, so they stand in for one that fails.
        approach, recovery = outlook_qps(design)
        self._approach = working_set_contest(approach, "daqp")
        self._recovery = Recovery(design, recovery)
        self._spread = Spread(design, horizon, estimator.still, estimator.expected)
        for phase in estimator.starting():
            self._spread.fresh(phase)

    def reset(self) -> None:
        self._from_afar = True
        for part in (self.contest, self._approach, self._recovery.planner):
            part.reset()

    def can_start(self, situation: Array, phase: Phase, offsets: Array | None) -> bool:
        return self.contest.can_start(situation, offsets, self._spread.fresh(phase))

    def choose(
        self, situation: Array, phase: Phase, offsets: Array | None, last: Step | None
    ) -> Step:
        """``last`` is the step before, if its plan can go on."""
        status, age = OPTIMAL, 0 if last is None else last.age + 1
        young, old = self._spread.limits(phase, age)
        winner, costs = self.contest.run(situation, offsets, young, old)
        if winner is None:
            status, winner, situation, costs = self._fall_back(situation, offsets, young, old, last)
            self._from_afar = self._from_afar and status == APPROACH
        elif self._from_afar and last is not None:
            status, winner, costs = self._hand_back(winner, costs, situation, offsets, young, old)
            self._from_afar = status == APPROACH
        else:
            winner.head(self._planned)
            self._from_afar = False
        plan: Plan = winner.prediction, situation, winner.y, offsets, young, old
        strategy, age = (2, age) if winner.carried else (1, 0)
        return Step(strategy, status, age, costs, plan, phase.belief, self.design, self._late_cost)

    def _late_cost(self, plan: Plan, carried: bool) -> float:
        """Of the strategy that lost unsolved. A spare contest leaves the warm starts alone."""
        (_, situation, _, offsets, young, old), spare = plan, self._spare
        assert old is not None
        spare.reset()
        spare.pose(situation, offsets, young, old)
        return (spare.carried if carried else spare.fresh).finish()

    @cached_property
    def _spare(self) -> Contest:
        return self._make()

    def _hand_back(
        self,
        winner: Planner,
        costs: Costs,
        situation: Array,
        offsets: Array | None,
        young: Limits,
        old: Limits | None,
    ) -> tuple[str, Planner, Costs]:
        """After a far start, the approach goes on while the terminal set would slow the plant."""
        rival, others = self._approach.run(situation, offsets, young, old)
        status = OPTIMAL
        if rival is not None and _CRAWL * _least(others) < _least(costs):
            status, winner, costs = APPROACH, rival, (inf, inf)
        winner.head(self._planned)
        return status, winner, costs

    def _fall_back(
        self,
        situation: Array,
        offsets: Array | None,
        young: Limits,
        old: Limits | None,
        last: Step | None,
    ) -> tuple[str, Planner, Array, Costs]:
        """The status, the planner, the situation that it planned for, and the costs."""
        if last is not None and old is not None and self._shift(situation, offsets, old, last):
            return SHIFTED, self.contest.carried, situation, (inf, inf)
        attempts: list[tuple[str, Contest, Limits | None]] = [(APPROACH, self._approach, old)]
        if self._qp.prediction.indirect and old is not None:
            # Only now is the nominal state given up, and the closed-loop proof begun anew.
            attempts += [(OPTIMAL, self.contest, None), (APPROACH, self._approach, None)]
        for status, contest, limits in attempts:
            winner, costs = contest.run(situation, offsets, young, limits)
            if winner is not None:
                winner.head(self._planned)
                return status, winner, situation, costs if status == OPTIMAL else (inf, inf)
        situation = self._recovery.solve(situation, young, offsets, self._planned)
        return RECOVERY, self._recovery.planner, situation, (inf, inf)

    def _shift(self, situation: Array, offsets: Array | None, limits: Limits, last: Step) -> bool:
        """Make the last plan, moved on by one tick, Strategy 2's. Is it admissible?"""
        if last.status == APPROACH:
            return False
        before = last.trajectory()
        y = self._qp.prediction.decision(situation, before.points[1:], before.theta, offsets, True)
        values, self._planned[:] = self._qp.respond(situation, y, offsets, True)
        self.contest.carried.y = y
        return bool(np.isfinite(y).all()) and self._qp.admits(values, limits)


def _least(costs: Costs) -> float:
    return min(cost for cost in costs if cost is not None)
