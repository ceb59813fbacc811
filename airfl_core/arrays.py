"""Names for array types. Docstrings give the axes; precision is whatever the caller passed."""

import cmath
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Reals: TypeAlias = NDArray[Any]
Complexes: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]


def is_finite(array: Array) -> bool:
    """The energy is quicker to find, and is finite unless an entry is not or is huge."""
    return cmath.isfinite(np.vdot(array, array)) or bool(np.isfinite(array).all())
