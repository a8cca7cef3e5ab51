"""From signals as they were logged to a regular grid."""

import math
from itertools import pairwise

import numpy as np

from drsmpc_ros.analysis.fitting.samples import Samples
from drsmpc_ros.bag.series import Log, Series
from drsmpc_ros.errors import ProblemError
from drsmpc_ros.numerics.arrays import Array

MIN_TICKS = 40
MAX_TICKS = 20_000
_MAX_STRETCHES = 30
_SHORTEST_STRETCH = 10
# A silence of more periods than this is not bridged.
_GAP = 4.5


def sample(log: Log, dt: float | None) -> tuple[Samples, float, list[str]]:
    """The samples, their tick, and what the user should know of how they were made."""
    for signal in (*log.inputs, *log.outputs):
        if not len(signal.time):
            raise ProblemError(signal.name, "holds no numbers. Record it, or leave it out.")
    require_length(min(len(signal.time) for signal in log.outputs))
    notes: list[str] = []
    outputs = [_without_spikes(signal, notes) for signal in log.outputs]
    slowest = max(outputs, key=lambda signal: _period(signal.time))
    period = _period(slowest.time)
    if dt is not None and dt < 0.95 * period:
        raise ProblemError(
            "--dt",
            f"{slowest.name} is logged only every {period:.3g} s. Give that or more.",
        )
    tick = dt or (log.dt if log.dt and log.dt > 0.95 * period else _rounded(period))
    samples = _grid(log.inputs, outputs, slowest.time, tick)
    if dt is None and log.dt is None and (factor := _oversampling(samples)) > 1:
        notes.append(
            f"The log's {tick:g} s is far faster than the plant, so the model's tick is "
            f"{factor * tick:g} s. Choose another with --dt."
        )
        tick = _rounded(factor * tick)
        samples = _grid(log.inputs, outputs, slowest.time, tick)
    if len(samples) > MAX_TICKS:
        notes.append(f"Of {len(samples)} ticks, the busiest {MAX_TICKS} in a row were used.")
        samples = samples.busiest(MAX_TICKS)
    if len(stretches := samples.stretches()) > 1:
        keep = np.zeros(len(samples), bool)
        for part in sorted(stretches, key=lambda part: part.start - part.stop)[:_MAX_STRETCHES]:
            keep[part] = True
        samples = samples.only(keep)
        notes.append(
            f"Gaps split the log into {len(stretches)} stretches. {len(samples.starts)} were used, "
            "each from a state of its own."
        )
    return samples, tick, notes


def require_length(ticks: int) -> None:
    if ticks < MIN_TICKS:
        raise ProblemError(
            "",
            f"is too short: it has {ticks} usable ticks, and a fit needs {MIN_TICKS} at the very "
            "least. Record several steps of each input, for ten times the plant's settling time.",
        )


def _period(time: Array) -> float:
    steps = np.diff(time)
    return float(steps[steps < 1.75 * np.median(steps)].mean())


def _rounded(period: float) -> float:
    """The tick that the logger was presumably set to."""
    short = float(f"{period:.2g}")
    return short if abs(short / period - 1) < 0.005 else float(f"{period:.4g}")


def _without_spikes(signal: Series, notes: list[str]) -> Series:
    """Single readings far from both neighbours, such as a sensor's error code, are dropped."""
    y = signal.values
    steps = np.diff(y)
    low, high = np.percentile(y, [2, 98])
    limit = max(10 * np.percentile(np.abs(steps), 90), (high - low) / 2)
    spikes = np.pad(
        (steps[:-1] * steps[1:] < 0) & (np.minimum(*map(abs, (steps[:-1], steps[1:]))) > limit), 1
    )
    if not limit or not spikes.any():
        return signal
    notes.append(
        f"{spikes.sum()} lone readings of {signal.name} were left out as faults, the first at "
        f"{signal.time[spikes][0]:g} s. The noise in the file does not cover such faults."
    )
    return Series(signal.name, signal.time[~spikes], y[~spikes])


