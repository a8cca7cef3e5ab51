"""The terminal set: a polyhedron in (the last state less a steady state, that one's θ, loads)."""

import numpy as np

from drsmpc_ros.design.steady_states import Equilibria
from drsmpc_ros.design.tube import SettledTube
from drsmpc_ros.errors import ProblemError
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.invariant_set import MAX_STEPS, maximal_invariant
from drsmpc_ros.numerics.polyhedron import Polyhedron
from drsmpc_ros.problem.problem import Problem

# With one-sided rows alone the iteration need not end, so the distance from the steady state is
# also kept within so many times the row's usual travel.
_FAR = 1e4


def build_terminal_set(problem: Problem, tube: SettledTube, equilibria: Equilibria) -> Polyhedron:
    """The set that ``controller.terminal`` asks for. Its columns lack the loads' last entry."""
    rows, feedback = tube.rows, tube.feedback
    bounded = np.isfinite(rows.lower) | np.isfinite(rows.upper)

    def region(on_distance: Array, inset: Array | float) -> Polyhedron:
        table, constant = equilibria.rows[:, :-1], equilibria.rows[:, -1]
        lower, upper = tube.bounds[0] + inset - constant, tube.bounds[1] - inset - constant
        return Polyhedron(np.hstack([on_distance, table]), lower, upper).divided(tube.unit)

    admissible = region(feedback.rows, 0.0)
    if problem.controller.terminal == "paper" or not bounded.any():
        return admissible.subset(bounded & ~rows.matrix[:, len(feedback.A_K) :].any(axis=1))
    # The invariant set of a fixed target is the slice of this one at the target's θ.
    at_rest = region(0 * feedback.rows, tube.inset).subset(bounded)
    inset = (tube.inset / tube.unit)[bounded]
    far = (_FAR * tube.travel / tube.unit)[bounded]
    invariant = maximal_invariant(feedback.A_K, admissible.subset(bounded), at_rest, inset, far)
    if invariant is None:
        raise ProblemError(
            "controller.terminal",
            f"the loop needs more than {MAX_STEPS} ticks to settle, too many for an invariant "
            "set. Use a longer dt, a faster gain, or `terminal: paper`.",
            problem.source,
        )
    return invariant
