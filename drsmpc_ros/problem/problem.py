"""The control problem, checked and in discrete time."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drsmpc_ros.errors import ProblemError
from drsmpc_ros.numerics.arrays import Array, frozen
from drsmpc_ros.problem import values
from drsmpc_ros.problem.constraint import read_constraints
from drsmpc_ros.problem.dynamics import MAX_INPUTS, Dynamics, discretize, read_realization
from drsmpc_ros.problem.joints import Joints
from drsmpc_ros.problem.names import Names
from drsmpc_ros.problem.noise import read_bias, read_covariance
from drsmpc_ros.problem.schedule import read_schedule
from drsmpc_ros.problem.sensors import read_sensors
from drsmpc_ros.problem.settings import ControllerSettings, SimulationSettings
from drsmpc_ros.problem.state_space import system_arguments

MAX_HORIZON = 1000
MAX_PLANNED_INPUTS = 2000
MAX_PLANNED_VALUES = 20_000

Named = ArrayLike | Mapping[str, float]


class Problem:
    """The plant ``x⁺ = A x + B u + Bd d + E w``, ``y = C x + D u``, its cost and its constraints.

    The arguments are the keys of a problem file, described in docs/problem-file.md, and are
    checked in the same way. The matrices among the attributes are in discrete time, and ``W`` is
    the covariance of ``E w``. A problem does not change: `replace` makes another.
    """

    def __init__(
        self,
        *,
        A: ArrayLike,
        B: ArrayLike,
        dt: float,
        horizon: int,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        Bd: ArrayLike | None = None,
        discretization: str = "discrete",
        input_delay: ArrayLike = 0,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        disturbances: Sequence[str] | None = None,
        joints: Sequence[str] | None = None,
        sensors: Mapping[str, Any] | None = None,
        E: ArrayLike | None = None,
        noise_std: ArrayLike | None = None,
        noise_covariance: ArrayLike | None = None,
        noise_mean: ArrayLike = 0.0,
        noise_bias: Mapping[str, Any] | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        cost_outputs: Named | None = None,
        input_change: ArrayLike | None = None,
        gain: ArrayLike | None = None,
        constraints: Sequence[Mapping[str, Any]] | None = None,
        saturation: Mapping[str, Any] | None = None,
        operating_point: Mapping[str, Any] | None = None,
        reference: Named | None = None,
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
            model = read_realization(A, B, C, D, input_delay, discretization)
            self._read_model(discretize(model, self.dt), Bd)
            self._read_names(states, inputs, outputs, disturbances)
            self._read_operating_point(operating_point)

            self.sensors = read_sensors(sensors, self.signal_names, self.n)
            self.joints = Joints(
                self.sensors.names if joints is None else joints, len(self.sensors)
            )
            self.constraints = read_constraints(
                constraints, self.state_names, self.output_names, self.input_names
            )
            self._check_horizon()
            self._read_noise(E, noise_std, noise_covariance, noise_mean, noise_bias)
            self._read_cost(Q, R, cost_outputs, input_change)
            self._read_gain(gain)
            self._read_saturation(saturation)
            self.setpoint = self.read_reference(reference)
            self.reference = self.setpoint[: self.n]
            self.controller = ControllerSettings.read(controller)
            self.simulation = SimulationSettings.read(
                simulation,
                lambda x0, place: self.state_names.vector(x0, place, self.rest_state),
                self._read_true_bias,
                lambda table: read_schedule(
                    table, self.signal_names, self.disturbance_names, self.dt
                ),
            )
        except ProblemError as error:
            error.source = source
            raise
        self.stated: Mapping[str, Any] = copy.deepcopy(stated)

    @classmethod
    def from_state_space(cls, system: Any, **arguments: Any) -> "Problem":
        """From a python-control or SciPy system, and the other arguments of `Problem`.

        A discrete system brings its own ``dt``. A continuous one needs ``dt`` and is sampled with
        a zero-order hold. ``C``, ``D`` and the names of the signals are kept.
        """
        return cls(**system_arguments(system, arguments))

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
        return self.replace(**{section: {**(self.stated[section] or {}), **given}})

    def read_reference(self, reference: Any) -> Array:
        """A setpoint for the states and then the outputs, with NaN for each that is free.

        A vector is one of states, unless only the outputs, or only both together, have its length.
        """
        n, p = self.n, len(self.outputs)
        setpoint = np.full(n + p, math.nan)
        if reference is None:
            setpoint[:n] = self.rest_state
        elif isinstance(reference, Mapping):
            for name, value in reference.items():
                index = self.signal_names.index(name, "reference")
                setpoint[index] = values.number(value, f"reference.{name}", blank=math.nan)
        else:
            size = len(reference) if values.is_list(reference) else 1
            first, last = {n + p: (0, n + p), p: (n, n + p), 0: (0, n), n: (0, n)}.get(size, (0, n))
            setpoint[first:last] = values.vector(
                reference, "reference", last - first, "state", blank=math.nan
            )
        return frozen(setpoint)

    def __repr__(self) -> str:
        return (
            f"<Problem {self.name!r}: {self.n} states, {self.m} inputs, "
            f"{len(self.constraints)} constraints, horizon {self.horizon}>"
        )

    def longest_horizon(self) -> int:
        """The longest horizon that the size limits allow for this plant."""
        width = self.n + self.m * len(self.B_lags) + len(self.constraints)
        return min(MAX_HORIZON, MAX_PLANNED_INPUTS // self.m, MAX_PLANNED_VALUES // width)

    def _read_model(self, dynamics: Dynamics, Bd: Any) -> None:
        self.A, self.C, self.input_map = dynamics.A, dynamics.C, dynamics.hold
        self.B_lags, self.D_lags = dynamics.B_lags, dynamics.D_lags
        self.B, self.D = frozen(self.B_lags.sum(axis=0)), frozen(self.D_lags.sum(axis=0))
        self.n, self.m = self.B.shape
        # For each input, the whole ticks until it first acts. ``input_delay`` is common to all.
        acts = self.B_lags.any(axis=1) | self.D_lags.any(axis=1)
        self.delays = np.where(acts.any(axis=0), acts.argmax(axis=0), len(self.B_lags) - 1)
        self.input_delay = int(self.delays.min())
        entry = np.zeros((self.n, 0)) if Bd is None else values.matrix(Bd, "model.Bd", self.n)
        if entry.shape[1] > MAX_INPUTS:
            raise ProblemError(
                "model.Bd", f"{entry.shape[1]} disturbances exceed the limit of {MAX_INPUTS}."
            )
        self.Bd = frozen(self.input_map @ entry)

    def _read_names(self, states: Any, inputs: Any, outputs: Any, disturbances: Any) -> None:
        for names, matrix, key, needed in (
            (outputs, self.C, "outputs", "C"),
            (disturbances, self.Bd, "disturbances", "Bd"),
        ):
            if names is not None and not matrix.size:
                raise ProblemError(f"model.{key}", f"needs model.{needed}.")
        self.state_names = Names.read(states, "state", self.n, "x")
        self.input_names = Names.read(inputs, "input", self.m, "u")
        self.output_names = Names.read(outputs, "output", len(self.C), "y")
        self.disturbance_names = Names.read(disturbances, "disturbance", self.Bd.shape[1], "d")
        # Where a state and an output share a name, the name alone means the state.
        self.signal_names = self.state_names + self.output_names
        self.states, self.inputs = self.state_names.stated, self.input_names.stated
        self.outputs, self.disturbances = self.output_names.stated, self.disturbance_names.stated

    def _read_operating_point(self, section: Any) -> None:
        """Signals keep their absolute values, so the operating point becomes two constant terms."""
        entries = values.mapping(
            section, "operating_point", ("state", "input", "output", "disturbance")
        )

        def read(names: Names, default: Array) -> Array:
            return names.vector(entries.get(names.kind), f"operating_point.{names.kind}", default)

        self.rest_state = x = read(self.state_names, np.zeros(self.n))
        self.rest_input = u = read(self.input_names, np.zeros(self.m))
        self.rest_disturbance = d = read(self.disturbance_names, np.zeros(len(self.disturbances)))
        self.rest_output = read(self.output_names, self.C @ x + self.D @ u)
        self.offset = frozen(x - self.A @ x - self.B @ u - self.Bd @ d)
        self.output_offset = frozen(self.rest_output - (self.C @ x + self.D @ u))

    def _check_horizon(self) -> None:
        if self.horizon > self.longest_horizon():
            raise ProblemError(
                "horizon", f"the limit for a plant of this size is {self.longest_horizon()}."
            )
        if self.horizon <= self.delays.max():
            raise ProblemError(
                "horizon",
                f"must be longer than model.input_delay ({self.delays.max()}), or no planned "
                "command acts within it.",
            )

    def _read_noise(self, E: Any, std: Any, covariance: Any, mean: Any, bias: Any) -> None:
        entry = np.eye(self.n) if E is None else values.matrix(E, "noise.E", self.n)
        size, per = entry.shape[1], "state" if E is None else "column of noise.E"
        self.E = frozen(self.input_map @ entry)
        self.bias = read_bias(bias, self.B, self.input_map, self.inputs)
        self.noise_covariance = read_covariance(std, covariance, size, per, optional=bool(bias))
        self.noise_mean = values.spread(mean, "noise.mean", size, per)
        self.W = frozen(self.E @ self.noise_covariance @ self.E.T)

    def _read_true_bias(self, written: Any, place: str) -> Array:
        """With no ``noise.bias``, it is a load on the inputs that nothing expects."""
        return values.spread(written, place, len(self.bias) or self.m, "bias")

    def _read_cost(self, Q: Any, R: Any, outputs: Any, change: Any) -> None:
        p = len(self.outputs)
        if Q is None and outputs is None:
            raise ProblemError("cost.Q", "is missing. Give it, or cost.outputs.")
        if R is None and change is None:
            raise ProblemError("cost.R", "is missing. Give it, or cost.input_change.")
        if outputs is not None and not p:
            raise ProblemError("cost.outputs", "needs model.C.")
        if isinstance(outputs, Mapping):
            outputs = self.output_names.vector(outputs, "cost.outputs", np.zeros(p))

        def weight(written: Any, key: str, names: Names, strict: bool = False) -> Array:
            if written is None:
                return frozen(np.zeros((len(names), len(names))))
            return values.semidefinite(
                written, f"cost.{key}", len(names), names.kind, strict=strict
            )

        self.Q = weight(Q, "Q", self.state_names)
        self.Q_outputs = weight(outputs, "outputs", self.output_names)
        self.R = weight(R, "R", self.input_names)
        self.R_change = weight(change, "input_change", self.input_names)
        weight(self.R + self.R_change, "R", self.input_names, strict=True)

    def _read_gain(self, gain: Any) -> None:
        """It has a column per state, and may have more for the commands that are remembered."""
        self.fit_gain = isinstance(gain, str) and gain.strip().lower() == "fit"
        self.gain = None
        if gain is not None and not self.fit_gain:
            self.gain = values.matrix(gain, "gain", self.m)
            if (extra := self.gain.shape[1] - self.n) < 0 or extra % self.m:
                values.matrix(gain, "gain", self.m, self.n)

    def _read_saturation(self, section: Any) -> None:
        entries = values.mapping(section, "saturation", ("min", "max", "change"))
        self.input_min, self.input_max, self.max_change = (
            values.spread(entries.get(key), f"saturation.{key}", self.m, "input", blank=blank)
            for key, blank in (("min", -math.inf), ("max", math.inf), ("change", math.inf))
        )
        for name, low, high in zip(self.inputs, self.input_min, self.input_max, strict=True):
            if low != high:
                values.bounds({"min": low, "max": high}, f"saturation ({name})")
        if (self.input_min == self.input_max).all():
            raise ProblemError("saturation", "pins every input, which leaves nothing to control.")
        if self.max_change.min() <= 0:
            raise ProblemError(
                "saturation.change", "must be positive. To pin an input, make min equal to max."
            )
