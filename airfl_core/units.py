"""Decibels, for ratios of powers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def to_db(ratio: ArrayLike) -> Any:
    """10 log10, which is minus infinity at zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(ratio)


def from_db(level_db: ArrayLike) -> Any:
    return 10 ** (np.asarray(level_db, dtype=float) / 10)
