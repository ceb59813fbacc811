"""Deal the training set to the devices. Every example goes to exactly one."""

import numpy as np

from airfl_core.arrays import Array
from airfl_core.errors import InputError
from airfl_core.seeds import generator
from fl.settings import LearningSettings


def partition(labels: Array, learning: LearningSettings, seed: int) -> list[Array]:
    """For each device, the indices of its examples. None goes without."""
    devices = learning.devices
    pieces = devices * (learning.shards_per_device if learning.partition == "by-label" else 1)
    if pieces > len(labels):
        raise InputError(
            f"{learning.dataset} has {len(labels):,} training examples, too few to cut into "
            f"{pieces:,} parts. Lower learning.devices, or use a larger data set."
        )
    rng = generator(seed, "partition")
    shuffled = rng.permutation(len(labels))
    match learning.partition:
        case "iid":
            return np.array_split(shuffled, devices)
        case "by-label":
            shards = np.array_split(shuffled[np.argsort(labels[shuffled], kind="stable")], pieces)
            hands = rng.permutation(pieces).reshape(devices, -1)
            return [np.concatenate([shards[shard] for shard in hand]) for hand in hands]
        case "dirichlet":
            owner = _dirichlet_owners(labels[shuffled], devices, learning.dirichlet_alpha, rng)
            ends = np.cumsum(np.bincount(owner))
            return np.split(shuffled[np.argsort(owner, kind="stable")], ends[:-1])


def _dirichlet_owners(labels: Array, devices: int, alpha: float, rng: np.random.Generator) -> Array:
    """Share out each class in proportions drawn from Dirichlet(alpha)."""
    owner = np.empty(len(labels), dtype=np.int64)
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        owner[members] = rng.choice(devices, len(members), p=rng.dirichlet([alpha] * devices))
    # Two examples each where there are enough: BatchNorm cannot train on one.
    reserved = devices * min(2, len(labels) // devices)
    owner[:reserved] = np.arange(reserved) % devices
    return owner
