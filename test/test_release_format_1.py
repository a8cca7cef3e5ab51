"""What the release of `format: 1` offered keeps working. Its files in data/ are never remade."""

import json
import shutil

import numpy as np
import pytest
from scipy.signal import TransferFunction, lfilter

from drsmpc_ros import Controller, Problem, load_problem
from drsmpc_ros.bag.reader import Bag
from drsmpc_ros.bag.recording import read_recording
from drsmpc_ros.sim.montecarlo import monte_carlo

from support import DATA, RELEASE, cli_json, missing_keys, plant

FORMAT_1, BAG = DATA / "release_format_1", DATA / "bag_format_1"
RUNS = np.load(FORMAT_1 / "runs.npz")


@pytest.mark.parametrize("case", RUNS)
def test_a_measured_state_and_a_fixed_setpoint_get_the_commands_that_they_got(case):
    name, initialization, terminal = case.split()
    file = RELEASE / f"{name}.yaml"
    problem = load_problem(file) if file.exists() else plant(name)
    controller = Controller(problem, initialization=initialization, terminal=terminal)
    states, commands = np.hsplit(RUNS[case], [len(problem.states)])
    assert np.array([controller.step(x).u for x in states]) == pytest.approx(commands, abs=1e-5)


def test_every_key_of_its_problem_file_loads():
    problem = load_problem(FORMAT_1 / "every_key.yaml")
    assert (problem.outputs, problem.disturbances) == (("level", "flow"), ("rain",))
    assert problem.sensors.every.tolist() == [1, 4, 1]
    assert problem.bias.std.tolist() == [1, 2]
    assert problem.simulation.schedule.disturbances["rain"].tolist() == [3, 3, 3, 5]


@pytest.mark.parametrize(
    ("name", "ticks", "outputs"),
    [
        ("fitted", 300, [50, 35]),
        ("wood_berry", 150, [1, 0]),
        ("lane", 205, [0.4, 0.4]),
        ("transfer", 100, [1]),
        ("from_files", 100, [2]),
    ],
)
def test_its_files_still_reach_their_references_within_their_risks(name, ticks, outputs):
    problem = load_problem(FORMAT_1 / f"{name}.yaml").with_options("simulation", steps=ticks)
    study = monte_carlo(problem, 2)
    rates = study.tally.violations.mean(axis=0) / study.tally.runs
    assert (rates <= [c.risk for c in problem.constraints]).all()
    reached = np.mean([run.y[-10:] for run in study.examples], axis=(0, 1))
    assert reached == pytest.approx(outputs, rel=0.01, abs=0.05)


def test_its_bag_opens_whole():
    recording = read_recording(BAG)
    run = recording.run
    assert (recording.problem.name, len(run.x), recording.warnings) == ("lane", 60, [])
    with Bag(BAG) as bag:
        estimates = [message for *_, message in bag.messages(["/estimate"])]
        forecasts = list(bag.messages(["/disturbance"]))
    assert run.estimate == pytest.approx(np.array([e.x for e in estimates]), abs=1e-5)
    assert forecasts and run.disturbance[[0, 30, 59], 0] == pytest.approx([0, 0.005, 0.01])


@pytest.mark.parametrize(
    "line",
    [
        "check lane.yaml",
        "simulate lane.yaml --runs 2 --steps 20 --plant lane.yaml --bias 0 --drop-rate 0.1",
        "report bag --out page.html",
        "identify bag",
    ],
)
def test_its_flags_and_json_keys(line, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(BAG, "bag")
    shutil.copy(FORMAT_1 / "lane.yaml", ".")
    command, *flags = line.split()
    assert missing_keys(command, cli_json(capsys, command, *flags), FORMAT_1) == set()


def test_its_way_from_a_test_signal_to_a_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    line = "excite --inputs u --min -1 --max 1 --dt 1 --duration 300 --out signal.csv"
    assert missing_keys("excite", cli_json(capsys, *line.split()), FORMAT_1) == set()
    time, u = np.loadtxt("signal.csv", delimiter=",", skiprows=1).T
    y = lfilter([0, 0.2], [1, -0.8], u) + np.random.default_rng(0).normal(0, 0.01, len(u))
    np.savetxt("log.csv", np.transpose([time, u, y]), delimiter=",", header="time,u,y", comments="")
    line = "fit log.csv --inputs u --outputs y --order 1 --out rig.yaml"
    assert missing_keys("fit", cli_json(capsys, *line.split()), FORMAT_1) == set()


def test_its_python_calls():
    problem = Problem(
        dt=0.1,
        horizon=5,
        A=0.5,
        B=1,
        C=2,
        D=0,
        Bd=1,
        outputs=["level"],
        disturbances=["rain"],
        sensors={"level": {"std": 0.01, "optional": True}},
        noise_bias={"std": 0.1, "drift": 0.01},
        cost_outputs=1,
        input_change=1,
        constraints=[{"output": "level", "max": 9, "risk": 0.1}],
    )
    assert np.ravel([problem.C, problem.D, problem.Bd]) == pytest.approx([2, 0, 1])
    controller = Controller(problem)
    controller.set_trajectory(trajectory={"level": [0, 1, 2, 2]}, past=1)
    step = controller.step(x={"level": 1}, disturbance={"rain": [0, 0.1]})
    assert [*step.estimate, *step.bias] == pytest.approx([0.5, 0])
    assert step.std.shape == (5, 1) and controller.target.output_reference == [1]
    assert controller.step({}).status == controller.step([np.nan], [[0.1]]).status == "optimal"
    controller.set_reference({"level": 4})
    assert controller.target.output == pytest.approx([4])

    system = TransferFunction([1], [1, 1])
    stated = {"dt": 0.1, "horizon": 9, "cost_outputs": 1, "R": 1, "noise_std": 0.1}
    assert Controller(Problem.from_state_space(system, delay=0.2, **stated)).step([0]).u == 0


def test_its_messages_are_unchanged():
    released = json.loads((FORMAT_1 / "messages.json").read_text())
    assert {name: (DATA.parents[1] / "msg" / name).read_text() for name in released} == released
