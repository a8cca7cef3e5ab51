"""Resident memory over a million ticks."""

import psutil

from benchmark.common import table
from drsmpc_ros import Controller, load_problem
from drsmpc_ros.sim.plant import Plant


def main() -> None:
    rows, process = [], psutil.Process()
    for initialization in ("binary", "indirect"):
        problem = load_problem("two_mass")
        controller, plant = Controller(problem, initialization=initialization), Plant(problem, 0)
        sizes, oldest = [], 0
        for tick in range(1, 10**6 + 1):
            if tick % 1000 == 0:  # Keeps the solver at work.
                controller.set_reference({"p1": tick // 1000 % 2})
            step = controller.step(plant.x)
            plant.advance(step.u)
            oldest = max(oldest, step.age)
            if tick in (10**4, 10**6):
                sizes.append(process.memory_info().rss)
        rows.append(
            [initialization, oldest, (sizes[1] - sizes[0]) // 1000, f"{sizes[1] / sizes[0]:.4f}"]
        )
    header = ["initialization", "longest spell of Strategy 2", "growth (kB)", "ratio"]
    table("Resident memory at tick 1,000,000 against tick 10,000", header, rows)
