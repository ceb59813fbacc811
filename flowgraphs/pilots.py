"""The known signals: the ranging preamble, the sounding pilots and the verification pilots.

All have unit power, and none depends on the experiment's seed.
"""

import numpy as np

from airfl_core.arrays import Complexes
from airfl_core.seeds import generator
from flowgraphs.layout import Layout
from flowgraphs.waveform import Waveform

PREAMBLE_SYMBOLS = 64


def _qpsk(shape: tuple[int, ...], purpose: str, *position: int) -> Complexes:
    quarters = generator(0, purpose, *position).integers(4, size=shape)
    return np.exp(0.5j * np.pi * (quarters + 0.5)).astype(np.complex64)


def preamble(waveform: Waveform, device: int = 0) -> Complexes:
    """Each device has its own, so that one capture can hold several."""
    return _qpsk((PREAMBLE_SYMBOLS, waveform.subcarriers), "preamble", device)


def check_pilots(layout: Layout, device: int) -> Complexes:
    """(groups, symbols, subcarriers). Each device has its own, so that a sum can be taken apart."""
    return _qpsk((*layout.check_rows.shape, layout.waveform.subcarriers), "check", device)


def packet_pilots(waveform: Waveform, symbols: int) -> Complexes:
    return _qpsk((symbols, waveform.subcarriers), "packet")


class CoverCodes:
    """Orthogonal pilots: all devices sound at once, each with the energy of the whole slot.

    Device k turns a common scrambling pattern by ``codes[k] / symbols`` of a cycle per symbol. Four
    symbols per device keep the error from estimated CSI near a tenth of the noise. The codes that
    nobody uses hear only noise, and the scrambling turns a burst that is out of step into noise.
    """

    def __init__(self, waveform: Waveform, devices: int) -> None:
        self.symbols = self.length(devices)
        self.codes = np.arange(devices) * self.symbols // devices
        self._scrambling = _qpsk((self.symbols, waveform.subcarriers), "sounding")

    @staticmethod
    def length(devices: int) -> int:
        return min(max(32, 4 * devices), max(256, devices + 8))

    def cells(self, device: int) -> Complexes:
        cycles = self.codes[device] * np.arange(self.symbols) / self.symbols
        return self._scrambling * np.exp(2j * np.pi * cycles)[:, None]

    def separate(self, cells: Complexes) -> Complexes:
        """What arrived on each code: (..., codes, subcarriers)."""
        return np.fft.fft(cells * self._scrambling.conj(), axis=-2) / self.symbols
