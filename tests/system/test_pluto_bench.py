"""Sums and training through pyadi-iio, libiio and emulated Plutos."""

import numpy as np
import pytest

import airfl
from airfl.launching.emulation import build_scene
from airfl_core.units import from_db, to_db
from tests.system.bench_top import (
    QUICK,
    events_of,
    gaussian_rows,
    noise_floor_db,
    open_uplink,
    score_db,
)

SHARED, FREE = "pluto-emulated", "pluto-emulated-free"
IQ = {"waveform.packing": "iq"}


def best_db(preset, uplink):
    """The NMSE with perfect CSI, and on free clocks with the best prediction of the phase."""
    experiment = airfl.load_experiment(preset)
    nmse = from_db(noise_floor_db(build_scene(experiment), 1, uplink.thresholds))
    if experiment.radio.is_free:
        channel, waveform = experiment.channel, experiment.waveform
        symbols = uplink.sounder.estimator.codes.symbols + uplink.layout.burst_symbols
        age = experiment.radio.latency_samples(waveform) + symbols * waveform.symbol_samples / 2
        age_s, carrier = age / waveform.sample_rate_hz, 2 * np.pi * waveform.carrier_hz
        white, walk = (carrier * channel.white_fm) ** 2, 3 * (carrier * channel.random_walk_fm) ** 2
        variance = white * age_s + (white * walk) ** 0.5 * age_s**2 + walk * age_s**3 / 3
        # The server removes its own half of that, and the mean of the four devices' halves.
        nmse += variance / 2 * 3 / 4
    return to_db(nmse)


def test_with_a_shared_clock_the_sum_is_within_a_decibel_of_perfect_csi():
    with open_uplink(SHARED, {}) as uplink:
        levels_db = [score_db(uplink, number) for number in range(1, 4)]
        np.testing.assert_allclose(levels_db, best_db(SHARED, uplink), atol=1)
        assert not uplink.roster.events


def test_free_running_clocks_are_tracked():
    with open_uplink(FREE, IQ) as uplink:
        level_db = np.mean([score_db(uplink, number) for number in range(1, 8)])
        assert level_db == pytest.approx(best_db(FREE, uplink), abs=2.5)


def test_without_tracking_the_sum_fails():
    with open_uplink(FREE, {"radio.tracking": False, "radio.reject": False}) as uplink:
        assert np.median([score_db(uplink, number) for number in range(1, 8)]) > -6


@pytest.mark.parametrize(
    ("overrides", "remedy"),
    [
        ({"radio.tracking": False}, "Turn radio.tracking on"),
        (
            {"waveform.carrier_hz": 2.4e9, "radio.latency_s": 0.1},
            "does not stay stable.*scheme = ncairfl.*lower radio.lat",
        ),
    ],
)
def test_where_coherence_is_out_of_reach_the_measured_cause_is_given(overrides, remedy):
    with pytest.raises(airfl.RunError, match=rf"the phase moved by \d\.\d+ rad rms.*{remedy}"):
        airfl.aggregate(FREE, gaussian_rows(4), overrides | {"radio.max_rejections": 2})


FAULTS = [
    ({"kind": "underflow", "device": 1}, "device 1"),
    ({"kind": "underflow", "device": 2, "during": "sounding"}, "device 2"),
    ({"kind": "overflow"}, "overflow"),
    ({"kind": "overflow", "during": "sounding"}, "overflow"),
    ({"kind": "repeat"}, "repeat"),
    ({"kind": "repeat", "device": 0}, "device 0"),
    ({"kind": "phase-jump", "device": 3}, "phase moved"),
    ({"kind": "phase-jump"}, "phase moved"),
]


@pytest.mark.parametrize(("preset", "seeds", "margin_db"), [(SHARED, 1, 1.2), (FREE, 5, 5)])
def test_each_fault_is_detected_and_mended(preset, seeds, margin_db):
    """One frame on free clocks holds only four phase errors, so its NMSE scatters by 3 dB rms.

    There the margin holds for each fault's median over the seeds, and twice that for every sum.
    """
    faults = [fault | {"round": number} for number, (fault, _) in enumerate(FAULTS, 1)]
    excess_db = np.empty((seeds, len(FAULTS)))
    for seed, row in enumerate(excess_db):
        overrides = IQ | {"seed": seed, "channel.faults": faults}
        with open_uplink(preset, overrides, entries=11_000) as uplink:
            for number, (fault, words) in enumerate(FAULTS, 1):
                row[number - 1] = score_db(uplink, number) - best_db(preset, uplink)
                if preset == FREE and fault == {"kind": "phase-jump"}:
                    assert not uplink.roster.events  # it is common to all devices, and so removed
                else:
                    assert words in " ".join(uplink.roster.events), fault
                uplink.roster.events.clear()
    assert np.median(excess_db, axis=0).max() < margin_db
    assert excess_db.max() < 2 * margin_db


@pytest.mark.parametrize("device", [{"device": 2}, {}], ids=["device", "server"])
def test_a_radio_that_vanishes_is_named(device):
    overrides = {"channel.faults": [{"kind": "vanish", **device}], "radio.timeout_s": 8}
    with pytest.raises(airfl.RunError, match=r"Pluto.* at ip:127\.0\.0\.1:\d+"):
        airfl.aggregate(SHARED, gaussian_rows(4, 1000), overrides)


def test_a_saturated_receiver_is_named():
    with pytest.raises(airfl.RunError, match=r"Lower radio\.rx_gain_db"):
        airfl.aggregate(SHARED, gaussian_rows(4, 9000), {"radio.rx_gain_db": 52})


@pytest.mark.parametrize("preset", [SHARED, FREE])
def test_training_ends_where_fedavg_does(preset, tmp_path):
    jump = [{"kind": "phase-jump", "round": 3, "device": 1}]
    overrides = QUICK | {"learning.rounds": 15, "channel.faults": jump}
    run = airfl.run(preset, tmp_path / "air", overrides)
    ideal = {"radio.backend": "fast", "radio.emulated": False, "learning.scheme": "fedavg"}
    fedavg = airfl.run(preset, tmp_path / "ideal", overrides | ideal | {"channel.faults": []})
    assert run.summary["train_loss"] == pytest.approx(fedavg.summary["train_loss"], rel=0.01)
    assert "Device 1 arrived with gain" in " ".join(events_of(run))
    assert not any(np.nansum(record.arrays.get("clipped", 0)) for record in run.trace())


def test_check_pilots_see_the_gain_that_a_saturated_amplifier_gives_the_payload():
    """Heavy tails make the DAC's peak set rho, so the payload is far below the power limit."""
    rows = np.random.default_rng(0).standard_t(3, (4, 40_000)).astype(np.float32)
    keys = {"channel.saturation_db": 0, "radio.reject": False, "waveform.dft_spread": False}
    with open_uplink(SHARED, keys, 40_000) as uplink:
        result = uplink.sum_of(1, list(rows))
    (frame,) = result.frames
    arrived = np.linalg.lstsq((rows * result.mask()).T, result.estimate, rcond=None)[0]
    assert arrived.mean() > 1.05
    assert frame.delivery.gains.real.mean(axis=1) == pytest.approx(arrived, abs=0.05)
