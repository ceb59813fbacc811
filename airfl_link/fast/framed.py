"""The equation on OFDM's frames, for a channel that has a delay profile, moves, or was measured,
and for a server with several antennas.

A frame's devices know h as it was in the middle of its sounding. One latency later, each symbol
meets h as it then is. Interference between symbols and between subcarriers is left out.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from airfl_core.antennas import combine
from airfl_core.arrays import Array, Complexes, Reals
from airfl_core.seeds import complex_normal, generator
from airfl_link.estimators.motion import MotionMeter, pause_s
from fl import uplink
from fl.combining import choose_combiners
from fl.power import truncated_inversion
from fl.uplink import Burst, Draws, Fit, Transmit, Uplink, mean_power
from flowgraphs.layout import Layout
from flowgraphs.radios.interface import Slot

Response = Callable[[int, Slot, Reals], Complexes]
"""(device, slot, times in seconds) -> h, (antennas, times, subcarriers), with E|h|^2 = 1."""

_GUARD_SYMBOLS = 2


def measure_doppler_hz(response: Response, devices: int, sounding_s: float) -> Reals:
    """What the survey's pairs of soundings would find, were they free of noise."""
    meter, time_s, block = MotionMeter(shared_clock=True), 0.0, 0
    while not meter.is_done:
        gap_s, slot = max(meter.gap_s, sounding_s), Slot((0, block, 0))
        times_s = time_s + np.array([0, gap_s])
        pairs = np.array([response(device, slot, times_s)[0] for device in range(devices)])
        meter.add(pairs[:, 0], pairs[:, 1], np.zeros(devices), gap_s)
        time_s, block = time_s + gap_s + max(map(pause_s, meter.doppler_hz)), block + 1
    return meter.doppler_hz


@dataclass
class Timetable:
    """Sums follow each other with no pause, and within one, frames fill each other's latency."""

    layout: Layout
    sounding_symbols: int
    latency_s: float
    retries: int = 0
    """Of earlier rounds. Each took as long as a sum."""

    def times_s(self, round_number: int, attempt: int, frame: int) -> Reals:
        """The middle of a frame's sounding, and then of each symbol of its burst."""
        layout, waveform = self.layout, self.layout.waveform
        symbol_s = waveform.symbol_samples / waveform.sample_rate_hz
        period_s = (self.sounding_symbols + layout.burst_symbols + 2 * _GUARD_SYMBOLS) * symbol_s
        sums = round_number - 1 + self.retries + attempt
        sounded_s = sums * (layout.frames * period_s + self.latency_s) + frame * period_s
        symbols = self.sounding_symbols / 2 + _GUARD_SYMBOLS + np.arange(layout.burst_symbols) + 0.5
        return sounded_s + np.concatenate([[0], self.latency_s + symbols * symbol_s])


