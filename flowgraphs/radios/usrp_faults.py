"""Turns UHD's reports, one for each packet, into one fault for each burst."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from flowgraphs.radios.interface import LateBurst, RadioFault, SamplesLost, Underflow

_KINDS: dict[str, type[RadioFault]] = {
    "underflow": Underflow,
    "underflow_in_packet": Underflow,
    "seq_error": SamplesLost,
    "seq_error_in_burst": SamplesLost,
    "time_error": LateBurst,
}
"""By UHD's event code."""
_KEPT_BURSTS = 256


class Burst(NamedTuple):
    due_sample: int
    allowed_samples: int
    """The transport allowance when it was handed over."""


class Failure(NamedTuple):
    kind: type[RadioFault]
    burst: Burst
    late_samples: int
    """0 unless the burst was late, and UHD gave the time."""


class BurstLedger:
    """Remembers the last bursts. A report concerns the last one that was due before it."""

    def __init__(self) -> None:
        self._bursts: deque[Burst] = deque(maxlen=_KEPT_BURSTS)
        self._blamed: dict[type[RadioFault], Burst] = {}

    def add(self, burst: Burst) -> None:
        self._bursts.append(burst)

    def failures(
        self, reports: Iterable[tuple[str, int | None]], now: Callable[[], int]
    ) -> Iterator[Failure]:
        """The news among these (event code, sample) pairs. One with no sample is timed `now`."""
        for code, sample in reports:
            if (kind := _KINDS.get(code)) is None or not self._bursts:
                continue
            burst = self._due_before(now() if sample is None else sample)
            if self._blamed.get(kind) != burst:
                self._blamed[kind] = burst
                late = sample - burst.due_sample if kind is LateBurst and sample else 0
                yield Failure(kind, burst, max(late, 0))

    def _due_before(self, sample: int) -> Burst:
        due = (burst for burst in reversed(self._bursts) if burst.due_sample <= sample)
        return next(due, self._bursts[0])
