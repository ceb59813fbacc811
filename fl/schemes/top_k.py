"""Top-k: one more mask between a scheme and the link.

A scheme meets it as it meets the channel's mask, through `deliver`, so its memory keeps the rest.
Values are seen as planes of d, and an entry is sent or held back in every plane.
"""

from typing import NamedTuple

import numpy as np

from airfl_core.arrays import Array, Mask, Reals
from airfl_core.seeds import generator

_LEAST_GROWTH = 0.1  # of the mean, so that an entry that was once small gets another turn


def largest(scores: Reals, k: int) -> Array:
    """The indices of the k largest, in ascending order."""
    return np.sort(np.argpartition(scores, len(scores) - k)[-k:])


class Choice(NamedTuple):
    """The entries that a device sends in one round."""

    entries: int
    indices: Array | None = None
    """None for all of them."""
    is_shared: bool = False
    """The frame then holds these alone. Otherwise they keep their places, with zeros between."""

    def to_link(self, values: Reals) -> Reals:
        if self.indices is None:
            return values
        chosen = values.reshape(-1, self.entries)[:, self.indices]
        return chosen.ravel() if self.is_shared else self._spread(chosen)

    def from_link(self, carried: Array) -> Array:
        return self._spread(carried) if self.is_shared else carried

    def mask(self, kept: Mask) -> Mask:
        """The entries that were sent, given which of the carried values the link `kept`."""
        kept = self.from_link(kept) if self.is_shared else self.to_link(kept)
        return kept.reshape(-1, self.entries).any(axis=0)

    def _spread(self, chosen: Array) -> Array:
        assert self.indices is not None
        chosen = chosen.reshape(-1, len(self.indices))
        values = np.zeros((len(chosen), self.entries), chosen.dtype)
        values[:, self.indices] = chosen
        return values.ravel()


class Backlog(NamedTuple):
    """The server's forecast of what the devices hold, from which it chooses for all of them.

    It reads only the sums that were received, so the choice costs the uplink nothing. An entry's
    backlog is taken to be its age times how fast it grew before its last turn.
    """

    growth: Reals
    """The size of each entry's last sum, for each round that it had waited."""
    last_turn: Array
    """The round in which each entry was last sent, or 0."""

    @classmethod
    def empty(cls, entries: int) -> "Backlog":
        return cls(np.zeros(entries, np.float32), np.zeros(entries, np.int32))

    def choose(self, k: int, seed: int, round_number: int) -> Choice:
        """The k largest backlogs. Entries that have had no turn come first, in a random order."""
        growth = self.growth.astype(float)
        growth += _LEAST_GROWTH * growth.mean() or 1
        scores = growth * (round_number - self.last_turn)
        unseen = np.flatnonzero(self.last_turn == 0)
        order = generator(seed, "first turns", round_number).permutation(len(unseen))
        scores[unseen] = scores.max() * (2 + order)
        return Choice(len(scores), largest(scores, k), is_shared=True)

    def after(self, choice: Choice, total: Reals, round_number: int, piles_up: bool) -> "Backlog":
        """`total` is the received sum, in planes of d. It `piles_up` if devices have a memory."""
        growth, last_turn, sent = self.growth.copy(), self.last_turn.copy(), choice.indices
        size = np.abs(total.reshape(-1, choice.entries)[:, sent]).sum(axis=0)
        growth[sent] = size / (round_number - last_turn[sent]) if piles_up else size
        last_turn[sent] = round_number
        return Backlog(growth, last_turn)
