"""Terminal sets, as polyhedra in (distance from the steady state, steady state)."""

from dataclasses import dataclass

import numpy as np

from drsmpc_ros.design.feedback import Loop
from drsmpc_ros.design.steady_states import SteadyStates
from drsmpc_ros.design.tube import Tube
from drsmpc_ros.errors import ProblemError
from drsmpc_ros.numerics.polyhedron import Polyhedron, stack

# With one-sided rows alone the iteration need not end, so the distance from the steady state is
# also kept within this many of the row's units.
_FAR = 1e4
_MAX_STEPS = 50_000


@dataclass(frozen=True)
class Terminal:
    """``(x̄_N − x_s, θ)`` must lie in ``region``. If ``free``, the optimiser chooses ``θ``."""

    region: Polyhedron
    free: bool


def build_terminal(loop: Loop, tube: Tube, steady: SteadyStates) -> Terminal:
    kind = loop.problem.controller.terminal
    constant = steady.rows[:, -1]
    admissible = Polyhedron(
        np.hstack([loop.rows, steady.rows[:, :-1]]),
        tube.lower[-1] - constant,
        tube.upper[-1] - constant,
    ).divided(tube.unit)
    if kind == "paper":
        return Terminal(
            admissible.subset(np.count_nonzero(loop.model.on_input, axis=1) == 0), free=False
        )
    if not len(admissible):
        # Nothing can become infeasible, and a fixed target makes the controller exactly LQR.
        return Terminal(admissible, free=False)
    at_rest = Polyhedron(
        np.hstack([np.zeros_like(loop.rows), steady.rows[:, :-1]]),
        steady.lower - constant,
        steady.upper - constant,
    ).divided(tube.unit)
    # The invariant set of a fixed target is the slice of this one at the target's θ.
    return Terminal(_maximal_invariant(loop, admissible, at_rest), free=kind == "tracking")


def _maximal_invariant(loop: Loop, admissible: Polyhedron, at_rest: Polyhedron) -> Polyhedron:
    """The points of ``at_rest`` from which the loop stays in ``admissible`` for ever.

    Each row is carried on through ``A_K`` until the earlier rows imply it, after which they imply
    all its successors too (Gilbert and Tan, 1991). That is tested at ever longer intervals, and
    the rows added in excess are dropped at the end.
    """
    n = len(loop.A_K)
    open_sided = admissible.subset(admissible.upper - admissible.lower > 2 * _FAR)
    far = np.full(len(open_sided), _FAR)
    distance = open_sided.rows * (np.arange(admissible.rows.shape[1]) < n)
    front = stack([admissible, Polyhedron(distance, -far, far)])
    parts = [at_rest]
    next_test = 1
    for step in range(1, _MAX_STEPS):
        parts.append(front)
        rows = np.hstack([front.rows[:, :n] @ loop.A_K, front.rows[:, n:]])
        front = Polyhedron(rows, front.lower, front.upper)
        if step == next_test:
            parts = [stack(parts)]
            front = front.subset(parts[0].is_cut_by(front))
            if not len(front):
                return parts[0].pruned()
            next_test += 1 + step // 3
    raise ProblemError(
        "controller.terminal",
        f"the loop needs more than {_MAX_STEPS} ticks to settle, too many for an invariant set. "
        "Use a longer dt, a faster gain, or `terminal: paper`.",
        loop.problem.source,
    )
