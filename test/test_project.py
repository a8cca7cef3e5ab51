"""The layout of the package, and its set-up script."""

import ast
import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["problem", "control", "sim", "analysis", "nodes", "cli"]


def imports_of(layer):
    trees = (
        ast.parse(file.read_text("utf-8")) for file in (ROOT / "drsmpc_ros" / layer).rglob("*.py")
    )
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way_and_only_nodes_use_rclpy(layer):
    packages = {
        ".".join(name.split(".")[: 1 + name.startswith("drsmpc")]) for name in imports_of(layer)
    }
    assert not packages & {f"drsmpc_ros.{above}" for above in LAYERS[LAYERS.index(layer) + 1 :]}
    assert ("rclpy" in packages) == (layer == "nodes")


@pytest.mark.parametrize(
    ("machine", "message"),
    [("Linux x86_64", "a C++ compiler is missing"), ("Darwin arm64", "not Darwin arm64")],
)
def test_a_machine_that_will_not_do_gets_one_line(machine, message, tmp_path):
    for folder in ("scripts", "requirements"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "setup.cfg", tmp_path)
    (tmp_path / "uname").write_text(f"#!/bin/sh\necho {machine}\n")
    (tmp_path / "uname").chmod(0o755)
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "CXX": "no-such-compiler"}
    result = subprocess.run(
        [tmp_path / "scripts" / "env", "true"], env=env, capture_output=True, text=True
    )
    assert result.returncode == 2
    assert message in result.stderr and result.stderr.count("\n") == 1
