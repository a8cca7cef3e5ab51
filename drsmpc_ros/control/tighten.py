"""Step 3 of a tick: the tube around each strategy's plan, and the bounds that it leaves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drsmpc_ros.design.design import Design
from drsmpc_ros.design.kalman import Belief
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.cache import Cached, memoized
from drsmpc_ros.numerics.linalg import powers, quadratic

# A covariance that changes by less than this in a tick, relatively, has settled.
_SETTLED = 1e-12


@dataclass(frozen=True, eq=False)
class Tube:
    """Around one plan. ``covariance`` is ``Σ`` at its first stage, and ``belief`` the filter's.

    ``std`` and the tightened ``lower`` and ``upper`` bounds are tables of stages × rows. ``cost``
    is what the noise adds to any plan. Unless every band ``has_room`` at every stage, no plan keeps
    its risks. The bounds of an empty band meet in its middle.
    """

    belief: Belief
    covariance: Array
    std: Array
    lower: Array
    upper: Array
    cost: float
    has_room: bool


class Tightener(Cached):
    """``expected`` gives the filter's next belief, if the sensors report when they are due."""

    def __init__(self, design: Design, horizon: int, expected: Callable[[Belief], Belief]) -> None:
        self._design, self._expected = design, expected
        self._tube, self._horizon = design.tube, horizon

    @cached_property
    def fresh(self) -> Callable[[Belief], Tube]:
        """The tube of Strategy 1, which starts at the estimate with ``Σ = 0``."""
        zero = 0 * self._tube.covariance
        return memoized(lambda belief: self._around(belief, zero), self._numbers)

    @cached_property
    def carried(self) -> Callable[[Tube, Belief], Tube]:
        """The tube of Strategy 2, which carries the last tick's tube on."""
        return memoized(self._carried, self._numbers)

    def _carried(self, last: Tube, belief: Belief) -> Tube:
        (covariance,) = self._tube.error.propagate(last.covariance, [self._noise(belief)])
        if belief is last.belief:
            size = np.sqrt(np.abs(covariance.diagonal()))
            if (np.abs(covariance - last.covariance) <= _SETTLED * size * size[:, None]).all():
                return last
        return self._around(belief, covariance)

    def _around(self, belief: Belief, covariance: Array) -> Tube:
        """The recursion is linear, so the first stage's ``Σ`` adds to what builds up from 0."""
        tube, (built_up, estimation) = self._tube, self._built_up(belief)
        variance = built_up + quadratic(self._rows_ahead, covariance).reshape(built_up.shape)
        std = np.sqrt(tube.inflation * variance + estimation)
        back_off = tube.back_off(std)
        # The paper's trace terms telescope to tr(S Σ) + N tr(S W). The indirect cost is
        # conditioned on the estimate, so it lacks the first.
        cost = self._horizon * tube.tick_cost
        if self._design.problem.controller.initialization == "binary":
            cost += float(np.vdot(tube.feedback.S, covariance))
        lower, upper = tube.rows.lower + back_off, tube.rows.upper - back_off
        has_room = not np.count_nonzero(std >= tube.largest_std)
        return Tube(belief, covariance, std, lower, upper, cost, has_room)

    @cached_property
    def _built_up(self) -> Callable[[Belief], tuple[Array, Array]]:
        """``g'Σg`` from ``Σ = 0``, and ``a'Pa``, by stage and row."""
        error, zero = self._tube.error, 0 * self._tube.covariance
        estimation = memoized(error.estimation_variance, len(error.rows), 2 * self._horizon)

        def built_up(belief: Belief) -> tuple[Array, Array]:
            beliefs = [belief]
            while len(beliefs) < self._horizon:
                beliefs.append(self._expected(beliefs[-1]))
            covariances = np.array([zero, *error.propagate(zero, map(self._noise, beliefs[1:]))])
            variance = quadratic(self._tube.feedback.rows, covariances)
            return variance, np.array([*map(estimation, beliefs)])

        return memoized(built_up, self._numbers)

    @cached_property
    def _noise(self) -> Callable[[Belief], Array]:
        return memoized(self._tube.error.noise, self._tube.covariance.size, 2 * self._horizon)

    @cached_property
    def _rows_ahead(self) -> Array:
        """``g' A_K^k``, stage after stage."""
        feedback = self._tube.feedback
        ahead = powers(feedback.A_K.T, feedback.rows, self._horizon)
        return ahead.swapaxes(0, 1).reshape(-1, len(feedback.A_K))

    @property
    def _numbers(self) -> int:
        return 3 * self._horizon * len(self._tube.rows) + self._tube.covariance.size
