"""Names for array types. Docstrings give the axes; precision is whatever the caller passed."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Reals: TypeAlias = NDArray[Any]
Complexes: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]
