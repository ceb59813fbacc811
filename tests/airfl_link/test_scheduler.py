from types import SimpleNamespace

import pytest

from airfl_link import messages as say
from airfl_link.sync.scheduler import Scheduler
from flowgraphs.radios.settings import RadioSettings
from flowgraphs.waveform import Waveform

RADIO = SimpleNamespace(
    lossless=False, lead_samples=50_000, buffer_samples=0, guard_samples=0, now=lambda: 0
)


def lead_of(scheduler, step, took):
    """Book a slot, for which the device needs `took` samples."""
    booking = scheduler.book(1, step)
    queued = say.Queued(spare_samples=booking.start_sample - took, queue_samples=0)
    scheduler.confirm(booking, lambda: {0: queued})
    return booking.lead_samples


@pytest.mark.parametrize(("clock", "is_generous"), [("shared", True), ("free", False)])
def test_the_first_burst_gets_ample_time_where_waiting_costs_no_accuracy(clock, is_generous):
    scheduler = Scheduler(RADIO, Waveform(), RadioSettings(clock=clock, latency_s="auto"))
    lead_of(scheduler, "sounding", took=1000)
    assert (lead_of(scheduler, "burst", took=2000) > 15_000) == is_generous
    assert 2000 < lead_of(scheduler, "burst", took=2000) < 10_000
