"""The NMSE on a moving channel, on loopback and on the fast link, beside its closed form."""

import numpy as np
from scipy.special import exp1, j0

import airfl
from airfl.launching.backends import open_backend
from airfl_core.units import from_db, to_db
from fl.schemes.plan import Plan

ENTRIES, SUMS, THRESHOLD = 79_510, 30, 0.2
CASES = [(1, 0.0), (1, 0.02), (5, 0.0), (5, 0.02), (20, 0.0)]


def measure(backend: str, doppler_hz: float, latency_s: float) -> tuple[float, int]:
    """The mean NMSE in dB, and the frames in a sum."""
    changes = {"channel.snr_db": 50, "channel.doppler_hz": doppler_hz, "power.threshold": THRESHOLD}
    changes |= {"radio.latency_s": latency_s}
    experiment = airfl.load_experiment("demo", {**changes, "radio.backend": backend})
    rows = list(np.random.default_rng(0).standard_normal((4, ENTRIES), np.float32))
    with open_backend(experiment, learning=False) as opened:
        link = opened.link(Plan.of(experiment.learning, experiment.seed, ENTRIES))
        seen = [link.observe(link.sum_of(number + 1, rows)).scalars for number in range(SUMS)]
    return to_db(from_db([each["nmse_db"] for each in seen]).mean()), int(seen[0]["frames"])


def closed_form_db(doppler_hz: float, latency_s: float, frames: int) -> float:
    """A payload starts 20 symbols of 80 us after the middle of its sounding, beside the latency."""
    r = j0(2 * np.pi * doppler_hz * (latency_s + 80e-6 * (20.5 + np.arange(ENTRIES / 96 / frames))))
    return to_db(np.mean((1 - r) ** 2 + (1 - r**2) * exp1(THRESHOLD) * np.exp(THRESHOLD)))


if __name__ == "__main__":
    print("| Doppler | Latency | Frames | Closed form | Loopback | `fast` |\n" + "|---" * 6 + "|")
    for case in CASES:
        (ofdm_db, frames), (fast_db, _) = measure("loopback", *case), measure("fast", *case)
        levels = [f"{db:.1f} dB |" for db in (closed_form_db(*case, frames), ofdm_db, fast_db)]
        print(f"| {case[0]} Hz | {1e3 * case[1]:g} ms | {frames} |", *levels, flush=True)
