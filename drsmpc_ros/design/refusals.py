"""Why the noise leaves no room, and what would cure that."""

import math

import numpy as np

from drsmpc_ros.design.design import Design
from drsmpc_ros.design.tube import SettledTube
from drsmpc_ros.errors import EmptySetError


def lack_of_room(design: Design) -> EmptySetError | None:
    """None if every band has room, and a steady state lies inside them all."""
    problem, tube = design.problem, design.tube
    share = tube.std / tube.largest_std
    if (share >= 1).any():
        worst, *others = (int(i) for i in np.argsort(-share) if share[i] >= 1)
        cause = _explain_empty(tube, worst)
        if others:
            cause += f" Also too narrow: {', '.join(problem.constraints[i].name for i in others)}."
        return EmptySetError(tube.rows.places[worst], cause, problem.source)
    steady, constants = design.admissible, design.constants
    rows, on_loads = steady.conflict(design.first_loads), steady.table[:, len(design.feedback.K) :]
    # A constant that is yet to be measured may well settle the conflict.
    if not rows or (on_loads[rows, constants] @ design.observer.unknown).any():
        return None
    shift = tube.rows.shift
    bands = " and ".join(
        f"[{steady.lower[i] + shift[i]:.6g}, {steady.upper[i] + shift[i]:.6g}]" for i in rows
    )
    return EmptySetError(
        ", ".join(tube.rows.places[i] for i in rows),
        f"no steady state of the plant lies within {bands}, which is what the noise leaves of "
        "the bounds. Widen them, raise the risk, or check the model.",
        problem.source,
    )


def _explain_empty(tube: SettledTube, row: int) -> str:
    std, allowed, half_width = tube.std[row], tube.largest_std[row], tube.rows.half_width[row]
    risk = _round_up(tube.rule.least_risk(std / half_width))
    if tube.estimation_variance[row] > std**2 / 2:
        last = "or measure it better, since most of this is the error of its estimate"
    else:
        last = "or weigh it more in the cost" if tube.rows.on_plant[row] else "or lower the gain"
    cures = [
        *([f"raise the risk to {risk:g}"] if risk < 1 else []),
        f"widen the band to ±{_round_up(half_width * std / allowed):g}",
        f"cut the noise's std to below {100 * allowed / std:.3g} %",
        last,
    ]
    cure = ", ".join(cures)
    return (
        f"noise alone has std {std:.3g}, but a band of ±{half_width:g} at risk "
        f"{tube.rows.risk[row]:g} allows {allowed:.3g}. {cure[0].upper()}{cure[1:]}."
    )


def _round_up(value: float) -> float:
    """The next number of three digits, so that following the advice is enough."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return (math.floor(value / step + 1e-6) + 1) * step
