"""What the server's round asks of the devices, whichever backend stands behind them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from airfl_core.arrays import Array, Reals

Deliver = Callable[[Reals], Reals]
"""The linear map from a vector that a device offered to the part that reached the server.

In the paper it is the mask, ``q * v``. With delivery feedback it includes the measured gains.
"""


class ModelState(NamedTuple):
    """A model as two flat float32 vectors."""

    weights: Reals
    """theta: the d trainable parameters."""
    buffers: Reals
    """Statistics that SGD does not train, such as BatchNorm's. Often empty."""


class Received(NamedTuple):
    """All that the global update may read."""

    total: Reals
    """The scheme's estimate of the sum of difference / rate. In the paper, y / sqrt(rho)."""
    buffers: Reals
    """The mean of the devices' buffers."""
    devices: int
    """How many took part."""


@dataclass
class Observations:
    """What is recorded about a round, and never read by the update."""

    scalars: dict[str, float] = field(default_factory=dict)
    """Columns of ``rounds.csv``."""
    arrays: dict[str, Array] = field(default_factory=dict)
    """Entries of the trace. One per device has K rows, with NaN for those that took no part."""
    events: list[str] = field(default_factory=list)
    """Faults and recoveries, as sentences."""


class Fleet(Protocol):
    """K devices and their uplink. Rounds count from 1."""

    checkpoint_interval_s: float
    """The least time between checkpoints: zero if `snapshot` costs nothing."""

    def sound(self, round_number: int) -> Reals:
        """For the selection: all devices send pilots. Returns `fl.selection.Candidates.snr`."""

    def poll(self, round_number: int, model: ModelState) -> Reals:
        """For the selection: all devices train. Returns `fl.selection.Candidates.update_norm`."""

    def train(self, round_number: int, model: ModelState, chosen: Sequence[int]) -> None:
        """Broadcast the model. Each chosen device trains and encodes, unless it did in `poll`."""

    def sum(self) -> Received:
        """All devices transmit at once, and the server decodes."""

    def commit(self) -> Observations:
        """End the round: only now do the devices and the server replace their states."""

    def snapshot(self) -> dict[str, Array]:
        """What a checkpoint must hold, so that `restore` brings back every state."""

    def restore(self, snapshot: Mapping[str, Array]) -> None: ...

    def summary(self) -> dict[str, Any]:
        """Facts about the uplink for ``summary.json``, such as ``thresholds``."""
