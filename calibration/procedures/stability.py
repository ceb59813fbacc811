"""Each device's carrier offset, and how well its phase can be predicted some time ahead.

Where the channel moves, its own phase is part of what is measured.
"""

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
    """Soundings in a row. Rows are soundings, and columns devices."""

    time_s: Reals
    phase_rad: Reals
    """Of each carrier against the server's, unwrapped."""
    cfo_hz: Reals
    """What the tracker made of the offset, once it had heard that sounding."""

    def errors_rad(self, lag: int) -> Reals:
        """Of the phase that the tracker predicts, `lag` soundings ahead."""
        predicted_rad = 2 * np.pi * self.cfo_hz[:-lag] * (self.time_s[lag:] - self.time_s[:-lag])
        return self.phase_rad[lag:] - self.phase_rad[:-lag] - predicted_rad


def measure_stability(probe: Probe, longest_s: float = 0.1) -> list[Stability]:
    """The gaps reach `longest_s` or more. None is shorter than the latency: no sum's is."""
    spacing = round(longest_s / _LAGS[-1] * probe.waveform.sample_rate_hz)
    follow = partial(_follow, probe, probe.pilots_w, spacing)
    trains = [
        probe.in_one_block("Measuring the phase", follow)
        for _ in range(_FREE_TRAINS if probe.radio.is_free else 1)
    ]
    step_s = np.mean([np.diff(train.time_s, axis=0) for train in trains])
    errors = [np.concatenate([train.errors_rad(lag) for train in trains]) for lag in _LAGS]
    rms_rad = np.array([np.sqrt(np.mean(error**2, axis=0)) for error in errors])
    time_s, phase_rad, _ = trains[-1]
    cfo_hz = (phase_rad[-1] - phase_rad[0]) / (2 * np.pi * (time_s[-1] - time_s[0]))
    trackers = [
        clock.tracker if probe.sounder.tracks else None for clock in probe.sounder.sync.clocks
    ]
    return [
        Stability(
            cfo_hz=cfo_hz[k],
            gaps_s=tuple(lag * step_s for lag in _LAGS),
            phase_rad=tuple(rms_rad[:, k].tolist()),
            white_fm=tracker and tracker.noise[0],
            random_walk_fm=tracker and tracker.noise[1],
        )
        for k, tracker in enumerate(trackers)
    ]


def _follow(probe: Probe, powers_w: Reals, spacing: int, slot: Slot) -> _Train:
    sounder, devices, rows = probe.sounder, probe.devices, []
    before, residual_rad = probe.sound(devices, slot, powers_w), np.zeros(len(devices))
    for _ in range(_STEPS):
        after = sounder.sound(devices, slot, powers_w, before.capture.start_sample + spacing)
        sounder.check_alignment(after.csi)
        turns = after.csi.responses * before.csi.responses.conj()
        residual_rad += np.angle(turns.sum(axis=(1, 2)))
        sent = [fix.correction for fix in after.fixes.values()]
        time_s = sent[0].sample / probe.waveform.sample_rate_hz
        cfo_hz = [clock.cfo_hz for clock in sounder.sync.clocks]
        rows.append(([time_s], residual_rad + [each.phase_rad for each in sent], cfo_hz))
        before = after
    return _Train(*map(np.array, zip(*rows, strict=True)))
