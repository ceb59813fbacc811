"""The hidden truth of an experiment's emulated air."""

from dataclasses import replace

import numpy as np

from airfl.experiment import Experiment
from airfl_core.units import from_db
from calibration.file import Calibration, load_matching
from calibration.taps import fit_taps
from flowgraphs.channel.scene import Link, Scene, draw_links

# The scene's amplifier takes 1 dB off a Gaussian signal this far below its saturation.
_COMPRESSION_BELOW_SATURATION_DB = 4.2


def build_scene(experiment: Experiment) -> Scene:
    channel, radio, seed = experiment.channel, experiment.radio, experiment.seed
    setup = experiment.setup()
    links = draw_links(channel, radio, experiment.snr(), seed)
    if channel.replay:
        found = load_matching(channel.replay, setup)
        links = [_replayed(experiment, found, *numbered) for numbered in enumerate(links)]
    return Scene(links, setup.limits_w, channel, experiment.waveform, radio.is_free, seed)


def _replayed(experiment: Experiment, found: Calibration, number: int, drawn: Link) -> Link:
    """What the file does not know stays as it was `drawn`."""
    radio, device = experiment.radio, found.devices[number]
    channel, compression_db = device.channel, device.linearity.compression_db
    # An emulated Pluto adds its own transmit gain, which the file's levels already hold.
    gain_db = 0.0
    if radio.backend == found.backend and (defaults_db := radio.driver.default_gains_db):
        gain_db = radio.transmit_gain_db(number) - defaults_db[0]
    link = replace(drawn, snr=float(from_db(device.snr_db - gain_db)))
    if compression_db is not None:
        saturation_db = compression_db + _COMPRESSION_BELOW_SATURATION_DB + gain_db
        link = replace(link, saturation_db=saturation_db)
    if radio.is_free and found.clock == "free":
        link = replace(link, offset_ppm=1e6 * device.stability.cfo_hz / found.waveform.carrier_hz)
    if channel.fades:
        return link

    waveform = found.waveform
    start, (taps,), _ = fit_taps(waveform, channel.response[None], from_db(channel.error_db))
    taps /= np.sqrt(np.mean(np.abs(taps @ waveform.delay_response(np.arange(len(taps)))) ** 2))
    # The air filters in the device's baseband, where the signal is shifted against the offset.
    cycles = 1e-6 * link.offset_ppm * waveform.carrier_hz / waveform.sample_rate_hz
    taps *= np.exp(-2j * np.pi * cycles * np.arange(len(taps)))
    delay = channel.timing_samples + start
    # On hardware, the whole samples tell only when each stream happened to start.
    delay = delay % 1 if found.has_converters else max(delay, 0.0)
    return replace(link, delay_samples=delay, response=taps)
