"""Drawing a multipath channel. Applying it is a flowgraph's job."""

import numpy as np

from airfl_core.arrays import Complexes, Reals
from airfl_core.seeds import complex_normal


def draw_taps(
    rng: np.random.Generator, count: int, rician_k: float = 0.0, shares: Reals | None = None
) -> Complexes:
    """The gains of independent paths, so that E|h|^2 = 1 on every subcarrier.

    They have these `shares` of the scattered power, or equal ones. `rician_k` is the power of a
    line of sight, on the first path, over that of all the scatter.
    """
    taps = complex_normal(rng, count) / np.sqrt(count * (rician_k + 1))
    if shares is not None:
        taps *= np.sqrt(count * shares)
    taps[0] += np.sqrt(rician_k / (rician_k + 1))
    return taps
