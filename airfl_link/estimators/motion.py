"""How quickly a channel moves, from soundings alone.

Under a largest Doppler shift f, E|h(t + s) - h(t)|^2 = 2 pi^2 f^2 s^2 E|h|^2 for a short time s.
Half of that change is in |h|, which no drifting clock can touch: it only turns and delays h.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import j0

from airfl_core.arrays import Array, Complexes, Reals
from airfl_link.estimators.csi import Csi, CsiEstimator

_COHERENCE_CYCLES = 0.423  # the usual rule: the coherence time is this, over f
_SUSPECT, _CERTAIN = 1.5, 2.5  # times the noise: 5 and 8 standard deviations, by default
_LEAST_CHANGE = 1e-4  # of the power: below it, a radio's own gain may have moved
_GROWTH = 2.5  # of the change with time, which block fading does not show
_AIMED_CYCLES = 0.04  # between a pair: a change of 3%
_APART_CYCLES = 0.25  # between pairs: they are then nearly independent
_LONGEST_GAP_S, _LONGEST_PAUSE_S = 0.05, 0.1
_PAIRS, _STILL_PAIRS, _LONGEST_S = 48, 8, 3.0


def coherence_s(doppler_hz: float) -> float:
    return _COHERENCE_CYCLES / doppler_hz if doppler_hz > 0 else math.inf


def ageing(doppler_hz: Reals | float, age_s: Reals | float) -> Reals:
    """E|h(t + age) - h(t)|^2 / E|h|^2 in Clarke's model."""
    return 2 * (1 - j0(math.tau * doppler_hz * age_s))


def pause_s(doppler_hz: float) -> float:
    """The time to leave between soundings that are to sample a moving channel's fading."""
    return min(_APART_CYCLES / doppler_hz, _LONGEST_PAUSE_S) if doppler_hz > 0 else 0.0


class Change(NamedTuple):
    """Powers of the change from one response to another, less noise. The last axis is devices."""

    whole: Reals
    magnitude: Reals
    """Twice that in |h|, in the inner two thirds of the band. A carrier offset pushes the rest
    onto the slopes of a radio's filters, where |h| follows the sampling phase."""
    noise: Reals

    @classmethod
    def between(cls, before: Complexes, after: Complexes, noise: Reals) -> "Change":
        """`noise` is the sum of both estimates' variances."""
        whole = np.mean(np.abs(after - before) ** 2, axis=-1)
        inner = slice(after.shape[-1] // 6, -(after.shape[-1] // 6))
        magnitude = 2 * np.mean((np.abs(after) - np.abs(before))[..., inner] ** 2, axis=-1)
        return cls(whole - noise, magnitude - noise, noise)


def change_within(estimator: CsiEstimator, cells: Complexes, csi: Csi) -> Change:
    """From the start of one sounding to its end, over each device's power.

    Least squares gives each device a level and a slope, if the cover codes leave room for both.
    """
    codes, devices = estimator.codes, len(csi.devices)
    if 3 * devices > codes.symbols:
        return Change(*np.zeros((3, devices)))
    ramp = (np.arange(codes.symbols)[:, None] + 0.5) / codes.symbols - 0.5
    levels = np.exp(2j * np.pi * ramp * codes.codes[csi.devices])
    solver = np.linalg.pinv(np.hstack([levels, levels * ramp]))
    plain = np.fft.ifft(codes.separate(cells[0]), axis=0) * codes.symbols
    level, slope = np.split(estimator.smooth(solver @ plain), 2)
    power = np.mean(np.abs(level) ** 2, axis=1) + 1e-300
    noise = csi.noise * estimator.kept_noise * np.sum(np.abs(solver[devices:]) ** 2, axis=1)
    change = Change.between(level - slope / 2, level + slope / 2, noise)
    return Change(*np.array(change) / power)


def may_move(soundings: Sequence[Csi], within: Sequence[Change], shared_clock: bool) -> bool:
    """Whether soundings in a row, each in a block of its own, give reason to measure the motion.

    A slow change grows from one to the next, and a fast one shows `within` each. This takes no
    airtime, so a still channel pays nothing.
    """
    power = np.mean([csi.gain for csi in soundings], axis=0)
    response = np.array([csi.response for csi in soundings]) / np.sqrt(power)[:, None]
    error = np.array([csi.error for csi in soundings]) / power

    def seen(change: Change) -> float:
        """Over all devices, or 0 if noise could explain it."""
        level = (change.whole if shared_clock else change.magnitude).mean()
        doubt = _SUSPECT * np.linalg.norm(change.noise) / change.noise.size
        return float(level) if level > doubt + _LEAST_CHANGE / len(power) else 0.0

    def over(lag: int) -> Change:
        return Change.between(response[:-lag], response[lag:], error[:-lag] + error[lag:])

    grows = seen(over(max(3, len(soundings) // 2))) > _GROWTH * seen(over(1))
    return grows or seen(Change(*np.stack(within, axis=1))) > 0


class MotionMeter:
    """Takes pairs of soundings until it `is_done`, and says how to space the next one."""

    def __init__(self, shared_clock: bool) -> None:
        self._shared_clock = shared_clock
        self._pairs: list[Array] = []
        """For each: the `Change`, the power, and the square of the gap, by device."""
        self._spent_s = 0.0
        self.gap_s = 0.0
        """From the first of a pair to the second. It grows until the change can be measured."""

    def add(self, before: Complexes, after: Complexes, noise: Reals, gap_s: float) -> None:
        """Two responses of (devices, subcarriers), and the sum of their variances."""
        power = np.mean(np.abs(before) ** 2 + np.abs(after) ** 2, axis=1) / 2
        change = Change.between(before, after, noise)
        self._pairs.append(np.array([*change, power, np.full(len(power), gap_s**2)]))
        self._spent_s += gap_s + max(map(pause_s, self.doppler_hz))
        aimed_s = _AIMED_CYCLES / max(self.doppler_hz.max(), 1e-9)
        self.gap_s = min(4 * gap_s, aimed_s, _LONGEST_GAP_S)

    @property
    def is_done(self) -> bool:
        pairs = len(self._pairs)
        if pairs >= _PAIRS or self._spent_s >= _LONGEST_S:
            return True
        return pairs >= _STILL_PAIRS and not self.doppler_hz.any()

    @property
    def doppler_hz(self) -> Reals:
        """The f that changes each device's channel as quickly, or 0 if its |h| holds still.

        On free clocks only |h| counts, so a line of sight's shift passes for a carrier offset.
        """
        whole, magnitude, noise, power, gap_s2 = np.mean(self._pairs, axis=0)
        doubt = _CERTAIN * noise / math.sqrt(len(self._pairs)) + _LEAST_CHANGE * power
        change = np.where(magnitude > doubt, whole if self._shared_clock else magnitude, 0)
        return np.sqrt(np.maximum(change, 0) / (2 * np.pi**2 * gap_s2 * power))
