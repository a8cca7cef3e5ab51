"""What release 0.1.0 offered keeps working. The files in data/release_0.1.0 are never remade."""

import copy
import dataclasses
import json
import pickle
import shutil

import numpy as np
import pytest
from scipy.signal import StateSpace

import drsmpc_ros
from drsmpc_ros import Controller, Problem, load_problem

from support import DATA, RELEASE, cli_json, missing_keys

RUNS = np.load(RELEASE / "runs.npz")


@pytest.mark.parametrize("case", RUNS)
def test_its_problem_files_get_the_commands_that_they_got(case):
    name, initialization = case.split()
    problem = load_problem((DATA / "plants" if name == "cessna" else RELEASE) / f"{name}.yaml")
    controller = Controller(problem, initialization=initialization)
    states, commands = np.hsplit(RUNS[case], [len(problem.states)])
    assert np.array([controller.step(x).u for x in states]) == pytest.approx(commands, abs=1e-6)


def test_every_key_of_its_problem_file_loads(tmp_path):
    (tmp_path / "all.yaml").write_text("""
        name: all
        dt: 0.1
        horizon: 9
        model: {states: [p, v], inputs: [f], joints: [rail], discretization: euler,
                input_delay: 1, A: [[0, 1], [0, -1]], B: [0, 1]}
        noise: {E: [0, 1], covariance: 0.01, mean: 0.1}
        cost: {Q: [1, 2], R: 3}
        gain: [-1, -1]
        constraints:
          - {state: [1, 0], input: [1], min: -9, max: 9, risk: 5%, name: mixed}
          - {input_change: f, max: 1, risk: 0.1}
        saturation: {min: -20, max: [20]}
        operating_point: {state: [1, 0], input: [2]}
        reference: [3, null]
        controller: {tightening: boole, terminal: invariant, initialization: indirect, solver: osqp}
        simulation: {x0: [1, 0], steps: 7, noise: two_point, skew: 1}
    """)
    target = Controller(load_problem(tmp_path / "all.yaml")).target
    assert [*target.state, *target.input] == pytest.approx([3, 0, 1.9])


def test_its_python_names():
    errors = {"DrsmpcError", "StateError", "ProblemError", "EmptySetError"}
    assert errors | {"Controller", "Problem", "Step", "load_problem"} <= set(drsmpc_ros.__all__)
    assert issubclass(drsmpc_ros.EmptySetError, drsmpc_ros.ProblemError)
    for error in (drsmpc_ros.ProblemError, drsmpc_ros.StateError):
        assert issubclass(error, drsmpc_ros.DrsmpcError) and issubclass(error, ValueError)

    stated = {"Q": 2, "R": 3, "horizon": 4, "noise_std": 0.1, "noise_mean": 0, "E": 2}
    problem = Problem.from_state_space(StateSpace(0.5, 1, 1, 0, dt=0.1), **stated).replace(
        name="one",
        noise_covariance=0.04,
        constraints=[{"state": "x1", "max": 9, "risk": 0.1}],
    )
    matrices = [problem.A, problem.B, problem.E, problem.W, problem.Q, problem.R]
    assert np.ravel(matrices) == pytest.approx([0.5, 1, 2, 0.16, 2, 3])
    assert (problem.name, problem.dt, problem.horizon) == ("one", 0.1, 4)
    assert (problem.states, problem.inputs) == (("x1",), ("u1",))

    controller = Controller(
        problem=problem,
        tightening="boole",
        terminal="paper",
        initialization="binary",
        solver="daqp",
    )
    controller.set_reference(reference={"x1": 2})
    controller.reset(held=[1])
    controller.skip(ticks=1)
    target, step = controller.target, controller.step(x=[2])
    assert [*target.state, *target.input, *step.u] == pytest.approx([2, 1, 1])
    assert (target.reached, target.warning) == (True, "")
    assert isinstance(step, drsmpc_ros.Step)
    assert (step.strategy, step.status, step.age, step.saturated) == (1, "optimal", 0, False)
    assert step.costs[0] < step.costs[1] == np.inf
    shapes = [table.shape for table in (step.plan_states, step.plan_inputs, *step.bounds)]
    assert shapes == [(5, 1), (4, 1), (4, 1), (4, 1)]


OPTIONS = "--terminal tracking --initialization indirect --solver daqp"
STUDY = "--seed 1 --steps 5 --noise two_point --skew 1 --runs 2 --workers 1 --out out"
BAG = "bag --problem cart --state-topic /state --command-topic /command --joints rail"
COMMANDS = {
    "check": (f"cart {OPTIONS} --tightening exact", []),
    "simulate": (
        f"cart {OPTIONS} --tightening exact {STUDY}",
        ["out/trajectories.png", "out/trajectories.csv", "out/violations.png"],
    ),
    "compare": (
        f"cart {OPTIONS} {STUDY} --axes position velocity",
        ["out/feasible_sets.png", "out/feasible_sets.csv", "out/violations.csv"],
    ),
    "report": (f"{BAG} --out page.html --csv ticks.csv", ["page.html", "ticks.csv"]),
    "identify": (BAG, []),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_its_flags_files_and_json_keys(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(DATA / "bag_0.1.0", "bag")
    flags, files = COMMANDS[command]
    assert missing_keys(command, cli_json(capsys, command, *flags.split())) == set()
    assert all((tmp_path / file).stat().st_size for file in files)


@pytest.mark.parametrize("name", ["two_mass", "heater_kit", "lane"])
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, dataclasses.replace, lambda step: pickle.loads(pickle.dumps(step))]
)
def test_a_step_is_a_dataclass_that_can_be_copied_and_pickled(name, duplicate):
    controller = Controller(load_problem(name))
    step = [controller.step(np.full(len(controller.problem.sensors), 0.01)) for _ in range(3)][-1]
    twin, public = duplicate(step), ["u", "strategy", "status", "costs", "age", "saturated"]
    assert list(dataclasses.asdict(step))[:6] == public
    for key in [*public, "plan_states", "plan_inputs", "bounds", "estimate"]:
        assert np.array_equal(getattr(twin, key), getattr(step, key))


def test_its_messages_are_unchanged():
    """A change would alter their type hashes, and cut off running peers and old bags."""
    released = json.loads((RELEASE / "messages.json").read_text())
    folder = DATA.parents[1] / "msg"
    assert {name: (folder / name).read_text() for name in released} == released
