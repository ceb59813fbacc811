"""A power policy of your own: ``power.policy = "capped_inversion:policy"``."""

import numpy as np


def policy(channel: np.ndarray, threshold: float) -> np.ndarray:
    """Invert above the threshold. Down to a quarter of it, hold the power and only undo phase."""
    magnitude = np.abs(channel)
    weights = channel.conj() / (magnitude * np.maximum(magnitude, np.sqrt(threshold)))
    return np.where(magnitude**2 > threshold / 4, weights, 0)
