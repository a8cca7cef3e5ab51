"""Caches. Each holds the results of a pure function, so deleting it changes only the speed."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

# A cache holds about this many numbers at most. At 0 nothing is cached, which a test makes use of.
CAPACITY = 300_000
# What Python spends on the objects around each result, in numbers.
_OVERHEAD = 200

Function = TypeVar("Function", bound=Callable[..., Any])


class Cached:
    """An object that holds nothing but its ``_arguments`` and caches. A copy is made anew."""

    _arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments


def memoized(function: Function, numbers: int, least: int = 2) -> Function:
    """The function with its latest results kept. Each of them holds so many ``numbers``."""
    size = max(CAPACITY // (numbers + _OVERHEAD), least) if CAPACITY else 0
    return lru_cache(size)(function)  # type: ignore[return-value]


def latest(function: Function) -> Function:
    """The function with only its very latest results kept."""
    return memoized(function, CAPACITY)


def fits(numbers: int) -> bool:
    """Whether a table of so many numbers may be kept."""
    return numbers < CAPACITY
