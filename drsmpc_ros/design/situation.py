"""The one vector that holds all that a tick knows, and that every plan is a linear map of."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

from drsmpc_ros.design.assembly import Design


@dataclass(frozen=True)
class Layout:
    """Where each part of a *situation* is.

    ``nominal`` is where the last plan led, and ``estimate`` where the model's state is thought to
    be. ``aim`` is ``(θ*, loads, 1)``, and ``given`` is that less the target's ``theta``.
    """

    nominal: slice
    estimate: slice
    theta: slice
    bias: slice
    disturbance: slice
    constants: slice
    one: slice
    innovation: slice

    @classmethod
    def of(cls, design: Design) -> "Layout":
        problem, (size, m) = design.problem, design.model.B.shape
        loads = len(problem.bias), len(problem.disturbances), len(design.model.constants)
        ends = accumulate([0, size, size, m, *loads, 1, len(problem.sensors)])
        return cls(*(slice(*pair) for pair in pairwise(ends)))

    @property
    def aim(self) -> slice:
        return slice(self.theta.start, self.one.stop)

    @property
    def given(self) -> slice:
        return slice(self.bias.start, self.one.stop)

    @property
    def size(self) -> int:
        return self.innovation.stop
