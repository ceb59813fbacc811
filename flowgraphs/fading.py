"""Drawing a multipath channel. Applying it is a flowgraph's job."""

import numpy as np

from airfl_core.arrays import Complexes
from airfl_core.seeds import complex_normal


def draw_taps(rng: np.random.Generator, count: int, rician_k: float = 0.0) -> Complexes:
    """Equally strong paths one sample apart, so that E|h|^2 = 1 on every subcarrier.

    `rician_k` is the power of a line of sight, on the first tap, over that of all the rest.
    """
    taps = complex_normal(rng, count) / np.sqrt(count * (rician_k + 1))
    taps[0] += np.sqrt(rician_k / (rician_k + 1))
    return taps
