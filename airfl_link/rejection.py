"""An attempt that the radios or the air spoilt, and trying again."""

from collections.abc import Callable, Sequence
from typing import Self, TypeVar

from airfl_core.errors import RunError

T = TypeVar("T")


def name_devices(devices: Sequence[int]) -> str:
    return f"device{'s' * (len(devices) > 1)} {', '.join(map(str, devices))}"


class Rejected(RunError):
    """A new attempt may mend it. `devices` are those at fault, if any can be named."""

    def __init__(self, cause: str, remedy: str, devices: Sequence[int] = ()) -> None:
        super().__init__(f"{cause[0].upper()}{cause[1:]}. {remedy}")
        self.cause, self.remedy, self.devices = cause, remedy, list(devices)

    @classmethod
    def by_radio(cls, fault: str, devices: Sequence[int]) -> Self:
        remedy = "Raise radio.latency_s, lower waveform.sample_rate_hz, or unload the host."
        return cls(f"a radio reported a fault ({fault.rstrip('.')})", remedy, devices)


class Late(Rejected):
    """A device's host was too slow for its slot. Its ranging still holds."""


def retry(attempt: Callable[[int], T], limit: int, what: str, events: list[str]) -> T:
    """Call ``attempt(0)``, ``attempt(1)``, ... until one is not spoilt, and note each that is."""
    for number in range(limit):
        try:
            return attempt(number)
        except Rejected as rejection:
            last = rejection
            events.append(f"{what} was rejected: {rejection.cause}.")
    cause = f"{what} failed {limit} times in a row. The last time, {last.cause}"
    raise Rejected(cause, last.remedy, last.devices)
