"""Which files make up a bag. Only what the user named, or what lies in that folder, is opened."""

import re
from contextlib import suppress
from pathlib import Path

from drsmpc_ros.errors import BagError, ProblemError
from drsmpc_ros.problem import document

_STORAGE = re.compile(r".*\.(mcap|db3)(\.zstd)?")


def storage_files(bag: Path) -> tuple[list[Path], list[str]]:
    """The files in their order, and warnings of those that are missing or left alone."""
    path = bag.parent if bag.name == "metadata.yaml" else bag
    if not path.exists():
        raise BagError(f"{bag}: no such file or folder.")
    found = {file.name: file for file in (path.iterdir() if path.is_dir() else [path])}
    # Both forms of a file exist while it is being compressed; the plain one is the whole one.
    names = [
        name
        for name in found
        if _STORAGE.fullmatch(name) and not (name.endswith(".zstd") and name[:-5] in found)
    ]
    if not names:
        raise BagError(f"{bag}: not a ROS 2 bag, which is .mcap or .db3 files or their folder.")
    names.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(12), name))
    present = {name.removesuffix(".zstd") for name in names}
    warnings = [
        f"{listed} is listed in metadata.yaml, but missing."
        for listed in _listed(path)
        if Path(listed).name.removesuffix(".zstd") not in present
    ]
    files = [found[name] for name in names if _belongs(found[name], path)]
    return files, warnings + [
        f"{name} is not a plain file of this folder, and was not opened. If it is a link that "
        "you trust, name it instead of the folder."
        for name in names
        if found[name] not in files
    ]


def _belongs(file: Path, named: Path) -> bool:
    return file.is_file() and file.resolve().is_relative_to(named.resolve())


def _listed(folder: Path) -> list[str]:
    """All that ``metadata.yaml`` can add to the files is that one of them is missing."""
    metadata = folder / "metadata.yaml"
    with suppress(OSError, ProblemError, LookupError, TypeError):
        if _belongs(metadata, folder):
            with metadata.open("rb") as file:
                content = document.parse(document.decode(file.read(document.MAX_BYTES + 1)))
            listed = content["rosbag2_bagfile_information"]["relative_file_paths"]
            return [name for name in listed if isinstance(name, str)]
    return []
