"""One device's learning: local steps, whose difference its scheme encodes."""

import math

import numpy as np

from airfl_core.arrays import Array, Reals
from airfl_core.plugins import blame
from airfl_core.seeds import generator
from fl.errors import Diverged
from fl.fleet import Brief, ModelState, Report
from fl.schemes.encoder import Encoder
from fl.task import Task
from fl.training.tensors import seeded_torch

_UNWEIGHTED = Brief()


class Client:
    def __init__(self, task: Task, device: int) -> None:
        self._task = task
        self.device = device
        self.encoder = Encoder(task.plan, device)
        self.report = Report(task.initial.buffers)
        """Of the last `train`."""

    def train(
        self,
        round_number: int,
        model: ModelState,
        shared: Array | None = None,
        brief: Brief = _UNWEIGHTED,
    ) -> Reals:
        """Take Q steps from `model`, and return the values to send. `shared` is as for `encode`."""
        loss = self._loss(model, round_number) if brief.wants_loss else None
        difference, buffers = self.difference(round_number, model)
        self.report = Report(buffers, loss)
        with np.errstate(over="ignore", invalid="ignore"):
            if brief.weight != 1:
                difference *= brief.weight
            if self._task.plan.uses_channel:  # whose noise is far above the last of 24 bits
                difference = difference.astype(np.float32, copy=False)
        if not (np.isfinite(difference).all() and model.stays_finite(buffers)):
            raise Diverged.at(f"device {self.device}'s update in round {round_number}")
        rate = self._task.learning.rate(round_number)
        return self.encoder.encode(difference, round_number, rate, shared)

    def difference(self, round_number: int, model: ModelState) -> ModelState:
        """Delta = theta_0 - theta_Q, and the buffers after those steps.

        Batches and dropout depend on the seed, the device and the round alone, so a round can be
        done again.
        """
        task, learning = self._task, self._task.learning
        shard, rng = (
            task.shards[self.device],
            generator(task.seed, "batches", self.device, round_number),
        )
        size = min(learning.batch_size, len(shard))
        batches = (
            task.data.train.take(rng.choice(shard, size, replace=False))
            for _ in range(learning.local_steps)
        )
        with (
            blame(f"Training the model {learning.model}"),
            seeded_torch(rng, learning.torch_device),
        ):
            return task.trainer.difference(model, batches, learning.rate(round_number))

    def _loss(self, model: ModelState, round_number: int) -> float:
        """Of `model`, over all this device's examples."""
        shard = self._task.shards[self.device]  # private examples lie together
        loss = self._task.score(
            model, self._task.data.train.take(slice(shard[0], shard[-1] + 1))
        ).loss
        if not math.isfinite(loss):
            raise Diverged.at(f"device {self.device}'s loss in round {round_number}")
        return loss
