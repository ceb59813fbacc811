"""Orthogonal access on the fast link: the radios' blocks, rates and turns, with no samples.

A block fails at random, as often as GNU Radio's decoder does at the same SNRs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from airfl_core.arrays import Reals
from airfl_core.seeds import generator
from airfl_link.digital.source import Quantised
from airfl_link.digital.transfer import Transfer, frames, observe_turns
from airfl_link.fast.link import FastLink
from fl.link import Deliver, Sum
from fl.observations import Observations, level_db
from fl.uplink import energy

_SOUNDED_CELLS = 2048  # about a block's, and enough to show the fading's distribution


@dataclass(frozen=True, kw_only=True)
class DecodedSum(Sum):
    messages: list[Quantised]
    transfers: list[Transfer]
    soundings_w: list[float]


class OrthogonalLink(FastLink[DecodedSum]):
    def _carry(self, round_number: int, devices: list[int], rows: Sequence[Reals]) -> DecodedSum:
        setup, uplink = self.setup, self._uplink
        messages = [Quantised(row, setup.learning.quantiser_bits) for row in rows]
        transfers = [
            Transfer(setup, round_number, device, len(message.blocks), self.events)
            for device, message in zip(devices, messages, strict=True)
        ]
        rng, soundings_w = generator(setup.seed, "block errors", round_number), []
        for frame, waiting in enumerate(frames(transfers)):
            soundings_w.append(sum(self._pilots_w[transfer.device] for transfer in waiting))
            arrives = uplink.burst_gains(round_number, frame) != 0  # its pilots undo any phase
            for transfer in waiting:
                device = transfer.device
                sounded, met = uplink.snrs_of_turn(round_number, frame, device, _SOUNDED_CELLS)
                if turn := transfer.plan(sounded, setup.power.pilot_w):
                    lost = turn.packet.mcs.block_error_rate(met) if arrives[device] else 1
                    transfer.acknowledge(turn, rng.random(len(turn.blocks)) >= lost)
                else:
                    transfer.miss()
        with np.errstate(over="ignore"):  # the caller judges what is not finite
            estimate = sum((m.rounded for m in messages), np.zeros(1)).astype(
                messages[0].values.dtype
            )
        return DecodedSum(
            round=round_number,
            devices=devices,
            estimate=estimate,
            messages=messages,
            transfers=transfers,
            soundings_w=soundings_w,
        )

    def delivery(self, result: DecodedSum, row: int) -> Deliver:
        return result.messages[row].deliver

    def observe(self, result: DecodedSum) -> Observations:
        seen = observe_turns(
            self.setup, result.transfers, self._sounding_symbols, result.soundings_w
        )
        if self.setup.record.score:
            intended = sum((m.values for m in result.messages), np.zeros(len(result.estimate)))
            seen.scalars["nmse_db"] = level_db(energy(result.estimate - intended), energy(intended))
        return seen
