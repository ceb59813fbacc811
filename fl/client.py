"""One device's learning: local SGD, whose difference its scheme encodes."""

import numpy as np
import torch
from torch.nn.functional import cross_entropy

from airfl_core.arrays import Array, Reals
from airfl_core.plugins import blame
from airfl_core.seeds import generator
from fl.errors import Diverged
from fl.fleet import ModelState
from fl.network import as_batch, seeded_torch
from fl.schemes.encoder import Encoder
from fl.task import Task


class Client:
    def __init__(self, task: Task, device: int) -> None:
        self._task = task
        self.device = device
        self.encoder = Encoder(task.plan, device)
        self.buffers = task.initial.buffers
        """The model's buffers after the last `train`."""

    def train(self, round_number: int, model: ModelState, shared: Array | None = None) -> Reals:
        """Take Q steps from `model`, and return the values to send. `shared` is as for `encode`.

        Batches and dropout depend on the seed, the device and the round alone, so a round can be
        done again.
        """
        rate = self._task.learning.rate(round_number)
        with blame(f"Training the model {self._task.learning.model}"):
            gradients = self._local_sgd(round_number, model, rate)
        with np.errstate(over="ignore", invalid="ignore"):
            # Delta = theta_0 - theta_Q, without the rounding of that subtraction.
            difference = np.multiply(gradients, np.float32(rate), out=gradients)
        if not (np.isfinite(difference).all() and np.isfinite(self.buffers).all()):
            raise Diverged.at(f"device {self.device}'s update in round {round_number}")
        return self.encoder.encode(difference, round_number, rate, shared)

    def _local_sgd(self, round_number: int, model: ModelState, rate: float) -> Reals:
        """The sum of the Q steps' gradients."""
        learning, network = self._task.learning, self._task.network
        (inputs, labels), shard = self._task.data.train, self._task.shards[self.device]
        rng = generator(self._task.seed, "batches", self.device, round_number)
        network.load(model, training=True)

        def gradient() -> torch.Tensor:
            batch = rng.choice(shard, min(learning.batch_size, len(shard)), replace=False)
            scores = network.module(as_batch(inputs[batch], network.device))
            loss = cross_entropy(scores, torch.from_numpy(labels[batch]).to(network.device))
            return network.gradient(loss)

        with seeded_torch(rng, network.device), torch.enable_grad():
            total = latest = gradient()
            for _ in range(learning.local_steps - 1):
                network.weights.sub_(latest, alpha=rate)
                latest = gradient()
                total += latest
        self.buffers = network.buffers()
        return total.cpu().numpy()
