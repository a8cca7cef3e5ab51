"""How often ticks go unanswered, in constant memory."""

import math

# The rates that a design can be made for.
_LEVELS = (0.05, 0.1, 0.15, 0.2, 0.3)
# A loss is forgotten over about this many ticks. Fewer losses than this are no pattern yet.
_MEMORY, _PATTERN = 300.0, 2.5


class Losses:
    def __init__(self) -> None:
        self._losses = self._ticks = 0.0

    def add(self, ticks: int, lost: int) -> None:
        """``ticks`` have passed, and then ``lost`` more. One long gap counts as two losses."""
        kept = math.exp(-ticks / _MEMORY)
        self._losses = kept * self._losses + min(lost, 2)
        self._ticks = kept * self._ticks + _MEMORY * (1 - kept) + min(lost, 2)

    @property
    def level(self) -> float:
        """The next level above the rate, or 0 if it is not worth one."""
        if self._losses < _PATTERN or (rate := self._losses / self._ticks) < _LEVELS[0] / 2:
            return 0.0
        return next((level for level in _LEVELS if level >= rate), _LEVELS[-1])
