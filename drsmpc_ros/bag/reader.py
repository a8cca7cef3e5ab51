"""A bag of any layout, as topics and their messages.

The storage files are read directly, since they describe themselves: ``metadata.yaml`` is missing
after a crash, and all that it could add is that a file is missing too.
"""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import yaml
from rosbags.interfaces import MessageDefinitionFormat
from rosbags.rosbag2 import Reader

from drsmpc_ros.bag import salvage
from drsmpc_ros.bag.salvage import zstd
from drsmpc_ros.bag.types import typestore
from drsmpc_ros.errors import BagError

_STORAGE = re.compile(r".*\.(mcap|db3)(\.zstd)?")
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


class Topic(NamedTuple):
    kind: str
    size: int


class Bag:
    """``topics`` lists those with messages. ``warnings`` collects what could not be read."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(os.path.expanduser(path))  # noqa: PTH111
        self.topics: dict[str, Topic] = {}
        self.warnings: list[str] = []
        self._scratch = TemporaryDirectory(prefix="drsmpc-")
        self._definitions: dict[str, str] = {}
        self._files: list[tuple[Path, bool]] = []
        for file in self._find_files():
            self._index(self._unpacked(file))
        if not self._files:
            raise BagError(f"{self.path}: {' '.join(self.warnings)}")
        self._types = typestore(self._definitions.items())

    def __enter__(self) -> "Bag":
        return self

    def __exit__(self, *_: object) -> None:
        self._scratch.cleanup()

    def listing(self) -> str:
        topics = [f"{name} ({kind}, {size})" for name, (kind, size) in self.topics.items()]
        return f"It has {', '.join(topics)}." if topics else "It has no messages."

    def messages(self, names: Collection[str]) -> Iterator[tuple[str, int, Any]]:
        """(topic, time of arrival in ns, message), file by file."""
        broken: Counter[str] = Counter()
        for file, whole in self._files:
            for name, time, data in self._guarded(file, self._raw(file, whole, names)):
                try:
                    if data[:4] == _ZSTD_MAGIC:
                        data = zstd.decompress(data)
                    message = self._types.deserialize_cdr(data, self.topics[name].kind)
                except Exception:  # Whatever a decoder makes of broken bytes.
                    broken[name] += 1
                else:
                    yield name, time, message
        for name, count in broken.items():
            self._warn(f"{count} messages on {name} could not be decoded.")

    def _find_files(self) -> list[Path]:
        path = self.path.parent if self.path.name == "metadata.yaml" else self.path
        if not path.exists():
            raise BagError(f"{self.path}: no such file or folder.")
        found = {file.name: file for file in (path.iterdir() if path.is_dir() else [path])}
        # Both forms of a file exist while it is being compressed; the plain one is the whole one.
        names = [
            name
            for name in found
            if _STORAGE.fullmatch(name) and not (name.endswith(".zstd") and name[:-5] in found)
        ]
        if not names:
            raise BagError(
                f"{self.path}: not a ROS 2 bag, which is .mcap or .db3 files or their folder."
            )
        with suppress(OSError, ValueError, yaml.YAMLError, LookupError, TypeError):
            metadata = yaml.safe_load((path / "metadata.yaml").read_bytes())
            for listed in metadata["rosbag2_bagfile_information"]["relative_file_paths"]:
                if not any(
                    name.startswith(Path(listed).name.removesuffix(".zstd")) for name in names
                ):
                    self._warn(f"{listed} is listed in metadata.yaml, but missing.")
        names.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(12), name))
        return [found[name] for name in names]

    def _unpacked(self, file: Path) -> Path:
        plain = Path(self._scratch.name, re.sub("[?#%]", "_", file.name.removesuffix(".zstd")))
        if file.suffix != ".zstd":
            # rosbags hands SQLite the path as a URI, in which these characters mean something.
            if file.suffix != ".db3" or not re.search("[?#%]", str(file)):
                return file
            plain.symlink_to(file.resolve())
            return plain
        with zstd.open(file) as source, plain.open("wb") as target:
            for block in self._guarded(file, iter(lambda: source.read1(2**16), b"")):
                target.write(block)
        return plain

    def _index(self, file: Path) -> None:
        counts: Counter[tuple[str, str, str]] = Counter()
        try:
            with Reader(file) as reader:
                for c in reader.connections:
                    text = c.msgdef.data if c.msgdef.format == MessageDefinitionFormat.MSG else ""
                    counts[c.topic, c.msgtype, text] += c.msgcount
            self._files.append((file, True))
        except Exception as error:  # rosbags lets the errors of its back ends through.
            with file.open("rb") as stream:
                if stream.read(len(salvage.MAGIC)) != salvage.MAGIC:
                    self._warn(f"{file.name} cannot be read: {error}")
                    return
            self._warn(
                f"{file.name} was not closed, or is cut short; it was read as far as it goes."
            )
            counts = Counter(channel for channel, _, _ in self._guarded(file, salvage.scan(file)))
            self._files.append((file, False))
        for (name, kind, definition), count in (+counts).items():
            known = self.topics.get(name, Topic(kind, 0))
            self.topics[name] = Topic(known.kind, known.size + count)
            self._definitions[kind] = definition

    def _raw(
        self, file: Path, whole: bool, names: Collection[str]
    ) -> Iterator[tuple[str, int, Any]]:
        wanted = {(name, self.topics[name].kind) for name in names}
        if not whole:
            for (name, kind, _), time, data in salvage.scan(file):
                if (name, kind) in wanted:
                    yield name, time, data
            return
        with Reader(file) as reader:
            if connections := [c for c in reader.connections if (c.topic, c.msgtype) in wanted]:
                for connection, time, data in reader.messages(connections):
                    yield connection.topic, time, data

    def _guarded(self, file: Path, items: Iterator[Any]) -> Iterator[Any]:
        """The items up to the place where the file is damaged, if it is."""
        try:
            yield from items
        except Exception as error:
            self._warn(f"{file.name} is damaged and was read only in part: {error}")

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
