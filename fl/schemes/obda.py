"""One-bit broadband digital aggregation, by Zhu, Du, Gunduz and Huang, arXiv 2001.05713."""

import numpy as np

from airfl_core.arrays import Reals
from fl.schemes.interface import DeviceRound, Scheme, ServerRound


class Obda(Scheme):
    """x = sign(Delta), and every weight steps by eta along the majority, the sign of the sum.

    With ``iq`` packing, two signs make the paper's 4-QAM symbol. An entry that is exactly zero
    abstains, and noise decides a tie.
    """

    def encode(self, device: DeviceRound) -> Reals:
        return np.sign(device.difference)

    def decode(self, total: Reals, server: ServerRound) -> Reals:
        return server.devices * np.sign(total)
