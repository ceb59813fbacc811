"""Runs of samples on a sample count, with silence between them."""

from collections import deque

import numpy as np
from numpy.typing import DTypeLike

from airfl_core.arrays import Array


class Timeline:
    """Holds bursts that wait to be sent, or buffers that wait to be read. It takes no lock."""

    def __init__(self, dtype: DTypeLike = np.complex64) -> None:
        self._dtype = dtype
        self._runs: deque[tuple[int, Array]] = deque()
        self._borrowed: set[int] = set()
        self.end = 0
        """The sample after the last run."""

    def add(self, samples: Array, at: int, borrowed: bool = False) -> None:
        """Runs are added in order, and are not copied. A `borrowed` one is, in `forget`."""
        if at < self.end:
            raise ValueError(f"a run at sample {at} overlaps the one that ends at {self.end}")
        self._runs.append((at, samples))
        self.end = at + len(samples)
        if borrowed:
            self._borrowed.add(at)

    def read(self, start: int, count: int) -> Array:
        window = np.zeros(count, self._dtype)
        self.read_into(window, start)
        return window

    def read_into(self, silence: Array, start: int) -> None:
        for at, samples in self._runs:
            first, last = max(start, at), min(start + len(silence), at + len(samples))
            if first < last:
                silence[first - start : last - start] = samples[first - at : last - at]

    def forget(self, before: int) -> None:
        """Drop the runs that end at or before this sample, and copy the rest of borrowed ones."""
        while self._runs and self._runs[0][0] + len(self._runs[0][1]) <= before:
            self._runs.popleft()
        if self._borrowed:
            for index, (at, samples) in enumerate(list(self._runs)):
                if at in self._borrowed:
                    self._runs[index] = max(at, before), samples[max(before - at, 0) :].copy()
            self._borrowed.clear()
