"""One over-the-air sum, with no learning."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from airfl.experiment.file import ExperimentSource, load_experiment
from airfl.launching.backends import fast_channel, require_gnuradio
from airfl.operations.array_input import checked_rows
from airfl_core.arrays import Mask, Reals
from airfl_core.errors import InputError
from airfl_core.units import to_db


class Aggregate(NamedTuple):
    estimate: Reals
    """d entries: the server's estimate of the sum of ``mask * rows``."""
    mask: Mask
    """K x d: the entries that each device sent."""


def aggregate(
    experiment: ExperimentSource, rows: ArrayLike, overrides: Mapping[str, Any] | None = None
) -> Aggregate:
    """Sum the rows of a K x d array over the experiment's uplink. K comes from the array."""
    rows = checked_rows(rows)
    devices = {"learning.devices": len(rows), "learning.min_devices": None}
    if (asked := (overrides or {}).get("learning.devices", len(rows))) != len(rows):
        raise InputError(
            f"learning.devices is {asked}, but the array has {len(rows)} rows. Leave that key "
            "out: K comes from the array."
        )
    every_row = {"learning.participation": 1.0}
    experiment = load_experiment(experiment, {**(overrides or {}), **devices, **every_row})
    if experiment.radio.backend == "fast":
        from fl.aggregate import aggregate as by_equation

        tables = experiment.learning, experiment.power
        return Aggregate(*by_equation(rows, *tables, experiment.snr(), **fast_channel(experiment)))

    experiment.check_radios()
    require_gnuradio()
    from airfl.launching.launcher import aggregate_over_radios

    return Aggregate(*aggregate_over_radios(experiment, rows))


def nmse_db(rows: Reals, estimate: Reals, mask: Mask) -> float:
    """|estimate - intended|^2 / |intended|^2, or NaN if the intended sum is zero."""
    intended = rows.sum(axis=0, dtype=float, where=mask)
    if not (peak := np.abs(intended).max()):
        return np.nan
    error, signal = (estimate - intended) / peak, intended / peak
    return float(to_db(np.vdot(error, error) / np.vdot(signal, signal)))
