"""The server's ear: it keeps devices aligned, books slots of airtime, and measures channels."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import astuple
from typing import NamedTuple, Protocol

import numpy as np

from airfl_core.arrays import Array, Complexes, Reals
from airfl_link.estimators.clock import Clock
from airfl_link.estimators.csi import Csi, CsiEstimator
from airfl_link.estimators.ranging import Arrival, Ranger
from airfl_link.rejection import Late, Rejected, name_devices
from flowgraphs.precompensation import Precompensation
from flowgraphs.radios.interface import ReceiveRadio, SamplesLost, Slot
from flowgraphs.radios.settings import RadioSettings
from flowgraphs.receiver import Receiver
from flowgraphs.waveform import Waveform

_GUARD_SAMPLES = 160
_MAX_SLACK_LEADS = 8
_NOISE_SYMBOLS = 256
_SETTLING_SOUNDINGS = 4
_MAX_MISFIT = 0.02
_LEAST_GAIN_OVER_ERROR = 10


class Transmitters(Protocol):
    """The devices' radios, as the server commands them. A radio's fault raises `Rejected`."""

    def send_preamble(self, device: int, slot: Slot, power_w: float) -> int:
        """Send it soon, and return the start on the device's own count."""

    def send_pilots(
        self, slot: Slot, precompensations: Mapping[int, Precompensation], powers_w: Reals
    ) -> None:
        """`powers_w` is indexed by device."""


class Capture(NamedTuple):
    start_sample: int
    samples: Complexes
    cells: Complexes


