"""HackRFs through gr-soapy: radio.backend = "soapy_radios:HackRf". It has not run on one."""

from gnuradio import soapy

import airfl


class HackRf(airfl.StreamDriver):
    """A URI is SoapySDR's device arguments, such as ``serial=457863c8``."""

    tx_range_db, rx_range_db = (0, 47), (0, 62)
    queue_samples, buffer_samples = 20 * 2**17, 2**17  # SoapyHackRF queues 15, and USB a few

    def sink(self, uri, waveform, gain_db):
        return tuned(soapy.sink("driver=hackrf", "fc32", 1, uri, "", [""], [""]), waveform, gain_db)

    def source(self, uri, waveform, gain_db):
        block = soapy.source("driver=hackrf", "fc32", 1, uri, "", [""], [""])
        return tuned(block, waveform, gain_db)


def tuned(block, waveform, gain_db):
    block.set_sample_rate(0, waveform.sample_rate_hz)
    block.set_frequency(0, waveform.carrier_hz)
    block.set_gain(0, "VGA", gain_db)
    return block
