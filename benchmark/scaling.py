"""Time and memory at ten times the horizon, and at ten times the states."""

import tracemalloc

import numpy as np

from benchmark.common import table, timed
from drsmpc_ros import Controller, Problem
from drsmpc_ros.sim.run import simulate


def chain(masses: int, horizon: int) -> Problem:
    """Unit masses in a row between two walls, with a force on every second one."""
    stiffness = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    forces = np.vstack([np.zeros((masses, masses)), np.eye(masses)])
    bounded = [("state", f"x{i + 1}", 2) for i in range(masses)]
    bounded += [("input", f"u{i + 1}", 0.5) for i in range(masses // 2)]
    return Problem(
        A=np.block([[0 * stiffness, np.eye(masses)], [stiffness, -0.1 * np.eye(masses)]]),
        B=forces[:, ::2],
        E=forces,
        discretization="zoh",
        dt=0.5,
        horizon=horizon,
        Q=1,
        R=1,
        noise_std=0.02,
        constraints=[{key: name, "min": -b, "max": b, "risk": 0.1} for key, name, b in bounded],
        simulation={"x0": np.append(np.resize([1.2, -1.2], masses), np.zeros(masses)), "steps": 30},
    )


def main() -> None:
    rows = []
    for masses, horizon in ((2, 10), (2, 100), (20, 10), (20, 100)):
        problem = chain(masses, horizon)
        (construction,) = timed(Controller, [problem])
        tracemalloc.start()
        controller = Controller(problem)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        ticks = 1e6 * np.concatenate([simulate(controller, 0, run).solve_time for run in range(20)])
        qp = f"{controller._qp.movable} × {controller._qp.prediction.size}"
        rows.append(
            [
                problem.n,
                horizon,
                qp,
                construction / 1e6,
                *np.percentile(ticks, [50, 99]),
                held / 1e6,
                peak / 1e6,
            ]
        )
    header = [
        "states",
        "N",
        "QP rows × variables",
        "construction (s)",
        "tick: median (µs)",
        "99 %",
        "held (MB)",
        "peak (MB)",
    ]
    table(
        "A chain of masses. Memory is NumPy's and Python's, without DAQP's workspaces", header, rows
    )
