"""The first step of a tick: from the readings to the situation, by one matrix."""

from functools import cached_property
from typing import Any

import numpy as np

from drsmpc_ros.control.readings import LARGEST, Readings
from drsmpc_ros.design.assembly import Design
from drsmpc_ros.design.kalman import Belief
from drsmpc_ros.design.observer import Observer
from drsmpc_ros.design.situation import Layout
from drsmpc_ros.numerics.arrays import Array

# Phases are kept for their next use up to about this many numbers, and this many phases.
_KEPT_NUMBERS, _KEPT_PHASES = 2_000_000, 800


class Phase:
    """A belief of the filter, which depends on when the sensors reported but not on what.

    Once ``settled``, the filter goes round its cycle for as long as the sensors report when due.
    It is ``calm`` if that cycle is a single belief.
    """

    def __init__(
        self, belief: Belief, present: np.ndarray, form: "_Form", observer: Observer
    ) -> None:
        self.belief, self.present, self._form = belief, present, form
        self.settled = observer.has_settled(belief)
        self.calm = self.settled and len(observer.cycle) == 1
        self.kept = False
        self.full: Phase | None = None
        self.successors: dict[bytes, Phase] = {}

    @cached_property
    def update(self) -> Array:
        """Maps the estimator's memory to the situation."""
        form = self._form
        gain = form.spread @ self.belief.L + form.shown * self.present
        return np.asfortranarray(form.predict + gain @ form.surprise)


class _Form:
    """The parts of an update. The memory is the last situation, then ``planned`` and the readings.

    At the first tick the estimate in the memory is the prior itself, not one to predict from.
    """

    def __init__(self, design: Design, layout: Layout, *, first: bool) -> None:
        plant, observer, (size, m) = design.plant, design.observer, design.model.B.shape
        pick = np.eye(layout.size + size + m + len(plant.sensing))
        nominal, command, readings = np.split(pick[layout.size :], [size, size + m])
        state, one = pick[layout.estimate], pick[layout.one]
        if first:
            # The plant rests under the first disturbance, which need not be the operating point's.
            change = pick[layout.disturbance] - np.outer(design.problem.rest_disturbance, one)
            state = state + np.eye(size, plant.n) @ design.start[1] @ change
        else:
            loads = np.vstack([pick[layout.bias], pick[layout.disturbance], one])
            state = plant.A @ state + plant.B @ command + plant.forcing @ loads
        self.surprise = readings - plant.sensing @ np.vstack([state, one])

        self.predict = np.zeros((layout.size, len(pick)))
        self.predict[layout.given] = pick[layout.given]
        self.predict[layout.nominal], self.predict[layout.estimate] = nominal, state
        self.predict[layout.constants] = design.model.constants @ state
        # A new load moves the steady state, and the nominal state goes with it.
        self.spread = np.zeros((layout.size, observer.loads.shape[1]))
        self.spread[layout.nominal] = observer.shift @ observer.loads
        self.spread[layout.estimate][: plant.n, : plant.n] = np.eye(plant.n)
        self.spread[layout.given][:-1] = observer.loads
        self.shown = pick[: layout.size, layout.innovation]


class Estimator:
    """After each `update`, write the next nominal state and the command into ``planned``."""

    def __init__(self, design: Design) -> None:
        self._observer, self._filter = design.observer, design.observer.filter
        self._layout = layout = Layout.of(design)
        self._forms = _Form(design, layout, first=False), _Form(design, layout, first=True)
        plant = design.plant
        self._n, self._given, self._rest = plant.n, design.given, design.start[0]

        self._memory = np.zeros(self._forms[0].predict.shape[1])
        self.last, self.planned, readings = np.split(
            self._memory, [layout.size, -len(plant.sensing)]
        )
        self.nominal, self.command = np.split(self.planned, [plant.size])
        self._readings = Readings(design.problem, readings)
        self._all = np.ones(len(readings), dtype=bool)
        self._room = min(
            _KEPT_PHASES,
            _KEPT_NUMBERS
            // (3 * self._forms[0].predict.size + 10 * design.problem.horizon * len(plant.rows)),
        )
        self._half_room = self._room // 2
        cycle = [
            Phase(belief, belief.waited == 0, self._forms[0], self._observer)
            for belief in self._observer.cycle[: max(1, self._half_room // 2)]
        ]
        self._cycle = {phase.belief.waited.tobytes(): phase for phase in cycle}
        self.still = cycle[0] if cycle[0].calm else None
        # Before the first tick, a phase with no belief of its own leads to the possible starts.
        self._origin = Phase(cycle[0].belief, self._all, self._forms[0], self._observer)
        self._origin.settled = self._origin.calm = False
        for phase in (self._origin, *cycle):
            phase.kept = True
        self.phase = self._origin

    def reset(self, held: Array) -> None:
        """Forget all. ``held`` is the planned input that the plant has been getting."""
        self._memory[:] = 0.0
        state = self.last[self._layout.estimate]
        state[:] = self._rest
        state[self._n :].reshape(-1, len(held))[:] = self.command[:] = held
        self.last[self._layout.given] = self._given
        self.phase = self._origin

    def update(self, readings: Any) -> Array:
        """The situation. It raises `StateError`, and changes nothing, for bad readings."""
        present = self._readings.take(readings)
        phase = self.phase.full if present is None else None
        if phase is None:
            phase = self.after(self.phase, self._all if present is None else present)
            np.clip(self.last, -LARGEST, LARGEST, out=self.last)
        self.phase = phase
        self.last[...] = situation = phase.update.dot(self._memory)
        return situation

    @property
    def is_fresh(self) -> bool:
        return self.phase is self._origin

    def coast(self) -> None:
        """A tick without readings, under the command before it."""
        if not self.is_fresh:
            self.update({})

    def expected(self, phase: Phase) -> Phase:
        """The next phase, if the sensors report as they should."""
        return self.after(phase, self._filter.due(phase.belief))

    def starting(self) -> list[Phase]:
        """The phases of an undisturbed start, as far as they are kept."""
        phases = [self.after(self._origin, self._all)]
        # Half of the room is left for what follows missing readings.
        while not phases[-1].settled and phases[-1].kept and len(phases) < self._half_room:
            phases.append(self.expected(phases[-1]))
        return phases if self.still else [*phases, *self._cycle.values()]

    def after(self, phase: Phase, present: np.ndarray) -> Phase:
        if (known := phase.successors.get(key := present.tobytes())) is not None:
            return known
        following = None
        if phase.settled and (present == self._filter.due(phase.belief)).all():
            following = self._cycle.get(self._filter.wait(phase.belief, present).tobytes())
        if following is None:
            # A filter that has coasted until its covariance overflows knows nothing any more.
            first = phase is self._origin or not phase.belief.P.max() < LARGEST
            belief = (
                self._filter.start(present)
                if first
                else self._filter.advance(phase.belief, present)
            )
            following = Phase(belief, present, self._forms[first], self._observer)
            following.kept = phase.kept and self._room > 0
            self._room -= following.kept
        # A kept phase that pointed to one that is not would keep the whole future alive.
        if following.kept or not phase.kept:
            phase.successors[key] = following
            phase.full = following if present.all() else phase.full
        return following
