"""Condensing: a plan and its cost as linear maps of the parameters and of one decision vector.

The *parameters* are the vector that `Layout` describes. A Riccati recursion gives
each stage its optimal gain, and the decision ``y`` is how far the plan departs from those, and from
the best ``θ`` if it may choose one. The cost is then ``weight |y|² + |residual|²``. So ``y = 0`` is
the optimum without bounds, and a tick looks for the feasible point nearest the origin. The powers
of an unstable ``A`` never appear.

Time and memory grow in proportion to the horizon, since stages are rolled out a run at a time.
"""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from drsmpc_ros.design.design import Design
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import is_close, powers, root, triangular

# A run of stages is rolled out by one matrix of about this many entries.
_RUN_ENTRIES = 20_000
# Stages that differ by no more than this, relatively, count as one.
_ROUNDING = 1e-12


class Ending(Enum):
    """The steady state around which a plan must end in the terminal set.

    The value is the price of its distance from the target, as a multiple of ``x'Sx + v'Rv``.
    """

    # It is the target.
    FIXED = None
    # The plan chooses it, and measures its cost from it: MPC for tracking (Limon et al., 2008).
    TRACKING = 100.0
    # The plan chooses it, and need only be able to reach it. The price just makes it unique.
    FREE = 1e-4


class Trajectory(NamedTuple):
    """The nominal ``points`` ``(x, v)`` of each stage and of the end, and the ``theta`` chosen.

    ``distance`` is the last state's from the steady state of that ``θ``.
    """

    points: Array
    theta: Array
    distance: Array


