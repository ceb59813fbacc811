"""Runs that are bad in a known way get that diagnosis and no other. Good runs get none."""

import re
import shutil
from contextlib import suppress

import numpy as np
import pytest

import airfl
from airfl.experiment import KEYS
from airfl.reporting.diagnosis import diagnose
from airfl.reporting.diagnosis.finding import Level
from airfl.reporting.evidence import Evidence
from fl.errors import Diverged
from tests.airfl.front_door import SMALL
from tests.airfl.reporting.pages import Page, report, rewrite_trace

FAST = {"radio.backend": "fast", "learning.rounds": 20, "learning.eval_every": 5}
RADIOS = SMALL | {"radio.backend": "loopback", "learning.devices": 3, "learning.rounds": 15}
STATIC = {"channel.fading": "static", "power.threshold": 0.5}
UNMIXED = STATIC | {"waveform.interleave": False}
FEEDBACK = {"learning.delivery_feedback": True, "radio.reject": False}
FAULT, CAUTION = Level.FAULT, Level.CAUTION


def check(folder, expected):
    """`expected` gives each finding's level, and a key that its remedy must name."""
    findings = {finding.code: finding for finding in diagnose(Evidence(airfl.Run(folder)))}
    assert {code: f.level for code, f in findings.items()} == {c: e[0] for c, e in expected.items()}
    for code, finding in findings.items():
        assert expected[code][1] in finding.remedy
        assert set(re.findall(r"`(\w+\.\w+)`", finding.remedy)) <= KEYS.keys()
        assert not re.search(r"\b(nan|inf)\b", finding.evidence)
    return findings


ON_THE_FAST_BACKEND = {
    "good": ({}, {}),
    "fedavg": ({"learning.scheme": "fedavg", "channel.snr_db": -40}, {}),
    "interleaved": (STATIC, {}),
    "ota, low threshold": ({"learning.scheme": "ota", "power.threshold": 0.02}, {}),
    "low snr": ({"channel.snr_db": -15}, {"noise": (CAUTION, "channel.snr_db")}),
    "low power": ({"power.limit_w": 1e-9}, {"noise": (FAULT, "power.limit_w")}),
    "ota": (
        {"learning.scheme": "ota", "power.threshold": 1},
        {"truncation": (FAULT, "power.threshold")},
    ),
    "silent": ({"power.threshold": 50}, {"starved": (FAULT, "power.threshold")}),
    "static": (UNMIXED, {"static": (FAULT, "waveform.interleave")}),
    "phase": ({"channel.phase_error_rad": 0.8}, {"phase": (FAULT, "learning.delivery_feedback")}),
    "loss": ({"channel.burst_loss": 0.3}, {"missing": (FAULT, "channel.burst_loss")}),
    "loss, feedback": (
        {"channel.burst_loss": 0.3} | FEEDBACK,
        {"missing": (CAUTION, "channel.burst_loss")},
    ),
    "rejections": (
        {"channel.phase_error_rad": 1.0, "learning.delivery_feedback": True},
        dict.fromkeys(("phase", "rejected"), (CAUTION, "channel.phase_error_rad")),
    ),
    "csi": ({"channel.csi_error": 0.2}, {"stale": (CAUTION, "channel.csi_error")}),
    "slow": ({"learning.learning_rate": 1e-5}, {"stalled": (FAULT, "learning.learning_rate")}),
    "diverged": (
        {"learning.learning_rate": 1e9, "learning.eval_every": 1},
        {"diverged": (FAULT, "learning.learning_rate")},
    ),
}


@pytest.mark.parametrize("case", ON_THE_FAST_BACKEND)
def test_on_the_fast_backend(case, tmp_path):
    changes, expected = ON_THE_FAST_BACKEND[case]
    with suppress(Diverged):
        airfl.run("demo", tmp_path, FAST | changes)
    check(tmp_path, expected)


def test_four_faults_at_once_are_told_apart_from_received_samples(tmp_path):
    faults = {"channel.phase_error_rad": 0.8, "channel.burst_loss": 0.3, "learning.scheme": "ota"}
    airfl.run("demo", tmp_path, RADIOS | UNMIXED | faults)
    expected = {
        "phase": (FAULT, "channel.phase_error_rad"),
        "missing": (FAULT, "channel.burst_loss"),
        "static": (FAULT, "waveform.interleave"),
        "truncation": (FAULT, "learning.scheme"),
    }
    findings = check(tmp_path, expected)
    assert float(re.search(r"([\d.]+) rad", findings["phase"].evidence)[1]) == pytest.approx(
        0.8, 0.3
    )
    assert int(re.search(r"(\d+)%", findings["missing"].evidence)[1]) == pytest.approx(30, abs=15)


def test_weak_pilots_and_noise_are_not_taken_for_phase_error(tmp_path):
    airfl.run("demo", tmp_path, RADIOS | {"channel.snr_db": -15, "power.threshold": "optimal"})
    check(tmp_path, {"noise": (CAUTION, "channel.snr_db"), "pilots": (CAUTION, "power.pilot_w")})


@pytest.mark.parametrize(("saturation_db", "level"), [(0, CAUTION), (-6, FAULT)])
def test_a_saturated_amplifier(saturation_db, level, tmp_path):
    amplifier = {"channel.snr_db": 30, "channel.saturation_db": saturation_db}
    airfl.run("demo", tmp_path, RADIOS | amplifier)
    check(tmp_path, {"distortion": (level, "channel.saturation_db")})


def test_a_good_run_over_radios_shows_everything_and_has_no_finding(tmp_path, capsys):
    good = tmp_path / "good"
    airfl.run("demo", good, RADIOS)
    check(good, {})
    page = Page(report(capsys, tmp_path, good))
    assert {
        "NMSE (dB)", "Parts of the error (dB)", "Received against intended", "Memory norm",
        "Received spectrum (dB)", "Power over its limit (dB)", "Peak-to-average ratio (dB)",
        "Timing (samples)", "Gain g of each device in the sum",
    } <= page.images.keys()  # fmt: skip
    assert "Error budget" in page.text and "Steps of a round" in page.text

    masks = np.array([record.arrays["mask"] for record in airfl.Run(good).trace()])
    for device in range(3):
        pixels = page.pixels(f"The channel and mask of device {device}")
        used = pixels[:, pixels[0, :, 3] > 0]
        np.testing.assert_array_equal(
            (used[..., 0] == 255) & (used[..., 1] < 128), ~masks[:, device]
        )

    # What only hardware does, written into the good run's trace.
    for name, value, code, key in [
        ("clipped", np.array([0, 50.0, 0]), "clipping", "radio.backoff_db"),
        ("absent", np.array([False, True, False]), "absent", "network.timeout_s"),
    ]:
        shutil.copytree(good, tmp_path / name)
        rewrite_trace(tmp_path / name, arrays={name: value})
        level = FAULT if name == "absent" else CAUTION
        assert "Device 1" in check(tmp_path / name, {code: (level, key)})[code].evidence
