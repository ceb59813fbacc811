"""The bench's physics, time and faults, as real clients measure them."""

import threading
import time

import adi
import iio
import numpy as np
import pytest

from flowgraphs.channel.settings import Fault
from flowgraphs.radios.interface import SamplesLost, Slot
from flowgraphs.waveform import Waveform
from tests.flowgraphs.channel.bench.rig import (
    CLEAN,
    LIMIT_W,
    WAVEFORM,
    Rig,
    burst,
    hear,
    level_db,
    locate,
    ping,
    pluto_settings,
)

NOISE_DBFS = -55


def tone(count, rms, cycles=0.125):
    return rms * np.exp(2j * np.pi * cycles * np.arange(count))


def bare_receiver(rig, mode="manual"):
    """pyadi-iio as it comes, with four kernel buffers."""
    sdr = adi.Pluto(rig.bench.server_uri)
    sdr.sample_rate, sdr.rx_lo = WAVEFORM.sample_rate_hz, WAVEFORM.carrier_hz
    sdr.gain_control_mode_chan0, sdr.rx_hardwaregain_chan0 = mode, 30
    sdr._rx_init_channels()
    rig.callback(sdr.rx_destroy_buffer)
    return sdr


@pytest.mark.parametrize(("tx_db", "rx_db"), [(0, 0), (-7.5, 0), (0, 10), (6, -3)])
def test_levels_follow_the_scene_and_the_gains(tx_db, rx_db):
    with Rig(snr_db=25, **CLEAN) as rig:
        transmitter = rig.transmitter(tx_gain_db=-30 + tx_db)
        receiver = rig.receiver(rx_gain_db=30 + rx_db)
        noise_db = level_db(receiver.receive(0, 20_000))
        _, gain = ping(transmitter, receiver, burst(4096))
    at_limit = gain * rig.drive * np.sqrt(LIMIT_W)
    assert noise_db == pytest.approx(NOISE_DBFS + rx_db, abs=0.25)
    assert level_db(at_limit) == pytest.approx(NOISE_DBFS + rx_db + 25 + tx_db, abs=0.1)


def test_the_adc_has_twelve_bits_and_clips():
    with Rig() as rig:
        transmitter, receiver = rig.transmitter(), rig.receiver(rx_gain_db=60)
        offset, _ = ping(transmitter, receiver)
        codes = 2048 * hear(transmitter, receiver, offset, burst(rms=0.5)).view(np.float32)
    assert (codes.min(), codes.max()) == (-2048, 2047)
    assert np.array_equal(codes, np.rint(codes))


def test_the_dac_takes_the_top_twelve_bits():
    with Rig(pluto_settings(timeout_s=4), snr_db=80, **CLEAN) as rig:
        sdr, receiver = adi.Pluto(rig.bench.device_uris[0]), rig.receiver(timeout_s=60)
        sdr.sample_rate, sdr.tx_lo = WAVEFORM.sample_rate_hz, WAVEFORM.carrier_hz
        sdr.tx_hardwaregain_chan0 = -30
        sdr._txdac.set_kernel_buffers_count(5)
        for value in (15, 15, 16, 16):
            sdr.tx(np.full(1000, value + 0j))
        loud = np.abs(receiver.receive(0, 30_000)) > 0.02
        sdr.tx_destroy_buffer()
    assert np.count_nonzero(loud) == 2000


def test_the_agc_ignores_the_gain():
    with Rig(**CLEAN) as rig:
        sdr = bare_receiver(rig, "slow_attack")
        rig.let_run(1)
        assert level_db(sdr.rx() / 2048) == pytest.approx(NOISE_DBFS + 73 - 30, abs=0.5)


def test_each_converter_has_an_offset_and_an_image():
    with Rig(snr_db=40, dc_offset_db=-40.0, iq_image_db=-30.0) as rig:
        receiver = rig.receiver()
        adc_offset = receiver.receive(0, 8000).mean()
        transmitter = rig.transmitter()
        offset, gain = ping(transmitter, receiver)
        leak = (receiver.receive(receiver.now(), 8000).mean() - adc_offset) / gain
        spectrum = np.fft.fft(hear(transmitter, receiver, offset, tone(8000, 0.1)))
    assert level_db(adc_offset) == pytest.approx(-40, abs=0.2)
    assert level_db(leak) == pytest.approx(-40, abs=0.7)
    assert -42 < level_db(spectrum[-1000] / spectrum[1000]) < -30 + 6.1  # two images, at any angle


