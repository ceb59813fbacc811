"""A PyTorch module seen as two flat vectors: trainable weights, and buffers."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import nn

from airfl_core.arrays import Array, Reals
from airfl_core.errors import InputError
from airfl_core.plugins import blame
from fl.fleet import ModelState


@contextmanager
def seeded_torch(rng: np.random.Generator, device: str = "cpu") -> Iterator[None]:
    """Seed what PyTorch draws inside, such as dropout, and leave the caller's CPU stream alone."""
    seed, before = int(rng.integers(2**63)), torch.get_rng_state()
    if device == "cpu":
        torch.default_generator.manual_seed(seed)  # far quicker than seeding every device
    else:
        torch.manual_seed(seed)
    try:
        yield
    finally:
        torch.set_rng_state(before)


def as_batch(inputs: Array, device: str = "cpu") -> torch.Tensor:
    """Examples as the model sees them: a fresh tensor, with pixels in [0, 1]."""
    if inputs.dtype != np.uint8:
        return torch.tensor(inputs, device=device)
    pixels = inputs.astype(np.float32)
    pixels *= np.float32(1 / 255)
    return torch.from_numpy(pixels).to(device)


class Network:
    """The trainable parameters are views of one vector, so loading a model is one copy.

    Frozen parameters are in neither vector: every node builds the same ones from the seed.
    """

    def __init__(self, module: nn.Module, device: str) -> None:
        self.module = module
        self.device = device
        self._trainable = [p for p in module.parameters() if p.requires_grad]
        self._sizes = [p.numel() for p in self._trainable]
        saved = module.state_dict()
        self._buffer_names = [  # a buffer that starts infinite is a constant, such as a mask
            name for name, b in module.named_buffers() if name in saved and b.isfinite().all()
        ]
        self._gather()
        self._placed = device == "cpu"

    def load(self, state: ModelState, training: bool) -> None:
        if not self._placed:
            self._place()
        if self.device == "cpu":
            np.copyto(self.weights.numpy(), state.weights)
        else:
            self.weights.copy_(torch.tensor(state.weights))
        start = 0
        for buffer in map(self.module.get_buffer, self._buffer_names):
            values = torch.tensor(state.buffers[start : start + buffer.numel()]).view(buffer.shape)
            buffer.copy_(values if buffer.is_floating_point() else values.round())
            start += buffer.numel()
        if self.module.training != training:
            self.module.train(training)

    def buffers(self) -> Reals:
        parts = [
            self.module.get_buffer(name).detach().float().cpu().numpy().ravel()
            for name in self._buffer_names
        ]
        return np.concatenate(parts) if parts else np.empty(0, np.float32)

    def gradient(self, loss: torch.Tensor) -> torch.Tensor:
        """Laid out like `weights`."""
        parts = torch.autograd.grad(loss, self._trainable, materialize_grads=True)
        return torch.cat([(p.to_dense() if p.is_sparse else p).reshape(-1) for p in parts])

    def _gather(self) -> None:
        self.weights = torch.cat([p.detach().reshape(-1) for p in self._trainable])
        for parameter, view in zip(self._trainable, self.weights.split(self._sizes), strict=True):
            parameter.data = view.view(parameter.shape)

    def _place(self) -> None:
        """Move to the accelerator at first use, since a process that has used it cannot fork."""
        remedy = 'Set learning.torch_device = "cpu", or install a PyTorch that supports it.'
        with blame(f"Moving the model to {self.device}", InputError, remedy):
            self.module.to(self.device)
        self._trainable = [p for p in self.module.parameters() if p.requires_grad]
        self._gather()
        self._placed = True
