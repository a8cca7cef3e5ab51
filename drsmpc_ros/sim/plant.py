"""The simulated plant, with its actuator's delay and saturation."""

from collections import deque

import numpy as np

from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.problem.problem import Problem
from drsmpc_ros.sim.noise import disturbances

# A diverging state stops growing here, so that it and its cost stay finite.
CEILING = 1e100


class Plant:
    def __init__(self, problem: Problem, seed: int, run: int = 0) -> None:
        self._problem = problem
        self._noise = disturbances(problem, seed, run)
        self._pending = deque([problem.rest_input] * problem.input_delay)
        self.x: Array = problem.simulation.x0

    def advance(self, u: Array) -> None:
        """One tick under the command ``u``."""
        problem = self._problem
        self._pending.append(np.minimum(np.maximum(u, problem.input_min), problem.input_max))
        x = problem.A.dot(self.x) + problem.B.dot(self._pending.popleft())
        x += problem.offset + next(self._noise)
        self.x = np.minimum(np.maximum(x, -CEILING), CEILING)
