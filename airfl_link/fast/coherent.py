"""Coherent access on the fast link: the paper's equation, and what check pilots would see of it."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from airfl_core.arrays import Array, Reals
from airfl_core.seeds import complex_normal, generator
from airfl_link.estimators.delivery import Delivery
from airfl_link.fast.link import FastLink
from airfl_link.frame_check import FrameCheck
from airfl_link.overhead import cells_j, check_amplitude, sum_costs
from airfl_link.setup import Setup
from fl.link import Deliver
from fl.observations import Observations, level_db, spread
from fl.power import load_policy, truncated_inversion
from fl.schemes.registry import load_scheme
from fl.thresholds import choose_thresholds
from fl.uplink import CoherentSum, Draws, energy

_LEAST_AHEAD, _MOST_AHEAD = 2**17, 2**25  # entries: fewer repay no thread, and more cost memory


@dataclass(frozen=True, kw_only=True)
class CheckedSum(CoherentSum):
    attempts: int
    delivery: Delivery
    check_w: float
    """The power of all devices' check pilots."""


class CoherentLink(FastLink[CheckedSum]):
    def __init__(self, setup: Setup, entries: int, snr: Reals, **channel: Any) -> None:
        super().__init__(setup, entries, snr, **channel)
        learning, power, radio = setup.learning, setup.power, self.setup.radio
        scheme, snr = load_scheme(learning.scheme, learning.code_dir), self._uplink.snr
        self._uplink = replace(
            self._uplink,
            policy=load_policy(power, learning.code_dir),
            thresholds=choose_thresholds(learning, power, snr, antennas=radio.antennas),
            divides_by_keep_rate=scheme.divides_by_keep_rate,
        )
        self._feedback = bool(learning.delivery_feedback)
        self._check = FrameCheck(radio, self._feedback, self.devices)
        self._check.doppler_hz = self._doppler_hz.max()
        self._ahead: tuple[int, Future[Draws]] | None = None

    def begin(self, round_number: int, devices: list[int]) -> None:
        """The paper's fading is drawn on another core while the devices train."""
        super().begin(round_number, devices)
        is_papers = not self._timetable and self._uplink.policy is truncated_inversion
        if is_papers and _LEAST_AHEAD < len(devices) * self._entries < _MOST_AHEAD:
            thread = ThreadPoolExecutor(1, "airfl fading")
            drawing = thread.submit(self._uplink.draw, round_number, devices, self._entries)
            self._ahead = round_number, drawing
            thread.shutdown(wait=False)

    def _carry(self, round_number: int, devices: list[int], rows: Sequence[Reals]) -> CheckedSum:
        ahead, self._ahead = self._ahead, None
        drawn = ahead[1].result() if ahead and ahead[0] == round_number else None

        def attempt(number: int) -> CheckedSum:
            result = self._uplink.sum(
                round_number, devices, rows, number, None if number else drawn
            )
            delivery, check_w = self._measure(result, number)
            self._check(devices, delivery)
            return CheckedSum(
                **vars(result), attempts=number + 1, delivery=delivery, check_w=check_w
            )

        result = self._until_accepted(round_number, attempt)
        self._check.accept(devices, [result.delivery])
        if not self._feedback:
            return result
        shape = (len(devices), self._layout.frames, -1)
        if self._timetable:  # each frame has its own first group
            groups = result.delivery.gains.reshape(shape)
            gains = (groups[..., 1:] + groups[..., :-1]) / 2
        else:
            gains = result.delivery.segment_gains.reshape(shape)
        return replace(result, feedback=gains.astype(np.complex64))

    def delivery(self, result: CheckedSum, row: int) -> Deliver:
        gain = result.bursts[row].expected_gain
        if result.feedback is not None and self._timetable:
            symbols = result.feedback[row][:, self._layout.segment_of_symbol]
            gain = gain * symbols.repeat(self._layout.waveform.subcarriers)[: len(gain)]
        elif result.feedback is not None:
            segments = result.feedback[row].ravel()
            gain = gain * segments.repeat(math.ceil(len(gain) / len(segments)))[: len(gain)]
        return partial(result.layout.through, gain)

    def observe(self, result: CheckedSum) -> Observations:
        devices, frames = result.devices, self._layout.frames
        shares = np.array([np.count_nonzero(b.kept) / b.kept.size for b in result.bursts])
        powers_w = self.setup.limits_w[devices] * result.power_shares()
        pilots = self._sounding_symbols, self._pilots_w[devices].sum()
        scalars = sum_costs(
            self._layout, *pilots, [result.attempts] * frames, [result.check_w] * frames
        )
        payload_j = cells_j(self.setup.waveform, result.layout.uses, powers_w.sum())
        scalars["energy_j"] = scalars["pilot_energy_j"] + result.attempts * payload_j
        scalars["sent_share"], scalars["sqrt_rho"] = float(shares.mean()), result.sqrt_rho
        scalars["incoherence"] = float(result.delivery.incoherence.mean())
        if self.setup.record.score:
            error = energy(result.estimate - result.intended)
            scalars["nmse_db"] = level_db(error, energy(result.intended))
        rows = {"sent_share": shares, "power_w": powers_w}
        if self._doppler_hz.any():
            rows["doppler_hz"] = self._doppler_hz[devices]
        return Observations(scalars, {n: spread(r, devices, self.devices) for n, r in rows.items()})

    def snapshot(self) -> dict[str, Array]:
        return {"growth": self._check.growth.copy()} | super().snapshot()

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self._check.growth = snapshot.get("growth", self._check.growth).copy()
        super().restore(snapshot)

    def summary(self) -> dict[str, Any]:
        return {"thresholds": self._uplink.thresholds.tolist()} | super().summary()

    def _measure(self, result: CoherentSum, attempt: int) -> tuple[Delivery, float]:
        """What `DeliveryEstimator` would find, drawn from its distribution, and the pilots' power.

        Pilots with the energy E in a group give 1 + (g - 1) E / (E + 1), in noise of the variance
        E / (E + 1)^2. That is one gain for the whole band: the rest of a changed channel is the
        residual.
        """
        layout, bursts, devices = self._layout, result.bursts, result.devices
        gains = np.array([np.ravel(burst.fit.gain) for burst in bursts])
        levels, misfits, costs = np.array([(b.fit.level, b.fit.misfit, b.cost) for b in bursts]).T
        costs /= self._kappa[devices]
        payloads_w = self.setup.limits_w[devices] * result.power_shares()
        amplitude = partial(check_amplitude, noise=1.0, pilot_limit_w=self.setup.power.pilot_w)
        powers = np.array(list(map(amplitude, payloads_w, costs))) ** 2

        arrived = powers * levels
        energies = (arrived * layout.check_symbols * layout.waveform.subcarriers)[:, None]
        groups = max(gains.shape[1], layout.frames * layout.segments + 1)
        rng = generator(self.setup.seed, "check pilots", result.round, attempt)
        noise = complex_normal(rng, len(devices) * groups).reshape(-1, groups)
        measured = 1 + ((gains - 1) * energies + noise * energies**0.5) / (energies + 1)
        residual = max(powers @ misfits - 1, 0) / max(arrived.sum(), 1)
        return Delivery(measured, 1 / (energies[:, 0] + 1), residual), float(powers @ costs)
