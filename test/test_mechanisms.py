"""Parts of the core that could be taken out without any other test noticing."""

import numpy as np
import pytest

from drsmpc_ros import Controller

from support import plant, scalar


def test_an_input_near_its_bound_keeps_its_feedback_if_a_band_has_no_room_without_it():
    bounds = [
        {"state": "x1", "min": -0.9, "max": 0.9, "risk": 0.05},
        {"input": "u1", "min": -5, "max": 5, "risk": 0.1},
    ]
    controller, x = Controller(scalar(Bd=1, constraints=bounds)), np.zeros(1)
    for k in range(12):
        step = controller.step(x, [4.85])
        assert step.status == "optimal", k
        x = 0.9 * x + step.u + 4.85


def test_the_error_around_the_plan_follows_the_gain_although_a_command_is_cut():
    bound = {"state": "x1", "max": 20, "risk": 0.05}
    problem = scalar(gain=-0.5, constraints=[bound], saturation={"min": -1, "max": 1})
    controller = Controller(problem, initialization="indirect")
    controller.step([0])
    cut = controller.step([5])
    assert cut.saturated and cut.plan_states[0] == pytest.approx([0])
    x = 0.9 * 5 + cut.u
    assert x - controller.step(x).plan_states[0] == pytest.approx([(0.9 - 0.5) * 5])


def test_a_new_gain_waits_until_its_terminal_set_is_in_reach():
    problem = plant("heater_off").replace(horizon=8, reference=[20, 20])
    controller, x = Controller(problem, terminal="invariant"), np.array([20.0, 20.0])
    controller.step(x)
    first = controller.design
    controller.set_reference([51, 31])
    for k in range(30):
        step = controller.step(x)
        assert step.status == "optimal", k
        x = problem.A @ x + problem.B @ step.u + problem.offset
    assert controller.design is not first


@pytest.mark.parametrize("entry", [1e-10, 1e-8])
def test_a_target_out_of_reach_does_not_travel_along_an_integrator_for_a_stray_entry(entry):
    problem = scalar(A=[[1, 0], [entry, 0.9]], B=0.1 * np.eye(2), noise_std=0.001)
    controller = Controller(problem.replace(saturation={"min": -1, "max": 1}, reference={"x2": 5}))
    assert controller.step([0, 0]).u == pytest.approx([0, 1], abs=1e-6)
    assert controller.target.state == pytest.approx([0, 1], abs=0.01)


@pytest.mark.parametrize("terminal", ["tracking", "invariant"])
def test_on_the_open_side_of_a_bound_the_command_grows_with_the_distance(terminal):
    bound = {"state": [1], "max": 1, "risk": 0.05}
    problem = scalar(A=0.99, B=0.01, noise_std=0.002, constraints=[bound])
    problem = problem.with_options("controller", terminal=terminal)
    near, far = (Controller(problem).step([x]).u for x in (-1, -1000))
    assert far == pytest.approx(1000 * near)
