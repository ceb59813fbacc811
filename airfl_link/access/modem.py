"""A device's transmit chain, and the bursts that every kind of access needs."""

import math
from functools import lru_cache, partial

import numpy as np

from airfl_core.arrays import Array, Complexes
from airfl_link import messages as say
from airfl_link.estimators.ranging import Ranger
from airfl_link.setup import Setup
from flowgraphs import pilots
from flowgraphs.precompensation import Precompensation
from flowgraphs.radios.interface import RadioFault, Slot, TransmitRadio
from flowgraphs.transmitter import Transmitter
from flowgraphs.user_blocks.block import UserBlock
from flowgraphs.user_blocks.loading import BlockSource

PEAK_MARGIN = 0.85
"""Of full scale: the DAC's interpolation finds peaks between the samples."""


class Modem:
    """Cells are in square-root watts until the last moment, when `drive` scales them."""

    def __init__(self, setup: Setup, device: int, radio: TransmitRadio) -> None:
        self.setup, self.device, self.radio = setup, device, radio
        self.limit_w, self.drive = float(setup.limits_w[device]), setup.drive
        self.transmitter = Transmitter(setup.waveform, precompensated=setup.radio.is_free)
        cells = pilots.CoverCodes(setup.waveform, setup.learning.devices).cells(device)
        # With a shared clock, every sounding is the same burst.
        self._pilot_burst = lru_cache(1)(partial(self.transmitter.modulate, cells))
        self._block = transmit_block(setup, device) if setup.radio.tx_flowgraph else None

    def close(self) -> None:
        self.transmitter.close()
        if self._block:
            self._block.close()

    def processed(self, samples: Complexes, start_sample: int) -> Complexes:
        """Every burst passes ``radio.tx_flowgraph`` here, before its power and peak are taken."""
        return self._block.process(samples, start_sample) if self._block else samples

    def status(self, order: say.Poll) -> say.Status:
        radio, faults, restarted = self.radio, [], False
        try:
            radio.check()
        except RadioFault as fault:
            faults.append(say.Fault.of(fault))
        try:
            if order.adapt and order.gain_db is not None:
                ceiling_db = self.setup.radio.max_tx_gain_db  # this host's own file counts too
                gain_db = order.gain_db if ceiling_db is None else min(order.gain_db, ceiling_db)
                restarted = radio.reopen_with_gain(gain_db)
            restarted |= order.adapt and radio.adapt()
        except RadioFault as fault:
            faults.append(say.Fault.of(fault))
        return say.Status(
            fault=faults[-1] if faults else None,
            restarted=restarted,
            queue_samples=radio.queue_samples,
            realtime=radio.realtime,
            gain_db=_if_finite(radio.gain_db),
            min_gain_db=_if_finite(radio.min_gain_db),
            max_gain_db=_if_finite(radio.max_gain_db),
        )

    def send_preamble(self, order: say.Range) -> say.Ranged:
        setup, waveform, radio = self.setup, self.setup.waveform, self.radio
        radio.set_slot(order.slot)
        amplitude = self.drive * math.sqrt(order.power_w)
        samples = self.transmitter.modulate(pilots.preamble(waveform, self.device), amplitude)
        if self._block:
            samples = self.processed(samples, radio.earliest() + order.delay_samples)
        # The server's detector wants silence before it, and a real radio's count moves on.
        pause = Ranger.margin_samples(waveform) + waveform.symbol_samples
        pause += max(setup.radio.latency_samples(waveform), radio.queue_samples) // 4
        start = radio.earliest() + pause + order.delay_samples
        return say.Ranged(start_sample=start, spare_samples=radio.transmit(samples, start))

    def send_pilots(self, order: say.Sound) -> say.Queued:
        amplitude = self.drive * math.sqrt(order.power_w)
        samples = self._pilot_burst(amplitude, order.precompensation._replace(start_sample=0))
        start = order.precompensation.start_sample
        return self.send(order.slot, self.processed(samples, start), start)

    def send_payload(
        self, slot: Slot, samples: Complexes, timing: Precompensation, pilot_rows: Array | slice
    ) -> say.Sent:
        """Clip a payload's peaks to what the DAC can follow, measure it, and `send` its burst.

        The symbols in `pilot_rows` are no part of the payload.
        """
        waveform, radio = self.setup.waveform, self.radio
        samples = self.processed(samples, timing.start_sample)
        sizes = np.abs(samples).reshape(-1, waveform.symbol_samples)
        count = (len(sizes) - sizes[pilot_rows].size // sizes.shape[1]) * waveform.fft_size
        sizes[pilot_rows] = 0
        peak, ceiling, lost = float(sizes.max()), PEAK_MARGIN * radio.full_scale, 0.0
        if peak > ceiling:
            flat = sizes.ravel()
            over = np.flatnonzero(flat > ceiling)
            lost = float(np.sum((flat[over] - ceiling) ** 2) / np.vdot(flat, flat))
            samples[over] *= ceiling / flat[over]
            flat[over] = ceiling
        sizes[:, : waveform.prefix] = 0
        mean, clipped = float(np.vdot(sizes, sizes)) / count, radio.clipped
        return say.Sent(
            **vars(self.send(slot, samples, timing.start_sample)),
            power_w=mean / (waveform.occupancy * self.drive**2),
            papr=min(peak, ceiling) ** 2 / mean if mean else 0.0,
            clipped=radio.clipped - clipped,
            overshoot=peak / ceiling,
            distortion=lost,
        )

    def send(self, slot: Slot, samples: Complexes, start_sample: int) -> say.Queued:
        """Hand a burst to the radio, and measure the energy of its samples."""
        radio, waveform = self.radio, self.setup.waveform
        radio.set_slot(slot)
        spare = radio.transmit(samples, start_sample)
        joules = waveform.fft_size / (self.drive**2 * waveform.sample_rate_hz)
        return say.Queued(
            spare_samples=spare,
            queue_samples=radio.queue_samples,
            energy_j=joules * float(np.vdot(samples, samples).real),
        )


def transmit_block(setup: Setup, device: int) -> UserBlock:
    source = BlockSource.of(setup.radio, "radio.tx_flowgraph", setup.learning.code_dir)
    unit = setup.drive * math.sqrt(setup.limits_w[device] * setup.waveform.occupancy)
    timeout_s = min(setup.radio.timeout_s, setup.network.timeout_s)
    return UserBlock(source, setup.waveform, timeout_s, unit, device=device)


def _if_finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
