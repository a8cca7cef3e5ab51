"""The array type that every signature uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]


def frozen(values: Any) -> Array:
    """A read-only array of floats."""
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array
