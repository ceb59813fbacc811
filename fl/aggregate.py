"""One sum through a scheme, with no learning and no PyTorch."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from airfl_core.arrays import Mask, Reals
from airfl_core.errors import InputError
from fl.power import load_policy
from fl.schemes.decoder import Decoder
from fl.schemes.encoder import Encoder
from fl.schemes.plan import Plan
from fl.schemes.top_k import Choice
from fl.settings import LearningSettings, PowerSettings
from fl.thresholds import choose_thresholds
from fl.uplink import Uplink

Carry = Callable[[int, Iterable[Reals]], tuple[Reals, Iterable[Mask]]]
"""A link: (round, each device's values, none above 1) -> (their sum, each device's mask)."""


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


def carry_by_equation(
    learning: LearningSettings,
    power: PowerSettings,
    snr: Reals,
    round_number: int,
    vectors: Iterable[Reals],
    **channel: Any,
) -> tuple[Reals, Iterable[Mask]]:
    """The fast backend's `Carry`. `channel` is as for `build_uplink`."""
    uplink = build_uplink(learning, power, snr, **channel)
    result = uplink.sum(round_number, range(learning.devices), vectors)
    return result.estimate, (result.layout.per_entry(burst.kept) for burst in result.bursts)


def aggregate(
    rows: Reals,
    learning: LearningSettings,
    power: PowerSettings,
    snr: Reals,
    *,
    round_number: int = 1,
    **channel: Any,
) -> tuple[Reals, Mask]:
    """`sum_rows` on the fast backend. K comes from `rows`; `channel` is as for `build_uplink`."""
    if rows.ndim != 2 or rows.size == 0 or rows.dtype.kind not in "biuf":
        raise InputError(f"Give a K x d array of real numbers, not {rows.shape} of {rows.dtype}.")
    if not np.isfinite([float(rows.min()), float(rows.max())]).all():
        raise InputError("The array holds NaN or infinity. Replace those entries.")
    learning = learning.model_copy(update={"devices": len(rows)})
    carry = partial(carry_by_equation, learning, power, snr, **channel)
    return sum_rows(Plan.of(learning, channel["seed"], rows.shape[1]), rows, round_number, carry)


def sum_rows(plan: Plan, rows: Reals, round_number: int, carry: Carry) -> tuple[Reals, Mask]:
    """(estimate, mask) for a finite K x d array. The estimate, in float64, is the scheme's.

    Each row is a device's difference, at a rate of 1 and with the scheme's initial state. The
    values travel scaled to a peak of one, so that any magnitude will do.
    """
    decoder = Decoder(plan)
    shared = decoder.begin(round_number, 1.0)
    choices: dict[int, Choice] = {}

    def encoded() -> Iterator[Reals]:
        """One row at a time, and twice over, since all at once could be too large to hold."""
        for device, row in enumerate(rows):
            encoder = Encoder(plan, device)
            values = encoder.encode(row.astype(np.float64), round_number, 1.0, shared)
            choices[device] = encoder.choice
            yield values

    with np.errstate(over="ignore", invalid="ignore"):
        if plan.uses_channel:
            peak = max(float(np.abs(values).max()) for values in encoded()) or 1.0
            received, kept = carry(round_number, (values / peak for values in encoded()))
            total = received.astype(np.float64, copy=False) * peak
        else:
            total = sum(encoded(), np.zeros(plan.carried))
            kept = np.broadcast_to(True, (len(rows), plan.carried))
    if not np.isfinite(total).all():
        raise InputError("The sum is too large for a 64-bit float. Scale the array down.")
    mask = np.ones(rows.shape, bool)
    if plan.is_entrywise:
        for device, row in enumerate(kept):
            mask[device] = choices[device].mask(row)
    return decoder.decode(total, len(rows)), mask
