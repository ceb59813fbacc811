"""The fast link and OFDM are two ways to do one thing."""

import logging
from unittest import mock

import numpy as np
import pytest

import airfl
from airfl.experiment.idle_keys import idle_key_warnings
from airfl.launching.backends import open_backend
from airfl.launching.emulation import build_scene
from airfl.operations.aggregation import nmse_db
from fl.schemes.plan import Plan
from tests.airfl.front_door import SMALL
from tests.system.bench_top import events_of, gaussian_rows, true_gains

ROWS = gaussian_rows(4, 9600)
BACKENDS = ["fast", "loopback"]


def sums(experiment, backend, rounds):
    experiment = experiment.with_overrides({"radio.backend": backend})
    with open_backend(experiment, learning=False) as opened:
        link = opened.link(Plan.of(experiment.learning, experiment.seed, ROWS.shape[1]))
        for number in range(1, rounds + 1):
            result = link.sum_of(number, ROWS)
            yield nmse_db(ROWS, result.estimate, result.mask()), link.observe(result).scalars


@pytest.mark.parametrize(
    "case",
    [
        {"channel.snr_db": 10},
        {"channel.snr_db": [35, 25, 30, 40], "waveform.packing": "real"},
        {"channel.snr_db": 30, "channel.csi_error": 0.05},
    ],
    ids=str,
)
def test_on_the_same_channels_the_links_agree_within_a_decibel(case):
    experiment = airfl.load_experiment("demo", case | {"power.threshold": 0.2})
    scene, rounds = build_scene(experiment), range(1, 13)
    gains = (row for number in rounds for row in true_gains(scene, number))

    def strengths(fading, rician_k, rngs, uses):
        return np.array([np.resize(next(gains), uses) for _ in rngs], np.float32)

    with mock.patch("fl.uplink.draw_strengths", strengths):
        fast, ofdm = (list(sums(experiment, backend, len(rounds))) for backend in BACKENDS)
    assert np.mean([s[0] for s in fast]) == pytest.approx(np.mean([s[0] for s in ofdm]), abs=1)
    for (level_db, ours), (_, theirs) in zip(fast, ofdm, strict=True):
        assert ours["nmse_db"] == pytest.approx(level_db, abs=1e-3)
        assert ours["sent_share"] == pytest.approx(theirs["sent_share"], abs=0.03)
        assert ours["pilot_energy_j"] == pytest.approx(theirs["pilot_energy_j"], rel=0.2)
        for column in ("frames", "airtime_s", "pilot_share", "rejected"):
            assert ours[column] == theirs[column]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("channel", "words"),
    [
        ({"burst_loss": 1}, "above 0.1: nothing arrived from devices 0, 1, 2, 3"),
        ({"csi_error": 0.15}, "fits no device.*Lower channel.csi_error"),
    ],
)
def test_one_rule_rejects_on_both(backend, channel, words):
    radio = {"backend": backend, "reject": True, "max_rejections": 2}
    with pytest.raises(airfl.RunError, match=f"Round 1 failed 2 times in a row.*{words}"):
        airfl.aggregate("demo", ROWS, {"channel": channel, "radio": radio, "power.threshold": 0.05})


@pytest.mark.parametrize(
    ("preset", "overrides", "idle"),
    [
        ("paper", {"radio.backend": "fast", "radio.reject": True}, ""),
        ("pluto-emulated", {"radio.backend": "fast"}, ""),
        ("pluto-emulated-free", {"radio.tracking": False, "radio.rx_gain_db": 20}, ""),
        ("pluto-emulated", {"radio.emulated": False}, "channel.fading, channel.snr_db have"),
        ("demo", {"channel.offset_ppm": 3}, "channel.offset_ppm has no effect until radio.clock"),
        ("demo", {"radio.tx_gain_db": 3}, "radio.tx_gain_db has no effect on radios that have no"),
    ],
)
def test_a_key_with_no_effect_is_named(preset, overrides, idle):
    warnings = idle_key_warnings(airfl.load_experiment(preset, overrides))
    assert [warning[: len(idle)] for warning in warnings] == [idle] * bool(idle)


def test_what_the_fast_link_reports_changes_nothing(tmp_path, caplog):
    idle = {"channel.taps": 3, "radio.clock": "free", "radio.latency_s": 0.5}
    with caplog.at_level(logging.WARNING, "airfl"):
        run = airfl.run("demo", tmp_path / "idle", SMALL | idle)
    (warning,) = events_of(run)
    assert warning.startswith(f"{', '.join(idle)} have no effect on the fast link")
    assert caplog.messages == [warning]
    plain = airfl.run("demo", tmp_path / "plain", SMALL)
    for column in ("train_loss", "nmse_db", "airtime_s"):
        np.testing.assert_array_equal(run.rounds[column], plain.rounds[column])
