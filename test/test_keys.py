"""The keys for outputs, sensors, a bias, disturbances and schedules mean what the manual says."""

import pickle
import re

import control
import numpy as np
import pytest

from drsmpc_ros import Problem, ProblemError
from drsmpc_ros.problem.file import dump_problem, parse_problem

from support import DATA

RIG = (DATA / "every_key.yaml").read_text(encoding="utf-8")


def edited(old="", new=""):
    assert old in RIG
    return parse_problem(RIG.replace(old, new, 1).encode(), "rig.yaml")


@pytest.mark.parametrize(
    "copy",
    [
        lambda problem: problem,
        lambda problem: parse_problem(dump_problem(problem).encode(), ""),
        lambda problem: pickle.loads(pickle.dumps(problem)).replace(name="other"),
    ],
    ids=["loaded", "dumped", "pickled"],
)
def test_every_key_is_read(copy):
    p = copy(edited())
    assert (p.outputs, p.disturbances, p.delays.tolist()) == (("level", "flow"), ("rain",), [1, 2])
    assert (p.C.tolist(), p.D.tolist()) == ([[1, 0], [0, 2]], [[0, 0], [0.5, 0]])
    assert p.Bd[:, 0] == pytest.approx([0, 0.1 * (1 - np.exp(-0.5))])
    assert (p.sensors.names, p.sensors.signal.tolist()) == (("x2", "level", "flow"), [1, 2, 3])
    assert p.sensors.variance == pytest.approx([0.04, 0.01**2 + 0.25 / 12, 0.09])
    assert p.sensors.every.tolist() == [1, 4, 1]
    assert p.sensors.optional.tolist() == [False, True, True]
    assert (p.bias.std.tolist(), p.bias.drift.tolist()) == ([1, 2], [0.1, 0.1])
    assert np.array_equal(p.bias.E, p.B) and not p.W.any()
    assert (p.Q_outputs.tolist(), p.R_change.tolist()) == ([[3, 0], [0, 0]], [[0.5, 0], [0, 0.5]])
    assert p.fit_gain and not p.Q.any() and not p.R.any()
    assert (p.input_min[1], p.input_max[1], p.max_change.tolist()) == (1, 1, [5, np.inf])
    assert p.constraints[0].output.tolist() == [1, 0]
    np.testing.assert_array_equal(p.setpoint, [np.nan, np.nan, 11.5, np.nan])
    assert (p.simulation.bias.tolist(), p.simulation.drop_rate) == ([0.5, 0], 0.1)
    assert list(p.simulation.schedule.references) == ["level"]
    assert p.simulation.schedule.disturbances["rain"].tolist() == [3, 3, 3, 5]


def test_the_operating_point_is_an_equilibrium_that_shows_its_outputs():
    p = edited()
    x, u = p.rest_state, p.rest_input
    assert p.A @ x + p.B @ u + p.Bd @ [3] + p.offset == pytest.approx(x)
    assert p.C @ x + p.D @ u + p.output_offset == pytest.approx([10, 0.5 * 20])


def test_a_schedule_ramps_and_steps_at_a_time_given_twice():
    schedule = edited().simulation.schedule
    assert schedule.sampled(schedule.references["level"], 0.5).tolist() == [10, 10, 11, 11.5, 12]
    assert schedule.sampled(schedule.references["level"], 0.1)[9:11].tolist() == [10, 11]


def test_a_simulation_lasts_to_the_end_of_its_schedule():
    assert edited().simulation.steps == 200
    assert edited("[0, 1, 1, 2]", "[0, 1, 1, 200]").simulation.steps == 401


def test_a_bias_may_enter_on_its_own():
    p = edited("std: [1, 2], drift: 0.1", "std: 1, E: [[0, 1], [0.1, 0]]")
    assert p.bias.names == ("b1", "b2") and np.allclose(p.bias.E[:, 0], p.Bd[:, 0])


def test_a_reference_for_the_states_may_be_a_row_beside_one_output():
    system = control.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    problem = Problem.from_state_space(system, dt=0.1, horizon=5, Q=1, R=1, noise_std=0.1)
    assert problem.read_reference(np.array([[1, 2]]))[:2].tolist() == [1, 2]
    assert problem.read_reference(3)[2] == 3


