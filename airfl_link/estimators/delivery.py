"""The gain with which each device really arrived in a sum, from its check pilots."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from airfl_core.arrays import Complexes, Reals
from flowgraphs.layout import Layout
from flowgraphs.pilots import check_pilots


@dataclass(frozen=True)
class Delivery:
    gains: Complexes
    """g at each group of check pilots, (devices, groups): 1 if all went as the CSI promised."""
    error: Reals
    """The variance that noise adds to each device's g."""
    residual: float
    """In the worst group: the power that neither a device nor noise explains, over the pilots'."""

    @property
    def segment_gains(self) -> Complexes:
        return (self.gains[:, 1:] + self.gains[:, :-1]) / 2

    @property
    def incoherence(self) -> Reals:
        """Mean |1 - g|^2 of each device."""
        return np.mean(np.abs(1 - self.gains) ** 2, axis=1)


class DeliveryEstimator:
    """Least squares in each group, with a unit prior around g = 1 for pilots too weak to tell."""

    def __init__(self, layout: Layout, devices: int) -> None:
        self._rows = layout.check_rows
        pilots = [check_pilots(layout, device) for device in range(devices)]
        self._pilots = np.stack(pilots, axis=1, dtype=np.complex64)

    def __call__(
        self, cells: Complexes, devices: Sequence[int], expected: Complexes, noise: float
    ) -> Delivery:
        """`expected` is the cell that each device's unit pilot should give: (devices, bins)."""
        groups, scale = len(self._rows), math.sqrt(noise)
        levels = (expected / scale).astype(np.complex64)
        sent = self._pilots.take(devices, axis=1)
        sent *= levels[:, None, :]
        sent = sent.reshape(groups, len(devices), -1)
        matched, columns = sent.conj(), sent.swapaxes(1, 2)
        surprise = cells[self._rows].reshape(groups, -1, 1) / scale - sent.sum(axis=1)[..., None]
        covariance = np.linalg.inv(matched @ columns + np.eye(len(devices)))
        change = covariance @ (matched @ surprise)
        surprise -= columns @ change.astype(np.complex64)
        residual = np.mean(np.abs(surprise) ** 2, axis=(1, 2))
        power = np.vdot(levels, levels).real / levels.shape[1]
        return Delivery(
            gains=1 + change[..., 0].T,
            error=np.diagonal(covariance, axis1=1, axis2=2).real.mean(axis=0),
            residual=float(max(residual.max() - 2, 0) / max(float(power), 1)),
        )
