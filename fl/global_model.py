"""The server's model: the global update, and its score."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import cross_entropy

from airfl_core.plugins import blame
from airfl_core.seeds import generator
from fl.data import Examples
from fl.errors import Diverged
from fl.fleet import ModelState, Received
from fl.network import as_batch, seeded_torch
from fl.task import Task


class Evaluation(NamedTuple):
    train_loss: float
    """Mean cross-entropy over the whole training set."""
    test_accuracy: float
    """From 0 to 1."""


class GlobalModel:
    def __init__(self, task: Task) -> None:
        self._task = task
        self.state = ModelState(task.initial.weights.copy(), task.initial.buffers.copy())

    def update(self, received: Received, rate: float) -> None:
        """theta -= eta y / (sqrt(rho) K). If that is not finite, the model stays as it was."""
        with np.errstate(over="ignore", invalid="ignore"):
            step = received.total * (rate / received.devices)
            weights = (self.state.weights - step).astype(np.float32, copy=False)
            buffers = received.buffers.astype(np.float32)
        if not (np.isfinite(weights).all() and np.isfinite(buffers).all()):
            raise Diverged.at("the global model")
        self.state = ModelState(weights, buffers)

    def evaluate(self) -> Evaluation:
        task = self._task
        train, test = task.data
        task.network.load(self.state, training=False)
        with (
            blame(f"Evaluating the model {task.learning.model}"),
            seeded_torch(generator(task.seed, "evaluation"), task.network.device),
            torch.no_grad(),
        ):
            loss = sum(cross_entropy(s, y, reduction="sum").item() for s, y in self._scores(train))
            right = sum(int((s.argmax(1) == y).sum()) for s, y in self._scores(test))
        if not math.isfinite(loss):
            raise Diverged.at("the training loss")
        return Evaluation(loss / len(train.labels), right / len(test.labels))

    def state_dict(self) -> dict[str, torch.Tensor]:
        """A copy on the CPU, frozen parameters included, that the model's own class can load."""
        network = self._task.network
        network.load(self.state, training=False)
        return {name: t.cpu().clone() for name, t in network.module.state_dict().items()}

    def _scores(self, examples: Examples) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        """(scores, labels), in batches small enough for the cache and for a large model."""
        network = self._task.network
        small = self._task.parameters < 1_000_000 and examples.inputs[0].size <= 4096
        size = 500 if small else 64
        for start in range(0, len(examples.labels), size):
            inputs, labels = (array[start : start + size] for array in examples)
            scores = network.module(as_batch(inputs, network.device))
            yield scores, torch.from_numpy(labels).to(network.device)
