"""A data set of your own: ``learning.dataset = "fsk_symbols:load"``."""

import numpy as np

Examples = tuple[np.ndarray, np.ndarray]


def load() -> tuple[Examples, Examples]:
    """Which of four tones is this? 16 samples of I and Q, at a random phase and 3 dB SNR."""
    rng = np.random.default_rng(0)  # every node must make the same data
    tones = rng.integers(4, size=2500)
    cycles = np.outer(tones + 1, np.arange(16) / 16) + rng.random((len(tones), 1))
    iq = np.stack([np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles)], axis=1)
    iq += rng.normal(0, 0.5, iq.shape)
    return (iq[:2000], tones[:2000]), (iq[2000:], tones[2000:])
