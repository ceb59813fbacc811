"""The server's model of one device's clock, and the Kalman filter that keeps it true."""

import math
from dataclasses import dataclass

from flowgraphs.precompensation import Precompensation
from flowgraphs.waveform import Waveform

# What the filter assumes of a pair of crystals: Allan deviations at 1 s. Its gain depends only on
# their ratio, and a worse oscillator shows as innovations that widen the variance.
_WHITE_FM, _RANDOM_WALK_FM = 1e-10, 1e-9
_GATE = 4.0  # standard deviations


@dataclass
class Clock:
    """At the server's `sample`, the device's count is `count` and its carrier's phase `phase_rad`.

    One oscillator drives carrier and samples, so `cfo_hz` gives the drift of both. The phase only
    has to be continuous: each sounding measures what is left of it, as part of the channel.
    """

    sample: float
    count: float
    cfo_hz: float = 0.0
    phase_rad: float = 0.0
    variance_hz2: float = 0.0

    @classmethod
    def acquired(
        cls, waveform: Waveform, sample: float, count: float, cfo_hz: float, over_s: float
    ) -> "Clock":
        """From a carrier offset that was measured over `over_s`."""
        white_hz2 = (_WHITE_FM * waveform.carrier_hz) ** 2 / over_s
        return cls(sample, count, cfo_hz, variance_hz2=4 * white_hz2)

    def precompensate(self, waveform: Waveform, sample: int) -> Precompensation:
        """How the device must send, for a burst to arrive at this sample and not to turn."""
        count, phase_rad = self._at(waveform, sample)
        start, stretch = round(count), self.cfo_hz / waveform.carrier_hz
        step_rad = -math.tau * self.cfo_hz / (waveform.sample_rate_hz * (1 + stretch))
        delay = count - start
        return Precompensation(start, delay, stretch, -phase_rad - step_rad * delay, step_rad)

    def observe(self, waveform: Waveform, turn_rad: float, first: float, last: float) -> None:
        """In spite of the correction, the device turned by this much between two server samples."""
        carrier_hz, rate_hz = waveform.carrier_hz, waveform.sample_rate_hz
        over_s = (last - first) / rate_hz
        self.variance_hz2 += (
            3 * (_RANDOM_WALK_FM * carrier_hz) ** 2 * (last - self.sample) / rate_hz
        )
        self.count, self.phase_rad = self._at(waveform, last)
        self.sample = last
        innovation_hz = turn_rad / (math.tau * over_s)
        spread_hz2 = self.variance_hz2 + (_WHITE_FM * carrier_hz) ** 2 / over_s
        if innovation_hz**2 > _GATE**2 * spread_hz2:
            # Once, it is a phase jump. If it comes again, the wider gate lets it in.
            self.variance_hz2 += innovation_hz**2 / _GATE
            return
        gain = self.variance_hz2 / spread_hz2
        self.cfo_hz += gain * innovation_hz
        self.variance_hz2 *= 1 - gain

    def _at(self, waveform: Waveform, sample: float) -> tuple[float, float]:
        elapsed = sample - self.sample
        cycles = self.cfo_hz * elapsed / waveform.sample_rate_hz
        count = self.count + elapsed * (1 + self.cfo_hz / waveform.carrier_hz)
        return count, (self.phase_rad + math.tau * cycles) % math.tau
