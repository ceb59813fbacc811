"""The gains and the prefix that suit a measured bench."""

import math
from collections.abc import Sequence

import numpy as np

from airfl_core.units import from_db, to_db
from airfl_link.overhead import PILOT_SNR
from calibration.findings import Advice, Device, Noise
from flowgraphs.radios.driver import Driver
from flowgraphs.radios.settings import RadioSettings
from flowgraphs.waveform import Waveform

_AMPLE_SNR_DB = 40.0  # beyond it, IQ images and the converters set the NMSE
_AMPLIFIER_MARGIN_DB = 3.0  # below the end of the linear range, if the amplifier ended it
_ADC_LEVEL_DBFS = -18.0  # of the sum: 12 dB for its peaks, and 6 for a change in the channel
_LEAST_PREFIX = 8


def advise(
    waveform: Waveform,
    radio: RadioSettings,
    driver: Driver,
    noise: Noise,
    devices: Sequence[Device],
) -> Advice:
    """No transmitter is raised beyond the level up to which it was seen to be linear."""
    # Ranging puts the centroid in the middle of the prefix, and it may lie at either end.
    span = max(device.channel.span_samples for device in devices)
    prefix = min(max(4 * math.ceil(span / 2), _LEAST_PREFIX), waveform.fft_size // 2)
    if not radio.has_converters:
        return Advice(tx_gain_db=None, rx_gain_db=None, prefix=prefix)

    tx_range_db, rx_range_db = driver.tx_range_db, driver.rx_range_at(waveform.carrier_hz)
    old_db = np.array([radio.transmit_gain_db(number) for number in range(len(devices))])
    snr_db = np.array([device.snr_db for device in devices])
    change_db = np.minimum(_AMPLE_SNR_DB - snr_db, [_headroom_db(device) for device in devices])
    tx_gain_db = np.clip(np.floor(old_db + change_db), *tx_range_db)

    # Each device's pilots, and at most its payload, arrive as strong as the weakest's can.
    each = max(from_db(snr_db + tx_gain_db - old_db).min(), PILOT_SNR)
    level_dbfs = noise.floor_db + to_db(1 + len(devices) * waveform.occupancy * each)
    receive_db = np.floor(radio.receive_gain_db() + _ADC_LEVEL_DBFS - level_dbfs)
    return Advice(
        tx_gain_db=tuple(tx_gain_db.tolist()),
        rx_gain_db=np.clip(receive_db, *rx_range_db),
        prefix=prefix,
    )


def _headroom_db(device: Device) -> float:
    """A sweep that the DAC or the ADC cut short is no reason to lower the gain."""
    curve = device.linearity
    return curve.linear_to_db - _AMPLIFIER_MARGIN_DB if curve.bends else max(curve.linear_to_db, 0)
