"""What solves one strategy's QP."""

from abc import ABC, abstractmethod
from typing import Any

from drsmpc_ros.design.limits import Limits
from drsmpc_ros.design.qp import Qp
from drsmpc_ros.numerics.arrays import Array

# A row further than this from its bound is not worth a solver's time, and may overflow in it.
HOPELESS = 1e12
# A row that the decision moves by less than this, such as a state at stage 0, can only be tested.
IMMOVABLE = 1e-9
# A bound on a cost counts for this share, so that a near tie is settled by solving.
SURE = 0.999999


class Planner(ABC):
    """Once its QP is posed, `finish` it if it may win, and take its `head` if it does.

    ``floor`` is the cost if there were no bounds. ``y`` is the decision of the last plan found,
    and None stands for 0.
    """

    def __init__(self, qp: Qp, carried: bool) -> None:
        self.qp, self.prediction, self.carried = qp, qp.prediction, carried
        self.floor = 0.0
        self.y: Array | None = None

    @abstractmethod
    def finish(self) -> float:
        """The cost, or infinity if no plan was found."""

    @abstractmethod
    def head(self, into: Array) -> None:
        """Write the next nominal state and the command."""

    @abstractmethod
    def reset(self) -> None:
        """Forget the warm start."""

    def loses(self, rival: Any, cost: float) -> bool:
        """Whether the ``cost`` of a finished ``rival`` is known to be out of reach.

        Both QPs have the same rows. So if the rival's multipliers times the room on their sides
        sum to ``−pull``, then ``|y|²`` is at least ``pull²`` over the rival's ``|y|²``.
        """
        return False


class SoloPlanner(Planner):
    """One that poses its QP by itself."""

    @abstractmethod
    def pose(self, situation: Array, limits: Limits, offsets: Array | None) -> None:
        """Take in the tick's problem, and set the ``floor``."""
