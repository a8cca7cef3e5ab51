"""Ticks, small and large and with lost samples, against the release of `format: 1`.

Run as a script, this file measures one case with whichever `drsmpc_ros` is on the path.
"""

import json
import subprocess
import sys
from pathlib import Path
from time import perf_counter

import numpy as np
import psutil

from benchmark.scaling import chain
from drsmpc_ros import Controller, Problem, load_problem
from drsmpc_ros.sim.plant import Plant

SMALL, LARGE = ("buck_boost", "two_mass", "quadcopter"), ("10 30", "20 60", "20 200")
# The trees take turns, and each tick counts with its least time, which is that of a quiet machine.
TURNS, RUNS = 5, 5


def ticks(controller: Controller, steps: int, run: int, lose_every: int = 0) -> list[float]:
    """The µs of each tick of a closed loop. That of a lost sample is the time of `skip`."""
    plant, times, u = Plant(controller.problem, 0, run), [], np.zeros(0)
    controller.reset()
    for k in range(1, steps + 1):
        lost, start = lose_every and k % lose_every == 0, perf_counter()
        if lost:
            controller.skip(1)
        else:
            u = controller.step(plant.x).u
        times.append(1e6 * (perf_counter() - start))
        plant.advance(u)
    return times


def measure(case: str) -> dict[str, list[float]]:
    """Construction in s, the memory that it and the runs add in MB, and the ticks."""
    problem: Problem = (
        chain(*map(int, case.split())) if case in LARGE else load_problem(case.split()[0])
    )
    Controller(chain(2, 5))  # Loads the libraries.
    process = psutil.Process()
    before, start = process.memory_info().rss, perf_counter()
    controller = Controller(problem)
    construction = perf_counter() - start
    steps, lose_every = 30 if case in LARGE else 100, 10 * case.endswith("lossy")
    times = [time for run in range(RUNS) for time in ticks(controller, steps, run, lose_every)]
    memory = (process.memory_info().rss - before) / 1e6
    return {"construction": [construction], "memory": [memory], "ticks": times}


def main() -> None:
    from benchmark.common import table
    from benchmark.release import CHECKOUT, FORMAT_1, python, release

    def once(tree: Path, case: str) -> dict[str, list[float]]:
        with python(tree, __file__, case, stdout=subprocess.PIPE) as process:
            return json.load(process.stdout)

    rows = []
    with release(FORMAT_1) as old:
        for case, key, figure, label in [
            *((name, "ticks", np.median, "median tick (µs)") for name in SMALL),
            ("quadcopter lossy", "ticks", np.max, "slowest tick, every tenth lost (µs)"),
            *((size, None, np.mean, "") for size in LARGE),
        ]:
            turns = [[once(tree, case) for tree in (CHECKOUT, old)] for _ in range(TURNS)]
            for name in [key] if key else turns[0][0]:
                now, then = map(figure, np.min([[t[name] for t in turn] for turn in turns], axis=0))
                plant = case if key else "chain: masses, N = " + case.replace(" ", ", ")
                rows.append([plant, label or f"mean {name}", now, then, now / then])
    table(f"Against commit {FORMAT_1}", ["plant", "figure", "now", "then", "ratio"], rows)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
