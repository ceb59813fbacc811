"""Following a free clock's frequency and timing, and not its phase.

Each block of pilots measures both by itself, so the time between two blocks does not matter.
"""

import math

import numpy as np

from airfl_core.arrays import Complexes, Reals
from airfl_link.estimators.clock import Clock, Correction
from flowgraphs.pilots import CoverCodes
from flowgraphs.waveform import Waveform

_FREQUENCY_GAIN = 0.8
_TIMING_GAIN, _TIMING_S = 0.05, 1.0  # for each block, and the loop's time constant


def residual_cfo_hz(
    waveform: Waveform, codes: CoverCodes, cells: Complexes, devices: list[int]
) -> Reals:
    """A carrier that turns during the pilots leaks into the two codes beside its own.

    This is Jacobsen's three-bin estimator, by least squares over antennas and subcarriers. A
    neighbour that another device uses counts as empty, which slows the loop and leaves its fixed
    point.
    """
    heard, used = codes.separate(cells).swapaxes(0, 1), codes.codes[devices]
    own = heard[used]
    heard[used] = 0
    below, above = heard[used - 1], heard[(used + 1) % codes.symbols]
    curve = 2 * own - below - above
    power = np.maximum(np.sum(np.abs(curve) ** 2, axis=(1, 2)), 1e-300)
    cycles = np.sum((below - above) * curve.conj(), axis=(1, 2)).real / power
    return cycles * waveform.sample_rate_hz / (codes.symbols * waveform.symbol_samples)


def follow(
    clock: Clock, waveform: Waveform, sent: Correction, late_samples: float, residual_hz: float
) -> None:
    """Pilots around ``sent.sample`` were this late, and this far off the server's carrier."""
    assert clock.tracker is not None
    rate_hz, now = waveform.sample_rate_hz, clock.correction(sent.sample)

    def count(assumed: Correction) -> float:
        drift = assumed.phase_rad / math.tau * rate_hz / waveform.carrier_hz
        return assumed.sample + assumed.offset_samples + drift

    since_s = max(sent.sample / rate_hz - clock.tracker.time_s, 1 / rate_hz)
    gain = min(_TIMING_GAIN + since_s / _TIMING_S, 1.0)
    clock.acquire(
        sent.sample,
        count(now) + gain * (count(sent) - late_samples - count(now)),
        now.cfo_hz + _FREQUENCY_GAIN * (sent.cfo_hz + residual_hz - now.cfo_hz),
        over_s=min(since_s, 0.01),
    )
