"""Where a path really leads."""

from pathlib import Path


def lies_in(file: Path, folder: Path) -> bool:
    """Whether this is a plain file in the folder or below it, once every link is followed."""
    try:
        # Unless it is strict, `resolve` leaves the links behind a loop or a long path unfollowed.
        return file.is_file() and file.resolve(strict=True).is_relative_to(folder.resolve())
    except (OSError, RuntimeError):
        return False
