"""One closed-loop run, simulated or recorded."""

from dataclasses import dataclass
from time import perf_counter

import numpy as np

from drsmpc_ros.control.controller import Controller
from drsmpc_ros.control.step import STATUSES
from drsmpc_ros.design.augmentation import remembered_commands
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.problem.problem import Problem
from drsmpc_ros.sim.plant import Plant


@dataclass(frozen=True, eq=False)
class Run:
    """Tables with one line per answered state.

    ``past`` holds the commands that the model remembers, oldest first. ``status`` indexes
    `STATUSES`. Where a recording lacks the status, it is −1, ``strategy`` 0 and ``solve_time`` NaN.
    """

    time: Array
    x: Array
    u: Array
    past: Array
    strategy: np.ndarray
    status: np.ndarray
    saturated: np.ndarray
    solve_time: Array
    target_state: Array
    target_input: Array

    def stage_costs(self, problem: Problem) -> Array:
        """``x'Qx + u'Ru``, measured from the target."""
        x, u = self.x - self.target_state, self.u - self.target_input
        return ((x @ problem.Q) * x).sum(axis=1) + ((u @ problem.R) * u).sum(axis=1)


def simulate(controller: Controller, seed: int, run: int = 0) -> Run:
    """Close the loop around the controller's own problem, as its ``simulation`` says."""
    problem, target = controller.problem, controller.target
    steps, memory = problem.simulation.steps, remembered_commands(problem)
    plant = Plant(problem, seed, run)
    controller.reset()
    x = np.empty((steps, problem.n))
    commands = np.tile(problem.rest_input, (memory + steps, 1))
    u = commands[memory:]
    outcome = np.empty((steps, 3), dtype=np.int8)
    solve_time = np.empty(steps)
    for k in range(steps):
        x[k] = plant.x
        start = perf_counter()
        step = controller.step(plant.x)
        solve_time[k] = perf_counter() - start
        u[k] = step.u
        outcome[k] = step.strategy, STATUSES.index(step.status), step.saturated
        plant.advance(step.u)
    return Run(
        time=problem.dt * np.arange(steps),
        x=x,
        u=u,
        past=commands[np.arange(steps)[:, None] + np.arange(memory)].reshape(steps, -1),
        strategy=outcome[:, 0],
        status=outcome[:, 1],
        saturated=outcome[:, 2].astype(bool),
        solve_time=solve_time,
        target_state=np.broadcast_to(target.state, x.shape),
        target_input=np.broadcast_to(target.input, u.shape),
    )
