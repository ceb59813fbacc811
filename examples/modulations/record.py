"""Make each host's IQ recordings with GNU Radio: ``python record.py [FOLDER]``.

They are emulated: random bits through a modulator, and a channel with noise and a carrier offset.
"""

import sys
from pathlib import Path

import numpy as np
from gnuradio import analog, blocks, channels, digital, gr
from sigmf import SigMFFile

SAMPLES_PER_SYMBOL, SAMPLE_RATE_HZ = 4, 1e6
# Each host's modulations, SNRs in dB, and samples in a recording. No device has heard them all.
HOSTS = {
    "device-0": (["BPSK", "QPSK"], [20], 40_960),
    "device-1": (["QPSK", "GMSK"], [12], 20_480),
    "device-2": (["GMSK", "PAM4", "BPSK"], [16], 30_720),
    "server": (["BPSK", "QPSK", "GMSK", "PAM4"], [12, 16, 20], 5_120),
}


def modulator(name: str) -> gr.hier_block2:
    """From packed bytes to samples of unit power."""
    if name == "GMSK":
        return digital.gmsk_mod(SAMPLES_PER_SYMBOL)
    points = {"BPSK": [-1, 1], "QPSK": [1, 1j, -1, -1j], "PAM4": [-3, -1, 1, 3]}[name]
    power = digital.constellation.POWER_NORMALIZATION
    constellation = digital.constellation_calcdist(points, [], 1, 1, power).base()
    return digital.generic_mod(constellation, False, SAMPLES_PER_SYMBOL, False, 0.35)


def record(stem: Path, name: str, snr_db: float, samples: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    flowgraph, sink = gr.top_block(), blocks.file_sink(gr.sizeof_gr_complex, f"{stem}.sigmf-data")
    chain = [
        analog.random_uniform_source_b(0, 256, seed),
        modulator(name),
        channels.channel_model(
            noise_voltage=10 ** (-snr_db / 20),
            frequency_offset=rng.uniform(-2e-4, 2e-4),
            taps=[np.exp(2j * np.pi * rng.random())],
            noise_seed=seed,
        ),
        blocks.skiphead(gr.sizeof_gr_complex, 256),  # the filters' start
        blocks.head(gr.sizeof_gr_complex, samples),
        sink,
    ]
    flowgraph.connect(*chain)
    flowgraph.run()
    sink.close()

    about = {
        "core:datatype": "cf32_le",
        "core:sample_rate": SAMPLE_RATE_HZ,
        "core:description": f"Emulated {name} at {snr_db} dB SNR.",
    }
    metadata = SigMFFile(data_file=f"{stem}.sigmf-data", global_info=about)
    metadata.add_capture(0)
    metadata.add_annotation(0, samples, {"core:label": name})
    Path(f"{stem}.sigmf-meta").write_text(metadata.dumps())


def main(folder: Path) -> None:
    seed = 0
    for host, (names, snrs_db, samples) in HOSTS.items():
        (folder / host).mkdir(parents=True, exist_ok=True)
        for name in names:
            for snr_db in snrs_db:
                seed += 1
                record(folder / host / f"{name}-{snr_db}dB", name, snr_db, samples, seed)
    print(f"Wrote {seed} recordings to {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).with_name("recordings"))
