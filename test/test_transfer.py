"""Transfer functions give the plant that they describe, in a form that can be controlled."""

import re

import control
import numpy as np
import pytest
from scipy import signal

from drsmpc_ros import Problem, ProblemError
from drsmpc_ros.problem.file import dump_problem, parse_problem

DT, FINE = 0.5, 10
REST = {"dt": DT, "horizon": 30, "cost_outputs": 1, "R": 1, "noise_bias": {"std": 1}}


def g(num, den, delay=0):
    return {"num": num, "den": den, "delay": delay}


def response(problem, u):
    """The outputs from rest, by the problem's own matrices."""
    lags = len(problem.B_lags)
    past, x, y = np.vstack([np.zeros((lags - 1, problem.m)), u]), np.zeros(problem.n), []
    for k in range(len(u)):
        recent = past[k : k + lags][::-1]
        y.append(problem.C @ x + np.einsum("jpm,jm->p", problem.D_lags, recent))
        x = problem.A @ x + np.einsum("jnm,jm->n", problem.B_lags, recent)
    return np.array(y)


def fine_response(system, delay, u):
    """By SciPy, on a grid on which the delay is whole."""
    held = np.append(np.zeros(round(delay / DT * FINE)), np.repeat(u, FINE))[: FINE * len(u)]
    return signal.lsim(system, held, np.arange(len(held)) * DT / FINE, interp=False)[1][::FINE]


def hidden_modes(problem):
    """The lasting poles that fail Hautus's test, for the inputs or for the outputs."""
    found = []
    for pole in np.linalg.eigvals(problem.A):
        if abs(pole) > 1 - 1e-6:
            gap = pole * np.eye(problem.n) - problem.A
            B = sum(B * pole**-lag for lag, B in enumerate(problem.B_lags))
            B = B / np.linalg.norm(B, axis=0)
            tests = np.hstack([gap, B]), np.vstack([gap, problem.C])
            found += [pole for M in tests if np.linalg.svd(M, compute_uv=False)[-1] < 1e-6]
    return found


# Each with the number of its poles that do not fade.
PLANTS = {
    "Wood and Berry": (
        [
            [g([12.8], [16.7, 1], 1), g([-18.9], [21, 1], 3)],
            [g([6.6], [10.9, 1], 7), g([-19.4], [14.4, 1], 3)],
        ],
        0,
    ),
    "fractions of a tick": ([[g([1], [2, 1], 0.15), g([-1, 1], [4, 1, 1], 1.35)]], 0),
    "as many zeros as poles": ([[g([3, 1], [2, 1], 0.7), g([2], [1], 1.2)]], 0),
    "stiff": ([[g([1], np.poly([-1e3, -1, -1, -1e-2]))]], 0),
    "row of integrators": ([[g([1], [1, 0], 0.2), g([2], [3, 1, 0], 1.3)]], 1),
    "column of integrators": ([[g([1], [1, 0], 0.2)], [g([2], [3, 1, 0], 1.3)]], 1),
    "one tank, two gauges": ([[g([k * j], [1, 0], k * j) for j in (1, 2)] for k in (1, 2)], 1),
    "two tanks": ([[g([1], [1, 0]), g([1], [1, 0])], [g([1], [1, 0], 1), g([2], [5, 1, 0])]], 2),
    "cart": ([[g([1], [1, 0, 0], 0.3)], [g([1], [1, 0], 1)], [g([1], [1, 2, 0, 0])]], 2),
    "pendulum": ([[g([1, 0, -0.1], [1, 0, -0.2, 0, 0])], [g([1], [1, 0, -0.2], 0.6)]], 3),
    "unstable row": ([[g([1], [5, -1], 1), g([1], np.polymul([5, -1], [1, 1]), 0.25)]], 1),
    "undamped column": ([[g([1], [1, 0, 1], 1)], [g([1, 0], [1, 0, 1], 0.25)]], 2),
    "cancelled": ([[g([1, -0.1], np.polymul([1, -0.1], [2, 1])), g([1, 0], [1, 1, 0])]], 0),
    "inputs in odd units": ([[g([1e-9], [1, 0]), g([1e6], [1, 1, 0])], [0, g([1e6], [1, 0])]], 2),
    "outputs in odd units": ([[g([1e-5], [1, 0]), g([2e-5], [1, 0])], [g([1e5], [1, 0])] * 2], 2),
}


@pytest.mark.parametrize("name", PLANTS)
def test_the_response_matches_a_fine_simulation_and_no_lasting_mode_is_hidden(name):
    transfer, lasting = PLANTS[name]
    problem = Problem(transfer=transfer, **REST)
    u = np.random.default_rng(0).normal(size=(30, problem.m))
    for row, y in zip(transfer, response(problem, u).T, strict=True):
        expected = sum(
            fine_response((e["num"], e["den"]), e["delay"], u[:, j]) for j, e in enumerate(row) if e
        )
        assert y == pytest.approx(expected, abs=1e-8 * np.abs(expected).max())
    assert (np.abs(np.linalg.eigvals(problem.A)) > 1 - 1e-6).sum() == lasting
    assert "odd units" in name or not hidden_modes(problem)
    again = parse_problem(dump_problem(problem).encode(), "")
    assert np.array_equal(response(again, u), response(problem, u))


def test_a_fractional_input_delay_matches_a_fine_simulation():
    A, B, C, D = [[0, 1], [-2, -0.5]], np.array([[0, 1], [1, 0.3]]), [[1, 2]], np.array([[0.5, 2]])
    problem = Problem(A=A, B=B, C=C, D=D, discretization="zoh", input_delay=[2, 3.4], **REST)
    u = np.random.default_rng(0).normal(size=(20, 2))
    expected = sum(
        fine_response((A, B[:, [j]], C, D[:, [j]]), ticks * DT, u[:, j])
        for j, ticks in enumerate([2, 3.4])
    )
    assert response(problem, u)[:, 0] == pytest.approx(expected, abs=1e-10)
    assert (problem.delays.tolist(), problem.input_delay) == ([2, 3], 2)


