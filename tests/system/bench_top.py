"""Shared by the tests that start a run's real processes."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

import airfl
from airfl.launching.launcher import Launcher
from airfl.operations.aggregation import nmse_db
from flowgraphs.radios.interface import Slot
from tests.airfl.front_door import as_options

D = 79_510
QUICK = {"learning.eval_every": 1000, "power.threshold": 0.2}
"""Spares a run the evaluations and the solver."""


def gaussian_rows(devices, entries=D, seed=0):
    return np.random.default_rng(seed).standard_normal((devices, entries), np.float32)


@contextmanager
def open_uplink(preset, overrides, entries=D):
    with Launcher(airfl.load_experiment(preset, overrides), learning=False) as launcher:
        yield launcher.uplink(entries)


def score_db(uplink, round_number, rows=None):
    """The NMSE of one sum, worked out from the rows themselves."""
    if rows is None:
        rows = gaussian_rows(uplink.setup.learning.devices, uplink.layout.entries, round_number)
    result = uplink.sum_of(round_number, list(rows))
    return nmse_db(rows, result.estimate, result.mask())


def true_gains(scene, round_number):
    """|h|^2 in a round's first frame: (devices, subcarriers)."""
    slot, size = Slot((round_number, 0, 0)), scene.waveform.fft_size
    spectra = [np.fft.fft(scene.taps(device, slot), size) for device in range(len(scene.links))]
    return np.abs(np.array(spectra)[:, scene.waveform.bins]) ** 2 / scene.kappa[:, None]


def noise_floor_db(scene, round_number, thresholds):
    """The NMSE of equal rows with perfect CSI: the device that pays most to invert sets rho."""
    gains, snr = true_gains(scene, round_number), [link.snr for link in scene.links]
    kept = gains >= np.reshape(thresholds, (-1, 1))
    return 10 * np.log10((np.mean(kept / gains, axis=1) / snr).max() / kept.mean(axis=1).sum())


def assert_same_training(run, expected):
    """Equal in every column but the wall times, and in every bit of the model."""
    import torch

    wall_times = {"round_s", "train_s", "sound_s", "transmit_s", "receive_s", "commit_s"}
    for name in expected.rounds.keys() - wall_times:
        np.testing.assert_array_equal(run.rounds[name], expected.rounds[name], err_msg=name)
    models = [torch.load(r.folder / "model.pt", weights_only=True) for r in (run, expected)]
    torch.testing.assert_close(*models, rtol=0, atol=0)


def events_of(run):
    return [event for record in run.trace() for event in record.events]


def wait_for(condition, what, timeout_s=120):
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def rows_written(folder):
    path = Path(folder) / "rounds.csv"
    return len(path.read_text().splitlines()) - 2 if path.exists() else -1


class Command:
    """`airfl ...` as a process. All that it starts carry its mark, so strays can be found."""

    def __init__(self, *arguments, overrides=None, env=None):
        self._mark = os.urandom(8).hex()
        self.process = subprocess.Popen(
            [sys.executable, "-m", "airfl", *map(str, arguments), *as_options(overrides or {})],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"AIRFL_TEST_MARK": self._mark} | (env or {}),
        )

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in self.processes():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.communicate()

    def processes(self):
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("AIRFL_TEST_MARK") == self._mark:
                    found.append(process)
        return found

    def child(self, name):
        return next((p for p in self.processes() if p.name() == name), None)

    def finish(self):
        """(exit status, standard error), once no process of the command is left."""
        _, errors = self.process.communicate(timeout=240)
        wait_for(lambda: not self.processes(), "the children to end")
        assert "Traceback" not in errors, errors
        return self.process.returncode, errors
