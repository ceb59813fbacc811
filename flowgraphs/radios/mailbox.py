"""Bursts in shared memory, for a loopback radio on the same host as the emulated air.

The air looks only when the server listens, so a burst costs one copy and wakes nobody.
"""

import ctypes
import mmap
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from airfl_core.arrays import Complexes

_BURSTS, _SAMPLES = 64, 2**20  # pages that are never written take no memory
_EARLIEST, _ON_ITS_WAY, _POSTED, _TABLE = range(4)  # then each burst's start, and its end in here
_HEADER_BYTES = 4096
_MFD_CLOEXEC = 1


class Address(NamedTuple):
    process: int
    descriptor: int
    name: str


class Mailbox:
    """One device posts. The air collects, and then says from which sample it takes more.

    There is no lock, as the server listens only when its devices have answered. The air checks
    each burst's start again, so a device that wakes up too late does no harm.
    """

    def __init__(self, descriptor: int, address: Address) -> None:
        self._descriptor, self.address = descriptor, address
        memory = mmap.mmap(descriptor, 0)
        self._words = memoryview(memory)[:_HEADER_BYTES].cast("q")
        self._samples = np.frombuffer(memory, np.complex64, offset=_HEADER_BYTES)

    @classmethod
    def create(cls) -> Self | None:
        """None on a system other than Linux. The memory lasts as long as a process holds it."""
        create = getattr(ctypes.CDLL(None), "memfd_create", None)  # conda's `os` module lacks it
        name = f"airfl-{secrets.token_hex(8)}"
        if create is None or (descriptor := create(name.encode(), _MFD_CLOEXEC)) < 0:
            return None
        os.ftruncate(descriptor, _HEADER_BYTES + 8 * _SAMPLES)
        return cls(descriptor, Address(os.getpid(), descriptor, name))

    @classmethod
    def open(cls, address: Address) -> Self | None:
        """None if the air is on another host, in another container, or another user's."""
        path = Path(f"/proc/{address.process}/fd/{address.descriptor}")
        try:
            if str(path.readlink()).startswith(f"/memfd:{address.name} "):
                return cls(os.open(path, os.O_RDWR), address)
        except OSError:
            pass
        return None

    def post(self, samples: Complexes, at: int) -> int | None:
        """The samples to spare, or None if the burst is late or there is no room for it."""
        words = self._words
        row = _TABLE + 2 * words[_POSTED]
        first = words[row - 1] if row > _TABLE else 0
        if at < words[_EARLIEST] or words[_POSTED] == _BURSTS or first + len(samples) > _SAMPLES:
            return None
        self._samples[first : first + len(samples)] = samples
        words[row], words[row + 1] = at, first + len(samples)
        words[_EARLIEST] = at + len(samples)
        words[_POSTED] += 1
        return at - words[_ON_ITS_WAY]

    def collect(self) -> Iterator[tuple[Complexes, int]]:
        """Each burst and its start. The samples are a view, which holds until `reopen`."""
        words, first = self._words, 0
        for row in range(_TABLE, _TABLE + 2 * min(words[_POSTED], _BURSTS), 2):
            yield self._samples[first : (first := words[row + 1])], words[row]

    def reopen(self, earliest: int, on_its_way: int) -> None:
        words = self._words
        words[_EARLIEST], words[_ON_ITS_WAY], words[_POSTED] = earliest, on_its_way, 0

    def close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
        self._descriptor = -1
