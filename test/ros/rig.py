"""A test's end of the wire: it starts the real executables and talks to them over DDS."""

import os
import signal
import subprocess
import time
import uuid
from contextlib import suppress

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor

from drsmpc_ros.cli.demo import node_command
from drsmpc_ros.msg import Command, State, Status
from drsmpc_ros.nodes.topics import reliable, to_stamp

# Only a failing test waits this long.
PATIENCE = 60


class Process(subprocess.Popen):
    def __init__(self, command, log, env=None):
        self._log = log
        with log.open("wb") as file:
            super().__init__(command, stdout=file, stderr=file, env=os.environ | (env or {}))

    @property
    def log(self):
        return self._log.read_text()

    def stop(self, number=signal.SIGINT):
        self.send_signal(number)
        return self.wait(PATIENCE)


class Rig:
    def __init__(self, folder):
        self.folder, self.namespace = folder, f"/rig_{uuid.uuid4().hex[:8]}"
        self.node = rclpy.create_node("rig", namespace=self.namespace)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self._processes = []

    def close(self):
        for process in self._processes:
            process.terminate()
        for process in self._processes:
            # One that is killed leaves its shared memory behind.
            with suppress(subprocess.TimeoutExpired):
                process.wait(3)
            process.kill()
            process.wait()
            print(process.log)
        self._executor.shutdown()
        self.node.destroy_node()

    def start(self, name, *, under="", env=None, wrapper=(), **parameters):
        command = [
            *wrapper,
            *node_command(name, parameters),
            "-r",
            f"__ns:={self.namespace}{under}",
        ]
        self._processes.append(Process(command, self.folder / f"{len(self._processes)}.log", env))
        return self._processes[-1]

    def listen(self, kind, topic, qos=None):
        """A list that fills as the rig waits."""
        heard = []
        self.node.create_subscription(kind, topic, heard.append, qos or reliable(1000))
        return heard

    def wait(self, condition, each=None, patience=PATIENCE):
        """Spin until the condition holds, calling `each` about 50 times a second."""
        deadline, due = time.monotonic() + patience, 0
        while not (result := condition()):
            assert time.monotonic() < deadline, "waited in vain"
            if each and time.monotonic() > due:
                each()
                due = time.monotonic() + 0.02
            self._executor.spin_once(timeout_sec=0.01)
        return result

    def idle(self, seconds, each=None):
        end = time.monotonic() + seconds
        self.wait(lambda: time.monotonic() > end, each)

    def call(self, kind, service, node="controller", **fields):
        client = self.node.create_client(kind, f"{node}/{service}")
        self.wait(client.service_is_ready)
        self.idle(0.2)
        future = client.call_async(kind.Request(**fields))
        self.wait(future.done)
        return future.result()


def planted(tmp_path, code):
    """The environment in which a process runs this code before its own."""
    (tmp_path / "sitecustomize.py").write_text(code)
    return {"PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])}


def stamped(message, nanoseconds):
    message.header.stamp = to_stamp(nanoseconds)
    return message


class Loop:
    """A controller process, with the test as its plant."""

    def __init__(
        self, rig, problem="cart", *, state=State, command=Command, qos=reliable, **parameters
    ):
        self.rig = rig
        self.process = rig.start("controller", problem=problem, **{"state_timeout": 0} | parameters)
        self.states = rig.node.create_publisher(state, "state", qos(10))
        self.commands = rig.listen(command, "command", qos(1000))
        self.statuses = rig.listen(Status, "status")
        self._diagnostics = rig.listen(DiagnosticArray, "/diagnostics")
        self.dt, self._stamp = 50_000_000, 10**12
        if parameters.get("autostart", True):
            self.connect()

    def connect(self):
        self.rig.wait(lambda: self.states.get_subscription_count() and self.reports())
        self.rig.idle(0.3)

    def send(self, x, ticks=1):
        self._stamp += round(ticks * self.dt)
        self.states.publish(stamped(State(x=[float(value) for value in x]), self._stamp))

    def ask(self, x, ticks=1):
        """Send a state, and return the command and the status that answer it."""
        self.send(x, ticks)
        stamp = to_stamp(self._stamp)
        return [
            self.rig.wait(lambda heard=heard: [m for m in heard if m.header.stamp == stamp])[0]
            for heard in (self.commands, self.statuses)
        ]

    def safe_commands(self):
        return [list(m.u) for m in self.commands if m.header.frame_id == "safe"]

    def reports(self):
        name = f"{self.rig.namespace}/controller"
        return [s for array in self._diagnostics for s in array.status if s.name == name]

    def report(self, condition):
        """The first diagnostic status that meets the condition."""
        return self.rig.wait(lambda: list(filter(condition, self.reports())))[0]


def values(report):
    return {entry.key: entry.value for entry in report.values}
