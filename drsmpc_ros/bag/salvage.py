"""Reading an MCAP file that lacks its end, which rosbags refuses.

The records are walked from the front, as the MCAP specification lays them out, up to the last
whole one. That includes what there is of a chunk that was cut short.
"""

import struct
import sys
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["MAGIC", "scan", "zstd"]

MAGIC = b"\x89MCAP0\r\n"
_SCHEMA, _CHANNEL, _MESSAGE, _CHUNK = 3, 4, 5, 6
_MAX_RECORD = 2**30


def scan(path: Path) -> Iterator[tuple[tuple[str, str, str], int, bytes]]:
    """((topic, type, definition), time, data) for each message."""
    schemas: dict[int, tuple[str, str]] = {}
    channels: dict[int, tuple[str, str, str]] = {}
    with path.open("rb") as file:
        file.seek(len(MAGIC))
        for opcode, body in _records(file):
            if opcode == _MESSAGE:
                channel, _, time = struct.unpack_from("<HIQ", body)
                if channel in channels:
                    yield channels[channel], time, body[22:]
            elif opcode == _SCHEMA:
                kind, encoding, definition = _strings(body[2:], 3)
                text = definition if encoding == "ros2msg" else ""
                schemas[struct.unpack_from("<H", body)[0]] = kind, text
            elif opcode == _CHANNEL:
                channel, schema = struct.unpack_from("<HH", body)
                channels[channel] = (_strings(body[4:], 1)[0], *schemas.get(schema, ("", "")))


def _records(file: BinaryIO, *, in_chunk: bool = False) -> Iterator[tuple[int, bytes]]:
    while len(head := file.read(9)) == 9:
        opcode, length = struct.unpack("<BQ", head)
        if not opcode or length > _MAX_RECORD:
            return
        body = file.read(length)
        if opcode == _CHUNK and not in_chunk:
            yield from _records(BytesIO(_chunk_content(body)), in_chunk=True)
        elif len(body) == length:
            yield opcode, body


def _chunk_content(body: bytes) -> bytes:
    if len(body) < 44:
        return b""
    (compression,) = _strings(body[28:44], 1)
    data = body[40 + len(compression) :]
    if compression == "zstd":
        return zstd.ZstdDecompressor().decompress(data, _MAX_RECORD)
    return lz4.frame.LZ4FrameDecompressor().decompress(data) if compression == "lz4" else data


def _strings(data: bytes, count: int) -> list[str]:
    stream = BytesIO(data)
    lengths = (int.from_bytes(stream.read(4), "little") for _ in range(count))
    return [stream.read(length).decode(errors="replace") for length in lengths]
