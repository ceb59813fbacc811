"""A unit's sample queues: a host's thread is at one end of each, and the bench's time at the other.

The bench waits for a host that is slow, so that a busy machine never changes a result. Only a host
that does nothing at all for `patience_s` loses samples.
"""

import errno
import threading
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from airfl_core.arrays import Array, Complexes
from flowgraphs.channel.bench.context import refusal
from flowgraphs.radios.timeline import Timeline

FULL_SCALE = 2048
"""Of either 12-bit converter."""

SAMPLE_BYTES = 4


class Stream:
    def __init__(self, samples: int, queue: int, patience_s: float) -> None:
        self.samples, self.queue = samples, queue
        """Samples in a buffer, and buffers that can wait in the kernel's queue."""
        self.is_abandoned: Callable[[], bool] = lambda: False
        """Whether its client has hung up."""
        self.flagged = False
        """The status register's flag for lost samples."""
        self.closed = False
        self._changed = threading.Condition()
        self._patience_s = patience_s
        self._hung = False
        self._active_at = time.monotonic()

    def close(self) -> None:
        with self._changed:
            self.closed = True
            self._changed.notify_all()

    def _wait_for_bench(self, ready: Callable[[], object]) -> None:
        self._changed.wait_for(lambda: self.closed or ready())
        if self.closed:
            raise refusal(errno.EBADF)

    def _wait_for_host(self, ready: Callable[[], object], since: float) -> None:
        """A host that has hung is not waited for again until it stirs."""
        while not (self.closed or self._hung or ready()):
            left_s = max(since, self._active_at) + self._patience_s - time.monotonic()
            if left_s <= 0:
                self._hung = self.flagged = True
            else:
                self._changed.wait(left_s)


class TransmitStream(Stream):
    """Positions count the ticks of the unit's own oscillator.

    The host must have handed over every sample before the *horizon*. Its last buffer goes
    unanswered until the horizon has passed that too, just as a full queue blocks a real push.
    """

    def __init__(
        self, samples: int, queue: int, patience_s: float, horizon: int, offset: int
    ) -> None:
        super().__init__(samples, queue, patience_s)
        self.flagged = True  # the DAC runs dry before the first buffer
        self._horizon = horizon
        self._played = Timeline()
        self._played.end = self._end = horizon - queue * samples - offset
        self._last: Complexes | None = None

    def write(self, data: bytes) -> None:
        codes = np.frombuffer(data, "<i2")
        samples = None  # most buffers are silence, which need not be kept
        if codes.any():
            samples = ((codes >> 4).astype(np.float32) / FULL_SCALE).view(np.complex64)
        with self._changed:
            if self._hung:  # the DAC has moved on, and every later sample is late
                self._end = max(self._end + 1, self._horizon - self.queue * self.samples)
                self.flagged = True
            self._hung, self._active_at = False, time.monotonic()
            self._append(samples, len(data) // SAMPLE_BYTES)
            if self._is_full():
                self._changed.notify_all()
            self._wait_for_bench(lambda: not self._is_full())

    def _append(self, samples: Complexes | None, count: int) -> None:
        if samples is not None:
            self._played.add(samples, self._end)
        self._last, self._end = samples, self._end + count

    def _is_full(self) -> bool:
        return self._end >= self._horizon

    def demand(self, horizon: int, forget_before: int) -> None:
        with self._changed:
            self._horizon = horizon
            self._played.forget(forget_before)
            self._changed.notify_all()

    def settle(self, since: float) -> None:
        """Wait until the host has reached the horizon, and is blocked there."""
        with self._changed:
            self._wait_for_host(self._is_full, since)

    def underflow(self, gap: int) -> None:
        with self._changed:
            self.settle(time.monotonic())
            self._append(None, gap)
            self.flagged = True

    def repeat(self) -> None:
        with self._changed:
            self.settle(time.monotonic())
            self._append(self._last, self.samples)

    def read(self, start: int, count: int) -> Complexes:
        """What the DAC puts out, where full scale is 1."""
        with self._changed:
            return self._played.read(start, count)


class ReceiveStream(Stream):
    def __init__(self, samples: int, queue: int, patience_s: float, offset: int) -> None:
        super().__init__(samples, queue, patience_s)
        self.gap = offset
        """This many samples pass unheard before the next buffer starts."""
        self.repeats = 0
        """This many of the next buffers are stale copies."""
        self.last: Array | None = None
        self._buffers: deque[bytes] = deque()

    def read(self) -> bytes:
        with self._changed:
            self._hung = False
            self._wait_for_bench(lambda: self._buffers)
            self._active_at = time.monotonic()
            if len(self._buffers) == 1:
                self._changed.notify_all()
            return self._buffers.popleft()

    def release(self, codes: Array) -> None:
        """Queue at most a queueful of buffers: (buffers, 2 x samples) of int16."""
        with self._changed:
            self._wait_for_host(lambda: not self._buffers, time.monotonic())
            room = self.queue - len(self._buffers)
            self._buffers.extend(buffer.tobytes() for buffer in codes[:room])
            self.flagged |= self._hung
            self.last = codes[-1:]
            self._changed.notify_all()

    def overflow(self, gap: int) -> None:
        self.gap += gap
        self.flagged = True
