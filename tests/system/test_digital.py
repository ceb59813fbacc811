"""The digital baseline through the codec, the flowgraphs, the processes and the commands."""

import json

import numpy as np
import pytest
from sigmf import sigmffile

import airfl
from airfl.experiment.idle_keys import idle_key_warnings
from airfl.operations.aggregation import nmse_db
from airfl.reporting.diagnosis import diagnose
from airfl.reporting.evidence import Evidence
from tests.airfl.front_door import SMALL, command
from tests.system.bench_top import (
    Command,
    assert_same_training,
    gaussian_rows,
    rows_written,
    wait_for,
)

DIGITAL = {key: value for key, value in SMALL.items() if key != "power.threshold"} | {
    "learning.scheme": "digital",
    "learning.devices": 2,
    "learning.model": "mlp",
    "learning.rounds": 8,
    "learning.top_k": 0.5,
    "learning.quantiser_bits": 5,
    "channel.fading": "none",
    "channel.snr_db": [2.6, 30],
}
LOSSY = DIGITAL | {"radio.backend": "loopback", "channel.burst_loss": 0.2, "record.captures": [8]}


@pytest.fixture(scope="module")
def lossy(tmp_path_factory):
    return airfl.run("demo", tmp_path_factory.mktemp("run"), LOSSY)


def traced(run, name):
    return np.array([record.arrays[name] for record in run.trace()])


def test_lost_bursts_cost_airtime_and_no_bit_of_the_model(lossy, tmp_path):
    fast = airfl.run("demo", tmp_path, DIGITAL)
    np.testing.assert_allclose(lossy.rounds["train_loss"], fast.rounds["train_loss"], rtol=1e-7)
    np.testing.assert_array_equal(traced(lossy, "message_bytes"), traced(fast, "message_bytes"))
    again = lossy.rounds["rejected"][1:] > 0
    assert again.any() and not fast.rounds["rejected"][1:].any()
    for cost in ("airtime_s", "energy_j"):
        ratios = lossy.rounds[cost][1:] / fast.rounds[cost][1:]
        np.testing.assert_allclose(ratios[~again], 1, rtol=0.03)
        assert ratios[again].min() > 1.1
    weak, strong = np.median(traced(lossy, "bits_per_cell"), axis=0)
    assert weak < 0.7 and strong > 4
    assert [finding.code for finding in diagnose(Evidence(lossy))] == ["rejected"]


def test_a_killed_run_resumes_to_the_same_bits(lossy, tmp_path):
    with Command("run", "demo", "--out", tmp_path, overrides=LOSSY) as killed:
        wait_for(lambda: rows_written(tmp_path) >= 2, "the second round")
    assert killed.process.returncode == -9
    assert_same_training(airfl.run("demo", tmp_path, LOSSY, resume=True), lossy)


def test_replay_decodes_the_turns_and_refuses_what_does_not_decode(lossy, tmp_path, capsys):
    meta = lossy.folder / "captures" / "round-8.sigmf-meta"
    sigmffile.fromfile(meta).validate()
    status, said, _ = command(capsys, "replay", meta, "--out", tmp_path / "sum.npz")
    assert status == 0 and "turns" in said and "bit for bit" in said
    previous, latest = (
        np.load(lossy.folder / "checkpoint" / f"{n}.npz")["weights"] for n in ("previous", "latest")
    )
    np.testing.assert_allclose(
        previous - latest, 0.05 * np.load(tmp_path / "sum.npz")["estimate"], atol=1e-7
    )

    fields = json.loads(meta.read_text())
    del fields["global"]["core:sha512"]
    (tmp_path / "silent.sigmf-meta").write_text(json.dumps(fields))
    (tmp_path / "silent.sigmf-data").write_bytes(
        bytes(meta.with_suffix(".sigmf-data").stat().st_size)
    )
    status, _, error = command(capsys, "replay", tmp_path / "silent")
    assert status == 2 and "fail their CRC" in error


def test_free_running_plutos_deliver_the_rounded_sum():
    rows, case = (
        gaussian_rows(2, 5000),
        {"learning.scheme": "digital", "waveform.carrier_hz": 2.4e9},
    )
    estimate, mask = airfl.aggregate("pluto-emulated-free", rows, case)
    steps = np.abs(rows).max(axis=1) / 127
    expected_db = 10 * np.log10(np.sum(steps**2 / 12) / np.mean(rows.sum(axis=0) ** 2))
    assert mask.all() and nmse_db(rows, estimate, mask) == pytest.approx(expected_db, abs=0.3)


def test_error_feedback_makes_up_for_a_coarse_quantiser(tmp_path):
    (tmp_path / "forgetful.py").write_text(
        "import airfl\nclass Plain(airfl.Scheme): access = 'orthogonal'"
    )
    case = {"radio.backend": "fast", "learning.quantiser_bits": 2, "learning.code_dir": tmp_path}
    case |= {"learning.rounds": 30, "learning.eval_every": 30, "learning.devices": 2}
    with_feedback, without = (
        airfl.run("demo", tmp_path / str(n), case | {"learning.scheme": scheme}).summary[
            "train_loss"
        ]
        for n, scheme in enumerate(("digital", "forgetful:Plain"))
    )
    assert with_feedback < without - 0.2


@pytest.mark.parametrize(
    ("channel", "words"),
    [
        ({"channel.snr_db": -45}, "too low for any rate"),
        ({"channel.burst_loss": 1}, "no block passed"),
    ],
)
def test_a_device_that_cannot_be_heard_ends_the_run(channel, words):
    with pytest.raises(airfl.RunError, match=f"failed 10 times in a row.*{words}"):
        airfl.aggregate("demo", gaussian_rows(2, 500), DIGITAL | channel)


def test_keys_of_the_other_access_are_named():
    experiment = airfl.load_experiment("demo", SMALL | DIGITAL)
    for access, idle in ("orthogonal", "power.threshold"), ("coherent", "learning.quantiser_bits"):
        assert [warning.split()[0] for warning in idle_key_warnings(experiment, access)] == [idle]
