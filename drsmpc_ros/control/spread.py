"""The limits of each strategy at this tick, from how far the plant may be from its plan.

While the filter is settled they depend on the plan's age alone, and are looked up. At the start,
and after missing readings, they follow the filter's phases.
"""

from collections.abc import Callable
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from drsmpc_ros.control.estimator import Phase
from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.limits import Limits, tighten
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import powers, quadratic

# Limits are kept for about this many rows in all.
_KEPT_ROWS = 100_000


class Spread:
    def __init__(
        self, design: Design, horizon: int, still: Phase | None, expected: Callable[[Phase], Phase]
    ) -> None:
        self._tube = tube = design.tube
        self._horizon, self._still, self._expected = horizon, still, expected
        self._A_K, self._rows = design.feedback.A_K, design.feedback.rows
        self._ahead = (
            powers(self._A_K.T, self._rows, horizon).swapaxes(0, 1).reshape(-1, len(self._A_K))
        )
        # The paper's trace terms telescope to tr(S Σ) + N tr(S W). The indirect cost is
        # conditioned on the estimate, so it lacks the first.
        binary = design.problem.controller.initialization == "binary"
        self._S, self._running = binary * design.feedback.S, horizon * tube.tick_cost

        variance, cost = tube.by_age
        self._table = tighten(tube, variance, tube.blur, 0.0)
        self._costs: list[float] = (binary * cost + self._running).tolist()
        self.oldest = len(variance) - 1
        kept = _KEPT_ROWS // (horizon * len(self._rows) + len(design.terminal.region) + 100)
        self.aged = lru_cache(max(kept, 4))(self._aged)
        self._youngest = self._aged(0)
        self._futures: WeakKeyDictionary[Phase, tuple[Limits, Array, Array]] = WeakKeyDictionary()
        # Σ of the carried plan, or None while its age tells it.
        self._covariance: Array | None = None
        self._quiet = 0

    def fresh(self, phase: Phase) -> Limits:
        """For a plan from the estimate."""
        return self._youngest if phase.calm else self._future(phase)[0]

    def limits(self, phase: Phase, age: int) -> tuple[Limits, Limits | None]:
        """`fresh`, and those of the plan that goes on if it has an age. Call it once a tick."""
        if phase is self._still and age and (self._covariance is None or age == 1):
            self._covariance = None
            return self._youngest, self.aged(age if age < self.oldest else self.oldest)
        return self.fresh(phase), self._carried(phase, age) if age else None

    def _carried(self, phase: Phase, age: int) -> Limits:
        if age == 1:
            self._covariance = 0 * self._A_K
        elif self._covariance is None:
            decay = np.linalg.matrix_power(self._A_K, age - 1)
            self._covariance = self._tube.covariance - decay @ self._tube.covariance @ decay.T
        self._covariance = covariance = (
            self._A_K.dot(self._covariance).dot(self._A_K.T) + phase.belief.kick
        )
        self._quiet = self._quiet + 1 if phase is self._still else 0
        # By then, what the unsettled filter did has died out.
        if 2 * self._quiet > self.oldest:
            self._covariance = None
        _, variance, blur = self._future(phase)
        cost = float(np.vdot(self._S, covariance)) + self._running
        carried = np.abs(np.einsum("ij,ij->i", self._ahead.dot(covariance), self._ahead))
        return tighten(self._tube, variance + carried.reshape(variance.shape), blur, cost)

    def _aged(self, age: int) -> Limits:
        ages, table = np.minimum(np.arange(age, age + self._horizon), self.oldest), self._table
        return Limits(
            table.std[ages], table.lower[ages], table.upper[ages], self._costs[age], False
        )

    def _future(self, phase: Phase) -> tuple[Limits, Array, Array]:
        """The limits of a plan from this phase on, and the ``g'Σg`` and ``a'Pa`` behind them."""
        if (known := self._futures.get(phase)) is None:
            covariances, blurs, later = [0 * self._A_K], [phase.belief.blur], phase
            for _ in range(1, self._horizon):
                later = self._expected(later)
                covariances.append(
                    self._A_K.dot(covariances[-1]).dot(self._A_K.T) + later.belief.kick
                )
                blurs.append(later.belief.blur)
            variance, blur = quadratic(self._rows, np.array(covariances)), np.array(blurs)
            limits = tighten(self._tube, variance, blur, self._running)
            known = self._futures[phase] = limits, variance, blur
        return known
