"""A device's memory on its own disk, so that the device can die and rejoin with it."""

from pathlib import Path

import numpy as np

from airfl_core.arrays import Reals
from airfl_core.errors import InputError
from airfl_core.files import load_archive, save_archive, writing

FORMAT_VERSION = 1


class MemoryStore:
    """``FOLDER/RUN/device-K/ROUND.npz`` holds the memory that follows that round of that run."""

    def __init__(self, folder: Path, run: str, device: int, entries: int, durable: bool) -> None:
        self._folder = folder / run / f"device-{device}"
        self._entries, self._durable = entries, durable
        with writing(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)
        self._rounds = {int(p.stem) for p in self._folder.glob("*.npz") if p.stem.isdecimal()}

    def load(self, round_number: int) -> Reals:
        if round_number == 0:
            return np.zeros(self._entries, np.float32)
        path = self._path(round_number)
        remedy = "Start the device with the --state folder that it had before, or start a new run."
        memory = load_archive(path, FORMAT_VERSION, remedy)[1].get("memory")
        if memory is None or memory.shape != (self._entries,):
            raise InputError(f"{path} is not a memory of this model. {remedy}")
        return memory.astype(np.float32, copy=False)

    def save(self, round_number: int, memory: Reals, committed: int) -> None:
        """Keeps what the server's last two checkpoints may name: `committed` and the one before."""
        header = {"format_version": FORMAT_VERSION, "round": round_number}
        save_archive(self._path(round_number), header, {"memory": memory}, self._durable)
        self._rounds.add(round_number)
        for old in sorted(number for number in self._rounds if number < committed)[:-1]:
            with writing(self._folder):
                self._path(old).unlink(missing_ok=True)
            self._rounds.discard(old)

    def _path(self, round_number: int) -> Path:
        return self._folder / f"{round_number}.npz"