@pytest.mark.parametrize("seconds", [1e-4, 1, 1e4])
def test_the_model_does_not_depend_on_the_unit_of_time(seconds):
    def problem(unit):
        den = np.poly(np.array([-1, -2, -0.1, -0.5, 0]) / unit)
        return Problem(transfer=g([unit**-5], den), **REST | {"dt": DT * unit})

    assert np.allclose(problem(seconds).A, problem(1).A) and np.abs(problem(1).A).max() < 2
    assert np.allclose(problem(seconds).B, problem(1).B)


@pytest.mark.parametrize(
    "system",
    [
        control.tf([2], [1, 3, 2]),
        control.ss(control.tf([2], [1, 3, 2])),
        signal.TransferFunction([2], [1, 3, 2]),
        signal.ZerosPolesGain([], [-1, -2], 2),
    ],
    ids=lambda system: type(system).__name__,
)
def test_objects_take_a_dead_time(system):
    u = np.ones((20, 1))
    y = response(Problem.from_state_space(system, delay=0.8, **REST), u)
    assert y[:, 0] == pytest.approx(fine_response(([2], [1, 3, 2]), 0.8, u), abs=1e-10)


def test_a_matrix_from_python_control_keeps_names_and_takes_a_delay_per_entry():
    entries = PLANTS["Wood and Berry"][0]
    num, den, delay = ([[e[key] for e in row] for row in entries] for key in entries[0][0])
    system = control.tf(num, den, inputs=["reflux", "steam"], outputs=["top", "bottom"])
    problem = Problem.from_state_space(system, delay=delay, **REST)
    assert np.array_equal(problem.B_lags, Problem(transfer=entries, **REST).B_lags)
    assert (problem.inputs, problem.sensors.names) == (("reflux", "steam"), ("top", "bottom"))


@pytest.mark.parametrize("make", [control.tf, signal.TransferFunction])
def test_a_sampled_transfer_function_keeps_its_response(make):
    num, den, u = [0.2, 0.1], [1, -1.5, 0.5, 0, 0, 0], np.random.default_rng(0).normal(size=(20, 1))
    problem = Problem.from_state_space(make(num, den, dt=DT), **REST)
    assert np.allclose(response(problem, u), signal.dlsim((num, den, DT), u)[1])
    assert (problem.n, problem.input_delay) == (2, 3)


def test_a_transfer_model_speaks_of_its_outputs():
    problem = Problem(
        transfer=[g([2], [1, 3, 2]), g([1, 2], [1, 1])],
        outputs=["x1", "x2"],
        operating_point={"input": 40, "output": [20, 30]},
        simulation={"x0": {"x1": 21, "x2": 32}},
        **REST,
    )
    n, x0 = problem.n, problem.simulation.x0
    assert problem.sensors.signal.tolist() == [n, n + 1]
    assert np.isnan(problem.setpoint[:n]).all() and problem.setpoint[n:].tolist() == [20, 30]
    assert problem.read_reference([1, 2])[n:].tolist() == [1, 2]
    assert problem.C @ x0 + problem.D @ [40] + problem.output_offset == pytest.approx([21, 32])
    assert (problem.A @ x0 + problem.B @ [41] + problem.offset)[:2] == pytest.approx(x0[:2])


def test_the_last_columns_are_the_disturbances():
    row = [g([1], [1, 0], 1), g([-3], [1, 0])]
    problem = Problem(transfer=row, disturbances=["drain"], input_delay=1, **REST)
    assert (problem.m, problem.input_delay) == (1, 3)
    assert (problem.C @ problem.Bd).item() == pytest.approx(-3 * DT)


LAG = g([1], [1, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transfer": g([1, 1], [1])}, "[0][0]: has more zeros than poles"),
        ({"transfer": g([1], [0])}, "[0][0].den: cannot be zero"),
        ({"transfer": {"num": 1}}, "[0][0].den: is missing"),
        ({"transfer": g([1], [1] * 30)}, "[0][0].den: needs from 1 to 21 numbers"),
        ({"transfer": g([1], [1, 1], -1)}, "[0][0].delay: cannot be negative"),
        ({"transfer": g([1], [1, 1], 1e9)}, "[0][0].delay: is 2e+09 ticks"),
        ({"transfer": [g([1], [1, 1], 40)] * 3}, "model.transfer: each input counts as a state"),
        ({"transfer": g([1], [1, 1], 20)}, "horizon: must be longer than the dead time"),
        ({"transfer": g([1], [1, -1e6])}, "model.transfer: overflows"),
        ({"transfer": [[LAG, LAG], [LAG]]}, "[1]: has 1 entries"),
        ({"transfer": [[LAG] * 51]}, "the limits are"),
        ({"transfer": [[g([1], [1] * 21)]] * 11}, "220 states exceed the limit"),
        ({"transfer": "1 / (s + 1)"}, "write it as {num"),
        ({"transfer": 2}, "has no poles"),
        ({"transfer": LAG, "A": 1}, "model.A: cannot be combined"),
        ({"transfer": [LAG, g([1], [1, 1], 1)], "disturbances": "d"}, "with no dead time"),
        ({"transfer": g([1], [1, 1], 0.2), "discretization": "discrete"}, "must be whole ticks"),
        ({}, "model.A: is missing"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(ProblemError, match=re.escape(message)):
        Problem(**arguments, **REST)