@pytest.mark.parametrize("wrong", [{"carrier_hz": 868_000_000}, {"sample_rate_hz": 1_100_000}])
@pytest.mark.parametrize("side", ["transmitter", "receiver"])
def test_a_radio_that_is_tuned_elsewhere_is_not_heard(wrong, side):
    waveforms = {side: Waveform(**{"carrier_hz": WAVEFORM.carrier_hz, **wrong})}
    with Rig(**CLEAN) as rig:
        transmitter = rig.transmitter(waveform=waveforms.get("transmitter", WAVEFORM))
        receiver = rig.receiver(waveform=waveforms.get("receiver", WAVEFORM))
        transmitter.transmit(burst(20_000), transmitter.earliest())
        assert level_db(receiver.receive(0, 50_000)) == pytest.approx(NOISE_DBFS, abs=0.2)


def test_an_oscillator_moves_carrier_and_samples_together():
    with Rig(offset_ppm=40.0, **CLEAN) as rig:
        transmitter, receiver = rig.transmitter(), rig.receiver()
        pulse, since = np.array([0.9]), receiver.now()
        before, _ = ping(transmitter, receiver, pulse)
        receiver.receive(since + 1_000_000, 1)
        after, _ = ping(transmitter, receiver, pulse)
        heard = hear(transmitter, receiver, after, tone(4000, 0.2, 0))[100:-100]
    assert after - before == pytest.approx(40, abs=1)
    cfo_hz = np.angle(np.vdot(heard[:-5], heard[5:])) / (2 * np.pi * 5) * WAVEFORM.sample_rate_hz
    assert cfo_hz == pytest.approx(40e-6 * WAVEFORM.carrier_hz, abs=20)


def test_bursts_add_in_the_air_from_their_own_offsets_and_phases():
    with Rig(devices=4, **CLEAN) as rig:
        transmitters, receiver = [rig.transmitter(device) for device in range(4)], rig.receiver()
        offsets, gains = zip(*(ping(radio, receiver) for radio in transmitters), strict=True)
        start, rows = receiver.now() + receiver.lead_samples, [burst(seed=k) for k in range(4)]
        for transmitter, offset, gain, row in zip(transmitters, offsets, gains, rows, strict=True):
            transmitter.transmit(row * abs(gain) / gain, start + offset)
        heard = receiver.receive(start, 1024) / abs(gains[0])
    assert np.diff(np.sort(offsets)).min() > 4
    assert abs(np.mean(np.exp(1j * np.angle(gains)))) < 0.9
    assert level_db(heard - sum(rows)) < level_db(sum(rows)) - 28


@pytest.mark.parametrize("latency_s", [0.001, 0.02, 0.1])
def test_nobody_can_answer_a_sample_sooner_than_the_latency(latency_s):
    with Rig(pluto_settings(latency_s=latency_s)) as rig:
        transmitter, receiver = rig.transmitter(), rig.receiver()
        for _ in range(3):
            now = receiver.now()
            transmitter.transmit(burst(), transmitter.earliest())
            wait, _ = locate(burst(), receiver.receive(now, 2 * receiver.lead_samples + 1024))
            assert latency_s * 1e6 <= wait <= receiver.lead_samples <= latency_s * 1.1e6 + 64


def test_a_busy_host_changes_nothing(monkeypatch):
    def run(seed=1):
        with Rig(devices=2, offset_ppm=10.0, seed=seed) as rig:
            transmitters, receiver = [rig.transmitter(k) for k in range(2)], rig.receiver()
            story = []
            for frame in range(4):
                receiver.set_slot(Slot((1, frame, 0)))
                for transmitter in transmitters:
                    story.append([transmitter.earliest()])
                    transmitter.transmit(burst(), transmitter.earliest())
                story += [receiver.receive(receiver.now() + 19_000, 5000), [receiver.now()]]
            return np.concatenate(story)

    def slowed(method):
        def call(*arguments):
            time.sleep(0.004 * np.random.default_rng().random())
            return method(*arguments)

        return call

    quiet, other = run(), run(seed=2)
    for name in ("tx", "rx"):
        monkeypatch.setattr(adi.Pluto, name, slowed(getattr(adi.Pluto, name)))
    assert np.array_equal(run(), quiet)
    assert not np.array_equal(other, quiet)


