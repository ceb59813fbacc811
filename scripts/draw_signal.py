"""Draw docs/img/signal.png from one sum on loopback: what each device sent, and what was heard."""

from contextlib import closing
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import airfl
from airfl.launching.launcher import Launcher
from airfl_core.arrays import Complexes
from airfl_core.seeds import generator
from airfl_core.units import to_db
from flowgraphs.transmitter import Transmitter

ENTRIES, SYMBOLS = 9600, 2


def bursts(experiment: airfl.Experiment) -> tuple[Complexes, Complexes, Complexes]:
    """Over a few symbols of payload: each device's samples, the intended sum, and the heard one."""
    waveform, devices = experiment.waveform, experiment.learning.devices
    rows = generator(0, "picture").standard_normal((devices, ENTRIES), np.float32)
    with Launcher(experiment, learning=False) as launcher:
        result = launcher.uplink(ENTRIES).sum_of(1, list(rows))
    frame, layout = result.frames[0], result.layout
    cells = np.array([layout.pack(row, 1)[0, :SYMBOLS] for row in rows]) * frame.gain[:, None]
    with closing(Transmitter(waveform)) as transmitter:
        sent = np.array(list(map(transmitter.modulate, cells, 1 / frame.response)))
        intended = transmitter.modulate(cells.sum(axis=0))
    start = layout.payload_rows[0] * waveform.symbol_samples
    return sent, intended, frame.burst.samples[0, start : start + len(intended)] / frame.sqrt_rho


def main() -> None:
    experiment = airfl.load_experiment("demo", {"channel.snr_db": 15, "power.threshold": 0.2})
    waveform, (sent, intended, heard) = experiment.waveform, bursts(experiment)
    samples = np.arange(len(intended))
    times_us = 1e6 * samples / waveform.sample_rate_hz
    is_kept = samples % waveform.symbol_samples >= waveform.prefix
    error = np.sum(np.abs(heard - intended)[is_kept] ** 2) / np.sum(np.abs(intended[is_kept]) ** 2)

    figure = Figure(figsize=(10, 2.9), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    for device, burst in enumerate(sent):
        left.plot(times_us, 0.6 * burst.real / np.abs(burst.real).max() - device, linewidth=1)
    left.set_yticks(-np.arange(len(sent)), [f"Device {k}" for k in range(len(sent))])
    left.set_title("Each device inverts its channel, and all send at once", loc="left", fontsize=11)
    right.plot(times_us, intended.real, color="black", linewidth=1, label="Intended sum")
    right.plot(times_us[is_kept], heard.real[is_kept], ".", color="#d55e00", label="Received")
    title = f"The emulated air adds them: error {to_db(error):.0f} dB"
    right.set_title(title, loc="left", fontsize=11)
    right.set(yticks=[], ylim=np.array([-1.1, 1.5]) * np.abs(intended.real).max())
    right.legend(loc="upper right", ncols=2, frameon=False)
    for axes in (left, right):
        axes.set(xlabel="Time (µs). In-phase part; cyclic prefixes in grey", xlim=times_us[[0, -1]])
        for start in times_us[:: waveform.symbol_samples]:
            axes.axvspan(start, start + times_us[waveform.prefix], color="0.92", zorder=0)
    figure.savefig(Path(__file__).parents[1] / "docs" / "img" / "signal.png", dpi=110)


if __name__ == "__main__":
    main()
