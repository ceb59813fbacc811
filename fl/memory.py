"""The paper's three memories as plain functions, for use outside a run.

They have the form of a user's memory rule. A run takes its steps from `fl.schemes`.
"""

from collections.abc import Callable

import numpy as np

from airfl_core.arrays import Reals
from fl.link import Deliver

Rule = Callable[[Reals, Reals, Deliver], Reals]
"""(difference, memory, deliver) -> the next round's memory."""


def no_memory(difference: Reals, memory: Reals, deliver: Deliver) -> Reals:
    """Ota, and FedAvg: what did not arrive is lost."""
    return np.zeros_like(memory)


def short_memory(difference: Reals, memory: Reals, deliver: Deliver) -> Reals:
    """Ota-SMem: m = (1 - q) Delta. What is masked twice running is lost."""
    return difference - deliver(difference)


def long_memory(difference: Reals, memory: Reals, deliver: Deliver) -> Reals:
    """AirFL-Mem: m = (1 - q) (Delta + m). Nothing is lost."""
    offered = difference + memory
    return offered - deliver(offered)
