"""`drsmpc report` on a bag of a million messages, against release 0.1.0."""

import json
import subprocess
import sys
import time
from operator import itemgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmark.common import table
from benchmark.release import CHECKOUT, python, release
from drsmpc_ros.bag.reader import Bag
from drsmpc_ros.bag.types import typestore
from drsmpc_ros.bag.writer import BagWriter
from drsmpc_ros.cli.demo import executables
from drsmpc_ros.rig.messages import SAFE, stamp_of

TURNS = 5


def repeat(source: Path, target: Path, messages: int) -> None:
    """A bag that plays the ticks of a recorded demo over and over."""
    types = typestore()
    with Bag(source) as bag, BagWriter(target) as writer:
        channels = {name: writer.add_topic(name, topic.kind) for name, topic in bag.topics.items()}

        def write(name: str, arrival: int, message: object) -> None:
            writer.write(
                channels[name], arrival, bytes(types.serialize_cdr(message, channels[name].msgtype))
            )

        write(*next(bag.messages(["/problem"])))
        loop = [
            entry
            for entry in bag.messages(["/state", "/command", "/status"])
            if entry[2].header.frame_id != SAFE
        ]
        stamps = [stamp_of(message) for *_, message in loop]
        period = round((max(stamps) - min(stamps)) / 1e9) + 1
        for i in range(messages):
            lap, index = divmod(i, len(loop))
            name, arrival, message = loop[index]
            write(name, arrival + lap * period * 10**9, message)
            message.header.stamp.sec += period


def report(tree: Path, bag: Path) -> tuple[float, float, dict[str, Any]]:
    """The seconds and megabytes that the report took, and its findings."""
    start, peak = time.perf_counter(), 0
    with python(tree, "scripts/drsmpc", "report", bag, "--json", stdout=subprocess.PIPE) as process:
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        return time.perf_counter() - start, peak / 1e6, json.load(process.stdout)


def main() -> None:
    rows = []
    with TemporaryDirectory() as folder, release() as old:
        seed = Path(folder, "seed")
        demo = [sys.executable, executables() / "drsmpc", "demo", "--record", seed]
        subprocess.run(demo, check=True, stdout=subprocess.DEVNULL)
        for messages in (10**5, 10**6):
            bag = Path(folder, str(messages))
            repeat(seed, bag, messages)
            turns = [[report(tree, bag) for tree in (CHECKOUT, old)] for _ in range(TURNS)]
            (seconds, memory, found), (old_seconds, old_memory, old_found) = (
                sorted(own, key=itemgetter(0))[TURNS // 2] for own in zip(*turns, strict=True)
            )
            old_found["statuses"]["approach"] = 0  # A status that the release does not have.
            if any(found[key] != old_found[key] for key in ("steps", "statuses", "latency")):
                raise RuntimeError("the two reports differ")
            size = next(bag.glob("*.mcap")).stat().st_size / 1e6
            speed_up = old_seconds / seconds
            rows.append([messages, size, seconds, old_seconds, speed_up, memory, old_memory])
    header = ["time (s)", "0.1.0 (s)", "speed-up", "peak memory (MB)", "0.1.0 (MB)"]
    title = f"`drsmpc report`, the median of {TURNS} turns each"
    table(title, ["messages", "bag (MB)", *header], rows)
