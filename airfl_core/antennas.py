"""Applying a combiner, which both links and a replay must do alike. `fl.combining` chooses it."""

import numpy as np

from airfl_core.arrays import Complexes


def combine(combiners: Complexes, received: Complexes) -> Complexes:
    """w^H y, from (antennas, rows, subcarriers) to (rows, subcarriers). Noise keeps its power."""
    if len(received) == 1:
        return received[0]
    return np.sum(combiners.conj()[:, None] * received, axis=0)
