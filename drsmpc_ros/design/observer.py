"""The Kalman filter of a problem: whether one exists, and what it settles to."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from drsmpc_ros.design.augmentation import Model
from drsmpc_ros.design.kalman import AT_REST, Belief, Filter
from drsmpc_ros.errors import ProblemError
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import positive
from drsmpc_ros.numerics.modes import MARGINAL, first_unseen, radius, without_unseen_integrators
from drsmpc_ros.problem.problem import Problem
from drsmpc_ros.problem.sensors import MAX_EVERY

# A filter whose covariance is this close to its limit, relatively, has settled.
_SETTLED = 1e-4
# A filter that has no limit, as under a bias without drift, stops learning after so many ticks.
_PATIENCE = 2000


@dataclass(frozen=True, eq=False)
class Observer:
    """A `Filter`, and the ``cycle`` of beliefs that it settles into: one, unless a sensor is slow.

    ``loads`` maps a change of ``z`` to one of the loads, and ``shift`` that to one of the model's
    steady state.
    """

    filter: Filter
    loads: Array
    shift: Array
    cycle: tuple[Belief, ...]
    has_limit: bool

    def has_settled(self, belief: Belief) -> bool:
        if (limit := self._by_wait.get(belief.waited.tobytes())) is None:
            return False
        return _close(belief.P, limit.P) or (belief.calm >= _PATIENCE and not self.has_limit)

    @cached_property
    def _by_wait(self) -> dict[bytes, Belief]:
        return {belief.waited.tobytes(): belief for belief in self.cycle}


def build_observer(
    problem: Problem, plant: Model, model: Model, reach: Array, steady: Array, shift: Array
) -> Observer:
    """``plant`` is the whole model, and ``model`` the one that is planned with.

    ``reach`` is a typical size of each state, and ``steady`` spans the steady states.
    """
    n, bias = plant.n, problem.bias
    count, pick = len(bias), np.eye(n + len(bias))
    F = np.vstack([np.hstack([plant.A[:n, :n], bias.E]), pick[n:]])
    H = plant.sensing[:, :n] @ pick[:n]
    state_scale = positive(reach[:n])
    scale = np.append(state_scale, 1 / positive(np.linalg.norm(bias.E.T / state_scale, axis=1)))
    # What no sensor sees and nothing depends on is left out of the covariance, where it would grow.
    keep = without_unseen_integrators(F, np.vstack([H, model.tracked[:n, :n] @ pick[:n]]), scale)
    known = model.constants[:, :n] @ pick[:n]
    _require_detectable(problem, plant.signals[:, :n], keep @ F, np.vstack([H, known]), scale)

    state = np.eye(model.size, n) @ pick[:n]
    loads = np.vstack([pick[n:], np.zeros((len(problem.disturbances), n + count)), known])
    unsure = np.where((reach[:n] > 0) | H[:, :n].any(axis=0), state_scale, 0.0)
    kalman = Filter(
        F=keep @ F,
        H=H,
        W=keep @ block_diag(problem.W, np.diag(problem.dt * bias.drift**2)) @ keep.T,
        V=problem.sensors.variance,
        every=problem.sensors.every,
        to_tube=model.tracked @ state - shift @ loads,
        rows=model.rows.matrix[:, :n] @ pick[:n],
        resting=np.vstack([shift[:n, :count], np.eye(count)]) * bias.std,
        prior=AT_REST**2 * steady[:n] @ steady[:n].T + np.diag(unsure**2),
        scale=scale * (np.arange(n + count) < n),
    )
    limit = _limit(kalman, scale)
    return Observer(
        kalman,
        loads,
        shift,
        (limit,) if limit else _cycle(kalman, problem.source),
        limit is not None,
    )


def _limit(kalman: Filter, scale: Array) -> Belief | None:
    """From the Riccati equation, where that has a stabilising solution."""
    if (kalman.every > 1).any():
        return None
    present, outer = np.ones(len(kalman.H), dtype=bool), np.outer(scale, scale)
    first = kalman.advance(kalman.start(present), present)
    if _close(kalman.advance(first, present).P, first.P, 1e-12):
        return kalman.advance(first, present)
    unit = positive(np.sqrt(np.diag(first.S)))
    noise = positive(np.diag(kalman.W / outer).max())
    F, H = kalman.F * scale / scale[:, None], kalman.H * scale * np.sqrt(noise) / unit[:, None]
    with suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
        P = solve_discrete_are(F.T, H.T, kalman.W / outer / noise, np.diag(kalman.V / unit**2))
        limit = kalman.measure(noise * outer * P, present, first.waited, 0)
        stable = radius(kalman.F - kalman.F @ limit.L @ kalman.H) < MARGINAL
        if stable and _close(kalman.advance(limit, present).P, limit.P):
            return limit
    return None


def _cycle(kalman: Filter, source: str) -> tuple[Belief, ...]:
    """By running the filter until one round of the sensors repeats the last."""
    period = min(math.lcm(*kalman.every.tolist()), MAX_EVERY)
    beliefs = [kalman.start(np.ones(len(kalman.H), dtype=bool))]
    while True:
        beliefs = beliefs[-1:]
        for _ in range(period):
            beliefs.append(kalman.advance(beliefs[-1], kalman.due(beliefs[-1])))
            if not beliefs[-1].P.max() < 1e100:
                cause = "report too seldom for a plant that is this unstable. Lower `every`."
                raise ProblemError("sensors", cause, source)
        if beliefs[-1].calm >= _PATIENCE or _close(beliefs[-1].P, beliefs[0].P, 1e-7 * period):
            return tuple(beliefs[1:])


def _close(P: Array, other: Array, tolerance: float = _SETTLED) -> bool:
    size = np.sqrt(np.abs(np.diag(other)))
    return bool((np.abs(P - other) <= tolerance * np.outer(size, size)).all())


def _require_detectable(problem: Problem, signals: Array, F: Array, H: Array, scale: Array) -> None:
    if (found := first_unseen(F, H, scale)) is None:
        return
    pole, shares = found
    n, names = problem.n, problem.signal_names.stated
    sizes = positive(np.abs(signals) @ scale[:n])
    shown = np.abs(signals @ (shares * scale)[:n]) / sizes
    # An output is likelier than a state to be something that can be measured.
    cure = names[n + shown[n:].argmax() if shown[n:].max(initial=0) > 1e-3 else shown.argmax()]
    sensors = ", ".join(problem.sensors.names)
    mixed = [
        name
        for name, share in zip(problem.bias.names, shares[n:], strict=True)
        if abs(share) > 1e-3
    ]
    if mixed:
        raise ProblemError(
            "noise.bias",
            f"is not detectable: {sensors} cannot tell the bias on {', '.join(mixed)} apart. Add a "
            f"sensor on {cure}, or give noise.bias.E fewer columns, at most one per sensor.",
            problem.source,
        )
    raise ProblemError(
        "sensors",
        f"leave a mode undetectable: {sensors} cannot see the one with a pole of size "
        f"{abs(pole):.4g}, which does not die out. Add a sensor on {cure}.",
        problem.source,
    )
