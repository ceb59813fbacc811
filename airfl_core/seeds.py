"""Random numbers as a function of (seed, purpose, position).

No generator outlives the step that it was made for. So any process can repeat any draw, the order
of events never matters, and a checkpoint's whole random state is the seed and the round number.
"""

import hashlib
import zlib

import numpy as np


def generator(seed: int, purpose: str, *position: int) -> np.random.Generator:
    """An independent stream for, say, ``generator(seed, "batches", device, round)``."""
    key = (zlib.crc32(purpose.encode()), *position)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def number(seed: int, purpose: str, *position: int) -> int:
    """One draw of 64 bits, where a whole generator would cost more than the work it serves."""
    text = " ".join(map(str, (seed, purpose, *position)))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest())


def complex_normal(rng: np.random.Generator, count: int) -> np.ndarray:
    """Circular Gaussian samples of unit power, in single precision."""
    parts = rng.standard_normal(2 * count, dtype=np.float32)
    parts *= np.float32(np.sqrt(0.5))
    return parts.view(np.complex64)
