"""What the fast link's kinds of access share: the channel, the sounding and the retries."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from airfl_core.arrays import Array, Reals
from airfl_core.errors import InputError
from airfl_core.units import to_db
from airfl_link.fast.framed import FramedUplink, Response, Timetable, measure_doppler_hz
from airfl_link.overhead import coherent_symbols, pilot_costs, sounding_w
from airfl_link.rejection import Attempts, Rejected
from airfl_link.setup import Setup
from fl.link import LocalLink, S
from fl.observations import Observations
from fl.uplink import Uplink
from flowgraphs.layout import Layout
from flowgraphs.pilots import CoverCodes

T = TypeVar("T")

FOLLOWS = {
    "waveform": """
        fft_size prefix subcarriers sample_rate_hz carrier_hz packing interleave frame_symbols
    """,
    "channel": """
        fading rician_k snr_db distances_m span_m noise_dbm phase_error_rad csi_error burst_loss
    """,
    "radio": "backend antennas reject max_incoherence max_stray max_rejections",
}
"""The keys of these tables that the link follows. A run reports any other that is set."""
FOLLOWS_ON_FRAMES = {
    "waveform": "dc_guard",
    "channel": "taps profile delay_spread_s doppler_hz trace trace_spacing_hz",
    "radio": "latency_s coherence_share",
}
"""Those that it follows too, once it has a `response`."""


class FastLink(LocalLink[S]):
    """Carries vectors of `entries` values. Powers are in units of the noise.

    `snr` is P kappa / sigma^2 for each device, as a ratio. `channel` holds the keywords of
    `fl.uplink.Uplink` that describe the air: fading, rician_k, csi_error and so on. A `response`
    takes the place of the paper's independent fading, as `airfl_link.fast.framed` describes.
    """

    def __init__(
        self,
        setup: Setup,
        entries: int,
        snr: Reals,
        response: Response | None = None,
        **channel: Any,
    ) -> None:
        super().__init__(setup.learning.devices)
        snr = np.broadcast_to(np.asarray(snr, dtype=float), self.devices)
        if not np.all(snr > 0):
            raise InputError(
                "Every device needs an SNR above zero. Check the distances and powers."
            )
        if setup.radio.antennas > 1 and response is None:
            raise InputError("Several antennas need an experiment's channel. Use `airfl.sweep`.")
        # An equation has no oscillator.
        self.setup = replace(setup, radio=setup.radio.model_copy(update={"clock": "shared"}))
        self._entries, waveform = entries, setup.waveform
        self._sounding_symbols = CoverCodes.length(self.devices)
        self._doppler_hz, self._timetable = np.zeros(self.devices), None
        self._layout = self._plan_layout()
        uplink: Callable[..., Uplink] = Uplink
        if response:
            self._timetable = self._plan_frames(response)
            uplink = partial(FramedUplink, response=response, timetable=self._timetable)
        self._uplink = uplink(
            snr=snr,
            thresholds=np.zeros(self.devices),
            seed=setup.seed,
            packing=waveform.packing,
            interleave=waveform.interleave,
            **channel,
        )
        self._kappa = snr / setup.limits_w
        self._pilots_w = sounding_w(self._kappa, 1.0, setup.limits_w, setup.power.pilot_w)

    def sound(self, round_number: int, devices: list[int]) -> tuple[Reals, Observations]:
        costs = pilot_costs(self.setup.waveform, self._sounding_symbols, self._pilots_w.sum())
        return self._uplink.sound(round_number, self._entries), Observations(costs)

    def summary(self) -> dict[str, Any]:
        moving = {"doppler_hz": self._doppler_hz.tolist()} if self._doppler_hz.any() else {}
        return {"snr_db": to_db(self._uplink.snr).tolist()} | moving

    def snapshot(self) -> dict[str, Array]:
        return {"retries": np.array(self._timetable.retries)} if self._timetable else {}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        if self._timetable:
            self._timetable.retries = int(snapshot["retries"])

    def _plan_layout(self) -> Layout:
        setup, most = self.setup, coherent_symbols(self.setup, self._doppler_hz)
        sizes = self._entries, self.devices, most
        return Layout.plan(setup.waveform, setup.radio, setup.seed, *sizes)

    def _plan_frames(self, response: Response) -> Timetable:
        """Survey the motion, and shorten the frames to suit it."""
        waveform, radio = self.setup.waveform, self.setup.radio
        sounding_s = self._sounding_symbols * waveform.symbol_samples / waveform.sample_rate_hz
        self._doppler_hz = measure_doppler_hz(response, self.devices, sounding_s)
        self._layout = self._plan_layout()
        latency_s = radio.latency_samples(waveform) / waveform.sample_rate_hz
        return Timetable(self._layout, self._sounding_symbols, latency_s)

    def _until_accepted(self, round_number: int, attempt: Callable[[int], T]) -> T:
        """Call ``attempt(0)``, ``attempt(1)``, ... A sum is accepted or sent again as a whole."""
        attempts = Attempts(f"Round {round_number}", self.setup.radio, self.events)
        while True:
            try:
                result = attempt(attempts.rejected)
            except Rejected as rejection:
                attempts.reject(rejection)
            else:
                if self._timetable:
                    self._timetable.retries += attempts.rejected
                return result
