"""The tightened bounds of one plan, stage by stage."""

from typing import Any

import numpy as np

from drsmpc_ros.design.tube import Tube
from drsmpc_ros.numerics.arrays import Array


class Limits:
    """Tables of stages × rows, and the ``cost`` that the noise adds to any plan.

    It is ``void`` if a band has no room at the first stage, so that no plan keeps its risk.
    Planners keep their own forms of the tables in ``posed``.
    """

    __slots__ = ("cost", "lower", "posed", "std", "upper", "void")

    def __init__(self, std: Array, lower: Array, upper: Array, cost: float, void: bool) -> None:
        self.std, self.lower, self.upper, self.cost, self.void = std, lower, upper, cost, void
        self.posed: dict[object, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Limits, (self.std, self.lower, self.upper, self.cost, self.void)


def tighten(tube: Tube, variance: Array, blur: Array, cost: float) -> Limits:
    """From ``g'Σg`` and ``a'Pa`` by stage.

    A later stage without room gets the settled bounds: a fresh plan may find room when it comes.
    """
    std, void = np.sqrt(tube.widen * variance + blur), False
    if np.count_nonzero(empty := std >= tube.largest_std):
        std, void = np.where(empty, tube.std, std), bool(empty[0].any())
    back_off = tube.back_off(std)
    return Limits(std, tube.rows.lower + back_off, tube.rows.upper - back_off, cost, void)
