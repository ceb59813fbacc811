"""The paper's fading: |h|^2, independent from one subcarrier use to the next, with mean 1."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from airfl_core.arrays import Reals
from airfl_core.seeds import complex_normal

Fading = Literal["rayleigh", "rician", "static", "none"]

_LEAST_GAIN = np.float32(2**-25)  # half of a draw's finest step


def draw_strengths(
    fading: Fading, rician_k: float, rngs: Sequence[np.random.Generator], uses: int
) -> Reals:
    """A row from each generator, with no zero in it. The phase is uniform, and is not drawn."""
    if fading == "none":
        return np.ones((len(rngs), uses), np.float32)
    if fading == "rician":
        h = math.sqrt(rician_k) + np.array([complex_normal(rng, uses) for rng in rngs])
        return (h.real**2 + h.imag**2) / np.float32(rician_k + 1) + _LEAST_GAIN
    return _exponential(rngs, uses)


def _exponential(rngs: Sequence[np.random.Generator], count: int) -> Reals:
    """-log(uniform), from raw bits: NumPy's own sampler would take a quarter of the round."""
    words = np.concatenate([rng.bit_generator.random_raw((count + 1) // 2) for rng in rngs])
    bits = words.view(np.int32).reshape(len(rngs), -1)
    bits |= np.int32(-(2**31))  # now uniform from -2^31 to -1
    uniform = np.multiply(bits[:, :count], -(2**-31), dtype=np.float32)
    return np.subtract(_LEAST_GAIN, np.log(uniform, out=uniform), out=uniform)
