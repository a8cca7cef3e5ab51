"""The control problem, checked and in discrete time."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from drsmpc_ros.errors import ProblemError
from drsmpc_ros.numerics.arrays import Array, frozen
from drsmpc_ros.problem import values
from drsmpc_ros.problem.constraint import read_constraints
from drsmpc_ros.problem.joints import Joints
from drsmpc_ros.problem.settings import ControllerSettings, SimulationSettings

MAX_STATES = 200
MAX_INPUTS = 50
MAX_HORIZON = 1000
MAX_PLANNED_INPUTS = 2000
MAX_PLANNED_VALUES = 20_000


class Problem:
    """The plant ``x⁺ = A x + B u + E d``, its cost and its chance constraints.

    The arguments are the keys of a problem file, described in docs/problem-file.md, and are
    checked in the same way. The attributes ``A``, ``B`` and ``E`` are in discrete time, and ``W``
    is the covariance of ``E d``. A problem does not change: `replace` makes another.
    """

    def __init__(
        self,
        *,
        A: ArrayLike,
        B: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        dt: float,
        horizon: int,
        noise_std: ArrayLike | None = None,
        noise_covariance: ArrayLike | None = None,
        noise_mean: ArrayLike = 0.0,
        E: ArrayLike | None = None,
        constraints: Sequence[Mapping[str, Any]] | None = None,
        discretization: str = "discrete",
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        joints: Sequence[str] | None = None,
        input_delay: int = 0,
        gain: ArrayLike | None = None,
        saturation: Mapping[str, Any] | None = None,
        operating_point: Mapping[str, Any] | None = None,
        reference: ArrayLike | Mapping[str, float] | None = None,
        controller: Mapping[str, str] | None = None,
        simulation: Mapping[str, Any] | None = None,
        name: str = "problem",
        source: str = "",
    ) -> None:
        stated = {key: value for key, value in locals().items() if key != "self"}
        self.source = source
        try:
            self.name = values.text(name, "name")
            self.dt = values.number(dt, "dt")
            if self.dt <= 0:
                raise ProblemError("dt", f"must be positive, got {self.dt:g}.")
            self.horizon = values.whole(horizon, "horizon", 1, MAX_HORIZON)
            self.input_delay = values.whole(input_delay, "model.input_delay", 0, MAX_STATES)

            self.A, self.input_map = _discretize(A, discretization, self.dt)
            self.n = n = len(self.A)
            self.B = frozen(self.input_map @ values.matrix(B, "model.B", n))
            self.m = m = self.B.shape[1]
            self.states = _names(states, "model.states", n, "x")
            self.inputs = _names(inputs, "model.inputs", m, "u")
            self.joints = Joints(self.states if joints is None else joints, n)
            self.constraints = read_constraints(constraints, self.states, self.inputs)
            self._check_size()

            entry = np.eye(n) if E is None else values.matrix(E, "noise.E", n)
            self.E = frozen(self.input_map @ entry)
            per = "state" if E is None else "column of noise.E"
            size = entry.shape[1]
            self.noise_covariance = _covariance(noise_std, noise_covariance, size, per)
            self.noise_mean = values.spread(noise_mean, "noise.mean", size, per)
            self.W = frozen(self.E @ self.noise_covariance @ self.E.T)

            self.Q = values.semidefinite(Q, "cost.Q", n, "state")
            self.R = values.semidefinite(R, "cost.R", m, "input", strict=True)
            self.gain = None if gain is None else values.matrix(gain, "gain", m, n)
            self.input_min, self.input_max = _saturation(saturation, self.inputs)
            self.rest_state, self.rest_input = _operating_point(operating_point, n, m)
            self.reference = self.read_reference(reference)
            self.controller = ControllerSettings.read(controller)
            self.simulation = SimulationSettings.read(simulation, self.rest_state)
        except ProblemError as error:
            error.source = source
            raise
        # States and inputs keep their absolute values, so the operating point is a constant term.
        self.offset = frozen(self.rest_state - self.A @ self.rest_state - self.B @ self.rest_input)
        self.stated: Mapping[str, Any] = copy.deepcopy(stated)

    @classmethod
    def from_state_space(cls, system: Any, **arguments: Any) -> "Problem":
        """From a python-control or SciPy state-space object, and the other arguments of `Problem`.

        A discrete system brings its own ``dt``. A continuous one needs ``dt`` and is sampled with
        a zero-order hold. ``C`` and ``D`` are not used: the whole state must be measured.
        """
        if not all(hasattr(system, name) for name in ("A", "B", "dt")):
            raise ProblemError(
                "model", f"a {type(system).__name__} is not in state-space form. Convert it first."
            )
        if not system.dt:
            arguments.setdefault("discretization", "zoh")
        elif system.dt is not True:
            dt = values.number(arguments.setdefault("dt", system.dt), "dt")
            if not math.isclose(dt, system.dt):
                raise ProblemError("dt", f"is {dt:g}, but the system is sampled at {system.dt:g}.")
        if "dt" not in arguments:
            raise ProblemError("dt", "is missing, and the system has no sample time of its own.")
        return cls(A=system.A, B=system.B, **arguments)

    def replace(self, **changes: Any) -> "Problem":
        """The same problem with some arguments changed. A new noise size replaces the old one."""
        if "noise_std" in changes or "noise_covariance" in changes:
            changes = {"noise_std": None, "noise_covariance": None} | changes
        return Problem(**{**self.stated, **changes})

    def with_options(self, section: str, **options: Any) -> "Problem":
        """The same problem with entries of ``controller`` or ``simulation`` set, unless None."""
        given = {key: value for key, value in options.items() if value is not None}
        if not given:
            return self
        return self.replace(**{section: asdict(getattr(self, section)) | given})

    def read_reference(self, reference: Any) -> Array:
        """A setpoint as a vector with NaN for each free state, from a vector or a mapping."""
        if reference is None:
            return self.rest_state
        if not isinstance(reference, Mapping):
            return values.vector(reference, "reference", self.n, "state", blank=math.nan)
        named = values.mapping(reference, "reference", self.states, "state")
        return frozen(
            [
                values.number(named.get(state), f"reference.{state}", blank=math.nan)
                for state in self.states
            ]
        )

    def __repr__(self) -> str:
        return (
            f"<Problem {self.name!r}: {self.n} states, {self.m} inputs, "
            f"{len(self.constraints)} constraints, horizon {self.horizon}>"
        )

    def longest_horizon(self) -> int:
        """The longest horizon that the size limits allow for this plant."""
        width = self.n + self.m * (1 + self.input_delay) + len(self.constraints)
        return min(MAX_HORIZON, MAX_PLANNED_INPUTS // self.m, MAX_PLANNED_VALUES // width)

    def _check_size(self) -> None:
        if self.m > MAX_INPUTS:
            raise ProblemError("model.B", f"{self.m} inputs exceed the limit of {MAX_INPUTS}.")
        if self.n + self.m * self.input_delay > MAX_STATES:
            raise ProblemError(
                "model.input_delay",
                f"each delayed input counts as a state, and the limit is {MAX_STATES} states.",
            )
        if self.horizon > self.longest_horizon():
            raise ProblemError(
                "horizon", f"the limit for a plant of this size is {self.longest_horizon()}."
            )
        if self.horizon <= self.input_delay:
            raise ProblemError(
                "horizon",
                f"must be longer than model.input_delay ({self.input_delay}), or no planned "
                "command acts within it.",
            )


def _discretize(written: Any, method: Any, dt: float) -> tuple[Array, Array]:
    """The discrete ``A``, and the matrix that turns ``B`` or ``E`` into its discrete form."""
    if values.is_list(written) and len(written) > MAX_STATES:
        raise ProblemError("model.A", f"{len(written)} states exceed the limit of {MAX_STATES}.")
    A = values.matrix(written, "model.A")
    n = len(A)
    if A.shape != (n, n):
        raise ProblemError("model.A", f"must be square, but is {n} x {A.shape[1]}.")
    method = values.choice(method, "model.discretization", ("discrete", "zoh", "euler"))
    if method == "discrete":
        return A, frozen(np.eye(n))
    if method == "euler":
        return frozen(np.eye(n) + dt * A), frozen(dt * np.eye(n))
    with np.errstate(all="ignore"):
        held = expm(dt * np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]))
    if not (np.abs(held) <= values.MAX_MAGNITUDE).all():
        raise ProblemError("model.A", f"overflows within dt = {dt:g}. Check the units of both.")
    return frozen(held[:n, :n]), frozen(held[:n, n:])


def _names(written: Any, place: str, size: int, prefix: str) -> tuple[str, ...]:
    if written is None:
        return tuple(f"{prefix}{i + 1}" for i in range(size))
    names = values.names(written, place)
    if len(names) != size:
        raise ProblemError(place, f"has {len(names)} names, but the matrices call for {size}.")
    return names


def _covariance(std: Any, covariance: Any, size: int, per: str) -> Array:
    if size > MAX_STATES:
        raise ProblemError("noise.E", f"{size} columns exceed the limit of {MAX_STATES}.")
    if (std is None) == (covariance is None):
        raise ProblemError("noise", "needs exactly one of std and covariance.")
    if covariance is not None:
        return values.semidefinite(covariance, "noise.covariance", size, per)
    deviations = values.spread(std, "noise.std", size, per)
    if deviations.min() < 0:
        raise ProblemError("noise.std", f"cannot be negative, got {deviations.min():g}.")
    return frozen(np.diag(deviations**2))


def _saturation(section: Any, inputs: Sequence[str]) -> tuple[Array, Array]:
    entries = values.mapping(section, "saturation", ("min", "max"))
    low = values.spread(entries.get("min"), "saturation.min", len(inputs), "input", blank=-math.inf)
    high = values.spread(entries.get("max"), "saturation.max", len(inputs), "input", blank=math.inf)
    for name, lowest, highest in zip(inputs, low, high, strict=True):
        values.bounds({"min": lowest, "max": highest}, f"saturation ({name})")
    return low, high


def _operating_point(section: Any, n: int, m: int) -> tuple[Array, Array]:
    entries = values.mapping(section, "operating_point", ("state", "input"))
    return (
        values.vector(entries.get("state", [0] * n), "operating_point.state", n, "state"),
        values.vector(entries.get("input", [0] * m), "operating_point.input", m, "input"),
    )
