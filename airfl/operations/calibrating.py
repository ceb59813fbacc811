"""Calibration from the outside: open a bench, or measure all of it into a folder."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from airfl.console.calibration_table import title
from airfl.experiment.file import ExperimentSource, load_experiment
from airfl.launching.backends import require_gnuradio
from airfl_core.errors import InputError
from airfl_core.files import atomic, write_text
from airfl_core.limits import MAX_ENTRIES, MAX_TOTAL_ENTRIES
from calibration.file import FILE_NAME, Calibration, load_calibration, load_matching
from fl.schemes.registry import load_scheme

if TYPE_CHECKING:
    from airfl.operations.bench import Bench

PLOTS_NAME = "calibration.png"


@contextmanager
def open_bench(
    experiment: ExperimentSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    entries: int | None = None,
    remote: bool = False,
) -> Iterator["Bench"]:
    """An experiment's radios, ready for the procedures. On leaving, they are silent.

    `entries` is the length of a test sum, by default that of the experiment's model. With `remote`,
    the devices are not started here: `airfl device` starts each, with the same experiment.
    """
    # The file that radio.calibration names may be the very one that is about to be made.
    ours = {"radio.calibration": None, "record.score": True}
    experiment = load_experiment(experiment, {**(overrides or {}), **ours})
    learning = experiment.learning
    if not experiment.radio.has_samples:
        raise InputError(
            'The fast backend has no radios to calibrate. Set radio.backend = "loopback".'
        )
    if remote and not load_scheme(learning.scheme, learning.code_dir).uses_channel():
        raise InputError(
            f"Under {learning.scheme}, devices open no radio. Choose another learning.scheme."
        )
    most = min(MAX_ENTRIES, MAX_TOTAL_ENTRIES // learning.devices)
    if entries is not None and not 1 <= entries <= most:
        raise InputError(f"A test sum cannot have {entries:,} entries. Give 1 to {most:,}.")
    experiment.check_radios()
    if experiment.channel.replay and not experiment.radio.is_real:
        load_matching(experiment.channel.replay, experiment.setup())
    require_gnuradio()
    from airfl.operations.bench import launch_bench

    task = None
    if remote or entries is None:
        from fl.task import Task

        task = Task.for_server(learning, experiment.seed)
        entries = entries or task.parameters
    with launch_bench(experiment, entries, task if remote else None) as bench:
        yield bench


def calibrate(
    experiment: ExperimentSource,
    out: str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    entries: int | None = None,
    remote: bool = False,
) -> Calibration:
    """Run every procedure, and write the calibration file and its plots into `out`.

    `out` must be new or empty. If only the test sums fail, the file is written all the same, and
    ``trial.failure`` says why. `entries` and `remote` are those of `open_bench`.
    """
    folder = Path(os.path.expanduser(out))  # noqa: PTH111, as Path's raises on an unknown user
    experiment = load_experiment(experiment, overrides)
    with _claimed(folder):
        with open_bench(experiment, entries=entries, remote=remote) as bench:
            found = bench.calibrate()
        _check_empty(folder)
        write_text(folder / FILE_NAME, found.to_json())
    from calibration.plots import draw_calibration

    with atomic(folder / PLOTS_NAME) as file:
        draw_calibration(found, title(found)).savefig(file, format="png", dpi=100)
    return load_calibration(folder)


@contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    """Find out before the measurements whether they can be kept. A failure leaves no folder."""
    try:
        is_new = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        _check_empty(folder)
        if not os.access(folder, os.W_OK | os.X_OK):
            raise PermissionError("Permission denied")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot use {folder} as a folder: {cause}. Give another --out.") from None
    try:
        yield
    except BaseException:
        if is_new:
            with suppress(OSError):
                folder.rmdir()
        raise


def _check_empty(folder: Path) -> None:
    if any(folder.iterdir()):
        raise InputError(f"{folder} is not empty, and nothing is overwritten. Give another --out.")
