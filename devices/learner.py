"""A device's learning, with a memory that changes only when the server has committed a round."""

from pathlib import Path

import numpy as np

from airfl_core.arrays import Reals
from airfl_link import messages as say
from devices.memory_store import MemoryStore
from fl.client import Client
from fl.fleet import Deliver, ModelState
from fl.task import Task


class Learner:
    def __init__(self, task: Task, device: int, folder: Path, durable: bool) -> None:
        self._client = Client(task, device)
        self._remembers = task.learning.scheme not in ("fedavg", "ota")
        self._folder, self._durable = folder, durable
        self._run, self._round, self._committed = "", 0, 0
        self._pending: tuple[int, Reals] | None = None

    @property
    def buffers(self) -> Reals:
        return self._client.buffers

    def train(self, order: say.Train) -> Reals:
        """x = (difference + memory) / rate."""
        if self._remembers:
            self._commit(order.run, order.memory_round)
        self._round = order.round
        return self._client.train(order.round, ModelState(order.weights, order.buffers))

    def remember(self, deliver: Deliver) -> float:
        """Store the next memory, without adopting it, and return its norm."""
        if not self._remembers:
            return 0.0
        memory = self._client.next_memory(deliver)
        self._store.save(self._round, memory, self._committed)
        self._pending = self._round, memory
        with np.errstate(over="ignore"):
            return float(np.nan_to_num(np.linalg.norm(memory)))

    def _commit(self, run: str, round_number: int) -> None:
        client, pending, self._pending = self._client, self._pending, None
        if run != self._run:
            entries = len(client.memory)
            self._store = MemoryStore(self._folder, run, client.device, entries, self._durable)
            client.memory = self._store.load(round_number)
        elif pending and pending[0] == round_number:
            client.memory = pending[1]
        elif round_number != self._committed:
            client.memory = self._store.load(round_number)
        self._run, self._committed = run, round_number
