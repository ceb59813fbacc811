from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from airfl_link import rejection
from airfl_link.estimators.delivery import Delivery
from airfl_link.frame_check import FrameCheck
from airfl_link.rejection import Attempts, HostTooSlow, Rejected
from flowgraphs.radios.settings import RadioSettings

PLUTO, DEVICES = RadioSettings(backend="pluto"), [0, 1, 2, 3]


def frame(gains, residual=0.0, level=0.1):
    delivery = Delivery(np.outer(gains, [1, 1]), np.zeros(len(gains)), residual)
    return delivery, np.full(80, level, np.complex64)


@pytest.mark.parametrize(
    ("received", "words", "devices"),
    [
        (frame([1, 1, 1j, 1]), "phase moved by 0.79 rad", [2]),
        (frame([0, 1, 1, 1]), "nothing arrived from device 0", [0]),
        (frame([1, 1, 1, 1], residual=0.5), "-3 dB of the check pilots' power fits no device", []),
        (frame([1, 0, 1, 1], residual=0.5), "device 1 was out of step(?!.*tx_gain)", [1]),
        (frame([1, 1, 1, 1], level=1.0), "ADC clipped.*rx_gain_db", []),
    ],
)
def test_a_bad_frame_is_rejected_with_its_cause(received, words, devices):
    with pytest.raises(Rejected, match=words) as raised:
        FrameCheck(PLUTO, False, 4)(DEVICES, *received)
    assert raised.value.devices == devices


def test_feedback_accepts_what_memory_can_mend_and_remarks_on_it():
    checker, (delivery, samples) = FrameCheck(PLUTO, True, 4), frame([1, 1, 1j, 1])
    checker(DEVICES, delivery, samples)
    (remark,) = checker.remarks(DEVICES, delivery)
    assert remark.startswith("Device 2 arrived with gain 1.00, turned by 90 degrees")


def test_one_device_that_is_always_out_of_phase_cannot_blow_up_its_memory():
    checker, (delivery, samples) = FrameCheck(PLUTO, True, 20), frame([-1] + [1] * 19)
    with pytest.raises(Rejected, match="Device 0 kept arriving out of phase"):
        for _ in range(5):
            checker(list(range(20)), delivery, samples)
            checker.accept(list(range(20)), [delivery])
    assert checker.growth.max() <= 100


def test_trying_again_has_an_end_that_names_the_cause():
    attempts = Attempts("Round 5", RadioSettings(max_rejections=3), events := [])
    with pytest.raises(Rejected, match=r"Round 5 failed 3 times in a row.*2 was bad\. Mend it"):
        for number in range(9):
            attempts.reject(Rejected(f"attempt {number} was bad", "Mend it."))
    assert len(events) == 3


def test_a_slow_host_is_given_time_and_not_a_count(monkeypatch):
    attempts = Attempts("Round 5", RadioSettings(max_rejections=3, timeout_s=30), events := [])
    with pytest.raises(Rejected, match=r"failed 32 times.*Unload the host"):
        for second in range(99):
            monkeypatch.setattr(rejection, "time", SimpleNamespace(monotonic=partial(int, second)))
            attempts.reject(HostTooSlow("a burst was late"))
    assert events == ["Round 5 was rejected: a burst was late."]
