"""The admissible steady state nearest a setpoint, under whatever loads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.equilibria import least_squares
from drsmpc_ros.numerics.arrays import Array, frozen
from drsmpc_ros.numerics.daqp import NearestPoint
from drsmpc_ros.numerics.linalg import positive, root, semidefinite_inverse, unit_directions

# A target this many times further from the operating point than its reference deserves a warning.
_FAR_OUT = 20
# A path that passes a tightened bound by no more than this, in the row's unit, keeps it.
# Up to the second, other inputs may make up for it.
_PATH_SLACK, _SHARED_SLACK = 1e-2, 1.0


@dataclass(frozen=True, eq=False)
class Target:
    """The ``state``, ``input`` and ``output`` aimed for, and whether they meet the references.

    ``reference`` is on the states and ``output_reference`` on the outputs, with NaN for the free.
    ``warning`` is empty unless the target is not what the author of the reference will expect.
    """

    reference: Array
    output_reference: Array
    state: Array
    input: Array
    output: Array
    reached: bool
    warning: str


class Yardstick:
    """How far a point is from a setpoint that names some of the states and outputs.

    ``named`` leaves out those that the inputs have no lasting hold on by design: constants, and
    integrators without a weight. ``push`` maps a change of the named signals to the least change
    of the point that makes it, and ``weight`` maps it to a vector whose square is its cost.
    """

    def __init__(self, design: Design, asked: np.ndarray) -> None:
        model, feedback, n = design.model, design.feedback, design.model.n
        signals, reach = model.signals[:, :-1], feedback.state_reach
        on_state = signals[:, : model.size]
        untracked = (
            np.abs(on_state - on_state @ model.tracked) > 1e-9 * np.abs(on_state).max(1)[:, None]
        )
        unreached = np.abs(signals) @ np.append(reach, np.ones(len(feedback.K))) == 0
        idle = untracked.any(axis=1) | (unreached & (len(model.constants) > 0))
        self.ignored = np.flatnonzero(asked & untracked.any(axis=1))
        self.named = np.flatnonzero(asked & ~idle)
        self.signals = model.signals[self.named]

        size = np.append(positive(reach), np.diag(model.effort) ** -0.5)
        spread = size[:, None] ** 2 * self.signals[:, :-1].T
        self.push = spread @ semidefinite_inverse(self.signals[:, :-1] @ spread)
        self.metric = block_diag(feedback.metric, model.effort)
        weight = self.push.T @ self.metric @ self.push
        if len(self.named) and self.named[0] >= n:
            stated = design.problem.Q_outputs[np.ix_(self.named - n, self.named - n)]
            weight = stated if np.linalg.eigvalsh(stated)[0] > 0 else weight
        self.weight = root(weight) if len(weight) else weight


class Aim:
    """One design's target for one setpoint. Among equals, the one nearest the operating point.

    ``free`` maps ``given``, which is ``(loads, 1)``, to the ``η`` that would be best if there were
    no bounds, and ``per_value`` a change of the named values to a change of that. It ``has_spare``
    inputs if many steady states meet the setpoint.
    """

    def __init__(self, design: Design, yardstick: Yardstick, setpoint: Array) -> None:
        self.design, self.yardstick, self.setpoint = design, yardstick, setpoint
        self._steady, self._from_eta = design.steady, design.equilibria.from_eta
        self._m = m = len(design.feedback.K)
        self.point = design.equilibria.point @ self._from_eta
        one = np.eye(len(self._from_eta))[-1]
        named = yardstick.signals @ np.vstack([self.point, one])
        self._miss = yardstick.weight @ (named - np.outer(setpoint[yardstick.named], one))
        inverse = least_squares(self._miss[:, :m])
        self.free, self.per_value = -inverse @ self._miss[:, m:], inverse @ yardstick.weight
        slope = self._miss[:, :m] * inverse.any()
        self._preference = self._preferred(one)
        self._spare = spare = np.eye(m) - inverse @ slope
        self.has_spare = bool(spare.trace() > 0.5)
        if self.has_spare:
            pull = spare @ np.linalg.pinv(self._preference[:, :m] @ spare, 1e-7)
            self.free = self.free - pull @ self._preference @ np.vstack(
                [self.free, np.eye(len(one) - m)]
            )
            self.per_value = self.per_value - pull @ self._preference[:, :m] @ self.per_value
        # Out of reach, the preference becomes a slight pull, so that one solve does both.
        second = self._preference[:, :m] / _size(self._preference[:, :m])
        self._search = self._steady.along(unit_directions(slope / (_size(slope) or 1.0), second))
        theta = self._from_eta[:m] @ np.vstack([self.free, np.eye(self.free.shape[1])])
        self._quick = np.vstack([theta, self._steady.inequalities(self.free), 0 * theta[:1]])

    def _preferred(self, one: Array) -> Array:
        """A map of ``(η, given)`` whose square settles what the setpoint leaves open.

        That is the distance from the operating point. But inputs that idle on a limit would be set
        against each other to shorten it, and an output says nothing of the states behind it. In
        both cases the effort comes first.
        """
        model, m, rows = self.design.model, self._m, self.design.model.rows
        distance, at_rest = np.eye(m, len(one)), rows.matrix @ model.rest
        idle = ~rows.on_plant & ((rows.lower == at_rest) | (rows.upper == at_rest))
        if not idle.any() and (self.yardstick.named < model.n).all():
            return distance
        effort = root(model.effort) @ (self.point - np.outer(model.rest, one))[model.size :]
        return np.vstack([effort, 1e-2 * (_size(effort[:, :m]) or 1.0) * distance])

    def expense(self, eta: Array, given: Array) -> float:
        """The effort of a steady state, by which designs that meet the setpoint compare."""
        model = self.design.model
        effort = (self.point @ np.concatenate([eta, given]) - model.rest)[model.size :]
        return float(effort @ model.effort @ effort)

    def lean(self, theta: Array, given: Array, most: Array) -> Array | None:
        """A steady offset of the cost that presses the inputs at rest against their limits.

        Without it, noise that takes the plant past a target which falls short of the setpoint would
        start a heater that should stay off. Each input is pressed by what the setpoint asks beyond
        the limit, up to ``most``. The best admissible steady state stays the same.
        """
        design, size, m = self.design, self.design.model.size, self._m
        place = np.concatenate([theta, given])
        values, rows = design.equilibria.rows @ place, design.model.rows
        on_limit = np.minimum(values - rows.lower, rows.upper - values) < 1e-6 * design.tube.unit
        pressed = rows.matrix[on_limit & ~rows.on_plant & ~rows.on_change, size:].any(axis=0)
        if not pressed.any():
            return None
        wanted = self.point[size:] @ np.concatenate([self.free @ given, given])
        beyond = (wanted - design.equilibria.point[size:] @ place).clip(-most, most)[pressed]
        moves = self._cheapest_moves @ self.point[size:, :m][pressed].T
        return (
            self.point[:, :m]
            @ moves
            @ np.linalg.lstsq(self.point[size:, :m][pressed] @ moves, beyond, rcond=None)[0]
        )

    @cached_property
    def _cheapest_moves(self) -> Array:
        cost = self.design.model.cost @ self.point[:, : self._m]
        return semidefinite_inverse(cost.T @ cost)

    def theta(self, given: Array) -> Array:
        found = self._quick.dot(given)
        excess = found[self._m :]
        if excess.item(excess.argmax()) <= 0:
            return found[: self._m]
        return self.theta_of(self.admit(self.free @ given, given), given)

    def reshare(self, values: Array, given: Array) -> Array:
        """How the bounds shift the work among the inputs, when the named signals are at these
        values or as near as can be. It is a change of the point that leaves those signals alone.
        """
        yardstick, slope = self.yardstick, self.point[:, : self._m]
        eta = self.free @ given + self.per_value @ (values - self.setpoint[yardstick.named])
        move = self.admit(eta, given) - eta
        return slope @ (move - self.per_value @ yardstick.signals[:, :-1] @ slope @ move)

    def within_bounds(self, point: Array) -> Array | None:
        """A point of a path, if need be with its inputs shared anew; None if that cannot do."""
        tube, table = self.design.tube, self._steady.table[:, : self._m]
        values = tube.rows.matrix @ point
        lower, upper = ((bound - values) / tube.unit for bound in tube.bounds)
        move: Array = np.zeros(self._m)
        near = np.maximum(lower, -upper).max(initial=0.0) <= _SHARED_SLACK
        if self.has_spare and near and (y := self._sharing.solve(lower, upper)) is not None:
            move = self._spare @ y
        if np.maximum(lower - table @ move, table @ move - upper).max(initial=0.0) > _PATH_SLACK:
            return None
        return point + self.point[:, : self._m] @ move

    @cached_property
    def _sharing(self) -> NearestPoint:
        return NearestPoint(self._steady.table[:, : self._m] @ self._spare)

    def theta_of(self, eta: Array, given: Array) -> Array:
        return self._from_eta[: self._m] @ np.concatenate([eta, given])

    def admit(self, eta: Array, given: Array) -> Array:
        """The admissible steady state nearest ``eta``, as far as the loads allow one."""
        # A reference so far away that rounding hides the bounds is brought closer.
        span = np.abs(self._steady.table[:, : self._m] @ eta).max(initial=0.0)
        share = 1 / max(1.0, span / 1e8)
        while (found := self._steady.nearest(self._search, share * eta, given)) is None:
            if share * span < 1e2:
                return share * eta
            share /= 100
        return found

    def assess(self, given: Array) -> tuple[Array, float, np.ndarray]:
        """The target's ``η``, its miss, and the rows that hold it back.

        The miss is 0 if the setpoint is reached, and infinite if no steady state is admissible.
        """
        eta = self.admit(self.free @ given, given)
        excess, place = self._steady.excess(eta, given), np.concatenate([eta, given])
        weight, asked = self.yardstick.weight, self.setpoint[self.yardstick.named]
        floor = 1e-9 * _size(weight @ asked) + 1e-4 * np.sqrt(self.design.tube.tick_cost)
        miss = _size(self._miss @ place)
        if (excess > 1e-6).any():
            miss = np.inf
        elif miss <= 1e-4 * self._asked + floor + 1e-7 * _size(place[:-1]):
            miss = 0.0
        return eta, miss, excess > -1e-6

    def target(self, given: Array) -> Target:
        eta, miss, _ = self.assess(given)
        point = self.point @ np.concatenate([eta, given])
        return describe(
            self.design, point, self.setpoint, not miss, self._warning(point, miss, given)
        )

    @property
    def _asked(self) -> float:
        """How far the setpoint is from the operating point."""
        at_rest = self.yardstick.signals @ np.append(self.design.model.rest, 1)
        return _size(self.yardstick.weight @ (self.setpoint[self.yardstick.named] - at_rest))

    def _warning(self, point: Array, miss: float, given: Array) -> str:
        model, yardstick = self.design.model, self.yardstick
        names, values = self.design.problem.signal_names.stated, model.signals @ np.append(point, 1)

        def spell(indices: np.ndarray, digits: int) -> str:
            shown = np.where(np.abs(values) > 1e-12 * np.abs(values).max(), values, 0.0)
            return ", ".join(f"{names[i]} = {shown[i]:.{digits}g}" for i in indices)

        if miss == np.inf:
            return "under the present loads no steady state lies within the tightened bounds"
        if miss:
            return (
                "the reference cannot be held as a steady state within the tightened bounds; the "
                f"nearest that can has {spell(yardstick.named, 6)}"
            )
        n, asked = model.n, self._asked
        moved = (point - model.rest)[:n]
        far = np.sqrt(moved @ yardstick.metric[:n, :n] @ moved) > _FAR_OUT * asked
        # Loads move the free states by right, and outputs have another measure than states.
        comparable = len(given) == 1 and (yardstick.named < n).all()
        if far and comparable and asked > 1e-9 * np.sqrt(self.design.tube.tick_cost):
            return (
                "the reference cannot be held as a steady state anywhere near the operating point, "
                f"only with {spell(np.flatnonzero(np.isnan(self.setpoint[:n])), 4)}; the plant "
                "will be driven there unless you bound these states"
            )
        at_rest = model.signals @ np.append(model.rest, 1)
        if idle := [names[i] for i in yardstick.ignored if self.setpoint[i] != at_rest[i]]:
            return f"{', '.join(idle)} has no weight in the cost, so its reference is not followed"
        return ""


def aim_of(design: Design, setpoint: Array) -> Aim:
    return Aim(design, Yardstick(design, ~np.isnan(setpoint)), setpoint)


def describe(design: Design, point: Array, setpoint: Array, reached: bool, warning: str) -> Target:
    """A point of the model in the user's terms."""
    model, n = design.model, design.model.n
    signals = frozen(model.signals @ np.append(point, 1))
    u = frozen(design.actuators.share(point[model.size :]))
    return Target(setpoint[:n], setpoint[n:], signals[:n], u, signals[n:], reached, warning)


def _size(M: Array) -> float:
    return float(np.linalg.norm(M, 2)) if M.size else 0.0
