"""The paper's model with a wider hidden layer, as a plug-in for the scaling benchmark."""

from functools import partial

from torch import nn


def _mlp(width: int, *shape_and_classes: object) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(784, width), nn.ReLU(), nn.Linear(width, 10))


times_10 = partial(_mlp, 1000)
