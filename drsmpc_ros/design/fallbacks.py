"""The two QPs behind the paper's, for starts from which its terminal set is out of reach.

With no terminal set a short horizon is greedy: its last state is priced as if the inputs had no
bounds. So both look far beyond the horizon, in stages over which the input is held.
"""

import numpy as np

from drsmpc_ros.design.condensing import Ending, Prediction
from drsmpc_ros.design.design import Design
from drsmpc_ros.design.qp import Qp, setpoint_ending
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import root, unit_directions

# The tail has so many stages, unless that takes more than so many inputs.
_STAGES, _INPUTS = 30, 120
# Recovery, whose many soft rows make it the larger problem, takes only the start of that tail.
_RECOVERY_TAIL, _RECOVERY_STAGES = 10, 30
# Each of its stages is this much longer than the one before, up to the longest that does no harm.
_GROWTH = 1.2
# Within a stage, no lasting mode may turn by more than this angle or grow by more than e to it.
_SWING = 1.2
# A mode lasts if more than this share of it is left after a tick. No stage is longer than this.
_LASTING, _LONGEST = 0.5, 1200
# Breaking a bound by some amount costs so many times as much as moving the row that far.
_AHEAD_PENALTY, _RECOVERY_PENALTY = 1e6, 100.0
# A moving reference is not known so far ahead, and under one on a speed the best plan would crawl
# up to a far wall. So the tail only has to keep the bounds, and its cost makes it unique.
_FREE_TAIL = 1e-3
# A stride moves the most sensitive row by about this many units. Where any steady state makes a
# plan feasible, it pays to slow down. Where only the target does, the plant has to get there.
_STRIDES = {Ending.TRACKING: 1.0, Ending.FREE: 1.0, Ending.FIXED: 10.0}


def approach_qp(design: Design, *, moving: bool) -> Qp:
    """Its bounds are hard within the horizon, and on the plant nearly so in the tail."""
    horizon, tail = design.problem.horizon, _tail(design.model.A, len(design.feedback.K))
    prediction = Prediction(design, horizon, Ending.FIXED, tail, _FREE_TAIL if moving else 1.0)
    beyond = (np.arange(len(prediction.lengths)) >= horizon)[:, None]
    return _without_terminal_set(prediction, beyond / np.sqrt(_AHEAD_PENALTY), bare_inputs=False)


def recovery_qp(design: Design) -> Qp:
    """Its bounds on the plant are soft, and those on the commands are not tightened."""
    horizon, tail = design.problem.horizon, _tail(design.model.A, len(design.feedback.K))
    tail = tail[: max(_RECOVERY_TAIL, _RECOVERY_STAGES - horizon)]
    prediction = Prediction(design, horizon, Ending.FIXED, tail)
    return _without_terminal_set(prediction, 1 / np.sqrt(_RECOVERY_PENALTY), bare_inputs=True)


def waypoint(design: Design, theta: Array, loads: Array, state: Array) -> Array:
    """Where recovery heads for: a stride towards ``theta`` from the steady state nearest ``state``.

    The pull of a target grows with its distance, so a far one outweighs any penalty on the bounds:
    the plant would travel outside them, in recovery, all the way there.
    """
    feedback, equilibria, (size, m) = design.feedback, design.equilibria, design.model.B.shape
    sensitivity = design.tube.sensitivity
    stride = _STRIDES[setpoint_ending(design)] / sensitivity if sensitivity else np.inf
    # A least-squares fit of η to the state. What the state leaves open stays as at the target.
    target, weight = np.concatenate([theta, loads]), root(feedback.metric)
    M = weight @ equilibria.by_eta[:size, :m]
    directions, goal = unit_directions(M), equilibria.to_eta @ target
    away = directions @ directions.T @ M.T @ weight @ (state - equilibria.point[:size] @ target)
    if np.linalg.norm(away) <= stride:
        return theta
    near = design.admissible.nearest(goal + away, directions, loads)
    if near is None or (distance := np.linalg.norm(goal - near)) <= stride:
        return theta
    return equilibria.from_eta[:m] @ np.append(near + stride / distance * (goal - near), loads)


def _without_terminal_set(prediction: Prediction, give: Array | float, *, bare_inputs: bool) -> Qp:
    # The price of moving a row is taken over all time. Within a short horizon a sluggish row is so
    # dear that it would outweigh the rest, and the cost's long view with them.
    design = prediction.design
    reach = design.feedback.row_reach * np.sqrt(prediction.weight) / design.tube.unit
    softness = give * design.model.rows.on_plant * reach
    return Qp(
        prediction, design.terminal_set.subset(np.arange(0)), softness, bare_inputs=bare_inputs
    )


def _tail(A: Array, m: int) -> list[int]:
    """The ticks in each stage beyond the horizon."""
    poles = np.linalg.eigvals(A).astype(complex)
    rates = np.log(poles[np.abs(poles) > _LASTING])
    ringing = np.abs(rates.imag) * (np.abs(rates.imag) > -2 * rates.real)
    longest = _SWING / max(np.maximum(ringing, rates.real).max(initial=0.0), _SWING / _LONGEST)
    lengths = 2 * _GROWTH ** np.arange(min(_STAGES, _INPUTS // m))
    return np.maximum(np.minimum(lengths, longest), 1).astype(int).tolist()