@dataclass(frozen=True, kw_only=True, eq=False)
class FramedUplink(Uplink):
    """Subcarrier uses run through (frames, symbols, subcarriers), and each frame has its rho."""

    response: Response
    timetable: Timetable

    def sound(self, round_number: int, entries: int) -> Reals:
        slot = Slot((round_number, 0, 0), frames=self.timetable.layout.frames)
        time_s = self.timetable.times_s(round_number, 0, 0)[:1]
        responses = [self.response(device, slot, time_s) for device in range(len(self.snr))]
        return self.snr * np.mean(np.abs(responses) ** 2, axis=(1, 2, 3))

    def snrs_of_turn(self, round_number: int, frame: int, device: int, uses: int) -> list[Reals]:
        """A turn meets the channel of its first symbol. Its own pilots are taken to follow h."""
        times_s = self.timetable.times_s(round_number, 0, frame)[:2]
        responses = self.response(device, Slot((round_number, frame, 0)), times_s)
        return list(self.snr[device] * np.sum(np.abs(responses) ** 2, axis=0))

    def channels(
        self, round_number: int, attempt: int, device: int, shape: tuple[int, int, int]
    ) -> Array:
        rows = 1 + self.timetable.layout.payload_rows
        return self._responses(round_number, attempt, device)[:, :, rows]

    def mean_gain(self, device: int) -> float:
        """A channel that never changes has its own. Any other has 1, in the long run."""
        early, late = (self.response(device, Slot((0, n, 0)), np.array([n])) for n in (0, 1))
        return float(np.mean(np.abs(early) ** 2)) if np.array_equal(early, late) else 1.0

    def _layout(self, round_number: int, entries: int) -> uplink.Layout:
        rng = generator(self.seed, "interleaver", round_number)
        order = rng.permutation(entries) if self.interleave else None
        return uplink.Layout(entries, self.packing, order)

    def _transmitter(
        self, round_number: int, attempt: int, devices: Sequence[int], drawn: Draws | None
    ) -> Transmit:
        """The server chooses each frame's combiners from its sounding."""
        roots, combiners = np.sqrt(self.snr[list(devices)])[:, None, None], []
        for slot, times_s in self._frames(round_number, attempt):
            sounded = np.array([self.response(k, slot, times_s[:1])[:, 0] for k in devices])
            combiners.append(choose_combiners(roots * sounded))

        def transmit(device: int, symbols: Array, gain: complex) -> Burst:
            frames = self._responses(round_number, attempt, device).swapaxes(0, 1)
            return self._burst(
                device, np.array(list(map(combine, combiners, frames))), symbols, gain
            )

        return transmit

    def _burst(self, device: int, h: Complexes, symbols: Array, gain: complex) -> Burst:
        layout, sounded, met = self.timetable.layout, h[:, 0], h[:, 1:]
        weights = np.array([self.policy(h, float(self.thresholds[device])) for h in sounded])
        meant = weights * sounded
        true = (gain * weights[:, None] * met).astype(np.complex64)

        def per_use(values: Array) -> Array:
            shape = (layout.frames, layout.payload_symbols, layout.waveform.subcarriers)
            values = values[:, None] if values.ndim == 2 else values
            return np.broadcast_to(values, shape).ravel()[: len(symbols)]

        kept, cost = per_use(weights != 0), per_use(np.abs(weights) ** 2)
        size = self._frame_uses(len(symbols))
        frames = [slice(start, start + size) for start in range(0, len(symbols), size)]
        powers = np.array([mean_power(symbols[f], cost[f]) * len(cost[f]) / size for f in frames])
        is_inversion = self.policy is truncated_inversion
        return Burst(
            kept,
            kept if is_inversion else self._readable(per_use(meant.astype(np.complex64))),
            self._readable(per_use(true[:, layout.payload_rows])),
            powers / self.snr[device],
            float(cost.mean()),
            _fit(meant, true[:, layout.check_rows].mean(axis=2)),
        )

    def _frame_uses(self, uses: int) -> int:
        layout = self.timetable.layout
        return layout.payload_symbols * layout.waveform.subcarriers

    def _frames(self, round_number: int, attempt: int) -> Iterator[tuple[Slot, Reals]]:
        for frame in range(frames := self.timetable.layout.frames):
            slot = Slot((round_number, frame, attempt), frames=frames)
            yield slot, self.timetable.times_s(round_number, attempt, frame)

    def _responses(self, round_number: int, attempt: int, device: int) -> Complexes:
        """h as sounded, and then as each symbol met it: (antennas, frames, times, subcarriers)."""
        frames = self._frames(round_number, attempt)
        h = np.stack([self.response(device, *frame) for frame in frames], axis=1, dtype=complex)
        if self.csi_error:
            rng = generator(self.seed, "ageing", device, round_number, attempt)
            change = complex_normal(rng, h[:, :, :1].size).reshape(h[:, :, :1].shape)
            h[:, :, 1:] *= math.sqrt(1 - self.csi_error)
            h[:, :, 1:] += math.sqrt(self.csi_error) * change
        return h


def _fit(meant: Complexes, checks: Complexes) -> Fit:
    """One gain for each group of check pilots. `checks` is (frames, groups, subcarriers)."""
    meant = meant[:, None]
    levels = np.mean(np.abs(meant) ** 2, axis=2)
    gains = 1 + np.mean((checks - meant) * meant.conj(), axis=2) / np.maximum(levels, 1e-300)
    misfits = np.mean(np.abs(checks - gains[..., None] * meant) ** 2, axis=2)
    return Fit(gains, float(levels.mean()), float(misfits.max(axis=1).mean()))
