"""Which devices are in sync with the server, and ranging for those that are not."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from airfl_core.arrays import Array, Reals
from airfl_link import messages as say
from airfl_link.estimators.clock import Clock
from airfl_link.frame.rejection import SERVER, RadioFaults, Rejected, louder, name_devices
from airfl_link.setup import Setup
from airfl_link.sync.preambles import Heard, PreambleListener
from airfl_link.sync.scheduler import Scheduler
from flowgraphs.radios.interface import ReceiveRadio, Slot
from flowgraphs.receiver import Receiver


class Synchroniser:
    """Ranges the devices, holds their `clocks`, and knows which of them are `in_sync`."""

    def __init__(
        self,
        radio: ReceiveRadio,
        scheduler: Scheduler,
        roster: say.ControlLink,
        receiver: Receiver,
        setup: Setup,
    ) -> None:
        waveform, settings = setup.waveform, setup.radio
        self._radio, self._scheduler, self._roster = radio, scheduler, roster
        self._waveform, self._is_free = waveform, settings.is_free
        self._settings = settings
        self.clocks = [Clock(waveform) for _ in range(setup.learning.devices)]
        self._preambles = PreambleListener(radio, scheduler, roster, receiver, setup, self.clocks)
        self.in_sync: set[int] = set()
        self.ranged: dict[int, float] = {}
        """kappa by each new preamble that was heard, for whoever clears it."""
        self.gains_db: dict[int, float] = {}
        """The transmit gains that were chosen. A device that restarts is given its own again."""
        self.statuses: dict[int, say.Status] = {}
        self.server_restarts = 0
        self.faults: Counter[str] = Counter()
        """Of each kind, for whoever clears it."""
        self.realtime = False
        """Whether every stream is fed at a real-time priority."""
        self.last_loss: RadioFaults | None = None
        """The newest fault that cost a device its sync."""

    def lose(self, devices: Iterable[int]) -> None:
        self.in_sync.difference_update(devices)

    def lose_server(self) -> None:
        """The server's count is broken, so no device is in sync."""
        self.in_sync.clear()
        self.server_restarts += 1

    def note(self, reported: RadioFaults) -> None:
        """A late burst leaves its device in sync. A fault of the server's radio leaves none."""
        for device, fault in reported.faults.items():
            self.faults[fault.kind] += 1
            if fault.kind != "late":
                self.lose_server() if device == SERVER else self.lose([device])
                self.last_loss = reported

    def poll(self, devices: Sequence[int], adapt: bool = False) -> RadioFaults | None:
        """Ask the radios what went wrong unseen. With `adapt`, they may resize their buffers."""
        if self._radio.lossless:
            return None
        with self._scheduler.listening():
            if adapt and self._radio.adapt():
                self.lose_server()
        orders = {k: say.Poll(adapt=adapt, gain_db=self.gains_db.get(k)) for k in devices}
        statuses = self._roster.ask(orders, say.Status)
        self.statuses |= statuses
        self._scheduler.queues |= {k: status.queue_samples for k, status in statuses.items()}
        self.realtime = self._radio.realtime and all(s.realtime for s in statuses.values())
        self.lose(device for device, status in statuses.items() if status.restarted)
        if faults := {k: status.fault for k, status in statuses.items() if status.fault}:
            self.note(reported := RadioFaults(faults))
            return reported
        return None

    def range(self, devices: Sequence[int], slot: Slot, powers_w: Reals) -> None:
        """Range those that are not in sync."""
        self.listen_to({k: powers_w[k] for k in devices if k not in self.in_sync}, slot)
        if unheard := [device for device in devices if device not in self.in_sync]:
            raise Rejected(
                f"no preamble was received from {name_devices(unheard)}",
                f"Check the antenna or cable, and radio.clock. {louder(self._settings)}",
                unheard,
            )

    def listen_to(
        self, powers_w: Mapping[int, float], slot: Slot, any_carrier: bool = False
    ) -> dict[int, Heard]:
        """Range these devices, each at its power. The result lacks those that were not heard.

        With `any_carrier`, carrier offsets are searched on a shared clock too.
        """
        heard = self._preambles.listen(powers_w, slot, any_carrier)
        for device, own in heard.items():
            # The centroid of the paths is aimed at the middle of the prefix.
            self._lock(device, own.sample - self._waveform.prefix / 2, own.sent_at, own.cfo_hz)
            self.ranged[device] = own.kappa
        return heard

    def snapshot(self) -> dict[str, Array]:
        state: dict[str, Array] = {"in_sync": np.array(sorted(self.in_sync), int)}
        for device, clock in enumerate(self.clocks):
            if clock.tracker:
                state |= {f"clock.{device}.{name}": a for name, a in clock.snapshot().items()}
        return state | {"offsets": np.array([clock.offset_samples for clock in self.clocks])}

    def restore(self, state: Mapping[str, Array]) -> None:
        if "clocks" in state:
            self._restore_version_1(state["clocks"])
            return
        self.in_sync = set(state["in_sync"].tolist())
        for device, clock in enumerate(self.clocks):
            clock.offset_samples, prefix = float(state["offsets"][device]), f"clock.{device}."
            if own := {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}:
                clock.restore(own)

    def _restore_version_1(self, rows: Array) -> None:
        for device, sample, count, cfo_hz, *_ in rows.tolist():
            self._lock(int(device), sample, count, cfo_hz)

    def _lock(self, device: int, sample: float, count: float, cfo_hz: float) -> None:
        if self._is_free:
            over_s = self._preambles.length / self._waveform.sample_rate_hz
            self.clocks[device].acquire(sample, count, cfo_hz, over_s)
        else:
            self.clocks[device].lock(sample, count)
        self.in_sync.add(device)
