"""The paper's Algorithm 1 on one QP: which of the two strategies has the cheaper plan."""

from collections.abc import Callable
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import ddot

from drsmpc_ros.control.least_distance import INFEASIBLE, ORIGIN, AllRows, Optimum, WorkingSet
from drsmpc_ros.control.stages import Stages
from drsmpc_ros.control.tighten import Tube
from drsmpc_ros.design.condensing import Trajectory
from drsmpc_ros.design.qp import Qp
from drsmpc_ros.design.tube import TOLERANCE
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.cache import Cached, fits, memoized, tabulated

# Costs this close are a tie, which goes to Strategy 1 as in the paper.
TIE = 1 + 1e-9
# A row further than this from its bound is not worth a solver's time, and may overflow in it.
HOPELESS = 1e12
# Stands for a strategy that is sure to lose.
_BEATEN = Optimum(inf)

# Of Strategy 1 and Strategy 2. None stands for a strategy that is not on offer.
Tubes = tuple[Tube | None, Tube | None]
# Of the same. None stands for one that was sure to lose, and so was not solved.
Costs = tuple[float | None, float | None]


class Plan(NamedTuple):
    """The solution of a ``planner``, for these ``stages`` and ``tubes``.

    It is ``carried`` if it is Strategy 2's. ``y`` is its decision, with None for 0. ``planned`` is
    the next nominal state, and then the command ``ū + K (x̂ − x̄)``.
    """

    planner: "Planner"
    stages: Stages
    tubes: Tubes
    carried: bool
    y: Array | None
    planned: Array
    costs: Costs

    def trajectory(self) -> Trajectory:
        """The nominal points of the horizon's stages and of its end, with the path added back."""
        prediction, (parameters, path, *_) = self.planner.qp.prediction, self.stages
        y = np.zeros(prediction.size) if self.y is None else self.y
        points, theta, distance = prediction.trajectory(parameters, y, self.carried)
        points = points[: prediction.horizon + 1]
        return Trajectory(points if path is None else points + path, theta, distance)

    def both_costs(self) -> tuple[float, float]:
        """Of Strategy 1 and Strategy 2. One that lost unsolved is solved now."""

        def alone(tubes: Tubes) -> float:
            plan = self.planner.plan(self.stages, tubes)
            return inf if plan is None else plan.cost

        first, second = self.costs
        return (
            alone((self.tubes[0], None)) if first is None else first,
            alone((None, self.tubes[1])) if second is None else second,
        )

    @property
    def tube(self) -> Tube:
        """Its own."""
        return self.tubes[self.carried]  # type: ignore[return-value]

    @property
    def cost(self) -> float:
        """Its own, with the noise's share."""
        return self.costs[self.carried] or 0.0


