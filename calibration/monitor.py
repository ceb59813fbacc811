"""Live readings of a bench. If a device is not received, that is a result and not an error."""

import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from airfl_core.arrays import Reals, power_spectrum
from airfl_core.units import from_db, to_db
from airfl_link.frame.check import peak_of
from airfl_link.frame.overhead import sounding_w
from airfl_link.frame.rejection import Rejected
from airfl_link.sync.gains import Gains
from airfl_link.sync.phase_meter import follow_phase
from airfl_link.sync.sounder import Capture, NoiseFloor, Sounder
from airfl_link.sync.survey import Survey
from calibration.procedures.noise import SILENT_SYMBOLS, describe_noise
from flowgraphs.radios.interface import Slot

_FIRST_BLOCK = 1000
_PHASE_STEPS = 4
_LOCKED_HZ = 30.0  # a preamble shows a carrier offset at least this well
_SPECTRUM_BINS = 128


@dataclass
class DeviceReading:
    """Means over a reading. What could not be measured is None."""

    device: int
    heard: bool = False
    level_dbfs: float | None = None
    """The power in a resource element at the server, were the device sending at its limit."""
    snr_db: float | None = None
    cfo_hz: float | None = None
    phase_rad: float | None = None
    """The rms error of the phase that is predicted from one sounding to the next."""
    tx_gain_db: float | None = None
    problem: str = ""


@dataclass
class Reading:
    """Levels are in dBFS. Loopback has no ADC, so there they are in dBW."""

    noise_dbfs: float | None = None
    headroom_db: float | None = None
    """From the highest sample to the ADC's full scale, while the devices send pilots."""
    rx_gain_db: float | None = None
    devices: list[DeviceReading] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    silent_spectrum_dbfs: list[float] = field(default_factory=list)
    """From minus half the sample rate upwards, while nobody sends."""
    pilot_spectrum_dbfs: list[float] = field(default_factory=list)


