"""An operating point, a horizon and weights to start from. Signals have unit spread."""

import numpy as np
from scipy.linalg import null_space

from drsmpc_ros.analysis.fitting.model import Model, powers, radius
from drsmpc_ros.analysis.fitting.samples import Samples
from drsmpc_ros.numerics.arrays import Array

_SHORTEST, _LONGEST = 15, 50
# Against the weight of a change of the same size.
INPUT_WEIGHT = 0.01


def step_sizes(model: Model, inputs: int, ticks: int) -> Array:
    """By tick and output, the largest answer so far to a unit step of any input, delays apart."""
    steps = np.cumsum(powers(model.C, model.A, ticks) @ model.by_input(inputs), axis=0)
    return np.maximum.accumulate(np.abs(steps).max(axis=2), axis=0)


def choose_horizon(model: Model, inputs: int) -> int:
    """The longest delay, and the time that the slowest output takes to answer a step."""
    growth = np.log(max(radius(model.A), 1.001))
    sizes = step_sizes(model, inputs, max(int(3 / growth), _SHORTEST))
    # An output that integrates never arrives, so it only has to cover its range in the log.
    rise = (sizes < np.minimum(0.9 * sizes[-1], 4)).sum(axis=0).max()
    return model.longest_delay + int(np.clip(rise, _SHORTEST, _LONGEST))


def output_weights(model: Model, inputs: int, horizon: int) -> Array:
    """An error that a unit step would undo within the horizon costs as much as that step."""
    reach = step_sizes(model, inputs, horizon - model.longest_delay)[-1]
    return 1 / np.clip(reach, 0.01, 1) ** 2


def operating_point(model: Model, samples: Samples) -> tuple[Array, Array]:
    """The steady input and output nearest the log's start if it began at rest, else its mean."""
    n, m = model.order, samples.u.shape[1]
    u, y = (z[0] if model.at_rest else z.mean(axis=0) for z in (samples.u, samples.y))
    balance = np.hstack([model.A - np.eye(n), model.by_input(m)])
    steady = np.zeros(n + m)
    if not model.at_rest:
        steady = np.linalg.lstsq(balance, -model.constant, rcond=1e-10)[0]
        free = null_space(balance, 1e-10)
        read = np.block([[np.zeros((m, n)), np.eye(m)], [model.C, np.zeros((len(y), m))]])
        miss = np.append(u, y - model.offset) - read @ steady
        steady = steady + free @ np.linalg.lstsq(read @ free, miss, rcond=None)[0]
    return steady[n:], model.C @ steady[:n] + model.offset
