"""Memory rules: what a device keeps of a round. Every scheme offers difference + memory.

Memory is in the model's units, not divided by the rate, so it stays right when the rate changes.
"""

from collections.abc import Callable

import numpy as np

from airfl_core.arrays import Reals
from fl.fleet import Deliver
from fl.plugins import blame, checked_like, load_function
from fl.settings import LearningSettings, is_plugin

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


_RULES: dict[str, Rule] = {
    "fedavg": no_memory,
    "ota": no_memory,
    "ota-smem": short_memory,
    "airfl-mem": long_memory,
}


def load_rule(learning: LearningSettings) -> Rule:
    if not is_plugin(learning.scheme):
        return _RULES[learning.scheme]
    function = load_function(learning.scheme, learning.code_dir)
    what = f"The memory rule {learning.scheme}"

    def rule(difference: Reals, memory: Reals, deliver: Deliver) -> Reals:
        with blame(what):  # on copies: a round that is never committed must leave no trace
            return checked_like(function(difference.copy(), memory.copy(), deliver), memory, what)

    return rule
