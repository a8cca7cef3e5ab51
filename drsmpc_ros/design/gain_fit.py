"""A gain that leaves room inside every bound, where the LQR gain does not.

It is the LQR gain of another cost, in which each row that is short of room carries a weight. The
weights rise and fall with how short the rows still are.
"""

from collections.abc import Sequence

import numpy as np

from drsmpc_ros.design.augmentation import Model
from drsmpc_ros.design.equilibria import Equilibria
from drsmpc_ros.design.feedback import close_loop, lqr
from drsmpc_ros.design.kalman import Belief
from drsmpc_ros.design.tightening import Tightening
from drsmpc_ros.design.tube import Tube, build_tube
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import positive

# The share of its room that the noise should take of a row at most.
_GOAL = 0.7
_ROUNDS = 40


def fit_gain(
    model: Model, cycle: Sequence[Belief], rule: Tightening, steady_rows: Array
) -> Array | None:
    """``steady_rows`` maps ``(η, 1)`` to the rows at rest. None if no gain leaves any room."""
    weights: Array = np.zeros(len(model.rows))
    best: tuple[float, Array | None] = 1.0, None
    for _ in range(_ROUNDS):
        K = lqr(model, np.vstack([model.cost, np.sqrt(weights)[:, None] * model.rows.matrix]))
        if K is None:
            break
        tube = build_tube(model, close_loop(model, K), cycle, rule)
        taken = _room_taken(tube, steady_rows)
        if (worst := float(taken.max(initial=0.0))) < best[0] - 0.01:
            best = worst, K
        if worst <= 1.05 * _GOAL:
            return K
        first = 0.05 * tube.tick_cost / positive(tube.std**2) * (taken > _GOAL)
        weights = np.where(weights > 0, weights * np.clip((taken / _GOAL) ** 3, 0.3, 4), first)
    return best[1]


def rows_at_rest(equilibria: Equilibria, given: Array) -> Array:
    """The rows as maps of ``(η, 1)``, under these loads."""
    table, m = equilibria.rows @ equilibria.from_eta, len(equilibria.from_eta) - len(given)
    return np.column_stack([table[:, :m], table[:, m:] @ given])


def _room_taken(tube: Tube, steady_rows: Array) -> Array:
    """Each row's back-off over its distance from the bounds, in the roomiest steady state."""
    from scipy.optimize import linprog  # Slow to import, and few problems need it.

    rows = tube.rows
    need = tube.rule.back_off(tube.std, np.full(len(rows), np.inf), rows.risk)
    slope, constant = np.hsplit(steady_rows / tube.unit[:, None], [-1])
    limits = np.append(
        rows.upper / tube.unit - constant[:, 0], constant[:, 0] - rows.lower / tube.unit
    )
    table = np.column_stack([np.vstack([slope, -slope]), np.tile(need / tube.unit, 2)])
    finite = np.isfinite(limits)
    bounds = [(None, None)] * slope.shape[1] + [(0, 10)]
    found = linprog(-np.eye(table.shape[1])[-1], table[finite], limits[finite], bounds=bounds)
    if found.status != 0:
        return np.full(len(rows), np.inf)
    room = (limits - table[:, :-1] @ found.x[:-1]).reshape(2, -1).min(axis=0) * tube.unit
    return np.maximum(need / np.maximum(room, 1e-9 * tube.unit), tube.std / tube.largest_std)
