"""What the controller says of its own bound while it runs."""

import numpy as np
import pytest

from drsmpc_ros import Controller
from drsmpc_ros.rig.audit import Audit
from drsmpc_ros.rig.health import Health
from drsmpc_ros.sim.world import Stage, World

from support import plant, scalar, sensed_cart

CART, SENSED = plant("cart"), sensed_cart()
SLOW = SENSED.replace(sensors={"position": {"std": 0.002, "every": 4}})


class Loop:
    def __init__(self, problem, real=None):
        self.controller, self.world = Controller(problem), World(Stage(problem, real), seed=0)
        self.health = Health(Audit(self.controller.design), periodic=False)
        self._drops, self._consecutive = np.random.default_rng(9), False

    def run(self, ticks, drop_rate=0.0, push=0.0):
        """The warnings after every 20 ticks."""
        warnings = []
        for tick in range(ticks):
            readings = self.world.read()
            if tick and self._drops.random() < drop_rate:
                self.controller.skip(1)
                self._consecutive = False
            else:
                step = self.controller.step(readings)
                self.health.record(step, consecutive=self._consecutive)
                self._consecutive = True
            self.world.advance(step.u + push)
            if tick % 20 == 19:
                warnings.append(self.health.report().warnings)
        return warnings


@pytest.mark.parametrize(
    ("problem", "law", "drop_rate"),
    [
        (CART, "two_point", 0.1),
        (SENSED, "student_t", 0),
        (SENSED, "uniform", 0.1),
        (SLOW, "two_point", 0.05),
        (plant("heater_kit"), "laplace", 0),
    ],
)
def test_a_sound_run_raises_no_alarm_from_its_first_tick(problem, law, drop_rate):
    loop = Loop(problem.with_options("simulation", noise=law))
    subjects = {subject for warnings in loop.run(400, drop_rate) for subject in warnings}
    assert not [subject for subject in subjects if subject.startswith(("noise", "risk"))]
    name = problem.constraints[0].name
    assert float(loop.health.report().values[f"noise ratio: {name}"]) == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize(
    ("problem", "real", "cure"),
    [
        (CART, plant("cart", bias=1), "Add `noise.bias`"),
        (SENSED.replace(noise_bias=None), sensed_cart(bias=1), "Add `noise.bias`"),
        (CART, CART.replace(noise_std=1), "Raise `noise.std`"),
        (CART, CART.replace(sensors={"position": 0.002, "velocity": 0.02}), "std in `sensors`"),
        (SLOW, SLOW.replace(sensors={"position": {"std": 0.01, "every": 4}}), "stds in `sensors`"),
        (SENSED, SENSED.replace(noise_bias={"std": 0.1, "drift": 1}), "Raise `noise.bias.drift`"),
        (CART, CART.replace(B=[0, 0.25]), "Check `model`"),
        (CART, CART.replace(input_delay=5), "`input_delay`"),
    ],
)
def test_the_first_cure_that_is_named_is_the_right_one(problem, real, cure):
    warning = Loop(problem, real).run(200)[-1]["noise"]
    assert "the risk bound does not hold" in warning
    assert cure in warning.partition("They are also")[0]


def test_a_load_far_below_the_noise_is_found_by_its_effect():
    """It makes the residuals 12 % larger, and the position's deviation 2.7 times."""
    assert "Add `noise.bias`" in Loop(CART).run(600, push=0.2)[-1]["noise"]


def test_a_long_good_past_hides_no_broken_bound_and_a_bad_one_is_let_go():
    loop = Loop(CART.replace(reference={"position": 1.1}))
    loop.run(3000)
    warnings = loop.run(140, push=1.5)[-1]
    assert float(loop.health.report().values["violation rate: position"]) < 0.05
    assert "of the last 200 ticks" in warnings["risk: position"] and "noise" in warnings
    assert loop.run(300)[-1] == {}


def test_recovery_is_warned_of_between_its_ticks_and_an_approach_only_counted():
    def reports(x):
        bound = {"state": "x1", "min": -10, "max": 10, "risk": 0.1}
        push = {"input": "u1", "min": -0.5, "max": 0.5, "risk": 0.1}
        problem = scalar(A=1, horizon=2, noise_std=0.01, constraints=[bound, push])
        controller = Controller(problem, terminal="invariant")
        health = Health(Audit(controller.design), periodic=False)
        health.record(controller.step([x]), consecutive=False)
        return health.report(), health.report()

    assert all("recovery" in report.warnings for report in reports(50))
    assert [(r.warnings, r.values["approach"]) for r in reports(8)] == [({}, "1")] * 2


@pytest.mark.parametrize("ticks", [5000, 5001])
def test_kicks_give_the_same_deviation_all_at_once_as_batch_by_batch(ticks):
    scales, last = Audit(Controller(CART).design).scales, None
    kicks = np.random.default_rng(0).normal(size=(ticks, 4))
    whole = scales.deviations(kicks)
    for first in range(0, ticks, 500):
        part = scales.deviations(kicks[first : first + 500], last)
        assert np.allclose(part, whole[first : first + 500])
        last = part[-1]
