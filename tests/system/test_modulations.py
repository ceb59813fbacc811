"""The example in which devices learn from their own IQ recordings."""

import runpy
import shutil

import numpy as np

import airfl
from tests.fl.helpers import EXAMPLES


def test_devices_learn_together_what_none_has_heard_alone(tmp_path):
    ignore = shutil.ignore_patterns("recordings")
    folder = shutil.copytree(EXAMPLES / "modulations", tmp_path / "example", ignore=ignore)
    runpy.run_path(str(folder / "record.py"))["main"](folder / "recordings")
    run = airfl.run(folder / "experiment.toml", tmp_path / "run")

    assert run.summary["backend"] == "loopback"
    assert run.data["classes"] == ["BPSK", "GMSK", "PAM4", "QPSK"]
    heard = [np.count_nonzero(device["class_counts"]) for device in run.data["devices"]]
    assert heard == [2, 2, 3]  # so that no device could pass 75% alone
    assert run.summary["test_accuracy"] > 0.8
