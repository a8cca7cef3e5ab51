"""An earlier release, taken from the repository's history, to measure against."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

FIRST, FORMAT_1 = "9222524", "83a43d9"
CHECKOUT = Path(__file__).parents[1]


@contextmanager
def release(commit: str = FIRST) -> Iterator[Path]:
    """A temporary folder with the release's files."""
    archive = subprocess.run(["git", "archive", commit], cwd=CHECKOUT, capture_output=True)
    if archive.returncode:
        sys.exit(f"commit {commit} is not in this checkout. Use a full clone.")
    with TemporaryDirectory(prefix="drsmpc-release-") as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        # So that no measurement includes compiling.
        packages = [f"{tree}/drsmpc_ros" for tree in (folder, CHECKOUT)]
        subprocess.run([sys.executable, "-m", "compileall", "-q", *packages], check=True)
        yield Path(folder)


def python(tree: Path, *arguments: str | Path, **options: Any) -> psutil.Popen:
    """Start Python on the `drsmpc_ros` of ``tree``, which is `CHECKOUT` or the `release`."""
    path = os.pathsep.join(filter(None, [str(tree), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path}
    return psutil.Popen([sys.executable, *arguments], cwd=tree, env=environment, **options)
