"""Modes of a linear system that do not die out, and that a matrix cannot see.

For those that no input reaches, pass the transposes.
"""

import numpy as np

from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import balance, positive

# A pole this close to the unit circle cannot be told from one on it.
MARGINAL = 1 - 1e-7


def radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


def unseen(A: Array, C: Array, pole: complex, scale: Array | None = None) -> np.ndarray:
    """Columns that span the eigenvectors of this pole with ``C v = 0``: the Hautus test.

    ``scale`` holds a typical size of each state.
    """
    scale = balance(A)[1] if scale is None else scale
    seen = C * scale
    seen = seen / positive(np.abs(seen).max(axis=1, initial=0.0))[:, None]
    pencil = np.vstack([A * scale / scale[:, None] - pole * np.eye(len(A)), seen])
    _, singular, vectors = np.linalg.svd(pencil, full_matrices=False)
    return scale[:, None] * vectors[singular < 1e-8 * abs(pole)].conj().T


def first_unseen(A: Array, C: Array, scale: Array | None = None) -> tuple[complex, Array] | None:
    """A pole on or outside the unit circle that ``C`` misses, and its scaled eigenvector."""
    poles = np.linalg.eigvals(A)
    # Rounding scatters a repeated pole at 1, so that place is tried first.
    for pole in dict.fromkeys([1.0, *poles[np.abs(poles) >= MARGINAL].round(12)]):
        if (vectors := unseen(A, C, pole, scale)).size:
            share = vectors[:, 0] / (balance(A)[1] if scale is None else scale)
            return complex(pole), share / np.abs(share).max()
    return None


def without_unseen_integrators(A: Array, C: Array, scale: Array | None = None) -> Array:
    """The projector ``Π`` for which ``Π A`` lacks the poles at 1 that ``C`` cannot see."""
    scale = balance(A)[1] if scale is None else scale
    keep = np.eye(len(A))
    while (vectors := unseen(keep @ A, C, 1.0, scale)).size:
        unit = vectors / scale[:, None]
        unit[np.abs(unit) < 1e-12] = 0.0
        keep = keep - scale[:, None] * (unit @ unit.T) / scale
        keep[np.abs(keep * scale / scale[:, None]) < 1e-12] = 0.0
    return keep
