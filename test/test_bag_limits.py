"""Small bags that stand for too much, or that reach out of their folder."""

import sqlite3
import struct
from contextlib import closing

import numpy as np
import pytest
from rosbags.typesys import get_types_from_msg

from drsmpc_ros.bag.reader import Bag
from drsmpc_ros.bag.recording import read_recording
from drsmpc_ros.bag.storage import unpacking
from drsmpc_ros.bag.storage.unpacking import Allowance, zstd
from drsmpc_ros.bag.types import typestore
from drsmpc_ros.errors import BagError
from drsmpc_ros.rig.messages import COMMAND, JOINT_STATE, STATE

from bags import START, TYPES, header, message, write
from support import cli_error, scalar

HEADER = "std_msgs/Header header\n"


def loop(count, step=10**8):
    return [
        (topic, START + i * step + delay, message(kind, [0], START + i * step))
        for i in range(count)
        for topic, kind, delay in (("/state", STATE, 0), ("/command", COMMAND, 1000))
    ]


def read(path):
    with Bag(path) as bag:
        return sum(len(batch.arrival) for batch in bag.batches(["/state"])), bag.warnings


def altered(folder, script, count=2):
    file = write(folder / "bag", loop(count), "SQLITE3") / "bag.db3"
    with closing(sqlite3.connect(file)) as db:
        db.executescript(script)
    return file


def test_no_report_is_written_where_a_linked_metadata_file_leads(tmp_path, capsys):
    metadata = write(tmp_path / "bag", loop(50)) / "metadata.yaml"
    metadata.unlink()
    metadata.symlink_to("../index")
    assert "leads out of its folder" in cli_error(capsys, "report", metadata, "--problem", "cart")
    assert [path.name for path in tmp_path.iterdir()] == ["bag"]


def test_a_file_with_many_names_is_read_once_and_many_missing_ones_are_one_warning(tmp_path):
    bag = write(tmp_path / "bag", loop(5))
    (bag / "soft.mcap").symlink_to("bag.mcap")
    (bag / "hard.mcap").hardlink_to(bag / "bag.mcap")
    listing = f"rosbag2_bagfile_information: {{relative_file_paths: [{'a, ' * 500}]}}"
    (bag / "metadata.yaml").write_text(listing)
    assert read(bag) == (5, ["500 files are listed in metadata.yaml, but missing, from a on."])


def test_a_chunk_of_countless_records_is_refused(tmp_path):
    packed = zstd.compress(struct.pack("<BQ", 99, 0) * 2 * unpacking.FREE_RECORDS)
    chunk = struct.pack("<28xI4sQ", 4, b"zstd", len(packed)) + packed
    file = tmp_path / "a.mcap"
    file.write_bytes(b"\x89MCAP0\r\n" + struct.pack("<BQ", 6, len(chunk)) + chunk)
    with pytest.raises(BagError, match="over two records for each of its bytes"):
        read(file)


def test_a_piece_of_countless_frames_is_refused(tmp_path):
    frame = zstd.compress(b"a")
    assert Allowance(tmp_path, 0).unpack(frame * 1000, "zstd") == b"a" * 1000
    with pytest.raises(BagError, match="over 1000 frames"):
        Allowance(tmp_path, 0).unpack(frame * 1001, "zstd")


def test_sqlite_pages_that_are_linked_many_times_are_read_once(tmp_path):
    file = altered(tmp_path, "DROP INDEX timestamp_idx")
    with closing(sqlite3.connect(file)) as db:
        (root,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name='messages'").fetchone()
    data = file.read_bytes()
    pages = [data[start : start + 4096] for start in range(0, len(data), 4096)]
    for _ in range(5):
        # The root moves to the end, and a page with 401 pointers to it takes its place.
        pages.append(pages[root - 1])
        head = struct.pack(">BHHHBI400H", 5, 0, 400, 2096, 0, len(pages), *range(2096, 4096, 5))
        pages[root - 1] = head.ljust(2096, b"\0") + struct.pack(">IB", len(pages), 1) * 400
    file.write_bytes(data[:28] + struct.pack(">I", len(pages)) + b"".join(pages)[32:])
    count, warnings = read(file)
    assert 0 < count < 10**5 and "is damaged" in warnings[0]


def test_a_default_of_a_sqlite_column_counts_in_every_row(tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "MAX_PIECE", 10**7)
    script = "ALTER TABLE messages RENAME data TO other; ALTER TABLE messages ADD data DEFAULT "
    with pytest.raises(BagError, match="over 100 times its size"):
        read(altered(tmp_path, f"{script} x'{'00' * 10**5}'", count=1000))


def test_messages_that_are_each_broken_in_their_own_way_are_left_out(tmp_path):
    file, start = altered(tmp_path, ""), bytes(TYPES.serialize_cdr(message(STATE, []), STATE))[:-4]
    with closing(sqlite3.connect(file)) as db, db:
        rows = [[start + struct.pack("<I", i + 1)] for i in range(1000)]
        db.executemany("INSERT INTO messages VALUES (NULL, 1, 1, ?)", rows)
    assert read(file) == (2, ["1000 messages on /state could not be decoded."])


def test_messages_that_each_have_a_layout_of_their_own_are_all_read(tmp_path):
    kind, none = TYPES.types[JOINT_STATE], np.zeros(0)
    content = [
        ("/state", START + i, kind(header(START + i), [f"j{i:03}"], np.ones(1), none, none))
        for i in range(350)
    ]
    assert read(write(tmp_path / "bag", content)) == (350, [])


def test_a_giant_message_is_left_out(tmp_path):
    giant = ("/state", START, message(STATE, np.zeros(625_000)))
    count, warnings = read(write(tmp_path / "bag", [*loop(3), giant]))
    assert (count, warnings) == (3, ["Messages of over 5 MB on /state were left out."])


@pytest.mark.parametrize(
    "text",
    [
        f"{HEADER}float64[] y",
        f"{HEADER}float64[] x\nfloat64[] x",
        f"{HEADER}float64[] x\nstd_msgs/Empty[999999999] more",
        f"{HEADER}float64[{'9' * 5000}] x",
        "int32 header\nfloat64[] x",
    ],
    ids=["lacking", "twice", "nested", "long", "retyped"],
)
def test_a_definition_that_does_not_fit_gives_way_to_ours(text):
    assert typestore([(STATE, text)]).fielddefs[STATE] == TYPES.fielddefs[STATE]


def test_a_definition_may_add_plain_fields():
    text = f"{HEADER}string note\nfloat64[] x\nuint8[] flags"
    assert typestore([(STATE, text)]).fielddefs[STATE] == get_types_from_msg(text, STATE)[STATE]


def test_a_recording_that_is_nearly_all_gaps_opens_without_filling_them(tmp_path):
    recording = read_recording(write(tmp_path / "bag", loop(300, step=999 * 10**8)), scalar())
    assert len(recording.run.x) == len(recording.filtered.course.readings) == 300
    assert "holds only 300 of the 298701 ticks" in recording.warnings[0]


@pytest.mark.parametrize("dt", [1e-12, 1e11])
def test_a_dt_that_nanoseconds_cannot_hold_is_refused(tmp_path, dt):
    with pytest.raises(BagError, match="that of a recording must lie between"):
        read_recording(write(tmp_path / "bag", loop(5)), scalar(dt=dt))
