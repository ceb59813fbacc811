"""Channel and noise estimates from one sounding."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from airfl_core.arrays import Complexes, Reals
from flowgraphs.pilots import CoverCodes
from flowgraphs.waveform import Waveform

_WEAKEST_MODE = 1e-4  # of the strongest, in amplitude: what is cut lies below any receiver's noise


def mean_delay_samples(waveform: Waveform, response: Complexes) -> Reals:
    """The centroid of the power delay profile, from the phase step between neighbouring bins."""
    steps = (response[..., 1:] * response[..., :-1].conj())[..., np.diff(waveform.bins) == 1]
    return -np.angle(steps.sum(axis=-1)) * waveform.fft_size / (2 * np.pi)


@dataclass(frozen=True)
class Csi:
    """One row for each of `devices`. Powers are per cell, in the receiver's units."""

    devices: list[int]
    response: Complexes
    """The cell received for a square-root watt sent: sqrt(kappa) h, (devices, subcarriers)."""
    error: Reals
    """The variance of each entry of `response`."""
    misfit: Reals
    """The share of a device's power that arrived outside the prefix."""
    noise: float
    """sigma^2, with any interference."""

    @property
    def gain(self) -> Reals:
        return np.mean(np.abs(self.response) ** 2, axis=1)


class CsiEstimator:
    """Least squares on each cover code, then smoothing in the delay domain.

    Smoothing projects on the responses of all delays within the prefix, whole or fractional. It
    assumes no profile, and so leaves any channel that OFDM can carry undistorted.
    """

    def __init__(self, waveform: Waveform, devices: int) -> None:
        self.codes = CoverCodes(waveform, devices)
        delays = np.linspace(0, waveform.prefix, 2 * waveform.prefix + 1)
        _, strengths, modes = np.linalg.svd(waveform.delay_response(delays), full_matrices=False)
        self._modes = modes[strengths > _WEAKEST_MODE * strengths[0]]
        self.kept_noise = len(self._modes) / waveform.subcarriers
        """The share of white noise that `smooth` lets through."""

    def error(self, pilot_snr: Reals) -> Reals:
        """The estimate's variance over mean |h|^2, for pilots that arrive with this SNR."""
        return self.kept_noise / (self.codes.symbols * pilot_snr)

    def smooth(self, responses: Complexes) -> Complexes:
        return responses @ self._modes.conj().T @ self._modes

    def __call__(self, cells: Complexes, devices: Sequence[int], powers_w: Reals) -> Csi:
        """`powers_w` is the pilot power of each of `devices`."""
        heard, used = self.codes.separate(cells), self.codes.codes[list(devices)]
        noise_on_code = float(np.mean(np.abs(np.delete(heard, used, axis=0)) ** 2))
        raw = heard[used]
        smooth = self.smooth(raw)
        outside = np.mean(np.abs(raw - smooth) ** 2, axis=1)
        outside -= noise_on_code * (1 - self.kept_noise)
        return Csi(
            devices=list(devices),
            response=smooth / np.sqrt(powers_w)[:, None],
            error=noise_on_code * self.kept_noise / powers_w,
            misfit=outside / np.maximum(np.mean(np.abs(raw) ** 2, axis=1), 1e-300),
            noise=noise_on_code * self.codes.symbols,
        )
