"""Each device's carrier offset, and how well its phase can be predicted some time ahead."""

from functools import partial
from typing import NamedTuple

import numpy as np

from airfl_core.arrays import Reals
from calibration.findings import Stability
from calibration.procedures.probe import Probe
from flowgraphs.radios.interface import Slot

_STEPS = 32  # in a train
_FREE_TRAINS = 4  # with free clocks, the phase decides the NMSE, so it must be known better
_LAGS = (1, 2, 3, 4, 6, 8)


class _Train(NamedTuple):
    """The steps from each sounding to the next. Rows are steps, and columns devices."""

    seconds: Reals
    precompensated_hz: Reals
    """The offset that the tracker took out."""
    turns_rad: Reals
    """How far the phase moved all the same."""

    def errors_rad(self, lag: int) -> Reals:
        """Over each run of `lag` steps, had the tracker learnt nothing new on the way.

        In a round its knowledge is already one latency old at the sounding, and so it is here.
        """
        phase_rad = np.cumsum(
            self.turns_rad + 2 * np.pi * self.precompensated_hz * self.seconds, axis=0
        )
        time_s = np.cumsum(self.seconds, axis=0)
        predicted_rad = 2 * np.pi * self.precompensated_hz[:-lag] * (time_s[lag:] - time_s[:-lag])
        return phase_rad[lag:] - phase_rad[:-lag] - predicted_rad


def measure_stability(probe: Probe, longest_s: float = 0.1) -> list[Stability]:
    """The gaps reach `longest_s` or more. None is shorter than the latency: no sum's is."""
    spacing = round(longest_s / _LAGS[-1] * probe.waveform.sample_rate_hz)
    follow = partial(_follow, probe, probe.pilots_w, spacing)
    trains = [
        probe.in_one_block("Measuring the phase", follow)
        for _ in range(_FREE_TRAINS if probe.radio.is_free else 1)
    ]
    step_s = np.mean([train.seconds for train in trains])
    errors = [np.concatenate([train.errors_rad(lag) for train in trains]) for lag in _LAGS]
    rms_rad = np.array([np.sqrt(np.mean(error**2, axis=0)) for error in errors])
    last = trains[-1]
    cfo_hz = np.mean(last.precompensated_hz + last.turns_rad / (2 * np.pi * last.seconds), axis=0)
    gaps_s = tuple(lag * step_s for lag in _LAGS)
    return [
        Stability(cfo_hz=cfo_hz[k], gaps_s=gaps_s, phase_rad=tuple(rms_rad[:, k].tolist()))
        for k in probe.devices
    ]


def _follow(probe: Probe, powers_w: Reals, spacing: int, slot: Slot) -> _Train:
    sounder, devices, steps = probe.sounder, probe.devices, []
    before, earlier = probe.sound(devices, slot, powers_w)
    for _ in range(_STEPS):
        precompensated_hz = [sounder.clocks[device].cfo_hz for device in devices]
        after, later = probe.sound(devices, slot, powers_w, earlier.start_sample + spacing)
        turns = np.mean(after.response * before.response.conj(), axis=1) / before.gain
        first, last = (c.start_sample + len(c.samples) / 2 for c in (earlier, later))
        sounder.track(devices, turns, first, last)
        steps.append(
            ([(last - first) / probe.waveform.sample_rate_hz], precompensated_hz, np.angle(turns))
        )
        before, earlier = after, later
    return _Train(*map(np.array, zip(*steps, strict=True)))
