"""A Kalman filter over the plant's state and its bias.

Its gains need only second moments. Under any noise law its innovations are white, and the error
of its estimate is uncorrelated with them. So the estimate is a fully measured plant of its own,
whose noise is the filter's correction. With the whole state measured, that is the plant's noise.
"""

from dataclasses import dataclass

import numpy as np

from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import quadratic
from drsmpc_ros.numerics.rank import semidefinite_inverse

# A prior that says next to nothing has this many times the usual std.
DIFFUSE = 1e3


@dataclass(frozen=True, eq=False)
class Belief:
    """The filter's covariances at one tick. They depend on when the sensors reported, not on what.

    ``L`` turns the innovations, of covariance ``S``, into the change of ``(x, bias)``, and ``P``
    is the covariance of the error after that. An absent sensor has zeros in ``L`` and ``S``.
    ``waited`` counts the ticks since each sensor's last reading, and ``regular`` those for which
    all sensors have reported when they were due.
    """

    L: Array
    S: Array
    P: Array
    waited: np.ndarray
    regular: int


@dataclass(frozen=True, eq=False)
class Filter:
    """``z⁺ = F z + w`` and ``y = H z + v``, with ``z = (x, bias)`` and covariances ``W``, ``V``.

    A sensor reports once in ``every`` ticks. ``prior`` is the covariance of ``x`` before the first
    readings, and the columns of ``resting`` are ``z`` at rest under one std of each unknown load.
    ``scale`` is a typical size of each state, and 0 for the bias.
    """

    F: Array
    H: Array
    W: Array
    V: Array
    every: np.ndarray
    resting: Array
    prior: Array
    scale: Array

    def due(self, belief: Belief) -> np.ndarray:
        """The sensors that should report at the next tick."""
        return belief.waited + 1 >= self.every

    def wait(self, belief: Belief, present: np.ndarray) -> np.ndarray:
        """The next tick's ``waited``, if these sensors report then."""
        return np.where(present, 0, np.minimum(belief.waited + 1, self.every))

    def start(self, present: np.ndarray) -> Belief:
        """The plant is taken to rest at the first readings, and the bias to be at its prior."""
        n, H = len(self.prior), self.H[:, : len(self.prior)]

        def fit(used: np.ndarray) -> Array:
            J = np.zeros(self.H.T.shape)
            J[:n, used] = (
                self.prior @ H[used].T @ semidefinite_inverse(H[used] @ self.prior @ H[used].T)
            )
            return self._exact(J, used)

        L = fit(present)
        unknown = fit(np.ones_like(present)) * (~present * np.sqrt(quadratic(H, self.prior)))
        P = (L * self.V) @ L.T + unknown @ unknown.T / DIFFUSE
        # A load moves the state of rest, and the sensors show only a part of that.
        unseen = self.resting - L @ self.H @ self.resting
        P += unseen @ unseen.T
        return Belief(L, np.zeros((len(H), len(H))), P, np.where(present, 0, self.every), 0)

    def advance(self, belief: Belief, present: np.ndarray) -> Belief:
        """One tick on, with the readings of these sensors."""
        regular = belief.regular + 1 if (present == self.due(belief)).all() else 0
        return self.measure(
            self.F @ belief.P @ self.F.T + self.W, present, self.wait(belief, present), regular
        )

    def measure(self, P: Array, present: np.ndarray, waited: np.ndarray, regular: int) -> Belief:
        """The measurement update, from the covariance ``P`` that was predicted for the tick."""
        H, V = self.H * present[:, None], self.V * present
        S = H @ P @ H.T + np.diag(V)
        L = self._exact(P @ H.T @ semidefinite_inverse(S), present)
        rest = np.eye(len(P)) - L @ H
        P = rest @ P @ rest.T + (L * V) @ L.T
        return Belief(L, S, (P + P.T) / 2, waited, regular)

    def _exact(self, L: Array, present: np.ndarray) -> Array:
        """An exact sensor is believed even where the model leaves no room for what it says."""
        if not (exact := present & (self.V == 0)).any():
            return L
        H, wanted = self.H[exact], np.eye(len(exact))[exact]
        if (np.count_nonzero(H, axis=1) == 1).all() and (H.sum(axis=1) == 1).all():
            L[H.argmax(axis=1)] = wanted
            return L
        spread = self.scale[:, None] ** 2 * H.T
        return L + spread @ semidefinite_inverse(H @ spread) @ (wanted - H @ L)
