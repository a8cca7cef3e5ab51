"""The set-up script."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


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
