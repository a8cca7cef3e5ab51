"""Message definitions, with no ROS installed."""

from collections.abc import Iterable

from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from drsmpc_ros.problem.shipped import shipped

_OURS = "drsmpc_ros/msg/"


def typestore(embedded: Iterable[tuple[str, str]] = ()) -> Typestore:
    """The standard types and ours. A bag's own (type, definition) of one of ours comes first."""
    store = get_typestore(Stores.ROS2_JAZZY)
    definitions = {
        _OURS + path.stem: path.read_text("utf-8") for path in shipped("msg").glob("*.msg")
    }
    definitions.update((kind, text) for kind, text in embedded if text and kind in definitions)
    for kind, text in definitions.items():
        store.register({kind: get_types_from_msg(text, kind)[kind]})
    return store
