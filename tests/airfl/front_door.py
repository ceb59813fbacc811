"""Shared by the tests of the experiment file, the run folder and their commands."""

import signal
import sys
from pathlib import Path
from unittest import mock

import numpy as np

import airfl.cli

ROOT = Path(__file__).parents[2]
SMALL = {
    "radio.backend": "fast",
    "learning.rounds": 3,
    "learning.dataset": "fsk_symbols:load",
    "learning.model": "small_net:build",
    "learning.code_dir": ROOT / "examples" / "plugins",
    "power.threshold": 0.5,
}
"""A run of a fraction of a second, with a memory that matters, buffers and dropout."""


def as_options(overrides):
    return [word for key, value in overrides.items() for word in ("--set", f"{key}={value}")]


def command(capsys, *arguments):
    """Run the command line in this process: (exit status, standard output, standard error)."""
    argv = ["airfl", *map(str, arguments)]
    with mock.patch.object(sys, "argv", argv), mock.patch.object(signal, "signal"):
        try:
            airfl.cli.main()
        except SystemExit as end:
            return end.code, *capsys.readouterr()
    raise AssertionError("the command line returned with no exit status")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same_result(run, expected):
    import torch

    for name in expected.rounds.keys() - {"round_s"}:
        np.testing.assert_array_equal(run.rounds[name], expected.rounds[name], err_msg=name)
    traces = [(r.folder / "trace.msgpack").read_bytes() for r in (run, expected)]
    assert traces[0] == traces[1]
    models = [torch.load(r.folder / "model.pt", weights_only=True) for r in (run, expected)]
    torch.testing.assert_close(*models, rtol=0, atol=0)
