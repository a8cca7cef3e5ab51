"""Message definitions, with no ROS installed."""

from collections.abc import Iterable
from contextlib import suppress

from rosbags.typesys import Stores, TypesysError, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from drsmpc_ros.problem.shipped import shipped

_OURS = "drsmpc_ros/msg/"
# Far more characters than any of our definitions has, with all that it includes.
_MAX_DEFINITION = 50_000


def typestore(embedded: Iterable[tuple[str, str]] = ()) -> Typestore:
    """The standard types and ours. A bag's own (type, definition) of one of ours comes first."""
    store = get_typestore(Stores.ROS2_JAZZY)
    definitions = {
        _OURS + path.stem: path.read_text("utf-8") for path in shipped("msg").glob("*.msg")
    }
    recorded = {kind: text for kind, text in embedded if 0 < len(text) < _MAX_DEFINITION}
    for kind, text in definitions.items():
        fields = get_types_from_msg(text, kind)[kind]
        with suppress(KeyError, TypesysError):
            fields = get_types_from_msg(recorded[kind], kind)[kind]
        store.register({kind: fields})
    return store
