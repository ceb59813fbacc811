"""Small models put together at random: ``varied:model_7`` is that of seed 7."""

import numpy as np
import torch
from torch import nn

WIDTH = 6


class MaxNorm(nn.Linear):
    def forward(self, x):
        self.weight.data = torch.renorm(self.weight.data, 2, 0, 0.4)
        return super().forward(x)


class Rotation(nn.Module):
    """A complex parameter, and a complex constant that PyTorch holds as a lazy conjugate."""

    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.randn(WIDTH, dtype=torch.cfloat))
        self.register_buffer("phase", torch.exp(1j * torch.arange(WIDTH)).conj())

    def forward(self, x):
        return (x * self.gain * self.phase).imag.to(x.dtype)


class Follower(nn.Module):
    """A frozen parameter and an unsaved buffer, both of which follow the data."""

    def __init__(self):
        super().__init__()
        self.centre = nn.Parameter(torch.zeros(WIDTH), requires_grad=False)
        self.register_buffer("level", torch.ones(WIDTH), persistent=False)

    def forward(self, x):
        if self.training:
            self.centre.data.lerp_(x.detach().mean(0), 0.5)
            self.level = 0.5 * self.level + 0.5 + x.detach().abs().mean(0)
        return (x - self.centre) / self.level


class Peak(nn.Module):
    """A buffer that starts infinite, a mask that stays so, and a counter past float32."""

    def __init__(self):
        super().__init__()
        self.register_buffer("peak", torch.tensor(-torch.inf))
        self.register_buffer("floor", torch.full((WIDTH,), -torch.inf))
        self.register_buffer("steps", torch.tensor(2**24 + 1))

    def forward(self, x):
        if self.training:
            self.peak.copy_(torch.maximum(self.peak, x.detach().max()))
            self.steps += 1
        return torch.maximum(x, self.floor) / self.peak.clamp(min=0.5)


class Tied(nn.Module):
    """One parameter used twice, two that share their storage, and one that is never used."""

    def __init__(self):
        super().__init__()
        self.first, self.second, self.third = (nn.Linear(WIDTH, WIDTH) for _ in range(3))
        self.second.weight = self.first.weight
        self.third.weight.data = self.first.weight.data.t()
        self.unused = nn.Parameter(torch.ones(2))

    def forward(self, x):
        return x + self.third(self.second(self.first(x).tanh()))


class Recurrent(nn.GRU):
    def forward(self, x):
        return x + super().forward(x[..., None])[0][:, -1]


class Lookup(nn.Embedding):
    """With `max_norm`, PyTorch's own layer changes its weights in `forward`."""

    def forward(self, x):
        return x + super().forward((x[:, 0] > 0).long())


LAYERS = [
    lambda: nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Tanh()),
    lambda: nn.Linear(WIDTH, WIDTH).requires_grad_(False),
    lambda: nn.BatchNorm1d(WIDTH, momentum=None),
    lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(WIDTH, WIDTH)),
    lambda: MaxNorm(WIDTH, WIDTH),
    lambda: Recurrent(1, WIDTH, batch_first=True),
    lambda: Lookup(2, WIDTH, max_norm=1.0),
    Rotation,
    Follower,
    Peak,
    Tied,
]


def build(seed, outputs):
    """Seed 0 has every layer, and every third seed is in double precision."""
    torch.manual_seed(seed)
    order = np.random.default_rng(seed).permutation(len(LAYERS))[: 3 if seed else None]
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64 if seed % 3 == 0 else torch.float32)
    try:
        return nn.Sequential(*(LAYERS[i]() for i in order), nn.Linear(WIDTH, outputs))
    finally:
        torch.set_default_dtype(before)


def __getattr__(name):
    if not name.startswith("model_"):
        raise AttributeError(name)
    return lambda input_shape, outputs: build(int(name.removeprefix("model_")), outputs)
