"""The tightened bounds by age: the ticks since the nominal state was last a measurement."""

import math
from dataclasses import dataclass

import numpy as np

from drsmpc_ros.design.feedback import Loop
from drsmpc_ros.design.tightening import TIGHTENINGS, Tightening
from drsmpc_ros.errors import EmptySetError
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.linalg import quadratic, root
from drsmpc_ros.problem.constraint import Constraint

# A loop that has not settled by this age gets the limit covariance from there on, which is safe.
_MAX_AGE = 20_000


@dataclass(frozen=True, eq=False)
class Tube:
    """Tables with one line per age. The last line belongs to ``Σ_∞`` and serves all later ages.

    ``std``, ``lower`` and ``upper`` have a column per row of the model. ``spread_cost`` is
    ``tr(S Σ_age)``. ``unit`` is each row's own size, which all tolerances are relative to.
    """

    std: Array
    lower: Array
    upper: Array
    spread_cost: Array
    unit: Array

    @property
    def settled_age(self) -> int:
        return len(self.std) - 1

    def ages(self, first: int, count: int) -> np.ndarray:
        """The lines for ``count`` stages, the first of which has age ``first``."""
        return np.minimum(np.arange(first, first + count), self.settled_age)


def build_tube(loop: Loop) -> Tube:
    problem, model = loop.problem, loop.model
    rule = TIGHTENINGS[problem.controller.tightening]
    load = noise_load(loop)
    if (load >= 1).any():
        worst, *others = (i for i in np.argsort(-load) if load[i] >= 1)
        cause = _explain_empty(problem.constraints[worst], float(loop.std[worst]), rule)
        if others:
            cause += f" Also too narrow: {', '.join(problem.constraints[i].name for i in others)}."
        raise EmptySetError(problem.constraints[worst].place, cause, problem.source)
    std, spread_cost = _spread_by_age(loop)
    back_off = np.zeros_like(std)
    for i, constraint in enumerate(problem.constraints):
        back_off[:, i] = rule.back_off(std[:, i], constraint.half_width, constraint.risk)
    return Tube(std, model.lower + back_off, model.upper - back_off, spread_cost, row_units(loop))


def noise_load(loop: Loop) -> Array:
    """Each constraint's settled deviation, over the deviation at which its band becomes empty."""
    constraints = loop.problem.constraints
    rule = TIGHTENINGS[loop.problem.controller.tightening]
    allowed = [c.half_width * rule.largest_ratio(c.risk) for c in constraints]
    return loop.std[: len(constraints)] / allowed


def row_units(loop: Loop) -> Array:
    """The half-width of each band, unless it is one-sided or its far bound is out of play."""
    model = loop.model
    at_rest = model.row_values(model.rest, loop.problem.rest_input)
    nearest = np.minimum(np.abs(model.lower - at_rest), np.abs(model.upper - at_rest))
    unit = np.maximum(nearest, 3 * loop.std)
    unit = np.where(unit > 1e-9 * loop.row_reach, unit, loop.row_reach)
    return np.minimum(np.where(unit > 0, unit, 1.0), (model.upper - model.lower) / 2)


def _spread_by_age(loop: Loop) -> tuple[Array, Array]:
    """``√(g' Σ_j g)`` for each row and ``tr(S Σ_j)``, with ``Σ_j = Σ_{k<j} A_K^k W A_K^k'``."""
    count = len(loop.rows)
    rows = np.vstack([loop.rows, root(loop.S)])
    limit = quadratic(rows, loop.covariance)
    slack = 1e-10 * (np.abs(rows) @ np.sqrt(np.abs(np.diag(loop.covariance)))) ** 2
    noise = root(loop.model.W).T
    variance = np.zeros(len(rows))
    table = [variance]
    while len(table) < _MAX_AGE and (variance < limit - slack).any():
        variance = variance + ((rows @ noise) ** 2).sum(axis=1)
        table.append(variance)
        noise = loop.A_K @ noise
    variances = np.array([*table, np.maximum(variance, limit)])
    return np.sqrt(variances[:, :count]), variances[:, count:].sum(axis=1)


def _explain_empty(constraint: Constraint, std: float, rule: Tightening) -> str:
    half_width = constraint.half_width
    ratio = rule.largest_ratio(constraint.risk)
    risk = _round_up(rule.least_risk(std / half_width))
    cures = [
        *([f"raise the risk to {risk:g}"] if risk < 1 else []),
        f"widen the band to ±{_round_up(std / ratio):g}",
        f"cut the noise's std to below {100 * half_width * ratio / std:.3g} %",
        "or lower the gain" if constraint.input.any() else "or weigh these states more in cost.Q",
    ]
    cure = ", ".join(cures)
    return (
        f"noise alone has std {std:.3g}, but a band of ±{half_width:g} at risk "
        f"{constraint.risk:g} allows {half_width * ratio:.3g}. {cure[0].upper()}{cure[1:]}."
    )


def _round_up(value: float) -> float:
    """The next number of three digits, so that following the advice is enough."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return (math.floor(value / step + 1e-6) + 1) * step
