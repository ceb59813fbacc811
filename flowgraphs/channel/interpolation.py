"""Delays of a fraction of a sample, as filters."""

import numpy as np
from scipy.special import i0

from airfl_core.arrays import Reals

REACH_SAMPLES = 16
"""The interpolator looks this far either way. It is accurate up to 0.44 of the sample rate."""


def windowed_sinc(lags: Reals) -> Reals:
    """A Kaiser-windowed sinc at these lags, in samples. It is 0 beyond its reach."""
    inside = 1 - (lags / (REACH_SAMPLES + 1)) ** 2
    return np.sinc(lags) * (i0(6 * np.sqrt(np.abs(inside))) / i0(6)) * (inside > 0)
