"""Where the files that ship with the package are."""

from pathlib import Path


def shipped(folder: str) -> Path:
    """The folder ``config`` or ``msg``: inside the package once installed, beside it in a clone."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "share" / folder
    return installed if installed.is_dir() else package.parent / folder
