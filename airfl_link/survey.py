"""What the server learns once, before the first round: noise, mean gains, and pilot powers."""

from collections.abc import Sequence

import numpy as np

from airfl_core.arrays import Reals
from airfl_link.overhead import sounding_w
from airfl_link.sounder import Sounder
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

    def include(self, devices: Sequence[int], events: list[str]) -> bool:
        """Measure those of `devices` that are new. True if there were any."""
        new = [device for device in devices if np.isnan(self.kappa[device])]
        if not new:
            return False
        gains = []
        try:
            for block in range(_BLOCKS):
                measure = lambda attempt, block=block: self._gains(new, Slot((0, block, attempt)))  # noqa: E731
                gains.append(self._sounder.retry(measure, "The survey", new, events))
                self.kappa[new] = np.mean(gains, axis=0)
                spread = np.std(gains, axis=0) / self.kappa[new]
                if len(gains) == _STATIC_BLOCKS and spread.max() < _STATIC_SPREAD:
                    break
        except BaseException:
            self.kappa[new] = np.nan
            raise
        return True

    def _gains(self, devices: list[int], slot: Slot) -> Reals:
        sounder = self._sounder
        if np.isnan(self.noise):
            self.noise = float(sounder.noise(slot).mean())
        powers_w = self.pilots_w
        for device, arrival in sounder.align(devices, slot, powers_w).items():
            if np.isnan(self.kappa[device]):
                self.kappa[device] = arrival.power / powers_w[device]
        csi = sounder.sound(devices, slot, self.pilots_w).csi
        sounder.check_alignment(csi)
        return np.maximum(csi.gain - csi.error, csi.gain / 2)
