"""The heart of a tick: the paper's two strategies, and the fallbacks behind them."""

from functools import cached_property
from math import inf

import numpy as np

from drsmpc_ros.control.estimator import Estimator, Phase
from drsmpc_ros.control.planner import Planner
from drsmpc_ros.control.planners import planner_maker
from drsmpc_ros.control.recovery import Recovery
from drsmpc_ros.control.spread import Spread
from drsmpc_ros.control.step import APPROACH, OPTIMAL, RECOVERY, SHIFTED, Plan, Step
from drsmpc_ros.control.working_set_planner import WorkingSetPlanner
from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.limits import Limits
from drsmpc_ros.design.outlook import outlook_qps
from drsmpc_ros.design.qp import Qp
from drsmpc_ros.numerics.arrays import Array

# Costs this close are a tie, which goes to Strategy 1 as in the paper.
_TIE = 1 + 1e-9
# A plan that costs this many times the approach's is held back by the terminal set.
_CRAWL = 1.5

# Of strategies 1 and 2. One that lost unsolved costs None.
Costs = tuple[float | None, float | None]


class Strategies:
    """For one design. `choose` leaves the next nominal state and the command with the estimator."""

    def __init__(self, design: Design, estimator: Estimator) -> None:
        self.design, self._planned = design, estimator.planned
        horizon, settings = design.problem.horizon, design.problem.controller
        self._indirect = settings.initialization == "indirect"
        self._qp = Qp.whole(design, horizon)
        self._make = planner_maker(design, self._qp, settings.solver)
        self.fresh, self.carried = self._make(False), self._make(True)
        # The fallbacks run on DAQP whichever solver is chosen, so they stand in for one that fails.
        approach, recovery = outlook_qps(design)
        self._approaches: list[Planner] = [
            WorkingSetPlanner(approach, carried, "daqp") for carried in (False, True)
        ]
        self._recovery = Recovery(design, recovery)
        self._spread = Spread(design, horizon, estimator.still, estimator.expected)
        for phase in estimator.starting():
            self._spread.fresh(phase)

    def reset(self) -> None:
        self._from_afar = True
        for planner in (self.fresh, self.carried, *self._approaches, self._recovery.planner):
            planner.reset()

    def can_start(self, situation: Array, phase: Phase, offsets: Array | None) -> bool:
        return self.fresh.solve(situation, self._spread.fresh(phase), offsets) < inf

    def choose(
        self, situation: Array, phase: Phase, offsets: Array | None, last: Step | None
    ) -> Step:
        """``last`` is the step before, if its plan can go on."""
        young, old, age = self._spread.fresh(phase), None, 0
        if last is not None:
            age = last.age + 1
            old = self._spread.carried(phase, age)
        status = OPTIMAL
        winner, costs = self._contest(self.fresh, self.carried, situation, offsets, young, old)
        if winner is None:
            status, winner, situation, costs = self._fall_back(situation, offsets, young, old, last)
            self._from_afar = self._from_afar and status == APPROACH
        elif self._from_afar and last is not None:
            status, winner, costs = self._hand_back(winner, costs, situation, offsets, young, old)
            self._from_afar = status == APPROACH
        else:
            winner.head(self._planned)
            self._from_afar = False
        if winner.carried:
            plan: Plan = winner.qp.prediction, situation, winner.y, offsets, old, young
            return Step(2, status, age, costs, plan, phase.belief, self)
        self._spread.restart(phase)
        plan = winner.qp.prediction, situation, winner.y, offsets, young, old
        return Step(1, status, 0, costs, plan, phase.belief, self)

    def late_cost(self, plan: Plan, carried: bool) -> float:
        """Of the strategy that lost unsolved. A spare planner leaves the warm starts alone."""
        _, situation, _, offsets, _, limits = plan
        assert limits is not None
        planner = self._spares[carried]
        planner.reset()
        return planner.solve(situation, limits, offsets)

    @cached_property
    def _spares(self) -> tuple[Planner, Planner]:
        return self._make(False), self._make(True)

    def _contest(
        self,
        fresh: Planner,
        carried: Planner,
        situation: Array,
        offsets: Array | None,
        young: Limits,
        old: Limits | None,
    ) -> tuple[Planner | None, Costs]:
        """The paper's Algorithm 1. A strategy whose lower bound loses is not solved."""
        if old is None:
            cost_1 = fresh.solve(situation, young, offsets)
            return fresh if cost_1 < inf else None, (cost_1, inf)
        if self._indirect:
            cost_2 = carried.solve(situation, old, offsets)
            return carried if cost_2 < inf else None, (inf, cost_2)
        floor_1 = fresh.pose(situation, young, offsets)
        floor_2 = carried.pose(situation, old, offsets)
        if floor_1 <= floor_2 * _TIE:
            cost_1 = fresh.finish()
            if cost_1 <= floor_2 * _TIE or carried.loses(fresh, cost_1):
                return fresh, (cost_1, None)
            cost_2 = carried.finish()
        else:
            cost_2 = carried.finish()
            if cost_2 * _TIE < floor_1 or fresh.loses(carried, cost_2 * _TIE):
                return carried, (None, cost_2)
            cost_1 = fresh.finish()
        if cost_1 < inf and cost_1 <= cost_2 * _TIE:
            return fresh, (cost_1, cost_2)
        return carried if cost_2 < inf else None, (cost_1, cost_2)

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
        fresh, carried = self._approaches
        rival, others = self._contest(fresh, carried, situation, offsets, young, old)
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
            return SHIFTED, self.carried, situation, (inf, inf)
        attempts = [(APPROACH, self._approaches, old)]
        if self._indirect and old is not None:
            # Only now is the nominal state given up, and the closed-loop proof begun anew.
            attempts += [
                (OPTIMAL, [self.fresh, self.carried], None),
                (APPROACH, self._approaches, None),
            ]
        for status, (fresh, carried), limits in attempts:
            winner, costs = self._contest(fresh, carried, situation, offsets, young, limits)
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
        self.carried.y = y
        return bool(np.isfinite(y).all()) and self._qp.admits(values, limits)


def _least(costs: Costs) -> float:
    return min(cost for cost in costs if cost is not None)
