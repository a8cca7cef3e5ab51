"""The two QPs behind the paper's, for starts from which its terminal set is out of reach.

With no terminal set a short horizon is greedy: its last state is priced as if the inputs had no
bounds. So both look far beyond the horizon, in stages over which the input is held.
"""

import numpy as np

from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.condensing import Prediction
from drsmpc_ros.design.qp import Qp
from drsmpc_ros.numerics.arrays import Array

# The tail has so many stages, unless that takes more than so many inputs.
_STAGES, _INPUTS = 30, 120
# Recovery, whose many soft rows make it the larger problem, takes only the start of that tail.
_RECOVERY_TAIL, _RECOVERY_STAGES = 10, 30
# Each of its stages is this much longer than the one before, up to the longest that does no harm.
_GROWTH = 1.2
# Within a stage, no lasting mode may turn by more than this angle or grow by more than e to it.
_SWING = 1.2
# Breaking a bound by some amount costs so many times as much as moving the row that far.
_AHEAD_PENALTY, _RECOVERY_PENALTY = 1e6, 100.0


def outlook_qps(design: Design) -> tuple[Qp, Qp]:
    """The approach, whose bounds are hard within the horizon, and recovery, whose are soft."""
    horizon, rows = design.problem.horizon, design.model.rows
    tail = _tail(design.model.A, len(design.feedback.K))
    ahead = Prediction(design, horizon, tail, free=False)
    near = Prediction(
        design, horizon, tail[: max(_RECOVERY_TAIL, _RECOVERY_STAGES - horizon)], free=False
    )
    # The price of moving a row is taken over all time. Within a short horizon a sluggish row is so
    # dear that it would outweigh the rest, and the cost's long view with them.
    soft = rows.on_plant * design.feedback.row_reach * np.sqrt(ahead.weight) / design.tube.unit
    beyond = (np.arange(len(ahead.lengths)) >= horizon)[:, None]
    nothing = design.terminal.region.subset(np.arange(0))
    return (
        Qp(design, ahead, nothing, beyond * soft / np.sqrt(_AHEAD_PENALTY)),
        Qp(design, near, nothing, soft / np.sqrt(_RECOVERY_PENALTY), bare_inputs=True),
    )


def _tail(A: Array, m: int) -> list[int]:
    poles = np.linalg.eigvals(A).astype(complex)
    rates = np.log(poles[np.abs(poles) > 0.5])
    ringing = np.abs(rates.imag) * (np.abs(rates.imag) > -2 * rates.real)
    longest = _SWING / max(np.maximum(ringing, rates.real).max(initial=0.0), 1e-3)
    lengths = 2 * _GROWTH ** np.arange(min(_STAGES, _INPUTS // m))
    return np.maximum(np.minimum(lengths, longest), 1).astype(int).tolist()
