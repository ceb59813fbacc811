"""FedAvg as anyone would write it in PyTorch: the paper's model, one thread, no channel."""

import statistics
import time

import torch
from torch import nn

DEVICES, BATCH, RATE = 20, 64, 0.1


class Trainer:
    """Random images cost the same as real ones."""

    def __init__(self) -> None:
        torch.set_num_threads(1)
        self.model = nn.Sequential(nn.Linear(784, 100), nn.ReLU(), nn.Linear(100, 10))
        self._images, self._labels = torch.rand(3000, 784), torch.randint(10, (3000,))

    def weights(self) -> list[torch.Tensor]:
        return [parameter.detach().clone() for parameter in self.model.parameters()]

    def step_from(self, weights: list[torch.Tensor]) -> list[torch.Tensor]:
        with torch.no_grad():
            for parameter, values in zip(self.model.parameters(), weights, strict=True):
                parameter.copy_(values)
        batch = torch.randint(len(self._labels), (BATCH,))
        self.model.zero_grad()
        nn.functional.cross_entropy(self.model(self._images[batch]), self._labels[batch]).backward()
        return [p.detach() - RATE * p.grad for p in self.model.parameters() if p.grad is not None]


def median_round_s(rounds: int) -> float:
    trainer, times = Trainer(), []
    weights = trainer.weights()
    for _ in range(rounds):
        began = time.perf_counter()
        trained = [trainer.step_from(weights) for _ in range(DEVICES)]
        weights = [torch.stack(layer).mean(0) for layer in zip(*trained, strict=True)]
        times.append(time.perf_counter() - began)
    return statistics.median(times)
