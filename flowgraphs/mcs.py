"""The digital uplink's modulation and coding schemes (MCS), and how often a block of each fails.

A block is 252 bytes and a CRC-32 under the convolutional code of 802.11a, with constraint length 7.
Puncturing raises its rate of 1/2, and repetition lowers it.

With interleaved bits, the code sees a channel only through its Bhattacharyya parameter,
B = mean of the integral of sqrt(p(y | 0) p(y | 1)). On average, a block has (B / B_1)^n error
events, where B_1 and n belong to the code.
"""

import math
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np

from airfl_core.arrays import Reals

BLOCK_BYTES = 252
CHECKED_BITS = 8 * (BLOCK_BYTES + 4)
CODED_BITS = 2 * (CHECKED_BITS + 6)
"""At rate 1/2, with the tail that empties the encoder."""

_HALF = Fraction(1, 2)
# (B_1, n), fitted to GNU Radio's decoder by benchmarks/digital.py.
_ERROR_EVENTS = {
    Fraction(1, 2): (0.422, 11.9),
    Fraction(2, 3): (0.276, 8.7),
    Fraction(3, 4): (0.205, 6.4),
    Fraction(5, 6): (0.138, 4.9),
}
_TABLE_DB = np.arange(-50, 45.1, 0.25)


class Mcs(NamedTuple):
    cell_bits: int
    """2 for QPSK, up to 8 for 256-QAM."""
    code_rate: Fraction

    def __str__(self) -> str:
        name = "QPSK" if self.cell_bits == 2 else f"{2**self.cell_bits}-QAM"
        return f"{name} at rate {self.code_rate}"

    @property
    def block_cells(self) -> int:
        return math.ceil(CODED_BITS / (2 * self.code_rate * self.cell_bits))

    @property
    def bits_per_cell(self) -> float:
        return CHECKED_BITS / self.block_cells

    def bhattacharyya(self, snr: Reals) -> float:
        """B for a coded bit, over cells with these SNRs, as ratios. Copies multiply it."""
        snr_db = 10 * np.log10(np.maximum(snr, 1e-30))
        per_cell = np.exp(-np.exp(np.interp(snr_db, _TABLE_DB, _exponents(self.cell_bits))))
        one = float(per_cell.mean())
        copies, share = divmod(max(1.0, 0.5 / self.code_rate), 1)  # that share has one more
        return one**copies * (1 - share + share * one)

    def block_error_rate(self, snr: Reals) -> float:
        one_event, slope = _ERROR_EVENTS[max(self.code_rate, _HALF)]
        return -math.expm1(-((self.bhattacharyya(snr) / one_event) ** slope))


LADDER: tuple[Mcs, ...] = (
    *(Mcs(2, Fraction(1, n)) for n in (4096, 2048, 1024, 512, 256, 128, 96, 64, 48, 32, 24)),
    *(Mcs(2, Fraction(1, n)) for n in (16, 12, 8, 6, 4, 3)),
    *(Mcs(2, Fraction(n, n + 1)) for n in (1, 2, 3)),
    *(Mcs(4, Fraction(n, n + 1)) for n in (1, 2, 3)),
    *(Mcs(6, Fraction(n, n + 1)) for n in (2, 3, 5)),
    *(Mcs(8, Fraction(n, n + 1)) for n in (3, 5)),
)
"""From the slowest to the fastest. Orders and recordings name an MCS by its place here."""


@cache
def _exponents(cell_bits: int) -> Reals:
    """ln(-ln B) at each of `_TABLE_DB`, for Gray-coded square QAM: twice the same PAM."""
    side = 2 ** (cell_bits // 2)
    levels = (2 * np.arange(side) - side + 1) / math.sqrt((side**2 - 1) / 3)
    labels = np.arange(side) ^ (np.arange(side) >> 1)
    ones = (labels[:, None] >> np.arange(cell_bits // 2)) & 1
    table = []
    for snr_db in _TABLE_DB:
        means = levels * 10 ** (snr_db / 20)  # in noise of variance 1
        y = np.arange(means[0] - 7, means[-1] + 7, 0.25)
        density = np.exp(-0.5 * (y[:, None] - means) ** 2)
        given_one, given_zero = density @ ones, density @ (1 - ones)
        table.append(np.mean(np.sqrt(given_one * given_zero).sum(axis=0) / given_one.sum(axis=0)))
    return np.log(-np.log(np.clip(table, 1e-300, 1 - 1e-15)))
