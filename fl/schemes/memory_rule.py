"""A user's memory rule as a scheme: it sends what AirFL-Mem sends, and remembers in its own way."""

from contextlib import suppress
from typing import ClassVar

import numpy as np

from airfl_core.seeds import generator
from fl.link import Deliver
from fl.memory import Rule
from fl.schemes.interface import DeviceRound
from fl.schemes.paper import AirFLMem

_ROUNDING = 1e-5  # of the difference's norm


class MemoryRule(AirFLMem):
    """m = rule(Delta, m, deliver)."""

    rule: ClassVar[Rule]

    def remember(self, device: DeviceRound, deliver: Deliver) -> None:
        device.state["memory"] = type(self).rule(device.difference, device.state["memory"], deliver)

    @classmethod
    def remembers_what_arrived(cls, entries: int) -> bool:
        """Try the rule on a channel that delivers everything, where nothing should be left."""
        difference = generator(0, "trial of a rule").standard_normal(entries, np.float32) / 1000
        with suppress(Exception, SystemExit), np.errstate(all="ignore"):  # the run names a fault
            left = cls.rule(difference.copy(), np.zeros_like(difference), np.array)
            return bool(np.linalg.norm(left) > _ROUNDING * np.linalg.norm(difference))
        return False


def with_rule(rule: Rule) -> type[MemoryRule]:
    return type(MemoryRule.__name__, (MemoryRule,), {"rule": staticmethod(rule)})
