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
from fl.fleet import ModelState, Observations, Received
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
        learning = task.learning
        self._limit_w = per_device(power.limit_w, learning.devices, "power.limit_w")
        is_ideal = learning.scheme == "fedavg"
        self._uplink = None if is_ideal else build_uplink(learning, power, snr, **channel)
        self._feedback = bool(learning.delivery_feedback)
        self._max_incoherence = max_incoherence if self._feedback else None
        self._max_rejections = max_rejections
        self._remembers = learning.scheme not in ("fedavg", "ota")
        self.clients = [Client(task, device) for device in range(learning.devices)]
        # Saving every memory takes about a twentieth of this.
        self.checkpoint_interval_s = max(5.0, learning.devices * task.parameters / 2.5e6)

        self._round = 0
        self._chosen: list[int] = []
        self._offers: list[Reals] = []
        self._sum: Sum | None = None
        self._rejections: list[str] = []

    def train(self, round_number: int, model: ModelState, chosen: Sequence[int]) -> None:
        self._round, self._chosen, self._sum = round_number, list(chosen), None
        self._offers.clear()
        self._offers += (self.clients[k].train(round_number, model) for k in chosen)

    def sum(self) -> Received:
        if self._uplink is None:
            total = np.zeros_like(self._offers[0])
            with np.errstate(over="ignore", invalid="ignore"):
                for offer in self._offers:
                    total += offer
        else:
            self._reject_incoherent_attempts(self._uplink)
            attempt = len(self._rejections)
            self._sum = self._uplink.sum(self._round, self._chosen, self._offers, attempt)
            total = self._sum.estimate
        buffers = np.mean([self.clients[k].buffers for k in self._chosen], axis=0, dtype=float)
        return Received(total, buffers.astype(np.float32), len(self._chosen))

    def commit(self) -> Observations:
        if self._sum is not None and self._remembers:
            for k, burst in zip(self._chosen, self._sum.bursts, strict=True):
                gain = burst.true_gain if self._feedback else burst.expected_gain
                client = self.clients[k]
                client.memory = client.next_memory(partial(self._sum.layout.through, gain))
        return self._observations()

    def snapshot(self) -> dict[str, Array]:
        return {"memory": np.stack([c.memory for c in self.clients])} if self._remembers else {}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        if not self._remembers:
            return
        shape = (len(self.clients), self.clients[0].memory.size)
        if "memory" not in snapshot or snapshot["memory"].shape != shape:
            raise InputError(
                f"The checkpoint does not hold {shape[0]} memories of {shape[1]:,} entries. "
                "Resume with the experiment that wrote it, or start a new run."
            )
        for client, memory in zip(self.clients, snapshot["memory"], strict=True):
            client.memory = memory.astype(np.float32)

    def summary(self) -> dict[str, Any]:
        if self._uplink is None:
            return {}
        snr_db = to_db(self._uplink.snr)
        return {"thresholds": self._uplink.thresholds.tolist(), "snr_db": snr_db.tolist()}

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
        norm[chosen] = [
            math.sqrt(energy(self.clients[k].memory)) if self._remembers else 0 for k in chosen
        ]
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