class Monitor:
    """`present` gives the devices that may be told to transmit now."""

    def __init__(self, sounder: Sounder, survey: Survey, present: Callable[[], list[int]]) -> None:
        self._sounder, self._sync, self._present = sounder, sounder.sync, present
        self._survey, self._limits_w = survey, survey.limits_w
        self._gains: Gains = survey.gains
        self._kappa = np.full(len(self._limits_w), np.nan)
        self._blocks = itertools.count(_FIRST_BLOCK)
        self._gains_suit: set[int] | None = None
        """The devices that were heard when the automatic gains were last set."""

    def read(self, seconds: float) -> Reading:
        """Measure again and again for this long, and at least once."""
        self._set_gains()
        self._reading = Reading(devices=list(map(DeviceReading, range(len(self._limits_w)))))
        self._seen: dict[tuple[str, int], list[Any]] = defaultdict(list)
        ends_at = time.monotonic() + seconds
        while True:
            try:
                self._sweep(Slot((0, next(self._blocks), 0)))
            except Rejected as rejection:
                self._note(str(self._sounder.diagnose(rejection, self._present())))
            if time.monotonic() >= ends_at:
                return self._summarise()

    def _set_gains(self) -> None:
        """As a run would, and again when one more device is heard."""
        if self._gains_suit is not None and self._gains_suit >= self._sync.in_sync:
            return
        before_db = self._gains.rx_db
        self._gains.search(self._present(), self._survey.pilot_limit_w)
        self._gains_suit = self._sync.in_sync | (self._gains_suit or set())
        if self._gains.rx_db != before_db:
            self._kappa[:] = np.nan
        self._sync.lose(range(len(self._limits_w)))

    def _sweep(self, slot: Slot) -> None:
        devices = self._present()
        if faults := self._sync.poll(devices, adapt=True):
            self._note(str(faults))
        silence = self._sounder.listen(slot, SILENT_SYMBOLS)
        self._noise = self._listen(silence)
        for reading in self._reading.devices:
            reading.heard = reading.device in self._sync.in_sync and reading.device in devices
        for device in devices:
            if device not in self._sync.in_sync:
                self._find(device, slot)
        if aligned := [device for device in devices if device in self._sync.in_sync]:
            self._sound(aligned, slot)

    def _listen(self, silence: Capture) -> float:
        floor = self._sounder.noise_floor = NoiseFloor.of(silence)
        if floor.is_below_step:
            self._note("The noise is below the ADC's step. Raise radio.rx_gain_db.")
        noise = describe_noise(self._sounder.waveform, silence, floor.power * floor.is_below_step)
        self._seen["noise", 0].append(from_db(noise.floor_db))
        self._look_at(silence, "silent")
        return float(from_db(noise.floor_db))

    def _find(self, device: int, slot: Slot) -> None:
        """On any carrier, since a radio that has lost its reference is a common fault."""
        power_w, reading = self._pilots_w()[device], self._reading.devices[device]
        arrival = self._sync.listen_to({device: power_w}, slot, any_carrier=True).get(device)
        if arrival is None:
            self._kappa[device] = np.nan
            reading.problem = "No signal was received. Check its cable or antenna, and its gain."
            return
        reading.heard, reading.problem = True, ""
        self._kappa[device] = arrival.kappa
        self._seen["peak", 0].append(arrival.peak)
        self._seen["rough kappa", device].append(self._kappa[device])
        self._seen["rough cfo", device].append(arrival.cfo_hz)
        if not self._sounder.settings.is_free and abs(arrival.cfo_hz) > _LOCKED_HZ:
            reading.problem = (
                "It is not locked to the reference. Check the reference cable, or set radio.clock "
                '= "free".'
            )
            self._sync.lose([device])

    def _sound(self, devices: list[int], slot: Slot) -> None:
        sounder, powers_w = self._sounder, self._pilots_w()
        sounder.align(devices, slot, powers_w)
        first = sounder.sound(devices, slot, powers_w)
        self._look_at(first.capture, "pilot")
        try:
            sounder.check_alignment(first.csi)
            train = follow_phase(sounder, first, [slot] * _PHASE_STEPS, powers_w, 0)
        except Rejected as rejection:
            if not rejection.devices:
                raise
            for device in rejection.devices:
                self._reading.devices[device].problem = str(rejection)
            if rest := [device for device in devices if device not in rejection.devices]:
                self._sound(rest, slot)
            return
        self._kappa[devices] = first.csi.gain - first.csi.error
        errors_rad2, cfo_hz = np.mean(train.errors_rad() ** 2, axis=0), train.mean_cfo_hz()
        for row, device in enumerate(devices):
            self._reading.devices[device].problem = ""
            self._seen["kappa", device].append(self._kappa[device])
            self._seen["cfo", device].append(cfo_hz[row])
            self._seen["phase", device].append(errors_rad2[row])

    def _pilots_w(self) -> Reals:
        return sounding_w(self._kappa, self._noise, self._limits_w, self._survey.pilot_limit_w)

    def _look_at(self, capture: Capture, kind: str) -> None:
        self._seen[kind, 0].append(power_spectrum(capture.samples, _SPECTRUM_BINS))
        self._seen["peak", 0].append(peak_of(capture.samples))
        if capture.clipped:
            self._note("The ADC clips. Lower the gains, or add an attenuator.")

    def _note(self, problem: str) -> None:
        if problem not in self._reading.problems:
            self._reading.problems.append(problem)

    def _mean(self, device: int, *names: str) -> float | None:
        """Of the first of these quantities that was seen."""
        values = next(filter(None, (self._seen[name, device] for name in names)), None)
        return None if values is None else float(np.mean(values))

    def _summarise(self) -> Reading:
        reading, noise = self._reading, self._mean(0, "noise")
        reading.noise_dbfs = _decibels(noise)
        reading.silent_spectrum_dbfs = _spectrum_db(self._seen["silent", 0])
        reading.pilot_spectrum_dbfs = _spectrum_db(self._seen["pilot", 0])
        if self._sounder.settings.has_converters:
            reading.rx_gain_db, peak = self._gains.rx_db, np.max(self._seen["peak", 0], initial=0)
            reading.headroom_db = max(-20 * float(np.log10(peak)), 0.0) if peak else None
        for k, device in enumerate(reading.devices):
            status = self._sync.statuses.get(k)
            device.tx_gain_db = status.gain_db if status else None
            kappa, phase_rad2 = self._mean(k, "kappa", "rough kappa"), self._mean(k, "phase")
            device.heard &= bool(kappa and noise)
            if device.heard and kappa and noise:
                device.level_dbfs = _decibels(kappa * self._limits_w[k])
                device.snr_db = _decibels(kappa * self._limits_w[k] / noise)
                device.cfo_hz = self._mean(k, "cfo", "rough cfo")
                device.phase_rad = phase_rad2 and phase_rad2**0.5
        return reading


def _decibels(power: float | None) -> float | None:
    return float(to_db(power)) if power else None


def _spectrum_db(spectra: Sequence[Reals]) -> list[float]:
    if not spectra:
        return []
    return to_db(np.maximum(np.mean(spectra, axis=0), 1e-20)).round(1).tolist()
