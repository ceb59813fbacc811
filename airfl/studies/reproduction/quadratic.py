"""A task with a closed form, as plug-ins: device k has the loss |theta - c_k|^2 / 2.

The four c_k are orthogonal, with entries of +-1. The test set's one label is their mean, the
optimum, so ``test_rmse`` is the model's distance from it.
"""

import numpy as np
import torch
from scipy.linalg import hadamard

from airfl_core.arrays import Reals

DEVICES, ENTRIES = 4, 1024


class Point(torch.nn.Module):
    """theta, whatever the input."""

    def __init__(self) -> None:
        super().__init__()
        self.theta = torch.nn.Parameter(torch.zeros(ENTRIES))

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.theta.expand(len(inputs), -1)


def model() -> torch.nn.Module:
    return Point()


def centres() -> tuple[tuple[Reals, Reals], tuple[Reals, Reals]]:
    inputs = np.arange(DEVICES, dtype=np.float32)[:, None]
    labels = hadamard(ENTRIES, np.float32)[1 : 1 + DEVICES]
    return (inputs, labels), (inputs[:1], labels.mean(axis=0, keepdims=True))


def loss(output: torch.Tensor, target: torch.Tensor) -> torch.Tensor:
    return (output - target).square().sum(dim=1).mean() / 2