def test_a_closed_radio_is_silent_and_may_open_again():
    with Rig(**CLEAN) as rig:
        transmitter, receiver = rig.transmitter(), rig.receiver()
        _, gain = ping(transmitter, receiver)
        transmitter.transmit(burst(30_000), transmitter.earliest())
        receiver.receive(receiver.now(), 10_000)
        transmitter.close()
        heard = receiver.receive(receiver.now(), 50_000)
        receiver.close()
        _, again = ping(rig.transmitter(), rig.receiver())
    assert level_db(heard) == pytest.approx(NOISE_DBFS, abs=0.2)
    assert abs(again) == pytest.approx(abs(gain), rel=0.02)
    assert abs(np.angle(again / gain)) > 0.1


def test_a_transmitter_that_hangs_underflows_and_holds_nobody_up(monkeypatch):
    awake, push = threading.Event(), iio.Buffer.push
    with Rig(pluto_settings(timeout_s=4), **CLEAN) as rig:
        transmitter, receiver = rig.transmitter(timeout_s=60), rig.receiver(timeout_s=60)
        offset, _ = ping(transmitter, receiver)
        monkeypatch.setattr(iio.Buffer, "push", lambda buffer: awake.wait(200) and push(buffer))
        for _ in range(3):
            receiver.receive(receiver.now(), 30_000)
        asleep_at = transmitter.earliest()
        awake.set()
        while transmitter.earliest() == asleep_at:
            time.sleep(0.01)
        receiver.receive(receiver.now(), 1)
        with pytest.raises(SamplesLost, match="underflow"):
            transmitter.check()
        assert ping(transmitter, receiver)[0] < offset - 70_000


def test_a_receiver_that_does_not_read_overflows_its_queue():
    with Rig(pluto_settings(timeout_s=0.2)) as rig:
        sdr = bare_receiver(rig)
        rig.let_run(4 * sdr.rx_buffer_size)
        rig.let_run(0)
        assert sdr._rxadc.reg_read(0x80000088) == 0
        rig.let_run(1)
        rig.let_run(0)
        assert sdr._rxadc.reg_read(0x80000088) == 0x4
        assert all(sdr.rx().any() for _ in range(4))


@pytest.mark.parametrize("device", [0, None])
def test_a_phase_jump_turns_by_ninety_degrees_and_loses_no_sample(device):
    with Rig(**CLEAN) as rig:
        transmitter, receiver = rig.transmitter(), rig.receiver()
        offset, gain = ping(transmitter, receiver)
        rig.bench.strike(Fault(kind="phase-jump", device=device))
        assert ping(transmitter, receiver) == (offset, pytest.approx(1j * gain, rel=0.02))
        transmitter.check()


def test_a_repeated_transmit_buffer_slips_without_a_flag():
    with Rig() as rig:
        transmitter, receiver = rig.transmitter(), rig.receiver()
        offset, _ = ping(transmitter, receiver)
        rig.bench.strike(Fault(kind="repeat", device=0))
        assert ping(transmitter, receiver)[0] == offset - 2000
        transmitter.check()


@pytest.mark.parametrize("during", ["sounding", "sum"])
def test_a_planned_fault_strikes_once_at_its_cue(during):
    due = Slot((2, 0, 0), during == "sum")
    others = [Slot(), Slot((1, 0, 0), due.summing), Slot(due.block, not due.summing)]
    others += [Slot((2, 1, 0), due.summing), Slot((2, 0, 1), due.summing)]
    with Rig(faults=(Fault(kind="overflow", round=2, during=during),)) as rig:
        receiver, lost = rig.receiver(), []
        for index, slot in enumerate([*others, due, due]):
            receiver.set_slot(slot)
            try:
                receiver.receive(receiver.now(), 100)
            except SamplesLost:
                lost.append(index)
    assert lost == [len(others)]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"kind": "underflow"}, "give a device"),
        ({"kind": "overflow", "device": 0}, "leave the device out"),
    ],
)
def test_a_fault_that_cannot_strike_is_refused(fault, message):
    with pytest.raises(ValueError, match=message):
        Fault(**fault)


def test_a_bench_leaves_no_thread_behind():
    before = set(threading.enumerate())
    with Rig(devices=2) as rig:
        ping(rig.transmitter(), rig.receiver())
    left = set(threading.enumerate()) - before
    assert not [thread for thread in left if not thread.name.startswith("Dummy")]  # GNU Radio's
