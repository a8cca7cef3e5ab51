"""One state from joint states that several publishers share. Times are in nanoseconds."""

from collections.abc import Mapping, Sequence

# The parts of a state may be this many dt apart. It is under 1, so that they belong to one tick,
# and over 1/2, which two publishers that are out of step cannot beat.
_SPREAD = 0.75


class Assembler:
    """A state is complete once each entry has been measured anew, so none is ever used twice."""

    def __init__(self, labels: Sequence[str], dt: float) -> None:
        self._labels, self._spread = labels, _SPREAD * dt * 1e9
        self._x = [0.0] * len(labels)
        # When each entry was measured, of those that no state has used yet.
        self._times: dict[int, int] = {}
        self._heard = False

    def add(
        self, entries: Mapping[int, float], stamp: int, now: int
    ) -> tuple[list[float], int] | None:
        """The state that these entries complete, if they do, and its stamp. 0 is no stamp."""
        self._heard = True
        if not entries:
            return None
        for index, value in entries.items():
            self._x[index], self._times[index] = value, stamp or now
        times = self._times.values()
        if len(times) < len(self._x) or max(times) - min(times) > self._spread:
            return None
        stamp, self._times, self._heard = stamp and max(times), {}, False
        return self._x.copy(), stamp

    def obstacle(self) -> str:
        """Why the messages since the last state make no new one. Empty if there were none."""
        if not self._heard:
            return ""
        if missing := [label for i, label in enumerate(self._labels) if i not in self._times]:
            return f"no usable joint state has {', '.join(missing)}"
        times = self._times
        oldest, newest = min(times, key=times.__getitem__), max(times, key=times.__getitem__)
        return (
            f"the joint state of {self._labels[oldest]} is "
            f"{(times[newest] - times[oldest]) / 1e9:.3g} s older than that of "
            f"{self._labels[newest]}, and {self._spread / 1e9:.3g} s is the limit"
        )
