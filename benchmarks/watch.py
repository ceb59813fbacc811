"""Runs `airfl run` as a user would, and watches all its processes from outside."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

import airfl

PAPER_MODEL = {"learning.devices": 20, "channel.snr_db": 20, "learning.eval_every": 10**6}
WARM_UP_ROUNDS = 3


class Usage(NamedTuple):
    """Summed over the run's processes."""

    round: int
    memory_gb: float
    """Proportional set size."""
    threads: int
    descriptors: int
    segments: int
    """Mappings of shared memory, which GNU Radio's buffers are."""


class Watched(NamedTuple):
    first_round_s: float
    """From the command's start to the end of round 1."""
    rounds: dict[str, Any]
    parameters: int
    usage: list[Usage]

    def median(self, column: str) -> float:
        values = self.rounds[column][1:]
        return float(np.median(values[min(WARM_UP_ROUNDS, len(values) - 1) :]))

    @property
    def peak_gb(self) -> float:
        return max(usage.memory_gb for usage in self.usage)


def watch(overrides: Mapping[str, Any], every_s: float = 2.0) -> Watched:
    options = [word for key, value in overrides.items() for word in ("--set", f"{key}={value}")]
    with tempfile.TemporaryDirectory() as temporary:
        folder, usage = Path(temporary, "run"), []
        command = [sys.executable, "-m", "airfl", "run", "demo", "--out", str(folder), *options]
        began, first_round_s, next_look = time.monotonic(), 0.0, 0.0
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None:
                time.sleep(0.05)
                if time.monotonic() < next_look or (done := _rounds_done(folder)) < 1:
                    continue
                first_round_s = first_round_s or time.monotonic() - began
                with suppress(psutil.Error, OSError):
                    usage.append(_usage(process.pid, done))
                next_look = time.monotonic() + every_s
        if process.returncode:
            sys.exit(process.returncode)
        run = airfl.Run(folder)
        assert run.summary is not None
        return Watched(first_round_s, run.rounds, run.summary["parameters"], usage)


def _rounds_done(folder: Path) -> int:
    path = folder / "rounds.csv"
    return path.read_bytes().count(b"\n") - 2 if path.exists() else -1


def _usage(pid: int, done: int) -> Usage:
    family = [server := psutil.Process(pid), *server.children(recursive=True)]
    maps = "".join(Path(f"/proc/{process.pid}/maps").read_text() for process in family)
    return Usage(
        done,
        sum(process.memory_full_info().pss for process in family) / 1e9,
        sum(process.num_threads() for process in family),
        sum(process.num_fds() for process in family),
        maps.count(" rw-s "),
    )
