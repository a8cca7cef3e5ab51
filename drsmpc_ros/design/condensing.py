"""A plan and its cost as linear maps of the situation and of one decision vector ``y``.

A Riccati recursion gives each stage its optimal gain, and ``y`` is how far the plan departs from
those, and from the best steady state if that is free. Then the cost is
``weight |y|² + |residual|²``: ``y = 0`` is the unconstrained optimum, and a tick looks for the
feasible point nearest the origin. The powers of an unstable ``A`` never appear.

Time and memory grow in proportion to the horizon. Stages are rolled out a few at a time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.situation import Layout
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import powers, root, triangular

# The price of a steady state away from the target, as a multiple of x'Sx + v'Rv.
OFFSET_WEIGHT = 100.0
# A run of stages is rolled out by one matrix of about this many entries.
_RUN_ENTRIES = 20_000


class Trajectory(NamedTuple):
    """The nominal ``points`` ``(x, v)`` of each stage and of the end, and the steady state chosen.

    ``distance`` is the last state's from that steady state.
    """

    points: Array
    theta: Array
    distance: Array


class Prediction:
    """Over ``horizon`` stages of one tick, and then a ``tail`` of stages that last longer.

    The methods take one situation or a table of them. ``carried`` starts the plan at the nominal
    state, not at the estimate. ``offsets``, if any, is a preview: a path of the model, by stage, to
    follow on top of the steady state.
    """

    def __init__(
        self, design: Design, horizon: int, tail: Sequence[int] = (), *, free: bool
    ) -> None:
        model, feedback, equilibria = design.model, design.feedback, design.equilibria
        self.layout, self.horizon, self.lengths = (
            Layout.of(design),
            horizon,
            [1] * horizon + [*tail],
        )
        self.indirect = design.problem.controller.initialization == "indirect"
        self._n, self._m = n, m = model.B.shape
        self._K, self._A_K, self._steady = feedback.K, feedback.A_K, equilibria.point
        # |y| = 1 moves the touchiest row by about one of its units.
        scale = (feedback.row_reach / design.tube.unit).max(initial=0.0) or 1.0
        self.weight = float(scale**-2)

        stages = {
            length: _held(model.A, model.B, model.cost, length) for length in set(self.lengths)
        }
        to_go, solved = root(feedback.S), []
        for length in reversed(self.lengths):
            step, cost = stages[length]
            factor, gain, to_go = _eliminate(np.roll(np.vstack([cost, to_go @ step]), m, axis=1), m)
            solved.append((scale * factor, gain, step))
        self._factors, self._gains, steps = map(np.array, zip(*solved[::-1], strict=True))

        self._chosen = m * free
        self.size = self._chosen + m * len(steps)
        self._residual = to_go
        self._theta: Array = np.zeros((m, n + self._chosen))
        if free:
            offset = np.pad(np.sqrt(OFFSET_WEIGHT) * equilibria.distance[:, :m], ((0, 0), (0, n)))
            rest = to_go @ np.hstack([-equilibria.point[:n, :m], np.eye(n)])
            factor, gain, self._residual = _eliminate(np.vstack([offset, rest]), m)
            self._theta = np.hstack([gain, np.linalg.inv(scale * factor)])

        self._run = run = max(
            1, int(np.sqrt(_RUN_ENTRIES / (m * (n + m)) + (n / m / 2) ** 2) - n / m / 2)
        )
        self._runs = _runs(self._factors, self._gains, steps, run)

    def trajectory(
        self, situation: Array, y: Array, offsets: Array | None, carried: bool
    ) -> Trajectory:
        n, m, layout = self._n, self._m, self.layout
        gap, error = self._gap(situation, offsets, carried), self._error(situation, carried)
        shift = np.concatenate([gap, y[..., : self._chosen]], axis=-1) @ self._theta.T
        state, parts = gap - shift @ self._steady[:n, :m].T, []
        for first, run in zip(
            range(self._chosen, self.size, self._run * m), self._runs, strict=True
        ):
            rolled = np.concatenate([state, y[..., first : first + self._run * m]], axis=-1) @ run
            parts.append(rolled[..., :-n])
            state = rolled[..., -n:]
        flat = np.concatenate([*parts, state, state @ self._K.T], axis=-1)
        points = flat.reshape(*flat.shape[:-1], -1, n + m)
        if offsets is not None:
            points[..., : len(offsets), :] += offsets
        if error is not None:
            points[..., : self.horizon + 1, :] -= error
        steady = situation[..., layout.aim] @ self._steady.T + shift @ self._steady[:, :m].T
        theta = situation[..., layout.theta] + shift
        return Trajectory(points + steady[..., None, :], theta, points[..., -1, :n])

    def residual(self, situation: Array, offsets: Array | None, carried: bool) -> Array:
        return self._gap(situation, offsets, carried) @ self._residual.T

    def head(self, situation: Array, points: Array) -> Array:
        """The next nominal state, and the command: the plan's, and the feedback on the error."""
        n = self._n
        error = situation[..., self.layout.estimate] - points[..., 0, :n]
        return np.concatenate([points[..., 1, :n], points[..., 0, n:] + error @ self._K.T], axis=-1)

    def gradients(self, stages: np.ndarray, rows: Array, on_theta: Array) -> Array:
        """By ``y``, of each of ``rows`` on its stage's distance from the steady state.

        ``on_theta`` is what each adds directly for the steady state. ``stages`` must not fall.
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
        result[:, : self._chosen] = (on_theta - back @ self._steady[:n, :m]) @ self._theta[:, n:]
        return result

    def decision(
        self, situation: Array, points: Array, theta: Array, offsets: Array | None, carried: bool
    ) -> Array:
        """The ``y`` whose plan has these points, one for each stage, and this steady state."""
        n, m, layout = self._n, self._m, self.layout
        gap, error = self._gap(situation, offsets, carried), self._error(situation, carried)
        shift = (theta - situation[layout.theta]) * bool(self._chosen)
        away = points - self._steady @ situation[layout.aim] - self._steady[:, :m] @ shift
        away += (0 if error is None else error[:-1]) - (0 if offsets is None else offsets[:-1])
        moves = away[:, n:] - np.einsum("lij,lj->li", self._gains, away[:, :n])
        y = np.einsum("lij,lj->li", self._factors, moves).ravel()
        if not self._chosen:
            return y
        return np.append(np.linalg.solve(self._theta[:, n:], shift - self._theta[:, :n] @ gap), y)

    def _gap(self, situation: Array, offsets: Array | None, carried: bool) -> Array:
        """From the target to where the cost starts. If indirect, that is always the estimate."""
        n, layout = self._n, self.layout
        start = situation[..., layout.nominal if carried and not self.indirect else layout.estimate]
        gap = start - situation[..., layout.aim] @ self._steady[:n].T
        return gap if offsets is None else gap - offsets[0, :n]

    def _error(self, situation: Array, carried: bool) -> Array | None:
        """By stage, from the plan to the points that are priced, where these differ."""
        if not (carried and self.indirect):
            return None
        first = situation[..., self.layout.estimate] - situation[..., self.layout.nominal]
        error = powers(self._A_K, first, self.horizon + 1)
        return np.concatenate([error, error @ self._K.T], axis=-1)


def _held(A: Array, B: Array, cost: Array, length: int) -> tuple[Array, Array]:
    """The next state and the root of the cost, as maps of a point whose input is held so long."""
    n, m = B.shape
    moved = powers(np.block([[A, B], [np.zeros((m, n)), np.eye(m)]]), np.eye(n + m), length + 1)
    return moved[:, -1, :n].T, triangular((moved[:, :-1] @ cost.T).reshape(n + m, -1).T)


def _eliminate(M: Array, m: int) -> tuple[Array, Array, Array]:
    """``|M (a, b)|² = |factor (a − gain b)|² + |rest b|²``, where ``a`` has ``m`` entries."""
    T = triangular(M)
    return T[:m, :m], -solve_triangular(T[:m, :m], T[:m, m:], check_finite=False), T[m:, m:]


def _runs(factors: Array, gains: Array, steps: Array, length: int) -> list[Array]:
    """Under the LQR gain all stages are alike, and one matrix, kept in the cache, serves all."""
    runs: list[Array] = []
    before: list[Array] = []
    for first in range(0, len(steps), length):
        parts = [table[first : first + length] for table in (factors, gains, steps)]
        if runs and len(parts[0]) == length and all(map(_alike, parts, before)):
            runs.append(runs[-1])
        else:
            runs.append(_roll_out(*parts))
            before = parts
    return runs


def _alike(table: Array, other: Array) -> bool:
    """Each entry is judged against its row and its column, since their units may differ widely."""
    size = np.abs(other)
    scale = np.minimum(size.max(axis=-1, keepdims=True), size.max(axis=-2, keepdims=True))
    return bool((np.abs(table - other) <= 1e-11 * scale).all())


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