class Prediction:
    """Over ``horizon`` stages of one tick, and then a ``tail`` of stages that last longer.

    The methods take one vector of parameters or rows of them. A plan starts at the nominal state,
    so Strategy 1 gets its parameters from `restarted`.
    """

    def __init__(
        self, design: Design, horizon: int, ending: Ending, tail: Sequence[int] = ()
    ) -> None:
        model, feedback, equilibria = design.model, design.feedback, design.equilibria
        self.design, self.horizon, self.ending = design, horizon, ending
        self.lengths = [1] * horizon + [*tail]
        self.indirect = design.problem.controller.initialization == "indirect"
        self._n, self._m = n, m = model.B.shape
        self._steady = equilibria.point
        # How the points that the cost is measured from move with θ.
        self._shift = equilibria.point[:, :m] * (ending is Ending.TRACKING)
        # |y| = 1 moves the touchiest row by about one of its units.
        scale = (feedback.row_reach / design.tube.unit).max(initial=0.0) or 1.0
        self.weight = float(scale**-2)

        stages = {length: _held(model.A, model.B, model.cost, length) for length in {*self.lengths}}
        by_stage = [stages[length] for length in self.lengths]
        factors, self._gains, to_go = _riccati(by_stage, root(design.terminal_weight))
        self._factors, self._steps = scale * factors, np.array([step for step, _ in by_stage])

        self._chosen = m * (ending is not Ending.FIXED)
        self.size = self._chosen + m * len(self.lengths)
        self._residual = to_go
        self._theta: Array = np.zeros((m, n + self._chosen))
        if self._chosen:
            price = np.pad(np.sqrt(ending.value) * equilibria.distance[:, :m], ((0, 0), (0, n)))
            rest = to_go @ np.hstack([-self._shift[:n], np.eye(n)])
            factor, gain, self._residual = _eliminate(np.vstack([price, rest]), m)
            self._theta = np.hstack([gain, np.linalg.inv(scale * factor)])

        # A run of r stages has (n + r m) × r (n + m) entries.
        self._run = max(
            1, int(np.sqrt(_RUN_ENTRIES / (m * (n + m)) + (n / m / 2) ** 2) - n / m / 2)
        )
        self._runs = _runs(self._factors, self._gains, self._steps, self._run)

    def restarted(self, parameters: Array) -> Array:
        """The same, with the nominal state set to the estimate."""
        parameters, layout = parameters.copy(), self.design.layout
        parameters[..., layout.nominal] = parameters[..., layout.state]
        return parameters

    def trajectory(self, parameters: Array, y: Array) -> Trajectory:
        """The plan for this decision."""
        n, m, (target, gap, error) = self._n, self._m, self._start(parameters)
        change = np.concatenate([gap, y[..., : self._chosen]], axis=-1) @ self._theta.T
        shift = change @ self._shift.T
        state, parts = gap - shift[..., :n], []
        firsts = range(self._chosen, self.size, self._run * m)
        for first, run in zip(firsts, self._runs, strict=True):
            rolled = np.concatenate([state, y[..., first : first + self._run * m]], axis=-1) @ run
            parts.append(rolled[..., :-n])
            state = rolled[..., -n:]
        flat = np.concatenate([*parts, state, np.zeros_like(change)], axis=-1)
        points = flat.reshape(*flat.shape[:-1], -1, n + m)
        if error is not None:
            points[..., : self.horizon + 1, :] -= self._decay(error)
        distance = points[..., -1, :n] + change @ (self._shift - self._steady[:, :m])[:n].T
        theta = parameters[..., :m] + change
        return Trajectory(points + (target + shift)[..., None, :], theta, distance)

    def residual(self, parameters: Array) -> Array:
        """A vector whose square is the cost at ``y = 0``."""
        return self._start(parameters)[1] @ self._residual.T

    def decision(self, parameters: Array, points: Array, theta: Array) -> Array:
        """The ``y`` whose plan has these points, one for each stage, and this ``θ``."""
        n, (target, gap, error) = self._n, self._start(parameters)
        change = (theta - parameters[: self._m]) * bool(self._chosen)
        away = (
            points
            - target
            - self._shift @ change
            + (0 if error is None else self._decay(error)[:-1])
        )
        moves = away[:, n:] - np.einsum("lij,lj->li", self._gains, away[:, :n])
        y = np.einsum("lij,lj->li", self._factors, moves).ravel()
        if not self._chosen:
            return y
        return np.append(np.linalg.solve(self._theta[:, n:], change - self._theta[:, :n] @ gap), y)

    def extended(self, path: Array) -> Array:
        """A path over the horizon, with the points by which it settles over the tail."""
        if len(self.lengths) == self.horizon:
            return path
        state, points = path[-1, : self._n], []
        for gain, step in zip(
            self._gains[self.horizon :], self._steps[self.horizon :], strict=True
        ):
            points.append(np.concatenate([state, gain @ state]))
            state = step @ points[-1]
        return np.vstack([path[:-1], *points, np.append(state, np.zeros(self._m))])

    def gradients(self, stages: np.ndarray, rows: Array, on_theta: Array) -> Array:
        """By ``y``, of each of ``rows`` on its stage's distance from what the cost aims at.

        ``on_theta`` is what each adds directly for ``θ``. ``stages`` must not fall.
        """
        n, m, run = self._n, self._m, self._run
        result = np.zeros((len(stages), self.size))
        back = rows[:, :n] * (stages == len(self.lengths))[:, None]
        for index in range(min(stages[-1] // run, len(self._runs) - 1), -1, -1):
            matrix, ends = (
                self._runs[index],
                [index * run, min((index + 1) * run, len(self.lengths))],
            )
            first, last = np.searchsorted(stages, ends)
            slope = back[first:] @ matrix[:, -n:].T
            by_stage = matrix[:, :-n].reshape(len(matrix), -1, n + m)
            own = by_stage[:, stages[first:last] - ends[0]]
            slope[: last - first] += np.einsum("irj,rj->ri", own, rows[first:last])
            back[first:] = slope[:, :n]
            result[first:, self._chosen + m * ends[0] : self._chosen + m * ends[1]] = slope[:, n:]
        result[:, : self._chosen] = (on_theta - back @ self._shift[:n]) @ self._theta[:, n:]
        return result

    def _start(self, parameters: Array) -> tuple[Array, Array, Array | None]:
        """The target's point, the gap from it to where the cost starts, and the error if it counts.

        Under `indirect` the cost is that of the predicted estimate: the plan and the error's decay.
        """
        layout = self.design.layout
        target = parameters[..., layout.steady_state] @ self._steady.T
        state, nominal = parameters[..., layout.state], parameters[..., layout.nominal]
        counts = self.indirect and (state != nominal).any()
        gap = (state if counts else nominal) - target[..., : self._n]
        return target, gap, state - nominal if counts else None

    def _decay(self, error: Array) -> Array:
        """The error's share of each point over the horizon."""
        errors = powers(self.design.feedback.A_K, error, self.horizon + 1)
        return np.concatenate([errors, errors @ self.design.feedback.K.T], axis=-1)


def _held(A: Array, B: Array, cost: Array, length: int) -> tuple[Array, Array]:
    """The next state and the root of the cost, as maps of a point whose input is held so long."""
    n, m = B.shape
    moved = powers(np.block([[A, B], [np.zeros((m, n)), np.eye(m)]]), np.eye(n + m), length + 1)
    return moved[:, -1, :n].T, triangular((moved[:, :-1] @ cost.T).reshape(n + m, -1).T)


def _riccati(stages: list[tuple[Array, Array]], to_go: Array) -> tuple[Array, Array, Array]:
    """Each stage's factor and gain, as in `_eliminate`, and the root of the first cost to go.

    A stage is its step and the root of its cost, and ``to_go`` the root of the terminal cost.
    """
    solved: list[tuple[Array, Array]] = []
    m, repeats = stages[0][0].shape[1] - len(to_go), None
    for stage in reversed(stages):
        # Once the cost to go has converged, a stage like the last has the same solution.
        if stage is not repeats:
            (step, cost), before = stage, to_go.T @ to_go
            factor, gain, to_go = _eliminate(np.roll(np.vstack([cost, to_go @ step]), m, axis=1), m)
            repeats = stage if is_close(to_go.T @ to_go, before, _ROUNDING) else None
        solved.append((factor, gain))
    factors, gains = map(np.array, zip(*solved[::-1], strict=True))
    return factors, gains, to_go


def _eliminate(M: Array, m: int) -> tuple[Array, Array, Array]:
    """``|M (a, b)|² = |factor (a − gain b)|² + |rest b|²``, where ``a`` has ``m`` entries."""
    T = triangular(M)
    return T[:m, :m], -solve_triangular(T[:m, :m], T[:m, m:], check_finite=False), T[m:, m:]


def _runs(factors: Array, gains: Array, steps: Array, length: int) -> list[Array]:
    """Under the LQR gain all stages are alike, and one matrix serves all their runs."""
    runs: list[Array] = []
    before: list[Array] = []
    for first in range(0, len(steps), length):
        parts = [table[first : first + length] for table in (factors, gains, steps)]
        runs.append(
            runs[-1] if runs and all(map(np.array_equal, parts, before)) else _roll_out(*parts)
        )
        before = parts
    return runs


def _roll_out(factors: Array, gains: Array, steps: Array) -> Array:
    """Maps the state and the ``y`` of some stages to their points and the state after them."""
    count, m, n = gains.shape
    pick = np.eye(n + count * m)
    state, points = pick[:n], []
    for stage, inverse in enumerate(np.linalg.inv(factors)):
        move = inverse @ pick[n + stage * m : n + (stage + 1) * m]
        points.append(np.vstack([state, gains[stage] @ state + move]))
        state = steps[stage] @ points[-1]
    return np.vstack([*points, state]).T.copy()
