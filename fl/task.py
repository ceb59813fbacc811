"""What is to be learnt: the data, who holds which part of it, and the model."""

import hashlib
import zlib
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import nn

from airfl_core.arrays import Array
from airfl_core.errors import InputError
from airfl_core.limits import MAX_ENTRIES, MAX_TOTAL_ENTRIES
from airfl_core.plugins import blame
from airfl_core.seeds import generator
from fl.data import Data, load_data
from fl.fleet import Fleet, ModelState
from fl.models import build_model
from fl.network import Network, as_batch, seeded_torch
from fl.partition import partition
from fl.schemes.plan import Plan
from fl.schemes.registry import load_scheme
from fl.selection import Selector
from fl.settings import LearningSettings


@dataclass(frozen=True, eq=False)
class Task:
    """Shared by all the clients of a process, and by its global model. Not for several threads."""

    learning: LearningSettings
    seed: int
    data: Data
    shards: list[Array]
    """For each device, the indices of its training examples."""
    network: Network
    initial: ModelState
    plan: Plan
    """The scheme, fitted to the model."""
    selector: Selector
    fingerprint: str
    """Equal on two hosts if they have the same model, initial weights, data and partition."""

    @classmethod
    def load(cls, learning: LearningSettings, seed: int) -> "Task":
        """Starts no thread and touches no accelerator, so the process may fork afterwards."""
        load_scheme(learning.scheme, learning.code_dir)  # a fault there shows before the data loads
        selector = Selector.load(
            learning.selection, learning.code_dir, seed, learning.devices, learning.participants
        )
        torch.get_num_threads()  # PyTorch sets its own count at first use, which would undo ours
        with threadpool_limits(1, user_api="openmp"):
            with seeded_torch(generator(seed, "data")):
                data = load_data(learning)
            shards = partition(data.train.labels, learning, seed)
            with seeded_torch(generator(seed, "model")):
                module = build_model(learning, data.input_shape, data.classes).float()
                _check_output(module, data, learning)
            _check_size(module, learning)
            network = Network(module, learning.torch_device)
            initial = ModelState(network.weights.numpy().copy(), network.buffers())
            fingerprint = _fingerprint(module, data, shards)
            plan = Plan.of(learning, seed, initial.weights.size)
        return cls(learning, seed, data, shards, network, initial, plan, selector, fingerprint)

    @property
    def parameters(self) -> int:
        """d, the number of trainable parameters."""
        return self.initial.weights.size

    @property
    def buffer_size(self) -> int:
        return self.initial.buffers.size

    @property
    def message_entries(self) -> int:
        """The most that one message between the server and a device must hold."""
        return max(self.parameters, self.plan.carried) + self.buffer_size

    def choose(self, round_number: int, model: ModelState, fleet: Fleet) -> list[int]:
        """The devices that take part in a round. The selection may have `fleet` measure them."""
        sound = partial(fleet.sound, round_number)
        return self.selector.choose(round_number, sound, partial(fleet.poll, round_number, model))

    def warnings(self) -> list[str]:
        """Keys that have no effect, and plug-ins that would mislead."""
        return [*self.plan.warnings(), *self.selector.warnings(self.plan.uses_channel)]


def _check_output(module: nn.Module, data: Data, learning: LearningSettings) -> None:
    """Try one example. This also gives lazy layers their shapes."""
    what = f"The model {learning.model}, given {learning.dataset}'s shape {data.input_shape},"
    with blame(what, InputError), torch.no_grad():
        module.eval()
        scores = module(as_batch(data.train.inputs[:1]))
        if not isinstance(scores, torch.Tensor):
            raise TypeError(f"it must return a tensor, not {type(scores).__name__}")
        if scores.ndim != 2 or len(scores) != 1 or scores.shape[1] < data.classes:
            raise ValueError(
                f"it returned shape {tuple(scores.shape)} for one example, not (1, {data.classes})"
            )
        if not scores.isfinite().all():
            raise ValueError("it returned NaN or infinity before any training")


def _check_size(module: nn.Module, learning: LearningSettings) -> None:
    d = sum(p.numel() for p in module.parameters() if p.requires_grad)
    if not 1 <= d <= MAX_ENTRIES:
        raise InputError(
            f"The model {learning.model} has {d:,} trainable parameters, and needs from 1 to "
            f"{MAX_ENTRIES:,}. Choose another, or change which of its parameters are frozen."
        )
    if learning.devices * d > MAX_TOTAL_ENTRIES:
        raise InputError(
            f"{learning.devices:,} devices with {d:,} parameters each are past the limit of "
            f"{MAX_TOTAL_ENTRIES:,} in all. Lower learning.devices, or choose a smaller model."
        )


def _fingerprint(module: nn.Module, data: Data, shards: list[Array]) -> str:
    """Weights count by sign and rough size, since their last bits differ between processors."""
    facts: list[object] = [type(layer).__name__ for layer in module.modules()]
    for name, tensor in [*module.named_parameters(), *module.named_buffers()]:
        head = tensor.detach().reshape(-1)[:1024].double().numpy()
        facts += [name, tuple(tensor.shape), tensor.requires_grad]
        facts += [np.packbits(head > 0).tobytes(), f"{np.abs(head).sum():.1e}"]
    sizes = np.array([len(shard) for shard in shards])
    for array in (*data.train, *data.test, np.concatenate(shards), sizes):
        facts += [array.shape, zlib.crc32(array.data)]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
