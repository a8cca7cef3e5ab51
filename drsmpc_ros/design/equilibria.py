"""Under ``v = K x + θ`` the plant settles, so ``θ`` and the loads name every steady state."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from drsmpc_ros.design.augmentation import Model
from drsmpc_ros.design.feedback import Feedback
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import balance, positive, root, triangular


@dataclass(frozen=True, eq=False)
class Equilibria:
    """Maps of ``(θ, loads, 1)``: the steady ``point`` and the value of the ``rows`` there.

    ``distance`` gives a vector whose square is ``x'Sx + v'Rv`` from the operating point. In the
    coordinates ``η``, with ``(θ, loads, 1) = from_eta (η, loads, 1)``, that is ``|η|²`` and a term
    that ``η`` has no hold on. ``to_eta`` gives ``η``.
    """

    point: Array
    rows: Array
    distance: Array
    from_eta: Array
    to_eta: Array


def find_equilibria(model: Model, feedback: Feedback) -> Equilibria:
    size, m = model.B.shape
    balanced, scale = balance(np.eye(size) - feedback.A_K)
    forcing = np.hstack([model.B, model.forcing]) / scale[:, None]
    state = scale[:, None] * np.linalg.solve(balanced, forcing)
    pick = np.eye(forcing.shape[1])
    point = np.vstack([state, feedback.K @ state + pick[:m]])

    # What cancels to rounding is zero, such as the steady velocity of an integrator.
    rows, reach = model.rows.matrix @ point, feedback.state_reach
    largest = (np.abs(state) / np.where(reach > 0, reach, np.inf)[:, None]).max(axis=0)
    direct = np.abs(model.rows.matrix[:, size:]) @ pick[:m]
    rows[np.abs(rows) < 1e-11 * (np.outer(np.abs(feedback.rows) @ reach, largest) + direct)] = 0.0

    # This is definite in θ even where S is singular.
    away = point - np.outer(model.rest, pick[-1])
    distance = block_diag(root(feedback.S), root(model.effort)) @ away
    triangle, from_eta = triangular(distance)[:m], pick.copy()
    from_eta[:m] = np.linalg.solve(triangle[:, :m], np.hstack([np.eye(m), -triangle[:, m:]]))
    return Equilibria(point, rows, distance, from_eta, triangle)


def load_response(model: Model, feedback: Feedback, equilibria: Equilibria) -> Array:
    """How the steady point shifts with each load, if the inputs cancel what they can of it.

    They first hold what is weighed or bounded in the plant, and then spare themselves.
    """
    size, m = model.B.shape
    free = equilibria.point @ equilibria.from_eta[:, :-1]
    weighed = model.cost[model.cost[:, : model.n].any(axis=1)]
    rows = model.rows
    bounded = (rows.matrix / positive(feedback.row_reach)[:, None])[rows.on_plant]
    miss = np.vstack([weighed, bounded, np.zeros(size + m)]) @ free
    return free[:, m:] - free[:, :m] @ least_squares(miss[:, :m]) @ miss[:, m:]


def least_squares(M: Array) -> Array:
    """The pseudo-inverse of a map of ``η``, in which what is lost in rounding counts as 0."""
    size = np.linalg.norm(M, 2) if M.size else 0.0
    return np.linalg.pinv(M, 1e-9) if size > 1e-10 else 0 * M.T
