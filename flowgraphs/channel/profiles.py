"""Power delay profiles: when a link's paths arrive, and how strong each is on average."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from airfl_core.arrays import Complexes, Reals
from airfl_core.units import from_db
from flowgraphs.channel import tdl
from flowgraphs.channel.interpolation import REACH_SAMPLES, windowed_sinc
from flowgraphs.waveform import Waveform

_EXPONENTIAL_SPREADS = 7  # its last path is 30 dB below the first


@dataclass(frozen=True, eq=False)
class Profile:
    """Arrays have one value for each path. The total power is 1."""

    delays_samples: Reals
    shares: Reals
    """Of the scattered power."""
    rician_k: float = 0.0
    """The power of a line of sight, on the first path, over that of all the scatter."""

    @classmethod
    def uniform(cls, taps: int) -> Self:
        return cls(np.arange(taps, dtype=float), np.full(taps, 1 / taps))

    @property
    def powers(self) -> Reals:
        powers = self.shares.copy()
        powers[0] += self.rician_k
        return powers / (self.rician_k + 1)

    @property
    def spread_samples(self) -> float:
        """The rms delay spread."""
        return math.sqrt(self.powers @ self._from_centroid**2)

    def outside(self, waveform: Waveform) -> float:
        """The share of the power that misses the prefix, whose middle is aimed at the centroid."""
        return float(self.powers @ (self._missed(waveform) > 0))

    def interference(self, waveform: Waveform) -> float:
        """The share of the power that falls on other symbols and subcarriers.

        A path that misses the prefix by a share c of the FFT keeps (1 - c)^2 in its own cell.
        """
        return float(self.powers @ (1 - (1 - self._missed(waveform)) ** 2))

    def taps(self, gains: Complexes) -> Complexes:
        """The filter that has these gains on its paths.

        If any lies between two samples, all come `REACH_SAMPLES` late, so that it is causal.
        """
        return gains if self._filters is None else gains @ self._filters

    def _missed(self, waveform: Waveform) -> Reals:
        return ((np.abs(self._from_centroid) - waveform.prefix / 2) / waveform.fft_size).clip(0, 1)

    @property
    def _from_centroid(self) -> Reals:
        return self.delays_samples - self.powers @ self.delays_samples

    @cached_property
    def _filters(self) -> Reals | None:
        """(paths, taps), or None if the paths are taps already."""
        delays = self.delays_samples
        if np.array_equal(delays, np.arange(len(delays))):
            return None
        lags = np.arange(-REACH_SAMPLES, math.ceil(delays.max()) + REACH_SAMPLES + 1)
        return windowed_sinc(lags - delays[:, None])


def _exponential(taps: int, spread_samples: float) -> Profile:
    """Four paths or more in each delay spread, and at least one in each sample."""
    paths = math.ceil(_EXPONENTIAL_SPREADS * max(4, spread_samples)) + 1
    delays = np.linspace(0, _EXPONENTIAL_SPREADS, paths)
    unit = Profile(delays, np.exp(-delays) / np.exp(-delays).sum())
    return Profile(delays * spread_samples / unit.spread_samples, unit.shares)


def _tdl(table: tdl.Table, taps: int, spread_samples: float) -> Profile:
    powers = from_db(table.powers_db)
    rician_k = float(from_db(table.line_of_sight_db) / powers.sum())
    return Profile(spread_samples * np.array(table.delays), powers / powers.sum(), rician_k)


PROFILES: dict[str, Callable[[int, float], Profile]] = {
    "uniform": lambda taps, spread_samples: Profile.uniform(taps),
    "exponential": _exponential,
    **{name: partial(_tdl, table) for name, table in tdl.TABLES.items()},
}
"""By ``channel.profile``: (``channel.taps``, the rms delay spread in samples) -> the profile."""
