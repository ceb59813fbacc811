"""Writes the stored files of this folder into the working one. It runs on commit d33992b only."""

import shutil
import sys
from contextlib import redirect_stdout, suppress
from pathlib import Path
from unittest import mock

import numpy as np

import airfl
from airfl.cli import build_app
from airfl.run_writer import RunWriter

TINY = """\
[learning]
model = "tiny:model"
dataset = "tiny:data"
data_dir = "/study/data"
devices = 2
rounds = 4

[power]
threshold = 0.5

[channel]
snr_db = [30, 35]
"""
RUNS = {
    "fast": {"radio.backend": "fast"},
    "loopback": {"record.captures": [1]},
    "free-clock": {"radio.clock": "free"},
}


def command(line):
    build_app()(line.split(), standalone_mode=False)


def record_until_round_2(writer, number, observed, model, fleet, record=RunWriter.record):
    fleet.checkpoint_interval_s = 0
    record(writer, number, observed, model, fleet)
    if number == 2:
        raise KeyboardInterrupt


shutil.copy(Path(sys.argv[0]).with_name("tiny.py"), ".")
Path("tiny.toml").write_text(TINY)
command("init template.toml")
for name, overrides in RUNS.items():
    airfl.run("tiny.toml", f"finished/{name}", overrides)
    with (
        mock.patch.object(RunWriter, "record", record_until_round_2),
        suppress(KeyboardInterrupt),
    ):
        airfl.run("tiny.toml", f"stopped/{name}", overrides | {"record.captures": []})

np.save("rows.npy", np.random.default_rng(0).normal(size=(2, 40)))
command("aggregate tiny.toml --input rows.npy --out aggregate.npz --set radio.backend=fast")
command("replay finished/loopback/captures/round-1.sigmf-meta --out replay.npz")
command("export finished/loopback --out export.npz")
command("export finished/loopback --out export.mat")
with Path("thresholds.json").open("w") as file, redirect_stdout(file):
    command("thresholds tiny.toml --json")
command("calibrate tiny.toml --out bench --set waveform.subcarriers=8")
command("sweep tiny.toml --out sweep --grid learning.scheme=ota,airfl-mem --set radio.backend=fast")

for path in Path().rglob("*.png"):
    path.unlink()
for path in Path().rglob("experiment.toml"):
    path.write_text(path.read_text().replace(str(Path.cwd()), "/study"))
