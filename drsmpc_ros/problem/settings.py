"""The sections ``controller`` and ``simulation`` of a problem."""

from dataclasses import dataclass
from typing import Any

from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.problem import values

CONTROLLER_OPTIONS = {
    "tightening": ("exact", "boole", "gaussian"),
    "terminal": ("tracking", "invariant", "paper"),
    "initialization": ("binary", "indirect"),
    "solver": ("daqp", "osqp", "clarabel", "socp"),
}
NOISE_LAWS = ("gaussian", "laplace", "uniform", "student_t", "two_point")
MAX_STEPS = 10**7
MAX_SEED = 2**53


@dataclass(frozen=True)
class ControllerSettings:
    tightening: str
    terminal: str
    initialization: str
    solver: str

    @classmethod
    def read(cls, section: Any) -> "ControllerSettings":
        """Each option defaults to its first value."""
        entries = values.mapping(section, "controller", tuple(CONTROLLER_OPTIONS))
        return cls(
            **{
                key: values.choice(entries.get(key, options[0]), f"controller.{key}", options)
                for key, options in CONTROLLER_OPTIONS.items()
            }
        )


@dataclass(frozen=True, eq=False)
class SimulationSettings:
    x0: Array
    steps: int
    noise: str
    skew: float

    @classmethod
    def read(cls, section: Any, rest: Array) -> "SimulationSettings":
        """Without an ``x0`` the plant starts at ``rest``."""
        entries = values.mapping(section, "simulation", ("x0", "steps", "noise", "skew"))
        return cls(
            x0=values.vector(entries.get("x0", rest), "simulation.x0", len(rest), "state"),
            steps=values.whole(entries.get("steps", 200), "simulation.steps", 1, MAX_STEPS),
            noise=values.choice(entries.get("noise", "gaussian"), "simulation.noise", NOISE_LAWS),
            skew=values.number(entries.get("skew", 2.0), "simulation.skew"),
        )
