"""Idle BLAS threads spin, and our matrices are too small to gain from them."""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def one_thread() -> Any:
    """A context in which BLAS keeps to one thread."""
    return _libraries().limit(limits=1)


@cache
def _libraries() -> Any:
    # Finding them takes milliseconds.
    return ThreadpoolController()
