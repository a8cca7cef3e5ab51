"""Terminal sets, as polyhedra in (distance from the steady state, θ, loads)."""

from dataclasses import dataclass

import numpy as np

from drsmpc_ros.design.equilibria import Equilibria
from drsmpc_ros.design.steady_states import SteadyStates
from drsmpc_ros.design.tube import Tube
from drsmpc_ros.errors import ProblemError
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import positive, powers
from drsmpc_ros.numerics.polyhedron import Polyhedron, stack

# With one-sided rows alone the iteration need not end, so the distance from the steady state is
# also kept within this many of the row's units.
_FAR = 1e4
_MAX_STEPS = 50_000
# Pruning a set takes work of about rows² × columns. Beyond this, keeping the rows costs less.
_PRUNING_WORK = 3e7
# So many rows are enough to tell how large the set is.
_SAMPLED_ROWS = 2000
# With more columns than this the exact test is slow, and is kept for loops that are slow too.
_FEW_COLUMNS, _SLOW_LOOP = 30, 1000


@dataclass(frozen=True)
class Terminal:
    """``(x̄_N − x_s, θ, loads)`` must lie in ``region``. If ``free``, the plan chooses ``θ``."""

    region: Polyhedron
    free: bool


def build_terminal(kind: str, tube: Tube, equilibria: Equilibria, steady: SteadyStates) -> Terminal:
    rows, feedback = tube.rows, tube.feedback
    bounded = np.isfinite(rows.lower) | np.isfinite(rows.upper)

    def region(on_distance: Array, lower: Array, upper: Array) -> Polyhedron:
        table, constant = equilibria.rows[:, :-1], equilibria.rows[:, -1]
        whole = Polyhedron(np.hstack([on_distance, table]), lower - constant, upper - constant)
        return whole.divided(tube.unit)

    admissible = region(feedback.rows, *tube.bounds)
    if kind == "paper":
        on_state = ~rows.matrix[:, len(feedback.A_K) :].any(axis=1)
        return Terminal(admissible.subset(bounded & on_state), free=False)
    if not bounded.any():
        # Nothing can become infeasible, and a fixed target makes the controller exactly LQR.
        return Terminal(admissible.subset(bounded), free=False)
    at_rest = region(0 * feedback.rows, steady.lower, steady.upper).subset(bounded)
    # The invariant set of a fixed target is the slice of this one at the target's θ.
    inset = (steady.inset / tube.unit)[bounded]
    invariant = _maximal_invariant(feedback.A_K, admissible.subset(bounded), at_rest, inset)
    return Terminal(invariant, free=kind == "tracking")


def _maximal_invariant(
    A_K: Array, admissible: Polyhedron, at_rest: Polyhedron, inset: Array
) -> Polyhedron:
    """The points of ``at_rest`` from which the loop stays in ``admissible`` for ever.

    Each row is carried on through ``A_K`` until the earlier rows imply it, after which they imply
    all its successors too (Gilbert and Tan, 1991). That is tested at ever longer intervals: by
    whether the row has shrunk to within its ``inset``, and where that is affordable, exactly.
    """
    n, width = len(A_K), admissible.upper - admissible.lower
    open_sided = admissible.subset(width > 2 * _FAR)
    far = np.full(len(open_sided), _FAR)
    distance = open_sided.rows * (np.arange(admissible.rows.shape[1]) < n)
    front = stack([admissible, Polyhedron(distance, -far, far)])
    slack = np.append(inset, far)
    # No row moves further than this with the distance alone.
    swing = np.append(np.where(width > 2 * _FAR, _FAR, width), far)

    region, shrinking, step = at_rest, np.zeros((0, n)), 0
    while step < _MAX_STEPS:
        count = 1 + step // 3
        moved = powers(A_K.T, front.rows[:, :n], count + 1).swapaxes(0, 1)
        fronts = [
            Polyhedron(np.hstack([M, front.rows[:, n:]]), front.lower, front.upper) for M in moved
        ]
        region, front, step = stack([region, *fronts[:-1]]), fronts[-1], step + count
        if len(shrinking) < _SAMPLED_ROWS or step < n:
            shrinking = np.vstack([shrinking, *moved[:-1] / swing[:, None]])
        columns = region.rows.shape[1]
        needed = _swing(front.rows[:, :n], shrinking) > slack
        if needed.any() and (columns <= _FEW_COLUMNS or step > _SLOW_LOOP):
            needed[needed] = _sample(region, len(front)).is_cut_by(front.subset(needed))
        front, slack, swing = front.subset(needed), slack[needed], swing[needed]
        if not len(front):
            return region.pruned() if len(region) ** 2 * columns <= _PRUNING_WORK else region
    raise ProblemError(
        "controller.terminal",
        f"the loop needs more than {_MAX_STEPS} ticks to settle, too many for an invariant set. "
        "Use a longer dt, a faster gain, or `terminal: paper`.",
    )


def _sample(region: Polyhedron, newest: int) -> Polyhedron:
    """The first rows, the ``newest``, and some between. What these imply, all of them do."""
    index, half = np.arange(len(region)), _SAMPLED_ROWS // 2
    lucky = np.random.default_rng(0).random(len(index)) * (len(index) - half) < half
    return region.subset((index < half) | lucky | (index >= len(index) - 2 * newest))


def _swing(rows: Array, known: Array) -> Array:
    """A bound on ``|row · δ|`` where each ``|known · δ|`` is at most 1. It may be infinite."""
    size = positive(np.linalg.norm(known, axis=0))
    rows, known = rows / size, known / size
    mix = rows @ np.linalg.pinv(known, 1e-12)
    spanned = np.linalg.norm(mix @ known - rows, axis=1) <= 1e-8 * np.linalg.norm(rows, axis=1)
    return np.where(spanned, np.abs(mix).sum(axis=1), np.inf)
