"""One sounding of every device before a round, for a selection that reads the channel."""

import numpy as np

from airfl_core.arrays import Reals
from edge_server.uplink import Uplink
from flowgraphs.radios.interface import Slot


def sound_all(
    uplink: Uplink, round_number: int, devices: list[int]
) -> tuple[Reals, dict[str, float]]:
    """Each device's SNR over the band in this round, and what the pilots add to its columns."""
    uplink.prepare(devices)
    setup, sounder, survey = uplink.setup, uplink.sounder, uplink.survey

    def measure(attempt: int) -> tuple[Reals, int]:
        slot = Slot((round_number, 0, attempt))  # the block of the round's first frame
        sounder.align(devices, slot, survey.pilots_w)
        csi, capture, _ = sounder.sound(devices, slot, survey.pilots_w)
        sounder.check_alignment(csi)
        return np.maximum(csi.gain - csi.error, 0), (attempt + 1) * len(capture.samples)

    what = f"Round {round_number}'s sounding for the selection"
    gains, samples = sounder.retry(measure, what, devices, uplink.roster.events)
    snr = np.full(setup.learning.devices, np.nan)
    snr[devices] = gains * setup.limits_w[devices] / survey.noise
    airtime_s = samples / setup.waveform.sample_rate_hz
    power_w = float(survey.pilots_w[devices].sum()) * setup.waveform.subcarriers
    return snr, {"airtime_s": airtime_s, "pilot_energy_j": power_w * airtime_s}
