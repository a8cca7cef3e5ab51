"""The topics, parameters and launch arguments of release 0.1.0 are all still there."""

import json
import subprocess

import pytest
from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.srv import ListParameters

from drsmpc_ros.cli.demo import executables

from rig import values
from support import missing_keys

OPTIONS = {
    "tightening": "exact",
    "terminal": "tracking",
    "initialization": "binary",
    "solver": "daqp",
}
PARAMETERS = {
    "controller": OPTIONS
    | {"problem": "cart", "autostart": True, "state_type": "state", "command_type": "command"}
    | {"joints": ["rail"], "trigger": "state", "state_timeout": 0.0, "safe_command": [0.0]}
    | {"state_limit": 1e6},
    "simulator": {"problem": "cart", "noise": "two_point", "skew": 1.0, "seed": 1, "steps": 0}
    | {"lockstep": False, "wait_for_controller": True, "wait_for_recorder": False}
    | {"drop_rate": 0.0, "bad_rate": 0.0, "delay_rate": 0.0, "delay_ticks": 2}
    | {"kick_rate": 0.0, "kick_size": 1.0, "faults_until": 5},
}
TOPICS = {
    "state": "drsmpc_ros/msg/State",
    "reference": "drsmpc_ros/msg/State",
    "command": "drsmpc_ros/msg/Command",
    "status": "drsmpc_ros/msg/Status",
    "problem": "std_msgs/msg/String",
}
DIAGNOSTICS = {
    *("ticks", "strategy 1 share", "strategy 2 share", "shifted", "recovery", "saturated"),
    *("missed ticks", "timeouts", "refused", "latency median (ms)", "latency max (ms)"),
    *("state interval (s)", "violation rate: force", "risk: force", "noise ratio: force"),
}
ARGUMENTS = {
    "sim": "problem noise seed steps lockstep",
    "controller": "problem state_type command_type joints trigger state_timeout safe_command "
    "autostart state_topic command_topic use_sim_time params_file",
}


def test_its_topics_parameters_and_diagnostics(rig):
    reports = rig.listen(DiagnosticArray, "/diagnostics")
    for name, parameters in PARAMETERS.items():
        rig.start(name, **parameters)
    rig.wait(
        lambda: any(
            status.name == f"{rig.namespace}/controller" and set(values(status)) >= DIAGNOSTICS
            for report in reports
            for status in report.status
        )
    )
    offered = dict(rig.node.get_topic_names_and_types())
    assert {name: offered[f"{rig.namespace}/{name}"][0] for name in TOPICS} == TOPICS
    for name, parameters in PARAMETERS.items():
        listed = rig.call(ListParameters, "list_parameters", node=name).result.names
        assert set(parameters) <= set(listed)


def test_its_demo_flags_and_json_keys(tmp_path):
    flags = [f"--{key}={value}" for key, value in OPTIONS.items()]
    flags += ["--seed=1", "--steps=5", "--noise=two_point", "--skew=1", "--real-time", "--json"]
    command = [executables() / "drsmpc", "demo", "cart", *flags, "--record", tmp_path / "bag"]
    assert missing_keys("demo", json.loads(subprocess.check_output(command))) == set()
    assert (tmp_path / "bag.html").exists()


@pytest.mark.parametrize("file", ARGUMENTS)
def test_its_launch_arguments(file):
    sources = pytest.importorskip("launch.launch_description_sources")
    path = executables().parents[1] / "share" / "drsmpc_ros" / "launch" / f"{file}.launch.py"
    description = sources.get_launch_description_from_python_launch_file(str(path))
    declared = {argument.name for argument in description.get_launch_arguments()}
    assert {*ARGUMENTS[file].split(), *OPTIONS, "namespace", "record"} <= declared
