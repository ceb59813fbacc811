"""A device's transmit side: it turns cells into bursts, within the device's limits."""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from airfl_core.arrays import Complexes, Reals
from airfl_link import messages as say
from airfl_link.estimators.ranging import Ranger
from airfl_link.setup import Setup
from fl.power import largest_sqrt_rho, load_policy
from flowgraphs import pilots
from flowgraphs.layout import Layout
from flowgraphs.precompensation import Precompensation
from flowgraphs.radios.interface import RadioFault, TransmitRadio
from flowgraphs.transmitter import Transmitter

_PEAK_MARGIN = 0.85  # the DAC's interpolation finds peaks between the samples


class _Prepared(NamedTuple):
    """A burst at the levels that it was modulated with, and its payload as measured there."""

    samples: Complexes
    sqrt_rho: float
    check_amplitude: float
    peak: float
    power_w: float
    papr: float


class Modem:
    """Cells are in square-root watts until the last moment, when `drive` scales them."""

    def __init__(self, setup: Setup, device: int, radio: TransmitRadio) -> None:
        self._setup, self._device, self._radio = setup, device, radio
        self._limit_w, self._drive = float(setup.limits_w[device]), setup.drive
        self._policy = load_policy(setup.power, setup.learning.code_dir)
        self._transmitter = Transmitter(setup.waveform, precompensated=setup.radio.is_free)
        cells = pilots.CoverCodes(setup.waveform, setup.learning.devices).cells(device)
        # With a shared clock, every sounding is the same burst.
        self._pilot_burst = lru_cache(1)(partial(self._transmitter.modulate, cells))
        self._layout: Layout | None = None

    def close(self) -> None:
        self._transmitter.close()

    def status(self, order: say.Poll) -> say.Status:
        radio, faults, restarted = self._radio, [], False
        try:
            radio.check()
        except RadioFault as fault:
            faults.append(say.Fault.of(fault))
        try:
            restarted = order.adapt and radio.adapt()
        except RadioFault as fault:
            faults.append(say.Fault.of(fault))
        return say.Status(
            fault=faults[-1] if faults else None,
            restarted=restarted,
            queue_samples=radio.queue_samples,
            realtime=radio.realtime,
        )

    def send_preamble(self, order: say.Range) -> say.Ranged:
        setup, waveform, radio = self._setup, self._setup.waveform, self._radio
        radio.set_slot(order.slot)
        amplitude = self._drive * math.sqrt(order.power_w)
        samples = self._transmitter.modulate(pilots.preamble(waveform), amplitude)
        # The server's detector wants silence before it, and a real radio's count moves on.
        pause = Ranger.margin_samples(waveform) + waveform.symbol_samples
        pause += max(setup.radio.latency_samples(waveform), radio.queue_samples) // 4
        start = radio.earliest() + pause
        return say.Ranged(start_sample=start, spare_samples=radio.transmit(samples, start))

    def send_pilots(self, order: say.Sound) -> say.Queued:
        radio, amplitude = self._radio, self._drive * math.sqrt(order.power_w)
        radio.set_slot(order.slot)
        samples = self._pilot_burst(amplitude, order.precompensation._replace(start_sample=0))
        spare = radio.transmit(samples, order.precompensation.start_sample)
        return say.Queued(spare_samples=spare, queue_samples=radio.queue_samples)

    def load(self, vector: Reals, round_number: int) -> None:
        """Hold a vector for the round's frames."""
        setup = self._setup
        if self._layout is None or self._layout.entries != len(vector):
            devices = setup.learning.devices
            self._layout = Layout.plan(
                setup.waveform, setup.radio, setup.seed, len(vector), devices
            )
            self._check_pilots = pilots.check_pilots(self._layout, self._device)
        self._round = round_number
        self._payload = self._layout.pack(vector, round_number)
        self._energy = _energy_per_subcarrier(self._payload)
        self._gains = np.zeros(self._energy.shape, np.complex64)

    def offer(self, order: say.Invert) -> say.Offer:
        """Invert the channel where it is strong enough, and find the largest rho within limits.

        The burst is modulated now, at full power, so that `transmit` has only to scale it.
        """
        root_kappa, payload = math.sqrt(order.kappa), self._payload[order.frame]
        channel = order.response.astype(complex) / root_kappa
        weights = self._policy(channel, order.threshold) / root_kappa
        self._gains[order.frame] = weights * channel * root_kappa
        costs, energy = np.abs(weights) ** 2, self._energy[order.frame]
        # The floor keeps the masked cells within single precision, however large they are.
        power_w = max(costs @ energy, 1e-20 * costs.max() * energy.max()) / payload.size
        sqrt_rho, check_amplitude = (
            largest_sqrt_rho(self._limit_w, watts) if watts else 0.0
            for watts in (power_w, costs.mean())
        )
        burst = self._prepare(payload, weights, sqrt_rho, check_amplitude, order.precompensation)
        self._prepared = burst
        if burst.peak > (ceiling := _PEAK_MARGIN * self._radio.full_scale):
            sqrt_rho *= ceiling / burst.peak
        return say.Offer(
            sqrt_rho=sqrt_rho or None,
            gain=self._gains[order.frame].copy(),
            cost=costs.mean(),
            payload_w=power_w,
        )

    def transmit(self, order: say.Transmit) -> say.Sent:
        layout, radio, burst = self.layout, self._radio, self._prepared
        scale = order.sqrt_rho / burst.sqrt_rho if burst.sqrt_rho else 0.0
        gains = np.full((layout.burst_symbols, 1), scale, np.float32)
        gains[layout.check_rows] = order.check_amplitude / (burst.check_amplitude or math.inf)
        parts = burst.samples.view(np.float32).reshape(len(gains), -1)
        parts *= gains
        radio.set_slot(order.slot)
        clipped = radio.clipped
        return say.Sent(
            spare_samples=radio.transmit(burst.samples, order.start_sample),
            queue_samples=radio.queue_samples,
            power_w=burst.power_w * scale**2,
            papr=burst.papr if scale else 0.0,
            clipped=radio.clipped - clipped,
        )

    def deliver(self, measured: Complexes | None, vector: Reals) -> Reals:
        """What reached the server, had `vector` been sent. `measured` is g, (frames, segments)."""
        layout, gains = self.layout, self._gains[:, None, :]
        if measured is None and np.abs(gains.imag).max() < 1e-7:  # a mask mixes no entries
            return vector * layout.per_entry(self._gains.real, self._round)
        if measured is not None:
            gains = gains * measured[:, layout.segment_of_symbol, None]
        payload = layout.pack(vector, self._round)
        payload *= gains
        return layout.unpack(payload, self._round)

    def report(self) -> say.Intended:
        return say.Intended(
            payload=self._payload * self._gains[:, None, :],
            sent_energy=self._energy * np.abs(self._gains) ** 2,
            offered_energy=self._energy.sum(),
        )

    @property
    def layout(self) -> Layout:
        assert self._layout is not None, "no vector has been loaded"
        return self._layout

    def _prepare(
        self,
        payload: Complexes,
        weights: Complexes,
        sqrt_rho: float,
        check_amplitude: float,
        precompensation: Precompensation | None,
    ) -> _Prepared:
        layout, waveform = self.layout, self._setup.waveform
        cells = np.empty((layout.burst_symbols, waveform.subcarriers), np.complex64)
        is_single = 1e-30 < sqrt_rho < 1e30  # or the product must be taken in double precision
        cells[layout.payload_rows] = payload * (sqrt_rho if is_single else np.full(1, sqrt_rho))
        cells[layout.check_rows] = self._check_pilots * check_amplitude
        samples = self._transmitter.modulate(cells, self._drive * weights, precompensation)

        bodies = np.abs(samples).reshape(len(cells), -1)[:, waveform.prefix :]
        mean = float(np.einsum("ij,ij->i", bodies, bodies)[layout.payload_rows].mean(dtype=float))
        mean /= waveform.fft_size
        peak = float(bodies.max(axis=1)[layout.payload_rows].max())
        power_w = mean / (waveform.occupancy * self._drive**2)
        papr = peak**2 / mean if mean else 0.0
        return _Prepared(samples, sqrt_rho, check_amplitude, peak, power_w, papr)


def _energy_per_subcarrier(payload: Complexes) -> Reals:
    """(frames, subcarriers). Single precision serves, unless the squares leave its range."""
    parts = payload.view(np.float32)
    with np.errstate(over="ignore"):
        energy = np.einsum("fnk,fnk->fk", parts, parts).astype(float)
    if not 1e-20 < energy.min() <= energy.max() < 1e30:
        energy = np.einsum("fnk,fnk->fk", parts, parts, dtype=float)
    return energy[:, ::2] + energy[:, 1::2]
