"""Test signals, from whose answer a model can be fitted."""

import numpy as np

from drsmpc_ros.numerics.arrays import Array

_DRAWS = 20


def steps(ticks: int, hold: float, low: Array, high: Array, change: Array, seed: int) -> Array:
    """A row per tick. Each input steps on its own, on average once in ``hold`` ticks.

    Short holds show the fast response and long ones the steady gain. The levels vary, so that a
    plant that is not linear shows it. Of several draws, the one whose inputs are least alike is
    taken. ``change`` limits each input's move in a tick.
    """
    rng = np.random.default_rng(seed)
    draws = (
        np.column_stack([_levels(ticks, hold, rng) for _ in low])
        for _ in range(_DRAWS if len(low) > 1 else 1)
    )
    best = max(draws, key=lambda draw: np.linalg.eigvalsh(np.atleast_2d(np.cov(draw.T)))[0])
    signal = np.clip(low + (high - low) * best, low, high)
    if (change < high - low).any():
        for k in range(1, ticks):
            signal[k] = ramp(signal[k - 1], signal[k], change)
    return signal


def ramp(last: Array, wanted: Array, change: Array) -> Array:
    """As near to ``wanted`` as one tick's ``change`` gets."""
    return np.clip(wanted, last - change, last + change)


def _levels(ticks: int, hold: float, rng: np.random.Generator) -> Array:
    """Between 0 and 1, by turns in the upper and the lower part, and often at an end."""
    count = int(2 * ticks / hold) + 20
    lengths = np.maximum(hold * rng.permutation(np.geomspace(0.2, 2.8, count)), 1).round()
    depth = rng.uniform(-0.3, 0.4, count).clip(min=0).round(2)
    levels = np.where((np.arange(count) + rng.integers(2)) % 2, depth, 1 - depth)
    return np.resize(np.repeat(levels, lengths.astype(int)), ticks)
