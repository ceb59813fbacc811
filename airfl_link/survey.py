"""What the server learns once, before the first round: noise, mean gains, motion, pilot powers."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from airfl_core.arrays import Reals
from airfl_link.estimators.csi import Csi
from airfl_link.estimators.motion import MotionMeter, change_within, may_move, pause_s
from airfl_link.overhead import sounding_w
from airfl_link.sounder import Sounder, Sounding
from flowgraphs.radios.interface import Slot

_BLOCKS = 64  # of a fading channel: with eight paths, kappa is then known to 0.2 dB
_STATIC_BLOCKS, _STATIC_SPREAD = 4, 0.02


class Survey:
    """Arrays are indexed by device, with NaN for one that has not been heard yet."""

    def __init__(self, sounder: Sounder, limits_w: Reals, pilot_limit_w: float) -> None:
        self._sounder, self._limits_w = sounder, limits_w
        # On hardware, the largest limit is all that the DAC's back-off allows.
        ceiling_w = limits_w.max() if sounder.settings.has_converters else np.inf
        self.pilot_limit_w = float(min(pilot_limit_w, ceiling_w))
        self.noise = np.nan
        """sigma^2, in the receiver's units."""
        self.kappa = np.full(len(limits_w), np.nan)
        """The mean power received for a watt sent."""
        self.doppler_hz = np.zeros(len(limits_w))
        """How quickly the channel moves. It is 0 unless it was seen to."""

    @property
    def snr(self) -> Reals:
        return self._limits_w * self.kappa / self.noise

    @property
    def pilots_w(self) -> Reals:
        return sounding_w(self.kappa, self.noise, self._limits_w, self.pilot_limit_w)

    @property
    def csi_error(self) -> Reals:
        """The variance of the CSI, over mean |h|^2."""
        return self._sounder.estimator.error(self.pilots_w * self.kappa / self.noise)

    @property
    def pause_samples(self) -> int:
        """After this, every channel that moves has faded anew."""
        return self._samples(max(map(pause_s, self.doppler_hz)))

    def include(self, devices: Sequence[int], events: list[str]) -> bool:
        """Measure those of `devices` that are new. True if there were any."""
        new = [device for device in devices if np.isnan(self.kappa[device])]
        if not new:
            return False
        try:
            if self._may_move(self._measure_gains(new, events)):
                self._measure_motion(new, events)
        except BaseException:
            self.kappa[new], self.doppler_hz[new] = np.nan, 0
            raise
        return True

    def _measure_gains(self, devices: list[int], events: list[str]) -> list[Sounding]:
        soundings, gains = [], []
        for block in range(_BLOCKS):
            sound = partial(self._sound, devices, block)
            soundings.append(self._sounder.retry(sound, "The survey", devices, events))
            gains.append(_gains(soundings[-1].csi))
            self.kappa[devices] = np.mean(gains, axis=0)
            spread = np.std(gains, axis=0) / self.kappa[devices]
            if len(gains) == _STATIC_BLOCKS and spread.max() < _STATIC_SPREAD:
                break
        return soundings

    def _may_move(self, soundings: list[Sounding]) -> bool:
        sounder = self._sounder
        within = [change_within(sounder.estimator, s.capture.cells, s.csi) for s in soundings]
        return may_move([s.csi for s in soundings], within, not sounder.settings.is_free)

    def _measure_motion(self, devices: list[int], events: list[str]) -> None:
        """Soundings in a row saw too little of a moving channel, so kappa is measured again too."""
        meter = MotionMeter(not self._sounder.settings.is_free)
        gains: list[Reals] = []
        while not meter.is_done:
            sound = partial(self._sound_twice, devices, _BLOCKS + len(gains), meter.gap_s)
            before, after, gap_s = self._sounder.retry(sound, "The survey", devices, events)
            meter.add(before.response, after.response, before.error + after.error, gap_s)
            gains.append((_gains(before) + _gains(after)) / 2)
            self.doppler_hz[devices] = meter.doppler_hz
        if meter.doppler_hz.any():
            self.kappa[devices] = np.mean(gains, axis=0)

    def _sound(self, devices: list[int], block: int, attempt: int) -> Sounding:
        sounder, slot = self._sounder, Slot((0, block, attempt))
        if np.isnan(self.noise):
            self.noise = float(sounder.noise(slot).mean())
        powers_w = self.pilots_w
        for device, arrival in sounder.align(devices, slot, powers_w).items():
            if np.isnan(self.kappa[device]):
                self.kappa[device] = arrival.power / powers_w[device]
        sounding = sounder.sound(devices, slot, self.pilots_w)
        sounder.check_alignment(sounding.csi)
        return sounding

    def _sound_twice(
        self, devices: list[int], block: int, gap_s: float, attempt: int
    ) -> tuple[Csi, Csi, float]:
        """Both are ordered at once, so the gap, which is returned, may be less than the latency."""
        sounder, slot, powers_w = self._sounder, Slot((0, block, attempt)), self.pilots_w
        sounder.align(devices, slot, powers_w)
        first = sounder.order(devices, slot, powers_w, sounder.scheduler.now() + self.pause_samples)
        second = sounder.order(devices, slot, powers_w, first.start_sample + self._samples(gap_s))
        before, after = sounder.hear(first).csi, sounder.hear(second).csi
        sounder.check_alignment(before)
        sounder.check_alignment(after)
        gap_samples = second.start_sample - first.start_sample
        return before, after, gap_samples / sounder.waveform.sample_rate_hz

    def _samples(self, seconds: float) -> int:
        return round(seconds * self._sounder.waveform.sample_rate_hz)


def _gains(csi: Csi) -> Reals:
    return np.maximum(csi.gain - csi.error, csi.gain / 2)
