"""Which gain to use. One serves most problems, but not an input at rest on its limit.

The feedback gives each input a share of the noise, and the plan keeps that share clear of the
input's bounds. So where a target is held back by such a margin, the feedback spares that input.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from drsmpc_ros.design.assembly import Design, assemble
from drsmpc_ros.design.feedback import lqr, with_effort
from drsmpc_ros.design.gain import shown_gain
from drsmpc_ros.design.gain_fit import fit_gain, rows_at_rest
from drsmpc_ros.design.holds import for_holds
from drsmpc_ros.design.refusals import lack_of_room
from drsmpc_ros.design.targets import Aim, Yardstick
from drsmpc_ros.errors import EmptySetError, ProblemError
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.problem.problem import Problem

# How much dearer a spared input is made, in the order of trial. Infinity leaves it out.
_SPARING = (np.inf, 10.0, 100.0, 1000.0)
# A feedback whose std takes this share of the way to a hard limit is cut too often to count on.
_CROWDED = 0.5
_KEPT, _TRIED_ALONE = 64, 4

# For each planned input, how much dearer it is made.
Sparing = tuple[float, ...]


class Family:
    """The ``base`` design of a problem, and its variants, each made when it is first needed.

    A stated gain has no variants. Construction raises `EmptySetError` if there is no room.
    """

    def __init__(self, problem: Problem) -> None:
        self._fixed = problem.gain is not None
        self._variant = lru_cache(_KEPT)(self._make_variant)
        self._aim = lru_cache(_KEPT)(self._make_aim)
        self._yardstick = lru_cache(_KEPT)(self._make_yardstick)
        self._unusable: set[Design] = set()
        first = assemble(problem)
        if error := self._adopt(
            _fitted(first) if problem.fit_gain or _is_crowded(first) else first
        ):
            # A hard limit is no reason to refuse: `check` tells what going without room costs.
            roomy, rows = self.base, first.model.rows
            tight = replace(first.model, rows=replace(rows, risk=np.where(rows.hard, 1, rows.risk)))
            first = first.with_gain(first.feedback.K, tight)
            if error := self._adopt(_fitted(first) if problem.fit_gain else first):
                if not _is_up_to_the_loads(roomy):
                    raise self._with_offer(error, first)
                self._adopt(roomy)

    def aim(self, design: Design, setpoint: Array) -> Aim:
        return self._aim(design, setpoint.tobytes())

    def choose(self, setpoint: Array, given: Array, drop_rate: float = 0.0) -> Design:
        """The design that comes nearest the setpoint, and spares the fewest inputs for it."""
        while True:
            design = self._search(setpoint, given, drop_rate)
            try:
                _ = design is self.base or design.terminal
                return design
            except ProblemError:
                self._unusable.add(design)

    def _adopt(self, base: Design) -> EmptySetError | None:
        self.base = design = base
        for cache in (self._variant, self._aim, self._yardstick):
            cache.cache_clear()
        if base.tube.has_room:
            design = self.choose(base.problem.setpoint, base.given)
        self.first = design
        return lack_of_room(base.problem, design.tube, design.steady, base.given)

    def _with_offer(self, error: EmptySetError, design: Design) -> EmptySetError:
        problem, fitted = design.problem, _fitted(design)
        if fitted is design or problem.fit_gain or self._adopt(fitted):
            return error
        gain = shown_gain(problem, design.actuators, design.plant, fitted.feedback.K)
        rounded = [[float(f"{value:.4g}") for value in row] for row in gain]
        shown = f", {rounded}" if gain.size <= 100 else ""
        offer = f" Or write `gain: fit` for a gain that leaves room{shown}."
        return EmptySetError(error.place, error.cause + offer, error.source)

    def _search(self, setpoint: Array, given: Array, drop_rate: float) -> Design:
        sparing: Sparing = (0.0,) * len(self.base.feedback.K)
        best = self._usable(sparing, drop_rate) or self.base
        if self._fixed:
            return best
        score, blocked = self._judge(best, setpoint, given)
        while (blocked := blocked & (np.array(sparing) == 0)).any():
            alone = list(np.diag(blocked)[blocked]) if 1 < blocked.sum() <= _TRIED_ALONE else []
            found = None
            for group in (blocked, *alone, np.array(sparing) == 0):
                for level in _SPARING:
                    option = tuple(np.where(group, level, sparing).tolist())
                    if (design := self._usable(option, drop_rate)) is None:
                        continue
                    verdict, held_back = self._judge(design, setpoint, given)
                    if _is_better(verdict, score):
                        score, found = verdict, (design, option, held_back)
                        break
                if found and not found[2].any():
                    break
            if found is None:
                break
            best, sparing, blocked = found
        return best

    def _judge(
        self, design: Design, setpoint: Array, given: Array
    ) -> tuple[tuple[float, float], np.ndarray]:
        """The target's miss and its effort, and the inputs whose margins bind."""
        aim, rows = self.aim(design, setpoint), design.model.rows
        eta, miss, binding = aim.assess(given)
        margins = (
            binding & ~rows.on_plant & ~rows.on_change & (design.tube.back_off(design.tube.std) > 0)
        )
        blocked = rows.matrix[margins, design.model.size :].sum(axis=0, dtype=bool)
        return (miss, aim.expense(eta, given)), blocked

    def _usable(self, sparing: Sparing, drop_rate: float) -> Design | None:
        design = self._variant(sparing, drop_rate)
        return None if design in self._unusable else design

    def _make_variant(self, sparing: Sparing, drop_rate: float) -> Design | None:
        base = self.base
        if not any(sparing):
            held = drop_rate and not self._fixed
            found = held and for_holds(base.model, base.feedback.K, base.tube.kick, drop_rate)
            if not found:
                return base
            model, K, widen = found
            options = [base.with_gain(K, model, widen), base.with_gain(K, model)]
            return next(filter(_has_room, options), base)
        whole = self._variant((0.0,) * len(sparing), drop_rate) or base
        used = np.isfinite(sparing)
        gain = lqr(whole.model, with_effort(whole.model, np.where(used, sparing, 0)), used)
        design = None if gain is None else whole.with_gain(gain, widen=whole.tube.widen)
        return design if design and design.tube.has_room else None

    def _make_aim(self, design: Design, setpoint: bytes) -> Aim:
        values = np.frombuffer(setpoint)
        return Aim(design, self._yardstick((~np.isnan(values)).tobytes()), values)

    def _make_yardstick(self, asked: bytes) -> Yardstick:
        return Yardstick(self.base, np.frombuffer(asked, dtype=bool))


