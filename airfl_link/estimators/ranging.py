"""Finding a device's preamble in a capture: its start, its carrier offset and its strength."""

import math
from contextlib import closing
from typing import NamedTuple, Self

import numpy as np
import scipy.fft

from airfl_core.arrays import Complexes, Reals
from airfl_link.estimators.csi import mean_delay_samples
from flowgraphs import pilots
from flowgraphs.receiver import Receiver
from flowgraphs.transmitter import Transmitter
from flowgraphs.waveform import Waveform

_PEAK_OVER_BACKGROUND = 8.0  # noise alone reaches it less than once in 1e12 lags
_LEAST_STEADINESS = 3.0  # 1 by chance, and 64 for a clean preamble
_PEAK_LAGS = 8
_BACKGROUND_LAGS = 256
_COARSE_SAMPLES = 640  # searched while the carrier is unknown: a short part needs few guesses


class Arrival(NamedTuple):
    """A preamble that was found."""

    start_sample: float
    """In the capture: where the preamble starts, by the centroid of its paths."""
    cfo_hz: float
    power: float
    """Per cell."""


class Ranger:
    """A matched filter that compares each peak with the lags on either side of it.

    Noise, a DC offset and a tone correlate equally at all lags, so none of them makes a peak,
    however strong it is. A short burst of interference can, and so can another device's preamble.
    So a peak counts only if most subcarriers then see the same channel in every symbol.
    """

    def __init__(
        self,
        waveform: Waveform,
        receiver: Receiver,
        max_cfo_hz: float,
        cells: Complexes,
        samples: Complexes,
    ) -> None:
        """`cells` and `samples` are those of one device's preamble."""
        self._waveform, self._receiver, self._max_cfo_hz = waveform, receiver, max_cfo_hz
        self._cells, self._samples, self.length = cells, samples, len(samples)

    @classmethod
    def for_each(
        cls, devices: int, waveform: Waveform, receiver: Receiver, max_cfo_hz: float
    ) -> list[Self]:
        preambles = [pilots.preamble(waveform, device) for device in range(devices)]
        with closing(Transmitter(waveform)) as transmitter:
            return [
                cls(waveform, receiver, max_cfo_hz, cells, transmitter.modulate(cells))
                for cells in preambles
            ]

    @staticmethod
    def margin_samples(waveform: Waveform) -> int:
        """A capture needs this much on either side of the preamble."""
        return 2 * waveform.symbol_samples + _BACKGROUND_LAGS + _PEAK_LAGS

    def __call__(self, capture: Complexes, near_hz: float | None = None) -> Arrival | None:
        """With `near_hz`, only that carrier offset is tried, which is far quicker."""
        lag, cfo_hz, power = self._search(capture, near_hz)
        if not self._stands_out(power, lag):
            return None
        if self._max_cfo_hz:
            cfo_hz = self._strongest_tone_hz(capture[lag : lag + self.length], cfo_hz)
        # The strongest path goes to the middle of the prefix, so that all the others fit in it.
        first = lag - self._waveform.prefix // 2
        for _ in range(2):
            response = self._response(capture[first : first + self.length], cfo_hz)
            if self._max_cfo_hz:
                early, late = response.reshape(2, -1, response.shape[1]).mean(axis=1)
                cycles = np.angle(np.vdot(early, late)) / (2 * np.pi)
                cfo_hz += float(cycles * self._waveform.sample_rate_hz / (self.length / 2))
        mean = response.mean(axis=0)
        steadiness = len(response) * np.abs(mean) ** 2 / np.mean(np.abs(response) ** 2, axis=0)
        if not np.median(steadiness) > _LEAST_STEADINESS:
            return None
        delay = float(mean_delay_samples(self._waveform, mean))
        return Arrival(first + delay, cfo_hz, float(np.mean(np.abs(mean) ** 2)))

    def _search(self, capture: Complexes, near_hz: float | None) -> tuple[int, float, Reals]:
        """The best lag and carrier, and the filter's output power at that carrier."""
        rate, size = self._waveform.sample_rate_hz, scipy.fft.next_fast_len(len(capture))
        template = self._samples[:_COARSE_SAMPLES] if self._max_cfo_hz else self._samples
        spectrum, matched = scipy.fft.fft(capture, size), scipy.fft.fft(template, size).conj()
        step = max(1, size // (2 * len(template)))
        reach = math.ceil(self._max_cfo_hz / rate * size / step)
        best: tuple[float, int, float, Reals] = (-1.0, 0, 0.0, np.zeros(0))
        shifts = range(-reach * step, reach * step + 1, step)
        for shift in shifts if near_hz is None else [round(near_hz / rate * size)]:
            output = scipy.fft.ifft(np.roll(spectrum, -shift) * matched)
            magnitude = np.abs(output[: len(capture) - self.length + 1])
            lag = int(magnitude.argmax())
            if magnitude[lag] > best[0]:
                best = (magnitude[lag], lag, shift * rate / size, magnitude)
        return best[1], best[2], best[3].astype(float) ** 2

    def _stands_out(self, power: Reals, lag: int) -> bool:
        far = self.margin_samples(self._waveform) - _PEAK_LAGS
        near = far - _BACKGROUND_LAGS
        if not far <= lag < len(power) - far:
            return False
        background = max(power[lag - far : lag - near].mean(), power[lag + near : lag + far].mean())
        around = power[lag - _PEAK_LAGS + 1 : lag + _PEAK_LAGS]
        peak = np.convolve(around, np.full(_PEAK_LAGS, 1 / _PEAK_LAGS), "valid").max()
        return bool(peak > _PEAK_OVER_BACKGROUND * background)

    def _strongest_tone_hz(self, samples: Complexes, near_hz: float) -> float:
        rate, size = self._waveform.sample_rate_hz, 8 * self.length
        spectrum = np.abs(scipy.fft.fft(samples * self._samples.conj(), size))
        frequencies_hz = scipy.fft.fftfreq(size, 1 / rate)
        spectrum[np.abs(frequencies_hz - near_hz) > 2 * rate / _COARSE_SAMPLES] = 0
        return float(frequencies_hz[spectrum.argmax()])

    def _response(self, samples: Complexes, cfo_hz: float) -> Complexes:
        """The channel as each symbol saw it, less the carrier's and sample clock's offset."""
        waveform = self._waveform
        turn = np.exp(-2j * np.pi * cfo_hz / waveform.sample_rate_hz * np.arange(len(samples)))
        cells = self._receiver.demodulate(samples * turn)
        early = cfo_hz / waveform.carrier_hz * waveform.symbol_samples * np.arange(len(cells))
        return cells * self._cells.conj() * waveform.delay_response(early)
