"""Run heater_kit.launch.py with and without ``noise.bias``, and draw docs/heater_kit.png.

It needs `ros2 launch` and the tclab package.
"""

import os
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from drsmpc_ros import Problem, load_problem
from drsmpc_ros.analysis.render import style
from drsmpc_ros.bag.reader import Bag
from drsmpc_ros.nodes.isolation import private_domain
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.problem.file import dump_problem

PICTURE = Path(__file__).parents[1] / "docs" / "heater_kit.png"
KIT = load_problem("heater_kit")
CONTROLLERS = {
    "with noise.bias": (KIT, style.BLUE),
    "without": (KIT.replace(noise_bias=None), style.RED),
}
PLANTS = {"Heaters at 120 %, room at 27 °C": (1.2, 27), "Heaters at 80 %, room at 21 °C": (0.8, 21)}


def temperatures(problem: Problem, power: float, room: float) -> Array:
    """The true T1 and T2 at each tick."""
    with TemporaryDirectory() as folder, private_domain() as isolation:
        file, bag = Path(folder, "problem.yaml"), Path(folder, "bag")
        file.write_text(dump_problem(problem), "utf-8")
        given = {"problem": file, "power": power, "room": room, "speed": 10_000, "record": bag}
        command = ["ros2", "launch", "drsmpc_ros", "heater_kit.launch.py"]
        command += [f"{name}:={value}" for name, value in given.items()]
        subprocess.run(command, env=os.environ | isolation, check=True)
        with Bag(bag) as opened:
            return np.array([message.x[2:] for *_, message in opened.messages(["/true_state"])])


def main() -> None:
    limit, findings = KIT.constraints[0].max, []
    with style.sheet("", 2, len(PLANTS), sharex=True, sharey="row") as sheet:
        for panels, (title, plant) in zip(sheet.axes.T, PLANTS.items(), strict=True):
            for label, (problem, colour) in CONTROLLERS.items():
                T = temperatures(problem, *plant)
                for axes, column in zip(panels, T.T, strict=True):
                    axes.plot(np.arange(len(T)) * KIT.dt / 60, column, color=colour, label=label)
                findings.append(
                    f"{title}, {label}: the last 100 ticks average {T[-100:].mean(axis=0).round(2)}"
                    f", and T1 is over its bound in {np.mean(T[:, 0] > limit):.0%} of all"
                )
            for axes, name, setpoint in zip(panels, ("T1", "T2"), KIT.reference[2:], strict=True):
                axes.axhline(setpoint, label="setpoint", **style.REFERENCE)
                axes.set(ylabel=f"{name} (°C)", ylim=(setpoint - 4, setpoint + 4))
            panels[0].axhline(limit, label="bound", **style.BOUND)
            panels[0].set_title(title)
            panels[1].set_xlabel("minutes")
    PICTURE.write_bytes(sheet.png)
    print(*findings, sep="\n")


if __name__ == "__main__":
    main()
