"""All that we use of rclpy beyond its public API. package.xml bounds the versions that have it."""

from collections.abc import Iterator, Mapping
from typing import Any

from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn


def waiting(subscription: Any) -> Iterator[tuple[Any, Mapping[str, int]]]:
    """Takes the messages in a subscription's queue, each with what the middleware knows of it.

    An executor hands out one message a turn, after its timers, and on Humble without the times.
    """
    with subscription.handle:
        while taken := subscription.handle.take_message(subscription.msg_type, subscription.raw):
            yield taken


class SturdyLifecycleNode(LifecycleNode):
    """Refuses an impossible transition, which rclpy can let end the process."""

    def _LifecycleNodeMixin__change_state(self, transition_id: int) -> Any:
        try:
            return super()._LifecycleNodeMixin__change_state(transition_id)
        except RuntimeError as error:
            self.get_logger().error(f"refused transition {transition_id}: {error}")
            return TransitionCallbackReturn.FAILURE
