"""The spread of the plant around a plan, and the bounds that it leaves for the plan.

Row ``a'x + c'v`` has the variance ``g'Σg + a'Pa``. ``Σ`` is the covariance of the estimate around
the plan, which grows with the plan's *age*, and ``P`` that of the plant around the estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drsmpc_ros.design.augmentation import Model
from drsmpc_ros.design.feedback import Feedback
from drsmpc_ros.design.kalman import Belief
from drsmpc_ros.design.rows import Rows
from drsmpc_ros.design.tightening import Tightening
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import lyapunov, positive, powers, quadratic, root

# How far, in its own unit, a row may be broken by a plan that no solver has the last word on.
TOLERANCE = 1e-6
# A loop that has not settled by this age gets the limit covariance from there on, which is safe.
_MAX_AGE, _AGES_AT_ONCE = 20_000, 64
# The room for the feedback takes at most this share of the way from a hard limit to the middle.
_MOST_ROOM = 0.5


@dataclass(frozen=True, eq=False)
class Tube:
    """The tube once the filter has settled and the noise has built up: ``Σ`` is ``covariance``.

    ``variance`` and ``blur`` are ``g'Σg`` and ``a'Pa`` by row. ``widen`` multiplies the former.
    ``unit`` is each row's own size, which all tolerances are relative to.
    """

    rows: Rows
    rule: Tightening
    feedback: Feedback
    kick: Array
    covariance: Array
    variance: Array
    blur: Array
    widen: Array
    unit: Array

    @cached_property
    def std(self) -> Array:
        return np.sqrt(self.widen * self.variance + self.blur)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        back_off = self.back_off(self.std)
        return self.rows.lower + back_off, self.rows.upper - back_off

    @cached_property
    def largest_std(self) -> Array:
        """The deviation at which each band becomes empty. That of a hard limit never does."""
        return self._widths * self.rule.largest_ratio(np.where(self.rows.hard, 0.5, self.rows.risk))

    @property
    def has_room(self) -> bool:
        """Whether the settled noise leaves something of every band."""
        return bool((self.std < self.largest_std).all())

    @property
    def tick_cost(self) -> float:
        """``tr(S W)``, the paper's bound on the long-run stage cost."""
        return max(float(np.vdot(self.feedback.S, self.kick)), 0.0)

    def back_off(self, std: Array) -> Array:
        slope, largest = self._straight
        if np.count_nonzero(std > largest):
            return np.minimum(self.rule.back_off(std, self._widths, self.rows.risk), self._most)
        return np.minimum(std * slope, self._most)

    @cached_property
    def by_age(self) -> tuple[Array, Array]:
        """``g'Σg`` by age and row, and ``tr(S Σ)`` by age. The last line serves all later ages."""
        count, A_K = len(self.rows), self.feedback.A_K
        rows = np.vstack([self.feedback.rows, root(self.feedback.S)])
        limit = quadratic(rows, self.covariance)
        slack = 1e-10 * (np.abs(rows) @ np.sqrt(np.abs(np.diag(self.covariance)))) ** 2
        kicks, table = root(self.kick), [np.zeros((1, len(rows)))]
        while len(table) * _AGES_AT_ONCE < _MAX_AGE and (table[-1][-1] < limit - slack).any():
            response = powers(A_K, kicks, _AGES_AT_ONCE)
            table.append(table[-1][-1] + ((response @ rows.T) ** 2).sum(axis=0).cumsum(axis=0))
            kicks = response[:, -1] @ A_K.T
        lines = np.vstack(table)
        lines = lines[: 1 + np.count_nonzero((lines < limit - slack).any(axis=1))]
        lines = np.vstack([lines, np.maximum(lines[-1], limit)])
        return lines[:, :count], lines[:, count:].sum(axis=1)

    @cached_property
    def _straight(self) -> tuple[Array, Array]:
        """For small deviations the back-off is a multiple of them: the factor, and up to where."""
        risk, widths = self.rows.risk, self._widths
        slope = self.rule.back_off(
            np.ones(len(risk)), np.where(np.isinf(widths), np.inf, 1e12), risk
        )
        return slope, widths * self.rule.straight_ratio(np.where(np.isinf(widths), 0.5, risk))

    @cached_property
    def _widths(self) -> Array:
        return np.where(self.rows.hard, np.inf, self.rows.half_width)

    @cached_property
    def _most(self) -> Array:
        return np.where(self.rows.hard, _MOST_ROOM * self.rows.half_width, np.inf)


def build_tube(
    model: Model,
    feedback: Feedback,
    cycle: Sequence[Belief],
    rule: Tightening,
    widen: Array | None = None,
) -> Tube:
    """With slow sensors, each row gets the worst tick of their ``cycle``."""
    A_K, rows = feedback.A_K, model.rows
    covariance = np.zeros_like(A_K)
    for belief in cycle:
        covariance = A_K @ covariance @ A_K.T + belief.kick
    covariance = lyapunov(np.linalg.matrix_power(A_K, len(cycle)), covariance)
    variances = [quadratic(feedback.rows, covariance)]
    for belief in cycle[:-1]:
        covariance = A_K @ covariance @ A_K.T + belief.kick
        variances.append(quadratic(feedback.rows, covariance))
    blurs = np.array([belief.blur for belief in (cycle[-1], *cycle[:-1])])
    worst = (variances + blurs).argmax(axis=0), np.arange(len(rows))
    variance, blur = np.array(variances)[worst], blurs[worst]

    kick = np.mean([belief.kick for belief in cycle], axis=0)
    covariance = lyapunov(A_K, kick) if len(cycle) > 1 else covariance
    unit = _units(rows, rows.matrix @ model.rest, np.sqrt(variance + blur), feedback.row_reach)
    widen = np.ones(len(rows)) if widen is None else widen
    return Tube(rows, rule, feedback, kick, covariance, variance, blur, widen, unit)


def _units(rows: Rows, at_rest: Array, std: Array, reach: Array) -> Array:
    """The half-width of each band, unless it is one-sided or its far bound is out of play."""
    nearest = np.minimum(np.abs(rows.lower - at_rest), np.abs(rows.upper - at_rest))
    unit = np.maximum(np.where(np.isinf(nearest), 0.0, nearest), 3 * std)
    return np.minimum(positive(np.where(unit > 1e-9 * reach, unit, reach)), rows.half_width)
