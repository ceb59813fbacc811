"""One over-the-air sum on the fast backend, with no learning and no PyTorch."""

from typing import Any

import numpy as np

from airfl_core.arrays import Mask, Reals
from airfl_core.errors import InputError
from fl.power import load_policy
from fl.settings import LearningSettings, PowerSettings
from fl.thresholds import choose_thresholds
from fl.uplink import Uplink


def build_uplink(
    learning: LearningSettings, power: PowerSettings, snr: Reals, **channel: Any
) -> Uplink:
    """An experiment's uplink. `channel` holds `Uplink`'s keywords, from `seed` on.

    No threshold lies below the CSI's error, where the estimate says nothing about h.
    """
    snr = np.broadcast_to(np.asarray(snr, dtype=float), learning.devices)
    if not np.all(snr > 0):
        raise InputError("Every device needs an SNR above zero. Check the distances and powers.")
    return Uplink(
        snr=snr,
        policy=load_policy(power, learning.code_dir),
        thresholds=choose_thresholds(learning, power, snr, floor=channel.get("csi_error")),
        **channel,
    )


def aggregate(
    rows: Reals, learning: LearningSettings, power: PowerSettings, snr: Reals, **channel: Any
) -> tuple[Reals, Mask]:
    """(estimate, mask) for a K x d array: the estimate, in float64, is of the sum of mask * rows.

    K comes from `rows`. `channel` is as for `build_uplink`.
    """
    if rows.ndim != 2 or rows.size == 0 or rows.dtype.kind not in "biuf":
        raise InputError(f"Give a K x d array of real numbers, not {rows.shape} of {rows.dtype}.")
    peak = np.max(np.abs([float(rows.min()), float(rows.max())])) or 1.0
    if not np.isfinite(peak):
        raise InputError("The array holds NaN or infinity. Replace those entries.")
    uplink = build_uplink(learning.model_copy(update={"devices": len(rows)}), power, snr, **channel)
    result = uplink.sum(1, range(len(rows)), (row.astype(np.float64) / peak for row in rows))
    with np.errstate(over="ignore"):
        estimate = result.estimate * peak
    if not np.isfinite(estimate).all():
        raise InputError("The sum is too large for a 64-bit float. Scale the array down.")
    return estimate, np.array([result.layout.per_entry(burst.kept) for burst in result.bursts])
