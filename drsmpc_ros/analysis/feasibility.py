"""From where, with what horizon and under how much noise a problem can be solved."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from drsmpc_ros.control.estimator import Estimator
from drsmpc_ros.control.planners import planner_maker
from drsmpc_ros.control.spread import Spread
from drsmpc_ros.design.assembly import Design, assemble
from drsmpc_ros.design.family import Family
from drsmpc_ros.design.limits import Limits
from drsmpc_ros.design.qp import Qp
from drsmpc_ros.design.situation import Layout
from drsmpc_ros.design.targets import aim_of
from drsmpc_ros.errors import DrsmpcError, EmptySetError
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.problem.problem import Problem

_LONGEST_SEARCHED = 300
_UNLIMITED_NOISE = 1e6


def first_tick(design: Design, horizon: int) -> tuple[Array, Limits]:
    """The situation and Strategy 1's limits when the problem's simulation starts."""
    problem, plant, estimator = design.problem, design.plant, Estimator(design)
    estimator.reset(plant.rest[plant.size :])
    start = np.concatenate([problem.simulation.x0, plant.rest[plant.n : plant.size], [1]])
    situation = estimator.update(plant.sensing @ start)
    situation[Layout.of(design).theta] = aim_of(design, problem.setpoint).theta(design.given)
    spread = Spread(design, horizon, estimator.settled, estimator.expected)
    return situation, spread.fresh(estimator.phase)


def longest_searched(problem: Problem) -> int:
    return min(problem.longest_horizon(), max(_LONGEST_SEARCHED, problem.horizon))


def horizon_for_x0(design: Design) -> int | None:
    """The problem's own horizon if x0 is feasible with it, else the shortest longer one that is."""
    problem = design.problem

    def feasible(horizon: int) -> bool:
        planner = planner_maker(design, Qp.whole(design, horizon), "daqp")(False)
        return planner.solve(*first_tick(design, horizon), None) < math.inf

    short, long, longest = problem.horizon - 1, problem.horizon, longest_searched(problem)
    while not feasible(long):
        if long == longest:
            return None
        short, long = long, min(2 * long, longest)
    while long - short > 1:
        middle = (short + long) // 2
        short, long = (short, middle) if feasible(middle) else (middle, long)
    return long


def largest_noise_factor(problem: Problem) -> float:
    """The factor on the noise's std at which no controller exists any more. May be infinite."""

    def exists(factor: float) -> bool:
        try:
            Family(problem.replace(noise_covariance=factor**2 * problem.noise_covariance))
        except EmptySetError:
            return False
        return True

    tube = assemble(problem).tube
    load = float((tube.std / tube.largest_std).max(initial=0.0))
    low, high = 1.0, 1 / max(load, 1 / _UNLIMITED_NOISE)
    if exists(high * (1 - 1e-6)):
        return high if high < _UNLIMITED_NOISE else math.inf
    while high > low * 1.001:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if exists(middle) else (low, middle)
    return low


@dataclass(frozen=True)
class Slice:
    """The plane of two states, or the line of a plant's only one, through x0. Cut to a box."""

    axes: tuple[int, ...]
    low: Array
    high: Array

    @classmethod
    def of(cls, problem: Problem, axes: tuple[int, ...] | None = None) -> "Slice":
        """By default of the first states with bounds of their own. The box is those bounds."""
        low: Array = np.full(problem.n, -np.inf)
        high: Array = np.full(problem.n, np.inf)
        for c in problem.constraints:
            if np.count_nonzero(c.state) == 1 and not c.input.any() and not c.output.any():
                i = int(np.flatnonzero(c.state)[0])
                ends = sorted([c.min / c.state[i], c.max / c.state[i]])
                low[i], high[i] = max(low[i], ends[0]), min(high[i], ends[1])
        if axes is None:
            open_sides = np.isinf([low, high]).sum(axis=0)
            axes = tuple(sorted(np.argsort(open_sides, kind="stable")[:2].tolist()))
        x0, std = problem.simulation.x0, np.sqrt(np.abs(np.diag(assemble(problem).tube.covariance)))
        reach = np.maximum(4 * np.abs(x0 - problem.rest_state), 50 * std[: problem.n])
        reach[reach == 0] = 1.0
        low = np.where(np.isinf(low), np.minimum(x0, high) - reach, low)
        high = np.where(np.isinf(high), np.maximum(x0, low) + reach, high)
        return cls(axes, low[list(axes)], high[list(axes)])

    @property
    def area(self) -> float:
        return float(np.prod(self.high - self.low))


def feasible_set(design: Design, view: Slice) -> Array:
    """The vertices, anticlockwise, of the starts in ``view`` from which Strategy 1 is feasible.

    The set is the shadow of the QP's polytope. An LP finds its furthest point beyond each edge
    found so far, until there is none.
    """
    qp = Qp.whole(design, design.problem.horizon)
    (situation, first), count = first_tick(design, design.problem.horizon), len(view.axes)
    columns = [qp.prediction.layout.estimate.start + axis for axis in view.axes]
    # The LP sees the box as the unit square.
    situation[columns] = view.low
    size, free = view.high - view.low, qp.prediction.size
    moves = np.vstack(
        [np.eye(len(situation))[columns] * size[:, None], np.zeros((free, len(situation)))]
    )
    rows = qp.respond(moves, np.eye(count + free)[:, count:], None, False).values.T
    values = qp.respond(situation, np.zeros(free), None, False).values
    lower, upper = (bound - values for bound in qp.bounds(first))
    lower, upper = lower - 1e-9, upper + 1e-9
    A, b = np.vstack([rows, -rows]), np.append(upper, -lower)
    A, b = A[np.isfinite(b)].round(12), b[np.isfinite(b)]
    limits = [(0, 1)] * count + [(None, None)] * qp.prediction.size

    def furthest(direction: Array) -> Array | None:
        aim = np.pad(-direction, (0, qp.prediction.size))
        for method in ("highs-ds", "highs-ipm"):
            result = linprog(aim, A, b, bounds=limits, method=method)
            if result.status in (0, 2):
                return result.x[:count] if result.status == 0 else None
        raise DrsmpcError(f"the feasible set could not be computed: {result.message}")

    def between(start: Array, end: Array, after: float, before: float) -> list[Array]:
        """The vertices between two, which are the furthest at the angles given."""
        normal = np.array([end[1] - start[1], start[0] - end[0]])
        length = np.linalg.norm(normal)
        angle = after + (math.atan2(normal[1], normal[0]) - after) % math.tau
        # An edge that faces any other way is an LP's rounding.
        point = furthest(normal / length) if length > 1e-6 and after < angle < before else None
        if point is None or normal @ (point - start) < 1e-6 * length:
            return []
        return [*between(start, point, after, angle), point, *between(point, end, angle, before)]

    left, right = (furthest(sign * np.eye(count)[0]) for sign in (-1, 1))
    if left is None or right is None:
        return np.zeros((0, count))
    if count == 1:
        return view.low + size * np.array([left, right])
    below, above = between(left, right, -math.pi, 0), between(right, left, 0, math.pi)
    return view.low + size * np.array([left, *below, right, *above])


def area(vertices: Array) -> float:
    """Of a polygon, or the length of an interval."""
    if vertices.shape[1] == 1:
        return float(np.diff(vertices[:, 0]).sum())
    x, y = (vertices - vertices[:1]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
