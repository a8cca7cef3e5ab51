"""The charts of the report, as PNG."""

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from drsmpc_ros.analysis.render.panels import signals
from drsmpc_ros.analysis.render.style import (
    BLUE,
    BOUND,
    GREEN,
    MAX_PANELS,
    ORANGE,
    RED,
    SKY,
    draw_bounds,
    draw_levels,
    sheet,
    short,
)
from drsmpc_ros.bag.recording import Recording, rounding
from drsmpc_ros.numerics.arrays import Array

_COLUMNS = 1000


def _trace(axes: Any, time: Array, values: Array, **style: Any) -> None:
    """A line. A long one is drawn as the range of each column of pixels, so no peak is lost."""
    style = {"linewidth": 1} | style
    if len(time) <= 4 * _COLUMNS:
        axes.plot(time, values, **style)
        return
    starts = np.linspace(0, len(time), _COLUMNS, endpoint=False).astype(int)
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    # An area is drawn much faster than a line that zigzags through it.
    axes.plot(time[starts], low, **style)
    style |= {"label": None, "zorder": style.get("zorder", 2)}
    axes.plot(time[starts], high, **style)
    axes.fill_between(time[starts], low, high, **style | {"linewidth": 0, "linestyle": "-"})


def trajectories(recording: Recording) -> bytes:
    run, problem = recording.run, recording.problem
    tube = recording.audit.design.tube
    panels = signals(recording.audit, run)[:MAX_PANELS]
    with sheet("", len(panels), height=1.5, sharex=True) as page:
        for i, (axes, signal) in enumerate(zip(page.axes.flat, panels, strict=True)):
            _trace(axes, run.time, signal.values, color=BLUE, label="recorded", zorder=3)
            if signal.target is not None:
                _trace(axes, run.time, signal.target, color=GREEN, label="steady state aimed for")
            if i < problem.n:
                _trace(
                    axes,
                    run.time,
                    recording.reference[:, i],
                    color=RED,
                    linestyle=":",
                    linewidth=2,
                    label="reference",
                )
            for index in signal.constraints:
                draw_bounds(axes, problem.constraints[index], signal.values)
                if tube.std[index] < tube.largest_std[index]:
                    levels = [side[index] + tube.rows.shift[index] for side in tube.bounds]
                    draw_levels(
                        axes, levels, signal.values, "tightened bound", color=ORANGE, linewidth=1.2
                    )
            axes.set_ylabel(short(signal.name, 16))
        axes.set_xlabel("time (s)")
    return page.png


def strategies(recording: Recording) -> bytes:
    run = recording.run
    lanes = {
        "recovery": (run.status == 2, RED),
        "shifted": (run.status == 1, ORANGE),
        "strategy 2": ((run.status == 0) & (run.strategy == 2), SKY),
        "strategy 1": ((run.status == 0) & (run.strategy == 1), BLUE),
    }
    width = max(recording.problem.dt, run.time[-1] / _COLUMNS)
    with sheet("", 1, height=0.9) as page:
        axes = page.axes[0, 0]
        for lane, (ticks, colour) in enumerate(lanes.values()):
            starts = np.unique(np.rint(run.time[ticks] / width)) * width
            axes.broken_barh(
                [(start, width) for start in starts], (lane - 0.4, 0.8), color=colour, lw=0
            )
        axes.set_yticks(range(len(lanes)), list(lanes))
        axes.set(xlabel="time (s)", ylim=(-0.6, len(lanes) - 0.4))
    return page.png


def cost(recording: Recording) -> bytes:
    run, bound = recording.run, recording.audit.design.cost_bound
    costs, window = run.stage_costs(recording.problem), max(1, len(run.time) // 10)
    with sheet("", 1) as page:
        axes = page.axes[0, 0]
        _trace(axes, run.time, costs, color=SKY, label="stage cost")
        _trace(
            axes,
            run.time,
            uniform_filter1d(costs, window),
            color=BLUE,
            linewidth=2,
            label=f"mean of {window} ticks",
        )
        axes.axhline(bound, label="tr(S W)", **BOUND)
        axes.set(xlabel="time (s)", ylabel="cost per tick")
        if bound > 0:
            axes.set_yscale("log")
            axes.set_ylim(bottom=bound / 30)
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("")
    return page.png


def timing(recording: Recording) -> bytes:
    run = recording.run
    with sheet("", 2, height=1.4, sharex=True) as page:
        latency, spacing = page.axes.flat
        _trace(latency, run.time, 1e3 * recording.latency, color=BLUE, label="state to command")
        _trace(latency, run.time, 1e3 * run.solve_time, color=ORANGE, label="solve time")
        latency.set_ylabel("latency (ms)")
        _trace(
            spacing,
            run.time[1:],
            np.diff(run.time),
            color=GREEN,
            label="time between ticks",
            zorder=3,
        )
        spacing.axhline(recording.problem.dt, label="dt", **BOUND)
        spacing.set(xlabel="time (s)", ylabel="interval (s)")
        spacing.set_ylim(0, max(2 * recording.problem.dt, spacing.get_ylim()[1]))
    return page.png


def residuals(recording: Recording) -> bytes:
    """Of the states that have any, or are declared to."""
    problem, time = recording.problem, recording.run.time[recording.paired]
    std = np.sqrt(np.abs(np.diag(problem.W)))
    noisy = (std > 0) | (np.abs(recording.residuals).max(axis=0) > rounding(recording.run))
    shown = np.flatnonzero(noisy)[:MAX_PANELS].tolist() or [0]
    with sheet("", len(shown), height=1.2, sharex=True) as page:
        for i, axes in zip(shown, page.axes.flat, strict=True):
            _trace(axes, time, recording.residuals[:, i], color=BLUE, label="residual")
            for level in (-2 * std[i], 2 * std[i]):
                axes.axhline(level, label="±2 declared std", zorder=3, **BOUND)
            axes.set_ylabel(short(problem.states[i], 12))
        axes.set_xlabel("time (s)")
    return page.png
