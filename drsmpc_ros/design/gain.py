"""The gain that a problem asks for, or why there is none."""

from dataclasses import replace

import numpy as np

from drsmpc_ros.design.actuators import Actuators
from drsmpc_ros.design.augmentation import Model, without_idle_modes
from drsmpc_ros.design.feedback import lqr, stabilises, with_effort
from drsmpc_ros.errors import ProblemError
from drsmpc_ros.numerics.arrays import Array
from drsmpc_ros.numerics.modes import first_unseen, radius
from drsmpc_ros.problem.problem import Problem

# With a weight on their change alone, spare inputs could settle anywhere. This share of it on
# their size brings them home.
_LEAK = 1e-2


def stabilise(problem: Problem, actuators: Actuators, plant: Model) -> tuple[Model, Array]:
    """The model that the controller plans with, and its gain: the stated one, or else LQR."""
    stated = None if problem.gain is None else _lifted(problem, actuators, plant)
    model = plant
    for attempt in range(3):
        if attempt == 1:
            model = without_idle_modes(plant, problem.W)
        elif attempt == 2 and problem.R_change.any():
            model = replace(model, cost=with_effort(model, np.full(model.B.shape[1], _LEAK)))
        K = lqr(model) if stated is None else stated
        if K is not None and stabilises(model, K):
            return model, K
    raise _explain(problem, model, stated)


def shown_gain(problem: Problem, actuators: Actuators, plant: Model, K: Array) -> Array:
    """``K`` as the key ``gain`` takes it: on the predicted state, if that is all it looks at."""
    predictor = _predictor(problem, plant)
    scale = np.maximum(np.abs(predictor).max(axis=0), np.finfo(float).tiny)
    short = np.linalg.lstsq((predictor / scale).T, (K / scale).T, rcond=None)[0].T
    if np.allclose(short @ predictor / scale, K / scale, 1e-6, 1e-9 * np.abs(K / scale).max()):
        return actuators.slope @ short
    past = K[:, plant.n :].reshape(len(K), -1, len(K)) @ actuators.effect
    return actuators.slope @ np.hstack([K[:, : plant.n], past.reshape(len(K), -1)])


def _predictor(problem: Problem, plant: Model) -> Array:
    """Maps the model's state to the plant's at the time when the next command first acts."""
    return np.linalg.matrix_power(plant.A, problem.input_delay)[: plant.n]


def _lifted(problem: Problem, actuators: Actuators, plant: Model) -> Array:
    assert problem.gain is not None
    # Inputs that share one planned input each state all of it, for while they are at work.
    K = np.linalg.pinv(actuators.slope) @ problem.gain
    if K.shape[1] == plant.n:
        return K @ _predictor(problem, plant)
    past = K[:, plant.n :].reshape(len(K), -1, problem.m) @ actuators.plus
    if plant.n + past[0].size != plant.size:
        memory = (plant.size - plant.n) // len(K)
        more = f", and may have one per input for each of {memory} past commands" * bool(memory)
        raise ProblemError("gain", f"needs a column per state{more}.", problem.source)
    return np.hstack([K[:, : plant.n], past.reshape(len(K), -1)])


def _explain(problem: Problem, model: Model, stated: Array | None) -> ProblemError:
    if stuck := first_unseen(model.A.T, model.B.T):
        pole, shares = stuck
        return ProblemError(
            "model",
            f"is not stabilisable: no input reaches the mode with a pole of size {abs(pole):.4g}, "
            f"mostly in {problem.states[np.abs(shares[: model.n]).argmax()]}. Check A, B and "
            "model.discretization. If it is a constant, give it no noise.",
            problem.source,
        )
    if stated is None:
        return ProblemError(
            "cost.Q",
            "gives no stabilising LQR gain: an undamped mode, or an integrator with a bound, has "
            "no weight. Weigh the states of that mode, or give a gain.",
            problem.source,
        )
    size = radius(model.A + model.B @ stated)
    flipped = stabilises(model, -stated)
    cure = "The law is u = K x, so flip its sign." if flipped else "Leave it out to get LQR."
    return ProblemError(
        "gain", f"is unstable: A + B K has a pole of size {size:.4g}. {cure}", problem.source
    )