class Sounder:
    """All that it knows comes from received samples. Arrays of powers are indexed by device."""

    def __init__(
        self,
        radio: ReceiveRadio,
        transmitters: Transmitters,
        waveform: Waveform,
        settings: RadioSettings,
        devices: int,
    ) -> None:
        self.radio, self.waveform, self.settings = radio, waveform, settings
        self.estimator = CsiEstimator(waveform, devices)
        self.clocks: dict[int, Clock] = {}
        """Of the devices whose ranging holds."""
        self._transmitters = transmitters
        self._receiver = Receiver(waveform)
        max_cfo_hz = settings.is_free * settings.max_offset_ppm * 1e-6 * waveform.carrier_hz
        self._ranger = Ranger(waveform, self._receiver, max_cfo_hz)
        self._booked_until = 0
        self._slack = 0

    def close(self) -> None:
        self._receiver.close()

    def noise(self, slot: Slot) -> Reals:
        """The power on each subcarrier while nobody sends."""
        self.radio.set_slot(slot)
        silence = self.capture(self.book(_NOISE_SYMBOLS), _NOISE_SYMBOLS)
        return np.mean(np.abs(silence.cells.astype(complex)) ** 2, axis=0)

    def align(self, devices: Sequence[int], slot: Slot, powers_w: Reals) -> dict[int, Arrival]:
        """Range those that need it, and return how their preambles arrived."""
        needy = [device for device in devices if device not in self.clocks]
        arrivals = {device: self._range(device, slot, powers_w[device]) for device in needy}
        if unheard := [device for device, arrival in arrivals.items() if arrival is None]:
            raise Rejected(
                f"no preamble was heard from {name_devices(unheard)}",
                "Check the antenna or cable, radio.clock and the gains, or raise power.pilot_w.",
                unheard,
            )
        if needy and self.tracks:
            self._settle(needy, slot, powers_w)
        return {device: arrival for device, arrival in arrivals.items() if arrival}

    def sound(
        self, devices: Sequence[int], slot: Slot, powers_w: Reals, not_before: int = 0
    ) -> tuple[Csi, Capture]:
        """All of these aligned devices send pilots at once."""
        self.radio.set_slot(slot)
        symbols = self.estimator.codes.symbols
        start = self.book(symbols, not_before)
        with self.watching_sync():
            self._transmitters.send_pilots(slot, self.precompensate(devices, start), powers_w)
        capture = self.capture(start, symbols)
        return self.estimator(capture.cells, devices, powers_w[list(devices)]), capture

    def check_alignment(self, csi: Csi) -> None:
        """A device whose pilots are missing, or spill out of the prefix, has lost sync."""
        if self.radio.lossless and not self.settings.is_free:
            return  # nothing can slip, so a weak device is in a fade, and will be masked
        faint = csi.gain < _LEAST_GAIN_OVER_ERROR * csi.error
        if misaligned := np.array(csi.devices)[faint | (csi.misfit > _MAX_MISFIT)].tolist():
            with self.watching_sync():
                raise Rejected(
                    f"the pilots of {name_devices(misaligned)} did not arrive within the prefix",
                    "Check radio.clock and the reference cables, or lengthen waveform.prefix.",
                    misaligned,
                )

    @property
    def tracks(self) -> bool:
        return self.settings.is_free and self.settings.tracking

    def track(self, devices: Sequence[int], turns: Complexes, first: float, last: float) -> None:
        """Tell the clocks by what factor each device's channel changed between two samples."""
        for device, turn in zip(devices, turns, strict=True):
            if self.tracks and abs(turn) > 0.3:  # a burst that was missing has no phase
                self.clocks[device].observe(self.waveform, float(np.angle(turn)), first, last)

    def book(self, symbols: int, not_before: int = 0) -> int:
        """The start of the first slot that devices can still be told of, after all booked ones."""
        length = self.waveform.symbol_samples
        soonest = max(self.radio.now() + self.radio.lead_samples + self._slack, self._booked_until)
        start = max(soonest + max(2 * length, _GUARD_SAMPLES), not_before)
        self._booked_until = start + symbols * length
        return start

    def precompensate(self, devices: Sequence[int], start: int) -> dict[int, Precompensation]:
        return {
            device: self.clocks[device].precompensate(self.waveform, start) for device in devices
        }

    def capture(self, start: int, symbols: int) -> Capture:
        samples = self._receive(start, symbols * self.waveform.symbol_samples)
        return Capture(start, samples, self._receiver.demodulate(samples))

    @contextmanager
    def watching_sync(self) -> Iterator[None]:
        """Devices that spoil an attempt in here will be ranged again. A late one earns all
        of them more time for their later slots.
        """
        try:
            yield
        except Late:
            lead = self.radio.lead_samples
            self._slack = min(max(2 * self._slack, lead // 4), _MAX_SLACK_LEADS * lead)
            raise
        except Rejected as rejection:
            self.lose_sync(rejection.devices)
            raise

    def lose_sync(self, devices: Sequence[int]) -> None:
        for device in devices:
            self.clocks.pop(device, None)

    def snapshot(self) -> dict[str, Array]:
        clocks = [(device, *astuple(clock)) for device, clock in self.clocks.items()]
        return {
            "clocks": np.array(clocks),
            "time": np.array([self.radio.now(), self._booked_until]),
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        """For a lossless radio, whose count is the same in every run."""
        self.clocks = {int(device): Clock(*rest) for device, *rest in state["clocks"].tolist()}
        now, self._booked_until = state["time"].tolist()
        if now:
            self.radio.receive(now - 1, 1)

    def _receive(self, start: int, count: int) -> Complexes:
        try:
            return self.radio.receive(start, count)
        except SamplesLost as lost:
            self.clocks.clear()
            raise Rejected.by_radio(str(lost), []) from lost

    def _range(self, device: int, slot: Slot, power_w: float) -> Arrival | None:
        waveform, radio = self.waveform, self.radio
        radio.set_slot(slot)
        if self._booked_until > radio.now():  # let the bursts of an abandoned slot pass
            self._receive(self._booked_until, 1)
        first = radio.now()
        count = self._transmitters.send_preamble(device, slot, power_w)
        slack = 3 * radio.lead_samples // 2 + 3 * Ranger.margin_samples(waveform)
        self._booked_until = radio.now() + slack + self._ranger.length
        arrival = self._ranger(self._receive(first, self._booked_until - first))
        if arrival is not None:
            # The centroid of the paths is aimed at the middle of the prefix.
            sample = first + arrival.start_sample - waveform.prefix / 2
            over_s = self._ranger.length / waveform.sample_rate_hz
            self.clocks[device] = (
                Clock.acquired(waveform, sample, count, arrival.cfo_hz, over_s)
                if self.settings.is_free
                else Clock(round(sample), count)
            )
        return arrival

    def _settle(self, devices: Sequence[int], slot: Slot, powers_w: Reals) -> None:
        """A preamble is too short to give the frequency. Soundings a latency apart refine it."""
        middle = self.estimator.codes.symbols * self.waveform.symbol_samples / 2
        before, earlier = self.sound(devices, slot, powers_w)
        for _ in range(_SETTLING_SOUNDINGS - 1):
            after, later = self.sound(devices, slot, powers_w)
            turns = np.mean(after.response * before.response.conj(), axis=1) / before.gain
            # A new frequency takes effect where it was measured, so the next pair starts there.
            self.track(devices, turns, earlier.start_sample + middle, later.start_sample + middle)
            before, earlier = after, later
