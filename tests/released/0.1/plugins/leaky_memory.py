"""A memory rule of your own: ``learning.scheme = "leaky_memory:rule"``."""

import numpy as np

from fl.fleet import Deliver


def rule(difference: np.ndarray, memory: np.ndarray, deliver: Deliver) -> np.ndarray:
    """AirFL-Mem that forgets a tenth each round, so that stale updates fade."""
    offered = difference + memory
    return 0.9 * (offered - deliver(offered))
