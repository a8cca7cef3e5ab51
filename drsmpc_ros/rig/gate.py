"""Which measurements are fit to act on. Times are in nanoseconds."""

from collections.abc import Sequence
from math import isfinite

from drsmpc_ros.errors import StateError

DEFAULT_STATE_LIMIT = 1e9
# Stamps this close belong to one sample.
SAME_SAMPLE = 1000


class RefusedState(StateError):
    """``reason`` is the heading under which the refusal is counted."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(f"{reason}: {detail}")
        self.reason = reason


def check_values(x: Sequence[float], size: int, limit: float) -> None:
    if len(x) != size:
        raise RefusedState("wrong length", f"{len(x)} numbers for {size} states")
    if not sum(map(abs, x)) <= limit:
        if not all(map(isfinite, x)):
            raise RefusedState("not finite", str(list(x)))
        if max(map(abs, x)) > limit:
            raise RefusedState("too large", f"{list(x)} is beyond state_limit, {limit:g}")


def check_order(stamp: int, previous: int, *, interrupted: bool) -> None:
    """After an interruption the stamps may start over, as they do when their source restarts.

    A repeated stamp is never news: that is what a frozen sensor sends.
    """
    if stamp == previous:
        raise RefusedState("duplicate", "it has the stamp of the state before it")
    if stamp < previous and not interrupted:
        raise RefusedState("out of order", f"it is {(previous - stamp) / 1e9:.3g} s too old")
