"""The emulated air's process, as loopback radios see it."""

import threading
from collections.abc import Sequence

import numpy as np

from airfl_core.arrays import Complexes
from airfl_core.network import NetworkSettings
from airfl_core.transport import Listener
from flowgraphs.channel.air import Air
from flowgraphs.radios.loopback import MAX_MESSAGE_BYTES, MAX_SAMPLES, Burst, Heard, Listen, Queued
from flowgraphs.radios.mailbox import Mailbox
from flowgraphs.radios.timeline import Timeline

_POLL_S = 0.1


class _Queue:
    """One device's bursts, by whichever way they come."""

    def __init__(self, air: Air, device: int, latency_samples: int, is_local: bool) -> None:
        self._air, self._device, self._latency = air, device, latency_samples
        self.timeline, self._mailbox = Timeline(), Mailbox.create() if is_local else None
        self.advance(0)

    @property
    def earliest(self) -> int:
        return max(self._on_its_way, self.timeline.end)

    def state(self) -> Queued:
        address = self._mailbox.address if self._mailbox else None
        return Queued(earliest=self.earliest, on_its_way=self._on_its_way, mailbox=address)

    def add(self, samples: Complexes, at: int, borrowed: bool = False) -> None:
        if at >= self.earliest:
            self.timeline.add(samples, at, borrowed)

    def collect(self) -> None:
        """Follow it with `advance`, before the device may post again."""
        for samples, at in self._mailbox.collect() if self._mailbox else ():
            self.add(samples, at, borrowed=True)

    def advance(self, now: int) -> None:
        first, self._on_its_way = self._air.span(self._device, now, self._latency)
        self.timeline.forget(first)
        if self._mailbox:
            self._mailbox.reopen(self.earliest, self._on_its_way)

    def close(self) -> None:
        if self._mailbox:
            self._mailbox.close()


class LoopbackServer:
    """Keeps each device's bursts until the server listens. Time is the end of the last capture."""

    def __init__(self, airs: Sequence[Air], network: NetworkSettings, latency_samples: int) -> None:
        """There is one of `airs` for each antenna."""
        self._airs, self._now = airs, 0
        devices = range(len(airs[0].scene.links))
        self._queues = [_Queue(airs[0], k, latency_samples, network.is_loopback) for k in devices]
        self._listener = Listener(network, [Burst, Listen], MAX_MESSAGE_BYTES, port=0)
        self.port = self._listener.port

    def serve(self, stop: threading.Event) -> None:
        try:
            while not stop.is_set():
                match self._listener.receive(_POLL_S):
                    case (peer, Burst() as burst) if burst.device < len(self._queues):
                        self._listener.send(peer, self._queue(burst))
                    case (peer, Listen() as listen) if 0 < listen.count <= MAX_SAMPLES:
                        self._listener.send(peer, self._play(listen))
        finally:
            self._listener.close()
            for queue in self._queues:
                queue.close()

    def _queue(self, burst: Burst) -> Queued:
        queue = self._queues[burst.device]
        queue.collect()
        before = queue.state()
        if burst.samples is not None:
            queue.add(burst.samples.ravel(), burst.at)
        queue.advance(self._now)
        return before

    def _play(self, listen: Listen) -> Heard:
        for air in self._airs:
            air.set_slot(listen.slot, self._now)
        for queue in self._queues:
            queue.collect()
        signals = [queue.timeline.read for queue in self._queues]
        heard = [air.render(signals, listen.start, listen.count) for air in self._airs]
        self._now = max(self._now, listen.start + listen.count)
        for queue in self._queues:
            queue.advance(self._now)
        return Heard(samples=heard[0] if len(heard) == 1 else np.array(heard))
