"""The recorder node: writes the loop's topics to a rosbag2 in MCAP."""

import time
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node
from rclpy.qos import HistoryPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, String

from drsmpc_ros.bag.writer import BagWriter
from drsmpc_ros.msg import Command, State, Status
from drsmpc_ros.nodes import StopSignal
from drsmpc_ros.nodes import parameters as p
from drsmpc_ros.nodes.topics import LATCHED
from drsmpc_ros.rig import messages

PARAMETERS = {"bag": p.Parameter("", p.text, "The folder to create for the bag. Required.")}

_DIAGNOSTICS = "diagnostic_msgs/msg/DiagnosticArray"
_CLASSES = {
    messages.STATE: State,
    messages.COMMAND: Command,
    messages.STATUS: Status,
    messages.ARRAY: Float64MultiArray,
    messages.JOINT_STATE: JointState,
    messages.STRING: String,
    _DIAGNOSTICS: DiagnosticArray,
}
# Seconds: between two looks at the queues, between two writes to disk, and of grace at the end.
_POLL, _FLUSH, _GRACE = 0.02, 0.5, 0.2


def _keep_all(reliable: bool) -> Any:
    policy = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
    return QoSProfile(history=HistoryPolicy.KEEP_ALL, reliability=policy)


class RecorderNode(Node):
    """Empties its queues itself, with no executor.

    That is cheaper than a callback a message, and on every distribution it gives the time at which
    each arrived.
    """

    def __init__(self) -> None:
        super().__init__("recorder", start_parameter_services=False)
        self.bag = BagWriter(p.Parameters(self, PARAMETERS, locked=True).read(required="bag").bag)
        self._queues: list[tuple[Any, Any]] = []
        self._listen("problem", messages.STRING, LATCHED)
        self._listen("reference", messages.STATE, _keep_all(reliable=False))
        self._listen("/diagnostics", _DIAGNOSTICS, _keep_all(reliable=False))
        self._unheard = ["state", "command", "status"]

    def poll(self) -> None:
        """Subscribe to what has appeared, with its type and reliability, and write what came."""
        for topic in list(self._unheard):
            offers = self.get_publishers_info_by_topic(self.resolve_topic_name(topic))
            offers = [offer for offer in offers if offer.topic_type in _CLASSES]
            if offers:
                reliable = all(
                    offer.qos_profile.reliability == ReliabilityPolicy.RELIABLE for offer in offers
                )
                self._listen(topic, offers[0].topic_type, _keep_all(reliable))
                self._unheard.remove(topic)
        batch = []
        for subscription, channel in self._queues:
            with subscription.handle:
                while taken := subscription.handle.take_message(subscription.msg_type, True):
                    data, info = taken
                    batch.append((info["received_timestamp"] or time.time_ns(), channel, data))
        for arrival, channel, data in sorted(batch, key=lambda entry: entry[0]):
            self.bag.write(channel, arrival, data)

    def _listen(self, topic: str, kind: str, qos: Any) -> None:
        subscription = self.create_subscription(
            _CLASSES[kind], topic, lambda _: None, qos, raw=True
        )
        channel = self.bag.add_topic(self.resolve_topic_name(topic), kind, latched=qos is LATCHED)
        self._queues.append((subscription, channel))


def main(stop: StopSignal) -> int:
    node = RecorderNode()
    node.get_logger().info(f"recording to {node.bag.path}")
    with node.bag:
        flushed = time.monotonic()
        while not stop.is_set:
            time.sleep(_POLL)
            node.poll()
            if time.monotonic() - flushed > _FLUSH:
                node.bag.flush()
                flushed = time.monotonic()
        # The other nodes were stopped at the same moment, and their last words are on the way.
        time.sleep(_GRACE)
        node.poll()
    node.get_logger().info(f"closed {node.bag.path}")
    node.destroy_node()
    return 0
