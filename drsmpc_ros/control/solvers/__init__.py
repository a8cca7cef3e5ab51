"""Back ends for one problem: least ``|y|²`` with ``lower ≤ M y ≤ upper``, rows of unit length.

Each has an iteration limit, and starts cold after a solve that failed.
"""

from typing import Protocol

from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.daqp import Daqp


class Solver(Protocol):
    def solve(self, lower: Array, upper: Array, y: Array) -> float:
        """Write the solution into ``y`` and return ``|y|²``, or infinity if none was found."""

    def reset(self) -> None:
        """Forget the warm start."""


def make_solver(name: str, M: Array) -> Solver:
    if name == "daqp" or not len(M):
        return Daqp(M)
    if name == "osqp":
        from drsmpc_ros.control.solvers.osqp import Osqp

        return Osqp(M)
    from drsmpc_ros.control.solvers.clarabel import Clarabel

    return Clarabel(M)