class Planner(Cached):
    """Solves one `Qp` with one ``solver``."""

    def __init__(self, qp: Qp, solver: str) -> None:
        self.qp, self._solver, prediction = qp, solver, qp.prediction
        self._count, self._weight = len(qp), prediction.weight
        self._cut = len(qp.design.feedback.A_K)

    def plan(self, stages: Stages, tubes: Tubes) -> Plan | None:
        """The cheaper plan of the strategies that have a tube, if either is feasible.

        A strategy's *floor* is its cost without bounds. The one with the lower floor is solved
        first, and the other only if it can still win. Strategies are indexed by ``carried``.
        """
        residuals = self._residuals(stages.parameters)
        (fresh, carried), first, second = tubes, residuals[: self._cut], residuals[self._cut :]
        floors = (
            inf if fresh is None else ddot(first, first) + fresh.cost,
            inf if carried is None else ddot(second, second) + carried.cost,
        )
        shift = None if stages.path is None else self.qp.respond_to_path(stages.path)
        winner = floors[0] > floors[1] * TIE
        best, planned = self._solve(stages, shift, tubes[winner], winner)
        cost, floor = floors[winner] + self._weight * best.square, floors[not winner]
        # What the other strategy must beat, given that a tie goes to Strategy 1.
        to_beat, other = cost * TIE if winner else cost / TIE, None if floor < inf else inf
        if floor < to_beat:
            room = (to_beat - floor) / self._weight
            rival, its_planned = self._solve(
                stages, shift, tubes[not winner], not winner, best, room
            )
            other = None if rival is _BEATEN else floor + self._weight * rival.square
            if other is not None and other < to_beat:
                winner, best, planned, cost, other = not winner, rival, its_planned, other, cost
        if not cost < inf:
            return None
        costs = (other, cost) if winner else (cost, other)
        return Plan(self, stages, tubes, winner, best.y, planned, costs)

    def with_decision(
        self, stages: Stages, tubes: Tubes, carried: bool, y: Array | None
    ) -> tuple[Plan, bool]:
        """The plan of a given decision, and whether it meets every bound within the tolerance."""
        qp = self.qp
        y = np.zeros(qp.prediction.size) if y is None else y
        response, tube = qp.respond(stages.parameters, y, carried), tubes[carried]
        if stages.path is not None:
            response += qp.respond_to_path(stages.path)
        assert tube is not None
        values, (lower, upper) = response[: self._count], qp.bounds(*stages.bounds(tube))
        meets = tube.has_room and bool(
            (np.maximum(lower - values, values - upper) <= TOLERANCE).all()
        )
        return Plan(self, stages, tubes, carried, y, response[self._count :], (inf, inf)), meets

    def prepare(self) -> None:
        """Fill the caches that would otherwise be filled by the first `plan`."""
        _ = self._solvers, self._residuals, self._responses

    def reset(self) -> None:
        """Forget the warm starts."""
        for solver in vars(self).get("_solvers", ()):
            solver.reset()

    def _solve(
        self,
        stages: Stages,
        shift: Array | None,
        tube: Tube | None,
        carried: bool,
        rival: Optimum = INFEASIBLE,
        room: float = inf,
    ) -> tuple[Optimum, Array]:
        """One strategy's optimum and ``planned``, unless its ``|y|²`` must exceed ``room``.

        Both strategies have the same slopes. So if the ``rival``'s multipliers times the bounds on
        their sides sum to ``−pull``, then ``|y|²`` is at least ``pull²`` over the rival's.
        """
        response = self._responses[carried](stages.parameters)
        if shift is not None:
            response += shift
        values, planned = response[: self._count], response[self._count :]
        if tube is None or not (tube.has_room or self.qp.bare_inputs):
            return INFEASIBLE, planned
        if not self._count:
            return ORIGIN, planned
        lower, upper = self.qp.bounds(*stages.bounds(tube)) if stages.slack else self._bounds(tube)
        lower, upper = lower - values, upper - values
        below, above = lower.item(lower.argmax()), -upper.item(upper.argmin())
        if below <= 0 and above <= 0:
            return ORIGIN, planned
        if not (below < HOPELESS and above < HOPELESS):
            return INFEASIBLE, planned
        if rival.multipliers is not None:
            (active,) = rival.multipliers.nonzero()
            rows, multipliers = rival.rows[active], rival.multipliers[active]
            pull = -np.where(multipliers > 0, upper[rows], lower[rows]).dot(multipliers)
            if pull > 0 and pull * pull * (1 - TOLERANCE) > room * rival.square:
                return _BEATEN, planned
        found = self._solvers[carried].solve(lower, upper)
        return found, planned + found.planned

    @cached_property
    def _is_small(self) -> bool:
        prediction = self.qp.prediction
        numbers = (self._count + prediction.size) * (prediction.size + prediction.width)
        return fits(numbers) and not self.qp.softness.any()

    @cached_property
    def _solvers(self) -> list[AllRows] | list[WorkingSet]:
        """Of each strategy. The last optimum of either is a good start for a working set."""
        if self._is_small:
            return [AllRows(self.qp, self._solver) for _ in range(2)]
        return [WorkingSet(self.qp, self._solver)] * 2

    @cached_property
    def _residuals(self) -> Callable[[Array], Array]:
        residual = self.qp.prediction.residual
        return tabulated(
            lambda parameters: np.concatenate(
                [residual(parameters, False), residual(parameters, True)], axis=-1
            ),
            self.qp.prediction.width,
        )

    @cached_property
    def _responses(self) -> list[Callable[[Array], Array]]:
        """Of each strategy at ``y = 0``, as functions of the parameters."""
        qp, size = self.qp, self.qp.prediction.size

        def of(carried: bool) -> Callable[[Array], Array]:
            def respond(parameters: Array) -> Array:
                return qp.respond(parameters, np.zeros((*parameters.shape[:-1], size)), carried)

            return tabulated(respond, qp.prediction.width) if self._is_small else respond

        return [of(False), of(True)]

    @cached_property
    def _bounds(self) -> Callable[[Tube], tuple[Array, Array]]:
        return memoized(lambda tube: self.qp.bounds(tube.lower, tube.upper), 2 * self._count)
