"""A tick with the Kalman filter and a bias, against one of the same plant fully measured."""

import numpy as np

from benchmark.common import table, timed
from drsmpc_ros import Controller, load_problem
from drsmpc_ros.sim.run import simulate

STEPS, RUNS, PASSES, START = 1000, 3, 5, 50


def main() -> None:
    cart = load_problem("cart")
    sensed_cart = cart.replace(
        sensors={"position": 0.002},
        noise_bias={"std": 1, "drift": 0.1},
        constraints=cart.stated["constraints"][:2],
    )
    slow = {"position": 0.002, "velocity": {"std": 0.02, "every": 4}}
    cases = {
        "cart": sensed_cart,
        "heater_kit": load_problem("heater_kit"),
        "cart, with a slow sensor": sensed_cart.replace(sensors=slow),
    }
    rows = []
    for name, sensed in cases.items():
        sensed = sensed.with_options("simulation", steps=STEPS)
        pair = sensed, sensed.replace(sensors=None, noise_bias=None)
        times: list[list[list[float]]] = [[], []]
        for run in range(RUNS):
            readings = [simulate(Controller(problem), 0, run).readings for problem in pair]
            for _ in range(PASSES):
                for problem, ticks, found in zip(pair, readings, times, strict=True):
                    # A new controller, whose caches have not yet met the filter's start-up.
                    found.append(timed(Controller(problem).step, ticks))
        ours, plain = np.median(times, axis=(1, 2))
        starting = np.median(np.array(times)[:, :, :START], axis=(1, 2))
        rows.append([name, plain, ours, ours / plain, starting[0] / starting[1]])
    header = ["plant", "measured: median (µs)", "estimated", "ratio", f"ratio, first {START} ticks"]
    table(f"Runs of {STEPS} ticks", header, rows)
