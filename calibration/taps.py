"""The shortest impulse response that explains a measured frequency response."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from airfl_core.arrays import Complexes
from flowgraphs.waveform import Waveform

_GOOD_ENOUGH = 3e-4  # of the response's power may stay unexplained, beside its noise
_WEAKEST_MODE = 1e-2  # weaker ones would fit noise, with a huge gain on the empty subcarriers
_STARTS = 65


class Taps(NamedTuple):
    start_samples: float
    """The delay of the first tap. The others follow one sample apart."""
    values: Complexes
    """(blocks, taps)."""
    misfit: float
    """The share of the power that they leave unexplained."""


def fit_taps(waveform: Waveform, responses: Complexes, error: float) -> Taps:
    """`responses` is (blocks, subcarriers) around no delay, and `error` their relative variance.

    The band does not fill the sample rate, so an inverse FFT would smear every path. Least squares
    on a short window does not, once the window's start is searched to a fraction of a sample.
    """

    def is_enough(count: int) -> bool:
        return _fit(waveform, responses, count).misfit <= _GOOD_ENOUGH + 2 * error

    count = 1 + bisect_left(range(1, waveform.prefix + 1), True, key=is_enough)
    return _fit(waveform, responses, count)


def _fit(waveform: Waveform, responses: Complexes, count: int) -> Taps:
    basis = waveform.delay_response(np.arange(count))
    left, strengths, modes = np.linalg.svd(basis, full_matrices=False)
    strong = strengths > _WEAKEST_MODE * strengths[0]
    onto_modes = modes[strong].conj().T
    start, reach = (1 - count) / 2, count / 2
    for _ in range(2):  # a coarse search, and a fine one
        starts = start + np.linspace(-reach, reach, _STARTS)
        weights = (responses * waveform.delay_response(-starts)[:, None]) @ onto_modes
        explained = np.sum(np.abs(weights) ** 2, axis=(1, 2)) / np.sum(np.abs(responses) ** 2)
        best = explained.argmax()
        start, reach = float(starts[best]), starts[1] - starts[0]
    values = weights[best] / strengths[strong] @ left[:, strong].conj().T
    return Taps(start, values, 1 - float(explained[best]))
