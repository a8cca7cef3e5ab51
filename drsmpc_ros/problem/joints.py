"""Which entries of a ``sensor_msgs/JointState`` make up the state."""

from collections.abc import Sequence
from typing import Any

from drsmpc_ros.errors import ProblemError, StateError
from drsmpc_ros.problem import values

_FIELDS = ("position", "velocity", "effort")


class Joints:
    """One ``joint/field`` per state. A bare ``joint`` means its position.

    Half as many bare names as there are states mean all their positions, then their velocities.
    """

    def __init__(self, written: Any, states: int) -> None:
        self._sources: list[tuple[str, str]] = []
        names = values.names(written, "model.joints")
        for name in names:
            joint, _, field = name.rpartition("/")
            self._sources.append((joint, field) if field in _FIELDS else (name, "position"))
        if 2 * len(names) == states and self._sources == [(name, "position") for name in names]:
            self._sources += [(name, "velocity") for name in names]
        if len(self._sources) != states:
            raise ProblemError(
                "model.joints",
                f"{len(names)} joints do not make {states} states. Name one per state, such as "
                "cart/position or cart/velocity.",
            )

    def state(self, message: Any) -> list[float]:
        """The state in a message, whatever the order of its joints."""
        names: Sequence[str] = message.name
        x = []
        for joint, field in self._sources:
            entries = getattr(message, field)
            if joint not in names or len(entries) != len(names):
                raise StateError(
                    f"no {field} of joint {joint!r} in a message of the joints {list(names)}"
                )
            x.append(entries[names.index(joint)])
        return x
