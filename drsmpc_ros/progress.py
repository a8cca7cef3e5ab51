"""The progress bar of long work."""

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress(label: str, total: int, unit: str, items: Iterable[Any] | None = None) -> Any:
    """On standard error if that is a terminal, and only once the work has taken a while."""
    return tqdm(items, label, total, leave=False, unit=unit, delay=0.5, disable=None)
