"""A device's transmit side: it turns cells into bursts, within the device's limits."""

import math
from functools import lru_cache, partial

import numpy as np

from airfl_core.arrays import Complexes, Reals
from airfl_link import messages as say
from airfl_link.estimators.ranging import Ranger
from airfl_link.setup import Setup
from fl.power import largest_sqrt_rho, load_policy
from flowgraphs import pilots
from flowgraphs.layout import Layout
from flowgraphs.radios.interface import TransmitRadio
from flowgraphs.transmitter import Transmitter

_PEAK_MARGIN = 0.85  # a fractional delay moves the peaks a little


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

    def send_preamble(self, order: say.Range) -> int:
        setup, waveform = self._setup, self._setup.waveform
        self._radio.set_slot(order.slot)
        self._radio.check()
        amplitude = self._drive * math.sqrt(order.power_w)
        samples = self._transmitter.modulate(pilots.preamble(waveform), amplitude)
        # The server's detector wants silence before it, and a real radio's count moves on.
        pause = Ranger.margin_samples(waveform) + waveform.symbol_samples
        start = self._radio.earliest() + pause + setup.radio.latency_samples(waveform) // 4
        self._radio.transmit(samples, start)
        return start

    def send_pilots(self, order: say.Sound) -> None:
        self._radio.set_slot(order.slot)
        self._radio.check()
        amplitude = self._drive * math.sqrt(order.power_w)
        samples = self._pilot_burst(amplitude, order.precompensation._replace(start_sample=0))
        self._radio.transmit(samples, order.precompensation.start_sample)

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
        """Invert the channel where it is strong enough, and find the largest rho within limits."""
        self._frame, root_kappa = order.frame, math.sqrt(order.kappa)
        channel = order.response.astype(complex) / root_kappa
        self._weights = self._policy(channel, order.threshold) / root_kappa
        self._gains[order.frame] = self._weights * channel * root_kappa
        costs = np.abs(self._weights) ** 2
        energy, cells = self._energy[order.frame], self._payload[order.frame].size
        # The floor keeps the masked cells within single precision, however large they are.
        self._power_w = max(costs @ energy, 1e-20 * costs.max() * energy.max()) / cells
        sqrt_rho = largest_sqrt_rho(self._limit_w, self._power_w)
        if math.isfinite(sqrt_rho) and math.isfinite(self._radio.full_scale):
            peak = np.abs(self._modulate(self._scaled(sqrt_rho))).max()
            sqrt_rho *= min(1.0, _PEAK_MARGIN * self._radio.full_scale / max(float(peak), 1e-30))
        return say.Offer(
            sqrt_rho=sqrt_rho if math.isfinite(sqrt_rho) else None,
            gain=self._gains[order.frame].copy(),
            cost=costs.mean(),
            payload_w=self._power_w,
        )

    def transmit(self, order: say.Transmit) -> say.Sent:
        layout, radio = self.layout, self._radio
        radio.set_slot(order.slot)
        radio.check()
        burst = np.empty((layout.burst_symbols, layout.waveform.subcarriers), np.complex64)
        burst[layout.payload_rows] = self._scaled(order.sqrt_rho)
        burst[layout.check_rows] = self._check_pilots * order.check_amplitude
        samples, clipped = self._modulate(burst, order.precompensation), radio.clipped
        radio.transmit(samples, order.precompensation.start_sample)
        power_w, papr = self._measure(samples)
        return say.Sent(power_w=power_w, papr=papr, clipped=radio.clipped - clipped)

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

    def _scaled(self, sqrt_rho: float) -> Complexes:
        payload, scale = self._payload[self._frame], sqrt_rho if self._power_w else 0.0
        return payload * (scale if 1e-30 < scale < 1e30 else np.full(1, scale))  # then in double

    def _modulate(
        self, cells: Complexes, precompensation: say.Precompensation | None = None
    ) -> Complexes:
        return self._transmitter.modulate(cells, self._drive * self._weights, precompensation)

    def _measure(self, samples: Complexes) -> tuple[float, float]:
        """From the samples sent: the payload's watts per subcarrier, and its peak ratio."""
        waveform = self._setup.waveform
        symbols = np.abs(samples).reshape(-1, waveform.symbol_samples)[:, waveform.prefix :]
        rows = self.layout.payload_rows
        mean = float(np.einsum("ij,ij->i", symbols, symbols)[rows].mean(dtype=float))
        mean /= waveform.fft_size
        if not mean:
            return 0.0, 0.0
        peak = float(symbols.max(axis=1)[rows].max()) ** 2
        return mean / (waveform.occupancy * self._drive**2), peak / mean


def _energy_per_subcarrier(payload: Complexes) -> Reals:
    """(frames, subcarriers). Single precision serves, unless the squares leave its range."""
    parts = payload.view(np.float32)
    with np.errstate(over="ignore"):
        energy = np.einsum("fnk,fnk->fk", parts, parts).astype(float)
    if not 1e-20 < energy.min() <= energy.max() < 1e30:
        energy = np.einsum("fnk,fnk->fk", parts, parts, dtype=float)
    return energy[:, ::2] + energy[:, 1::2]
