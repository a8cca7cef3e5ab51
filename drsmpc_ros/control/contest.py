"""The paper's Algorithm 1: which of its two strategies has the cheaper plan."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import inf

from drsmpc_ros.control.planner import Planner, SoloPlanner
from drsmpc_ros.design.limits import Limits
from drsmpc_ros.numerics.arrays import Array

# Costs this close are a tie, which goes to Strategy 1 as in the paper.
_TIE = 1 + 1e-9

# Of strategies 1 and 2. One that lost unsolved costs None.
Costs = tuple[float | None, float | None]


class Contest(ABC):
    """``fresh`` plans from the estimate within the ``young`` limits, and ``carried`` from where
    the last plan led within the ``old``. Without these there is no plan to carry on.
    """

    def __init__(self, fresh: Planner, carried: Planner) -> None:
        self.fresh, self.carried, self._indirect = fresh, carried, fresh.prediction.indirect

    @abstractmethod
    def pose(self, situation: Array, offsets: Array | None, young: Limits, old: Limits) -> None:
        """Set up both planners."""

    def run(
        self, situation: Array, offsets: Array | None, young: Limits, old: Limits | None
    ) -> tuple[Planner | None, Costs]:
        """The winner, if either has a plan. A strategy whose lower bound loses is not solved."""
        fresh, carried = self.fresh, self.carried
        self.pose(situation, offsets, young, young if old is None else old)
        if old is None:
            cost_1, cost_2 = fresh.finish(), inf
        elif self._indirect:
            cost_1, cost_2 = inf, carried.finish()
        elif fresh.floor <= carried.floor * _TIE:
            cost_1 = fresh.finish()
            if cost_1 <= carried.floor * _TIE or carried.loses(fresh, cost_1):
                return fresh, (cost_1, None)
            cost_2 = carried.finish()
        else:
            cost_2 = carried.finish()
            if cost_2 * _TIE < fresh.floor or fresh.loses(carried, cost_2 * _TIE):
                return carried, (None, cost_2)
            cost_1 = fresh.finish()
        if cost_1 < inf and cost_1 <= cost_2 * _TIE:
            return fresh, (cost_1, cost_2)
        return carried if cost_2 < inf else None, (cost_1, cost_2)

    def can_start(self, situation: Array, offsets: Array | None, young: Limits) -> bool:
        return self.run(situation, offsets, young, None)[0] is not None

    def reset(self) -> None:
        self.fresh.reset()
        self.carried.reset()


class SoloContest(Contest):
    """``make`` is told whether its planner is the carried one."""

    def __init__(self, make: Callable[[bool], SoloPlanner]) -> None:
        self._planners = make(False), make(True)
        super().__init__(*self._planners)

    def pose(self, situation: Array, offsets: Array | None, young: Limits, old: Limits) -> None:
        for planner, limits in zip(self._planners, (young, old), strict=True):
            planner.pose(situation, limits, offsets)
