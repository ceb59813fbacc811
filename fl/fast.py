"""The ``fast`` backend: every device in this process, and `fl.uplink` in place of the radios."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from airfl_core.arrays import Array, Reals
from airfl_core.errors import InputError, RunError
from airfl_core.settings import per_device
from airfl_core.units import to_db
from fl.aggregate import build_uplink
from fl.client import Client
from fl.fleet import Deliver, ModelState, Observations, Received
from fl.schemes.decoder import Decoder
from fl.settings import PowerSettings
from fl.task import Task
from fl.uplink import Sum, Uplink, energy


class FastFleet:
    """A `fl.fleet.Fleet`. `snr` is P kappa / sigma^2 for each device, as a ratio.

    `channel` holds `Uplink`'s keywords: seed, packing, fading, rician_k, csi_error,
    phase_error_rad, burst_loss and interleave. With delivery feedback, a sum whose mean |1 - g|^2
    is above `max_incoherence` is drawn again, and `max_rejections` in a row end the run.
    """

    def __init__(
        self,
        task: Task,
        power: PowerSettings,
        snr: Reals,
        *,
        max_incoherence: float | None = 0.9,
        max_rejections: int = 10,
        **channel: Any,
    ) -> None:
        learning, plan = task.learning, task.plan
        self._learning, self._plan, self._decoder = learning, plan, Decoder(plan)
        self._limit_w = per_device(power.limit_w, learning.devices, "power.limit_w")
        self._uplink = build_uplink(learning, power, snr, **channel) if plan.uses_channel else None
        self._feedback = bool(learning.delivery_feedback)
        self._max_incoherence = max_incoherence if self._feedback else None
        self._max_rejections = max_rejections
        self.clients = [Client(task, device) for device in range(learning.devices)]
        # Saving every memory takes about a twentieth of this.
        self.checkpoint_interval_s = max(5.0, learning.devices * task.parameters / 2.5e6)

        self._round = self._polled_round = 0
        self._chosen: list[int] = []
        self._offers: dict[int, Reals] = {}
        self._sum: Sum | None = None
        self._rejections: list[str] = []

    def sound(self, round_number: int) -> Reals:
        if self._uplink is None:
            return np.ones(len(self.clients))
        return self._uplink.sound(round_number, self._plan.carried)

    def poll(self, round_number: int, model: ModelState) -> Reals:
        self.train(round_number, model, range(len(self.clients)))
        self._polled_round = round_number
        return np.array([client.encoder.update_norm() for client in self.clients])

    def train(self, round_number: int, model: ModelState, chosen: Sequence[int]) -> None:
        self._round, self._chosen, self._sum = round_number, list(chosen), None
        if self._polled_round != round_number:
            shared = self._decoder.begin(round_number, self._learning.rate(round_number))
            self._offers.clear()
            self._offers = {k: self.clients[k].train(round_number, model, shared) for k in chosen}
        self._polled_round = 0

    def sum(self) -> Received:
        offers = [self._offers[k] for k in self._chosen]
        if self._uplink is None:
            total = np.zeros_like(offers[0])
            with np.errstate(over="ignore", invalid="ignore"):
                for offer in offers:
                    total += offer
        else:
            self._reject_incoherent_attempts(self._uplink)
            self._sum = self._uplink.sum(self._round, self._chosen, offers, len(self._rejections))
            total = self._sum.estimate
        estimate = self._decoder.decode(total, len(offers))
        buffers = np.mean([self.clients[k].buffers for k in self._chosen], axis=0, dtype=float)
        return Received(estimate, buffers.astype(np.float32), len(offers))

    def commit(self) -> Observations:
        if self._plan.remembers:
            for index, k in enumerate(self._chosen):
                encoder = self.clients[k].encoder
                encoder.state = encoder.next_state(self._delivery(index))
        self._decoder.commit()
        return self._observations()

    def snapshot(self) -> dict[str, Array]:
        """``memory`` has a row for each device, with its whole state."""
        states = [client.encoder.state for client in self.clients]
        devices = {"memory": np.stack(states)} if self._plan.remembers else {}
        return devices | self._decoder.snapshot()

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self._decoder.restore(snapshot)
        if not self._plan.remembers:
            return
        shape = (len(self.clients), self._plan.device_state.size)
        if "memory" not in snapshot or snapshot["memory"].shape != shape:
            raise InputError(
                f"The checkpoint does not hold {shape[0]} memories of {shape[1]:,} entries. "
                "Resume with the experiment and the scheme that wrote it, or start a new run."
            )
        for client, state in zip(self.clients, snapshot["memory"], strict=True):
            client.encoder.state = state.astype(np.float32)

    def summary(self) -> dict[str, Any]:
        if self._uplink is None:
            return {}
        snr_db = to_db(self._uplink.snr)
        return {"thresholds": self._uplink.thresholds.tolist(), "snr_db": snr_db.tolist()}

    def _delivery(self, index: int) -> Deliver:
        """What the link did to one of the round's bursts, as far as its device knows."""
        if self._sum is None:
            return np.array
        burst = self._sum.bursts[index]
        gain = burst.true_gain if self._feedback else burst.expected_gain
        return partial(self._sum.layout.through, gain)

    def _reject_incoherent_attempts(self, uplink: Uplink) -> None:
        self._rejections = []
        while self._max_incoherence is not None:
            gains = uplink.burst_gains(self._round, len(self._rejections))[self._chosen]
            incoherence = np.mean(np.abs(1 - gains) ** 2)
            if incoherence <= self._max_incoherence:
                return
            present = gains[gains != 0]
            cause = f"{len(gains) - len(present)} of {len(gains)} bursts were missing"
            if len(present):
                phase_rad = np.sqrt(np.mean(np.angle(present) ** 2))
                cause += f" and the phase error was {phase_rad:.2f} rad rms"
            self._rejections.append(f"A sum was rejected as incoherent: {cause}.")
            if len(self._rejections) >= self._max_rejections:
                raise RunError(
                    f"Round {self._round}: {len(self._rejections)} sums in a row were not "
                    f"coherent enough. In the last, {cause}. Lower channel.phase_error_rad or "
                    "channel.burst_loss."
                )

    def _observations(self) -> Observations:
        norm, share, power_w = np.full((3, len(self.clients)), np.nan)
        chosen, result = self._chosen, self._sum
        encoders = [self.clients[k].encoder for k in chosen]
        norm[chosen] = [encoder.memory_norm(encoder.state) for encoder in encoders]
        share[chosen] = 1
        nmse_db = sqrt_rho = math.nan
        if result is not None:
            sqrt_rho = result.sqrt_rho
            share[chosen] = [np.count_nonzero(b.kept) / b.kept.size for b in result.bursts]
            load = np.array([burst.load for burst in result.bursts])
            power_w[chosen] = self._limit_w[chosen] * load / (load.max() or 1)
            if signal := energy(result.intended):
                nmse_db = float(to_db(energy(result.estimate - result.intended) / signal))
        return Observations(
            scalars={
                "nmse_db": nmse_db,
                "sent_share": float(share[chosen].mean()),
                "rejected": len(self._rejections),
                "memory_norm": float(norm[chosen].mean()),
                "sqrt_rho": sqrt_rho,
            },
            arrays={"memory_norm": norm, "sent_share": share, "power_w": power_w},
            events=list(self._rejections),
        )
