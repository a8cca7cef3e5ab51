"""Construction, and the first tick against the later ones."""

import numpy as np

from benchmark.common import all_problems, table, timed
from drsmpc_ros import Controller
from drsmpc_ros.sim.run import simulate
from drsmpc_ros.sim.world import Stage, World


def main() -> None:
    rows = []
    for problem in all_problems():
        built: list[Controller] = []
        construction, first = [], []
        for _ in range(5):
            construction += timed(lambda p, built=built: built.append(Controller(p)), [problem])
            first += timed(built[-1].step, [World(Stage(problem), 0).read()])
        later = 1e6 * np.concatenate(
            [simulate(built[0], 0, run).solve_time[1:] for run in range(10)]
        )
        p99 = np.percentile(later, 99)
        rows.append(
            [problem.name, max(construction) / 1e6, np.median(first), p99, np.median(first) / p99]
        )
    header = ["plant", "construction (s)", "first tick (µs)", "99 % of later ticks", "ratio"]
    table("Slowest of 5 constructions, and the median of their first ticks", header, rows)
