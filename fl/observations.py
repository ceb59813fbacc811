"""What is recorded about a round, and never read by the update."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from airfl_core.arrays import Array
from airfl_core.units import to_db


@dataclass
class Observations:
    scalars: dict[str, float] = field(default_factory=dict)
    """Columns of ``rounds.csv``."""
    arrays: dict[str, Array] = field(default_factory=dict)
    """Entries of the trace. One per device has K rows, with NaN for those that took no part."""
    events: list[str] = field(default_factory=list)
    """Faults and recoveries, as sentences."""

    def add(self, other: "Observations") -> None:
        """A column that both have, such as a time or an energy, is their sum."""
        for column, value in other.scalars.items():
            self.scalars[column] = self.scalars.get(column, 0) + value
        self.arrays |= other.arrays
        self.events += other.events


def spread(rows: ArrayLike, devices: Sequence[int], count: int) -> Array:
    """A row for each of `count` devices: NaN, or False, for those that are not among `devices`."""
    rows = np.asarray(rows)
    dtype = {"b": bool, "c": np.complex64}.get(rows.dtype.kind, np.float32)
    full = np.full((count, *rows.shape[1:]), False if dtype is bool else np.nan, dtype)
    with np.errstate(over="ignore"):
        full[list(devices)] = rows
    return full


def level_db(power: float, reference: float) -> float:
    """NaN where there is nothing to compare."""
    return float(to_db(power / reference)) if power > 0 and reference > 0 else math.nan
