"""One device's learning: local SGD, and the memory of what has not arrived."""

import numpy as np
import torch
from torch.nn.functional import cross_entropy

from airfl_core.arrays import Reals
from airfl_core.seeds import generator
from fl.errors import Diverged
from fl.fleet import Deliver, ModelState
from fl.network import as_batch, seeded_torch
from fl.plugins import blame
from fl.task import Task


class Client:
    def __init__(self, task: Task, device: int) -> None:
        self._task = task
        self.device = device
        self.memory: Reals = np.zeros(task.parameters, np.float32)
        """m, in the model's units. Only its owner replaces it, when a round is committed."""
        self.buffers = task.initial.buffers
        """The model's buffers after the last `train`."""
        self._difference = np.zeros(task.parameters, np.float32)

    def train(self, round_number: int, model: ModelState) -> Reals:
        """Take Q steps from `model`, and return x = (difference + memory) / rate.

        Batches and dropout depend on the seed, the device and the round alone, so a round can be
        done again.
        """
        rate = self._task.learning.rate(round_number)
        with blame(f"Training the model {self._task.learning.model}"):
            gradients = self._local_sgd(round_number, model, rate)
        with np.errstate(over="ignore", invalid="ignore"):
            # Delta = theta_0 - theta_Q, without the rounding of that subtraction.
            np.multiply(gradients, np.float32(rate), out=self._difference)
            x = np.add(self._difference, self.memory, out=gradients)
            x *= np.float32(1 / rate)
        if not (np.isfinite(x).all() and np.isfinite(self.buffers).all()):
            raise Diverged.at(f"device {self.device}'s update in round {round_number}")
        return x

    def next_memory(self, deliver: Deliver) -> Reals:
        """The memory that follows the last `train`, given what reached the server."""
        memory = self._task.rule(self._difference, self.memory, deliver)
        return memory.astype(np.float32, copy=False)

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