def test_a_bound_of_null_survives_a_dump():
    assert not parse_problem(dump_problem(edited("max: 12", "max: ~")).encode(), "").constraints


C, SENSOR, TIME = "C: [[1, 0], [0, 2]]", "x2: 0.2", "time: [0, 1, 1, 2]"
WRONG = [
    (C, "C: [1, 0, 0]", "model.C: needs one column per state (2), got 3"),
    (C, f"C: {[[1, 0]] * 201}", "model.C: 201 outputs exceed the limit"),
    (C, "C: ~", "model.D: needs model.C"),
    ("D: [[0, 0], [0.5, 0]]", "D: 1", "model.D: must be 2 x 2"),
    ("[level, flow]", "[level]", "model.outputs: has 1 names"),
    ("[level, flow]", "[level, flow]\n  states: [h, flow]", "model.outputs: 'flow' is a state of"),
    ("[rain]", "[level]", "model.disturbances: 'level' is a state or output"),
    ("Bd: [0, 0.1]", "Bd: ~", "model.disturbances: needs model.Bd"),
    ("Bd: [0, 0.1]", f"Bd: {[[0] * 51] * 2}", "model.Bd: 51 disturbances exceed the limit"),
    ("[1, 2.4]", "[1, -1]", "model.input_delay: must lie between"),
    ("[1, 2.4]", "[1, 2, 3]", "model.input_delay: needs one number per input"),
    ("[1, 2.4]", "[1, 150]", "model.input_delay: each input counts as a state"),
    ("zoh", "discrete", "model.input_delay: a fraction of a tick needs"),
    (SENSOR, "x3: 0.2", "sensors: unknown state or output 'x3'"),
    (SENSOR, "y1: 0.2", "sensors: 'level' appears twice"),
    (SENSOR, "x2: -1", "sensors.x2: cannot be negative"),
    (SENSOR, "x2: {every: 2}", "sensors.x2: needs std, resolution or both"),
    ("every: 4", "every: 1001", "sensors.level.every: must be a whole number from 1 to 1000"),
    ("optional: true", "optional: perhaps", "sensors.flow.optional: unknown value"),
    ("std: [1, 2], ", "", "noise.bias.std: is missing"),
    ("drift: 0.1", "drift: -1", "noise.bias.drift: cannot be negative"),
    ("drift: 0.1", f"E: {[[0] * 51] * 2}", "noise.bias.E: 51 columns exceed the limit"),
    ("{level: 3}", "{levle: 3}", "cost.outputs: unknown output 'levle'. Did you mean 'level'?"),
    ("{level: 3}", "~", "cost.Q: is missing"),
    ("input_change: 0.5", "input_change: [1, 0]", "cost.input_change: is singular"),
    ("change: [5, null]", "change: 0", "saturation.change: must be positive"),
    ("min: [0, 1]", "min: [100, 1]", "saturation: pins every input"),
    ("min: [0, 1]", "min: [0, 2]", "saturation (valve): min (2) must be below max (1)"),
    ("gain: fit", "gain: fat", "gain: must be a matrix, or the word fit"),
    ("output: {level: 10}", "output: [10]", "operating_point.output: needs one number per output"),
    ("bias: [0.5, 0]", "bias: [1, 2, 3]", "simulation.bias: needs one number per bias (2)"),
    ("drop_rate: 10%", "drop_rate: 10", "simulation.drop_rate: must be at least 0 and below 1"),
    (TIME, "time: [0, 2, 1, 3]", "simulation.schedule.time: must start at 0 or later"),
    (TIME, "time: [0, 1, 1, 1e9]", "simulation.schedule.time: goes beyond the limit"),
    (TIME, "time: [0, 1]", "simulation.schedule.level: needs one number per time"),
    (TIME, "t: [0, 1, 1, 2]", "simulation.schedule: needs `time`"),
    ("rain: [3, 3, 3, 5]", "y1: [3, 3, 3, 5]", "simulation.schedule: 'level' appears twice"),
]


@pytest.mark.parametrize(("old", "new", "message"), WRONG, ids=[case[2] for case in WRONG])
def test_a_mistake_is_named(old, new, message):
    with pytest.raises(ProblemError, match=f"^rig.yaml: {re.escape(message)}"):
        edited(old, new)