def _grid(inputs: list[Series], outputs: list[Series], clock: Array, dt: float) -> Samples:
    """``clock`` holds the times of the slowest output."""
    period = _period(clock)
    clock = clock[clock >= max(signal.time[0] for signal in inputs)]
    cuts = np.flatnonzero(np.diff(clock) > max(_GAP * period, dt)) + 1
    stretches = [
        _ticks(clock[first:last], period, dt)
        for first, last in pairwise([0, *cuts, len(clock)])
        if last > first and clock[last - 1] - clock[first] >= (_SHORTEST_STRETCH - 1) * dt
    ]
    require_length(sum(map(len, stretches)))
    time = np.concatenate(stretches)
    ends = np.concatenate([np.append(ticks[1:], ticks[-1] + dt) for ticks in stretches])
    y, seen = zip(*(_read(signal, time, dt) for signal in outputs), strict=True)
    return Samples(
        time,
        np.column_stack([_mean(signal, time, ends) for signal in inputs]),
        np.column_stack(y),
        np.all(seen, axis=0),
        tuple(np.cumsum([0, *map(len, stretches[:-1])]).tolist()),
    )


def _ticks(clock: Array, period: float, dt: float) -> Array:
    """Readings that merely jitter are the ticks themselves."""
    steps, stride = np.diff(clock) / period, round(dt / period)
    whole = np.maximum(steps.round(), 1)
    if abs(dt / period - stride) < 0.02 * stride and np.mean(np.abs(steps - whole) < 0.35) > 0.9:
        counts = np.append(0, np.cumsum(whole))
        return np.interp(np.arange(0, counts[-1] + 1, stride), counts, clock)
    return np.arange(clock[0], clock[-1], dt, dtype=float)


def _read(signal: Series, time: Array, dt: float) -> tuple[Array, np.ndarray]:
    """Single readings, as a controller would get them, and whether there was one."""
    rows = np.arange(len(signal.time))
    nearest = np.interp(time, signal.time, rows).round().astype(int)
    distance = np.abs(signal.time[nearest] - time)
    y = np.where(distance < dt / 10, signal.values[nearest], np.interp(time, *signal[1:]))
    return y, distance < 0.75 * dt


def _mean(signal: Series, starts: Array, ends: Array) -> Array:
    """Of a held signal, over each tick."""
    time, u = signal.time, signal.values
    area = np.append(0, np.cumsum((u[:-1] - u[0]) * np.diff(time)))
    first = np.searchsorted(time, starts, side="right") - 1
    last = np.searchsorted(time, ends, side="left") - 1
    before, after = (
        area[rows] + (u[rows] - u[0]) * (when - time[rows])
        for rows, when in ((first, starts), (last, ends))
    )
    return np.where(first == last, u[first], u[0] + (after - before) / (ends - starts))


def _oversampling(samples: Samples) -> int:
    """By how much the tick can grow with no signal losing its shape. Less than 10 counts as 1."""
    best = 1
    for factor in (size * 10**power for power in range(1, 6) for size in (1, 2, 5)):
        blocks = len(samples) // factor
        if blocks < 300:
            break
        u, y = (
            signals[: blocks * factor].reshape(blocks, factor, -1).mean(axis=1)
            for signals in (samples.u, samples.y)
        )
        steepest = np.abs(np.diff(y, axis=0)).max(axis=0)
        # Noise that is left after averaging is no sign of a fast plant.
        allowed = 0.05 * np.ptp(y, axis=0) + 6 * _roughness(samples.y) / math.sqrt(factor)
        if (steepest > allowed).any() or (u.var(axis=0) < 0.95 * samples.u.var(axis=0)).any():
            break
        best = factor
    return best


def _roughness(y: Array) -> Array:
    """The std of white noise that is as rough."""
    return np.median(np.abs(np.diff(y, 2, axis=0)), axis=0) / 1.65
