"""Between NumPy and PyTorch: seeds, batches, and tensors of any type as real numbers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from airfl_core.arrays import Array, Reals
from fl.data.examples import unit_range


@contextmanager
def seeded_torch(seed: np.random.Generator | int, device: str = "cpu") -> Iterator[None]:
    """Seed what PyTorch draws inside, such as dropout, and leave the caller's CPU stream alone."""
    seed = seed if isinstance(seed, int) else int(seed.integers(2**63))
    before = torch.get_rng_state()
    if device == "cpu":
        torch.default_generator.manual_seed(seed)  # far quicker than seeding every device
    else:
        torch.manual_seed(seed)
    try:
        yield
    finally:
        torch.set_rng_state(before)


class Feed(NamedTuple):
    """The types in which a model takes its inputs."""

    real: torch.dtype = torch.float32
    keeps_integers: bool = False
    """As an embedding needs them. Otherwise they become real numbers of the same value."""

    def batch(self, inputs: Array, device: str = "cpu") -> torch.Tensor:
        """A fresh tensor, with pixels in [0, 1]."""
        if inputs.dtype != np.uint8:
            return torch.tensor(inputs, dtype=self.type_for(inputs), device=device)
        pixels = inputs / 255 if self.real == torch.float64 else unit_range(inputs)
        return torch.as_tensor(pixels, dtype=self.real, device=device)

    def type_for(self, values: Array) -> torch.dtype:
        if values.dtype.kind == "c":
            return torch.complex128 if self.real == torch.float64 else torch.complex64
        return torch.int64 if values.dtype.kind == "i" and self.keeps_integers else self.real


def tensors_of(module: nn.Module) -> dict[str, torch.Tensor]:
    """Every parameter and buffer, by name."""
    return {**dict(module.named_parameters()), **dict(module.named_buffers())}


def as_reals(tensor: torch.Tensor) -> torch.Tensor:
    """A vector, in which a complex entry is its real and then its imaginary part."""
    if tensor.requires_grad:
        tensor = tensor.detach()
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    if tensor.is_complex():
        tensor = torch.view_as_real(tensor.resolve_conj())
    return tensor.reshape(-1)


def from_reals(values: Reals, like: torch.Tensor) -> torch.Tensor:
    """A fresh tensor that undoes `as_reals`. Integers are rounded, as they may be means."""
    tensor = torch.tensor(values)
    if like.is_complex():
        tensor = torch.view_as_complex(tensor.view(-1, 2))
    elif not like.is_floating_point():
        tensor = tensor.round()
    return tensor.view(like.shape).to(like.device, like.dtype)


def real_size(tensor: torch.Tensor) -> int:
    return tensor.numel() * (1 + tensor.is_complex())


def same(one: torch.Tensor, other: torch.Tensor) -> bool:
    """In shape, type and every value. NaN equals NaN."""
    if (one.shape, one.dtype, one.layout) != (other.shape, other.dtype, other.layout):
        return False
    if one.layout != torch.strided:
        one, other = (tensor.to_sparse_coo().coalesce().values() for tensor in (one, other))
        return same(one, other)
    return torch.equal(one, other) or bool(((one == other) | (one.isnan() & other.isnan())).all())
