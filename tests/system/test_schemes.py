"""A user's scheme and selection through the flowgraphs, the processes and the commands."""

import numpy as np
import pytest

import airfl
from airfl.launching.emulation import build_scene
from flowgraphs.radios.interface import Slot
from flowgraphs.recording import replay
from tests.airfl.front_door import SMALL, command
from tests.system.bench_top import assert_same_training, events_of, gaussian_rows

CLEAR = {"channel.fading": "none", "channel.snr_db": 50}
SIGNS = SMALL | {"learning.scheme": "scaled_signs:ScaledSigns", "radio.backend": "loopback"}
EVERYTHING = SIGNS | {
    "learning.devices": 3,
    "learning.rounds": 6,
    "learning.top_k": 0.25,
    "learning.top_k_choice": "shared",
    "learning.selection": "channel_and_update:select",
    "learning.participation": 0.67,
    "channel.snr_db": 30,
}


def took_part(run):
    return [np.flatnonzero(np.isfinite(r.arrays["sent_share"])).tolist() for r in run.trace()]


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    return airfl.run("demo", tmp_path_factory.mktemp("run"), EVERYTHING | {"record.captures": [6]})


@pytest.fixture(scope="module")
def by_channel(tmp_path_factory):
    """One device in each round, with its own top-k."""
    case = {"learning.selection": "best-channel", "learning.participation": 0.3}
    case |= {"learning.top_k_choice": "own"}
    return airfl.run("demo", tmp_path_factory.mktemp("run"), EVERYTHING | case)


def test_a_scheme_and_a_selection_learn_on_emulated_plutos_as_on_fast(tmp_path):
    radio = {"backend": "pluto", "emulated": True}
    case = SIGNS | CLEAR | {"learning.devices": 3, "learning.rounds": 6, "learning.top_k": 0.5}
    case |= {"learning.selection": "largest-update", "learning.participation": 0.67}
    run = airfl.run("demo", tmp_path / "radio", case | {"channel.snr_db": 30, "radio": radio})
    fast = airfl.run("demo", tmp_path / "fast", case | {"radio.backend": "fast"})
    progress = [r.rounds["train_loss"][0] - r.rounds["train_loss"][1:] for r in (run, fast)]
    np.testing.assert_allclose(*progress, rtol=0.03)
    assert progress[0][-1] > 0.01
    assert took_part(run) == took_part(fast)
    assert not events_of(run)


def test_a_resumed_run_has_the_state_of_the_devices_and_of_the_server(recorded, tmp_path):
    airfl.run("demo", tmp_path, EVERYTHING | {"learning.rounds": 3})
    assert_same_training(airfl.run("demo", tmp_path, EVERYTHING, resume=True), recorded)


def test_only_a_shared_choice_shortens_the_frame_and_soundings_count(recorded, by_channel):
    header = replay(recorded.folder / "captures" / "round-6").header
    waveform, entries = header.waveform, recorded.summary["parameters"]
    pilots = 2 * header.sounding_symbols + 2 * header.check_symbols
    for run, share in ((by_channel, 1), (recorded, 0.25)):
        symbols = pilots + np.ceil(share * entries / (2 * waveform.subcarriers))
        airtime_s = symbols * waveform.symbol_samples / waveform.sample_rate_hz
        np.testing.assert_allclose(run.rounds["airtime_s"][1:], airtime_s)


def test_replay_decodes_with_a_users_code_only_when_it_is_given(recorded, tmp_path, capsys):
    arguments = "replay", recorded.folder / "captures" / "round-6.sigmf-meta", "--out"
    status, said, _ = command(capsys, *arguments, tmp_path / "sum.npz")
    assert status == 0 and "received sum is the run's, bit for bit" in said and "--code-dir" in said
    assert "estimate" not in np.load(tmp_path / "sum.npz")

    code = "--code-dir", SMALL["learning.code_dir"]
    status, said, _ = command(capsys, *arguments, tmp_path / "all.npz", *code)
    assert status == 0 and "estimate is the run's, bit for bit" in said
    previous, latest = (
        np.load(recorded.folder / "checkpoint" / f"{name}.npz")["weights"]
        for name in ("previous", "latest")
    )
    estimate = np.load(tmp_path / "all.npz")["estimate"]
    np.testing.assert_allclose(previous - latest, 0.1 * estimate / 2, atol=1e-7)


def test_best_channel_follows_each_rounds_fading(by_channel):
    scene = build_scene(by_channel.experiment)
    taps = [[scene.taps(k, Slot((number, 0, 0))) for k in range(3)] for number in range(1, 7)]
    gains = np.mean(np.abs(np.fft.fft(taps, 64)[..., scene.waveform.bins]) ** 2, axis=-1)
    assert np.ravel(took_part(by_channel)).tolist() == gains.argmax(axis=1).tolist()
    assert len(set(gains.argmax(axis=1))) > 1


def test_a_scheme_with_no_channel_keeps_its_memory_behind_the_control_link(tmp_path):
    (tmp_path / "ideal.py").write_text(
        "from fl.schemes.paper import AirFLMem\nclass Ideal(AirFLMem): access = 'none'"
    )
    case = {"scheme": "ideal:Ideal", "code_dir": tmp_path, "rounds": 3, "devices": 2}
    case |= {"top_k": 0.4, "top_k_choice": "shared", "eval_every": 3}
    fast, loopback = (
        airfl.run("demo", tmp_path / name, {"learning": case, "radio.backend": name})
        for name in ("fast", "loopback")
    )
    assert fast.rounds["memory_norm"][-1] > 0
    for column in ("train_loss", "memory_norm"):
        np.testing.assert_allclose(loopback.rounds[column], fast.rounds[column], rtol=1e-6)


def test_aggregate_follows_the_scheme_and_the_round():
    rows, case = 7 * gaussian_rows(2, 2000), SIGNS | {"channel.snr_db": 40}
    (estimate, mask), (_, later) = (airfl.aggregate("demo", rows, case, round=n) for n in (1, 2))
    expected = 0.5 * (mask * np.abs(rows).mean(axis=1, keepdims=True) * np.sign(rows)).sum(axis=0)
    assert np.mean((estimate - expected) ** 2) < 2e-4 * np.mean(expected**2)
    assert not np.array_equal(mask, later)
    with pytest.raises(airfl.InputError, match="round is 0"):
        airfl.aggregate("demo", rows, case, round=0)
