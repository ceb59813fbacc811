"""One over-the-air sum, with no learning."""

import logging
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from airfl.experiment.file import ExperimentSource, load_experiment
from airfl.experiment.idle_keys import idle_key_warnings
from airfl.launching.backends import open_backend
from airfl.operations.array_input import checked_rows
from airfl_core.arrays import Mask, Reals
from airfl_core.errors import InputError
from airfl_core.limits import MAX_ROUNDS
from airfl_core.units import to_db
from fl.aggregate import sum_rows
from fl.schemes.plan import Plan

_log = logging.getLogger("airfl")


class Aggregate(NamedTuple):
    estimate: Reals
    """d entries: what the scheme decodes. In the paper's, an estimate of the sum of mask * rows."""
    mask: Mask
    """K x d: the entries that each device sent."""


def aggregate(
    experiment: ExperimentSource,
    rows: ArrayLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    round: int = 1,
) -> Aggregate:
    """Sum the rows of a K x d array by the experiment's scheme and uplink. K comes from the array.

    The seed and `round` decide the fading and the noise, so in a loop give each call its own.
    """
    if isinstance(round, bool) or not (isinstance(round, Integral) and 1 <= round <= MAX_ROUNDS):
        raise InputError(f"round is {round!r}. Give a whole number from 1 to {MAX_ROUNDS:,}.")
    rows = checked_rows(rows)
    devices = {"learning.devices": len(rows), "learning.min_devices": None}
    if (asked := (overrides or {}).get("learning.devices", len(rows))) != len(rows):
        raise InputError(
            f"learning.devices is {asked}, but the array has {len(rows)} rows. Leave that key "
            "out: K comes from the array."
        )
    every_row = {"learning.participation": 1.0}
    experiment = load_experiment(experiment, {**(overrides or {}), **devices, **every_row})
    plan = Plan.of(experiment.learning, experiment.seed, rows.shape[1])
    for warning in (*idle_key_warnings(experiment), *plan.warnings()):
        _log.warning("%s", warning)
    with open_backend(experiment, learning=False) as backend:
        link = backend.link(plan)
        try:
            return Aggregate(*sum_rows(plan, rows, int(round), link))
        finally:
            for event in link.events:
                _log.warning("%s", event)


def nmse_db(rows: Reals, estimate: Reals, mask: Mask) -> float:
    """|estimate - intended|^2 / |intended|^2, or NaN if the intended sum is zero."""
    intended = rows.sum(axis=0, dtype=float, where=mask)
    if not (peak := np.abs(intended).max()):
        return np.nan
    error, signal = (estimate - intended) / peak, intended / peak
    return float(to_db(np.vdot(error, error) / np.vdot(signal, signal)))
