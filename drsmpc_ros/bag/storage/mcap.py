"""MCAP files. The records are walked from the front, so that neither index nor end is needed."""

import struct
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

import numpy as np

from drsmpc_ros.bag.storage import CUT_SHORT, DAMAGED, PILE_BYTES, Channel, Damage, Pile, rows
from drsmpc_ros.bag.storage.unpacking import Allowance

MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _STATISTICS = 2, 3, 4, 5, 6, 11
# Opcode and length.
_HEAD, _LENGTH = struct.Struct("<BQ"), struct.Struct("<xQ")
# The opcode of the footer, where the summary starts, and the closing magic.
_END = struct.Struct("<B8xQ12x8s")
# Where in the statistics the pairs of channel and count start.
_COUNTS, _COUNT = 55, struct.Struct("<Hq")
_MESSAGE_HEAD = np.dtype(
    {"names": ["key", "arrival"], "formats": ["<u2", "<i8"], "offsets": [9, 15], "itemsize": 31}
)
# The checksum, and the length of the compression's name.
_CHUNK_HEAD = struct.Struct("<24xII")


def census(path: Path) -> Counter[Channel]:
    """By the summary of a file that was closed. Empty if there is none, or it lacks a type."""
    records, size, table = _Records(), path.stat().st_size, b""
    with path.open("rb") as file:
        file.seek(max(size - _END.size, 0))
        opcode, summary, magic = _END.unpack(file.read().ljust(_END.size))
        if (opcode, magic) != (_FOOTER, MAGIC) or not 0 < summary < size:
            return Counter()
        for opcode, record, _ in _top_level(file, summary, size):
            records.note(opcode, record[_HEAD.size :])
            if opcode == _STATISTICS:
                table = record[_COUNTS:][: int.from_bytes(record[_COUNTS - 4 : _COUNTS], "little")]
    counts: Counter[Channel] = Counter()
    for key, count in _COUNT.iter_unpack(table[: len(table) // _COUNT.size * _COUNT.size]):
        if key not in records.channels or not records.channels[key].kind:
            return Counter()
        counts[records.channels[key]] += count
    return +counts


def scan(path: Path, topics: Collection[str], allowance: Allowance) -> Iterator[Pile]:
    records, closed = _Records(), False
    with path.open("rb") as file:
        for opcode, record, whole in _top_level(file, len(MAGIC), path.stat().st_size):
            if closed := opcode == _FOOTER:
                break
            try:
                content = _chunk_content(record, whole, allowance) if opcode == _CHUNK else record
            except Damage as error:
                records.damage = str(error)
            else:
                yield from records.add(content, whole, allowance)
    yield records.pile()
    if records.damage or not closed:
        raise Damage(records.damage if closed else CUT_SHORT)


def _top_level(file: BinaryIO, position: int, size: int) -> Iterator[tuple[int, bytes, bool]]:
    """For each record that matters its opcode, its bytes, and whether they are all there.

    Of a chunk these lack the head, so that its content need not be copied twice.
    """
    file.seek(position)
    while len(head := file.read(_HEAD.size)) == _HEAD.size and head[0]:
        opcode, length = _HEAD.unpack(head)
        present = min(length, size - position - _HEAD.size)
        if _FOOTER <= opcode <= _CHUNK or opcode == _STATISTICS:
            body = file.read(present)
            yield opcode, body if opcode == _CHUNK else head + body, present == length
        position = file.seek(position + _HEAD.size + present)


def _chunk_content(record: bytes, whole: bool, allowance: Allowance) -> bytes | memoryview:
    start = _CHUNK_HEAD.size
    if len(record) < start:
        return b""
    checksum, length = _CHUNK_HEAD.unpack_from(record)
    compression = record[start : start + min(length, 20)].decode(errors="replace")
    start += length + 8
    end = start + int.from_bytes(record[start - 8 : start], "little")
    content: bytes | memoryview = memoryview(record)[start:end]
    if compression:
        content = allowance.unpack(bytes(content), compression)
    if whole and checksum and zlib.crc32(content) != checksum:
        raise Damage(DAMAGED.format("a chunk does not match its checksum"))
    return content


class _Records:
    """Gathers records into piles, and remembers the schemas and channels among them."""

    def __init__(self) -> None:
        self.damage = ""
        self._schemas: dict[bytes, tuple[str, str]] = {}
        self.channels: dict[int, Channel] = {}
        self._parts: list[memoryview] = []
        self._lengths: list[int] = []
        self._size = 0

    def add(self, content: bytes | memoryview, whole: bool, allowance: Allowance) -> Iterator[Pile]:
        """Take in records that lie end to end, up to the last whole one."""
        start, size, head, read = 0, len(content), _HEAD.size, _LENGTH.unpack_from
        while start <= size - head:
            first, last, keep = start, min(size - head, start + PILE_BYTES), self._lengths.append
            before = len(self._lengths)
            # Only this loop runs once for every message of a bag.
            while start <= last:
                keep(length := read(content, start)[0] + head)
                start += length
            allowance.count(len(self._lengths) - before)
            end = start - self._lengths.pop() if start > size else start
            self._parts.append(memoryview(content)[first:end])
            self._size += end - first
            if self._size > PILE_BYTES:
                yield self.pile()
        if whole and start != size:
            self.damage = DAMAGED.format("a record is broken")

    def pile(self) -> Pile:
        data, bounds = b"".join(self._parts), np.cumsum([0, *self._lengths])
        self._parts, self._lengths, self._size = [], [], 0
        start, end = bounds[:-1], bounds[1:]
        opcodes = rows(data, start, 1)[:, 0]
        for i in np.flatnonzero((opcodes == _SCHEMA) | (opcodes == _CHANNEL)):
            self.note(opcodes[i], data[start[i] + _HEAD.size : end[i]])
        size = _MESSAGE_HEAD.itemsize
        messages = (opcodes == _MESSAGE) & (end - start >= size)
        start, end = start[messages], end[messages]
        heads = rows(data, start, size).view(_MESSAGE_HEAD)[:, 0]
        known = np.isin(heads["key"], list(self.channels))
        if known.sum() < (opcodes == _MESSAGE).sum():
            self.damage = DAMAGED.format("a message is broken, or its channel is missing")
        pile = Pile(self.channels, data, heads["key"], heads["arrival"], start + size, end)
        return pile.only(known)

    def note(self, opcode: int, body: bytes) -> None:
        if opcode == _SCHEMA:
            kind, encoding, definition = _strings(body[2:], 3)
            self._schemas[body[:2]] = kind, definition if encoding == "ros2msg" else ""
        elif opcode == _CHANNEL:
            channel = Channel(_strings(body[4:], 1)[0], *self._schemas.get(body[2:4], ("", "")))
            self.channels[int.from_bytes(body[:2], "little")] = channel


def _strings(data: bytes, count: int) -> list[str]:
    stream = BytesIO(data)
    lengths = (int.from_bytes(stream.read(4), "little") for _ in range(count))
    return [stream.read(length).decode(errors="replace") for length in lengths]
