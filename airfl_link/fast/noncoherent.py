"""Non-coherent access on the fast link.

    y = sum_k sqrt(rho x_k) h_k s_k + n,    estimate = (|y|^2 - sigma^2) / rho,

where s_k is a random phase, and each device has divided by its mean gain.
Several antennas' energies are averaged.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from airfl_core.arrays import Complexes, Reals
from airfl_core.seeds import complex_normal, generator
from airfl_link.fast.link import FastLink
from airfl_link.frame_check import FrameCheck
from airfl_link.overhead import cells_j, sum_costs
from airfl_link.setup import Setup
from fl.link import Sum
from fl.observations import Observations, level_db, spread
from fl.uplink import energy
from flowgraphs.energy_layout import EnergyLayout, random_phases


@dataclass(frozen=True, kw_only=True)
class EnergySum(Sum):
    intended: Reals
    attempts: int
    loads: Reals
    """Each device's mean power at rho = 1, over its limit: (devices, frames)."""


class NonCoherentLink(FastLink[EnergySum]):
    _layout: EnergyLayout

    def __init__(self, setup: Setup, entries: int, snr: Reals, **channel: Any) -> None:
        super().__init__(setup, entries, snr, **channel)
        self._check = FrameCheck(self.setup.radio, False, self.devices)

    def _plan_layout(self) -> EnergyLayout:
        setup = self.setup
        return EnergyLayout.of(setup.waveform, setup.radio, setup.seed, self._entries)

    def _carry(self, round_number: int, devices: list[int], rows: Sequence[Reals]) -> EnergySum:
        layout, uplink = self._layout, self._uplink

        def arrive(attempt: int) -> tuple[int, Complexes]:
            gains = uplink.burst_gains(round_number, attempt)[devices]
            self._check.arrivals(np.array(devices)[gains == 0].tolist())
            return attempt, gains

        attempt, gains = self._until_accepted(round_number, arrive)
        shape = layout.frames, layout.payload_symbols, layout.waveform.subcarriers
        heard = np.zeros((self.setup.radio.antennas, *shape), np.complex64)
        intended = np.zeros(layout.entries)
        loads = np.empty((len(devices), layout.frames))
        for row, (device, values) in enumerate(zip(devices, rows, strict=True)):
            cells = layout.pack(values, round_number).real / np.float32(uplink.mean_gain(device))
            loads[row] = cells.mean(axis=(1, 2), dtype=float) / uplink.snr[device]
            intended += values
            if gains[row]:
                rng = generator(uplink.seed, "phases", device, round_number)
                sent = np.sqrt(cells) * random_phases(rng, shape)
                heard += sent * uplink.channels(round_number, attempt, device, shape)

        sqrt_rhos = np.array([load**-0.5 if load else 0 for load in loads.max(axis=0)])
        noise = complex_normal(generator(uplink.seed, "noise", round_number), heard.size)
        bursts = heard * sqrt_rhos[:, None, None] + noise.reshape(heard.shape)
        by_frame = list(bursts.swapaxes(0, 1))
        return EnergySum(
            round=round_number,
            devices=devices,
            estimate=layout.energies(by_frame, sqrt_rhos.tolist(), 1.0, round_number),
            intended=intended,
            attempts=attempt + 1,
            loads=loads,
        )

    def observe(self, result: EnergySum) -> Observations:
        layout, devices, largest = self._layout, result.devices, result.loads.max(axis=0)
        shares = (result.loads / np.where(largest, largest, 1)).mean(axis=1)
        powers_w = self.setup.limits_w[devices] * shares
        pilots = self._sounding_symbols, self._pilots_w[devices].sum()
        scalars = sum_costs(layout, *pilots, [result.attempts] * layout.frames, [0] * layout.frames)
        cells = layout.frames * layout.payload_symbols * layout.waveform.subcarriers
        payload_j = cells_j(layout.waveform, cells, powers_w.sum())
        scalars["energy_j"] = scalars["pilot_energy_j"] + result.attempts * payload_j
        scalars["sqrt_rho"] = largest.max() ** -0.5 if largest.any() else math.inf
        scalars["sent_share"] = 1.0
        if self.setup.record.score:
            error = energy(result.estimate - result.intended)
            scalars["nmse_db"] = level_db(error, energy(result.intended))
        rows = {"sent_share": np.ones(len(devices)), "power_w": powers_w}
        return Observations(scalars, {n: spread(r, devices, self.devices) for n, r in rows.items()})