def make_design(problem: Problem) -> Design:
    """The design that a controller starts with."""
    return Family(problem).first


def _is_better(new: tuple[float, float], old: tuple[float, float]) -> bool:
    """Of two pairs of miss and effort."""
    return new[0] < (1 - 1e-6) * old[0] or (new[0] == old[0] == 0 and new[1] < 0.99 * old[1])


def _has_room(design: Design) -> bool:
    return not lack_of_room(design.problem, design.tube, design.steady, design.given)


def _is_up_to_the_loads(design: Design) -> bool:
    """Whether only the loads at the start leave no steady state. The real ones may differ."""
    if not design.tube.has_room:
        return False
    rows, m = design.steady.conflict(design.given), len(design.feedback.K)
    return bool(design.equilibria.rows[rows, m:-1].any())


def _is_crowded(design: Design) -> bool:
    rows = design.model.rows
    crowded = rows.hard & (rows.risk < 1) & (design.tube.std > _CROWDED * rows.half_width)
    return design.problem.gain is None and bool(crowded.any())


def _fitted(design: Design) -> Design:
    """With a gain that leaves room, or else as it is."""
    rows = rows_at_rest(design.equilibria, design.given)
    K = fit_gain(design.model, design.observer.cycle, design.tube.rule, rows)
    return design if K is None else design.with_gain(K)
