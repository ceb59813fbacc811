"""What several antennas gain, and how close the combiner comes to the semidefinite relaxation."""

import warnings

import cvxpy as cp
import numpy as np

import airfl
from airfl_core.seeds import complex_normal, generator
from airfl_core.units import from_db, to_db
from fl.combining import combined_gains, rayleigh_gains

SNR_DB, THRESHOLD, SUMS, RELAXATIONS = 20, 0.2, 30, 30


def measured(devices: int, antennas: int, backend: str) -> tuple[float, float]:
    """The share sent, and the NMSE over 1 / (K SNR)."""
    keys = {"learning.devices": devices, "radio": {"antennas": antennas, "backend": backend}}
    keys |= {"channel.snr_db": SNR_DB, "power.threshold": THRESHOLD}
    rows = generator(0, "rows").standard_normal((devices, 9600), np.float32)
    shares, errors = [], []
    with airfl.open_aggregator("demo", keys) as aggregate:
        for number in range(1, SUMS + 1):
            estimate, mask = aggregate(rows, round=number)
            intended = np.sum(rows * mask, axis=0)
            shares.append(mask.mean())
            errors.append(np.sum((estimate - intended) ** 2) / np.sum(intended**2))
    return float(np.mean(shares)), float(to_db(np.mean(errors) * devices * from_db(SNR_DB)))


def gap_db(devices: int, antennas: int) -> float:
    draws = complex_normal(generator(0, "relaxation"), devices * antennas * RELAXATIONS)
    channels = draws.reshape(devices, antennas, -1).astype(complex)
    bounds = []
    for rows in channels.transpose(2, 0, 1):
        outer = cp.Variable((antennas, antennas), hermitian=True)
        gains = cp.hstack([cp.real(h.conj() @ outer @ h) for h in rows])
        within = [outer >> 0, cp.real(cp.trace(outer)) == 1]
        with warnings.catch_warnings(action="ignore"):
            problem = cp.Problem(cp.Minimize(cp.sum(cp.inv_pos(gains))), within)
            bounds.append(problem.solve(cp.CLARABEL))
    costs = np.sum(1 / combined_gains(channels, np.ones(devices)), axis=0)
    return float(np.mean(to_db(costs / bounds)))


if __name__ == "__main__":
    print("| K | N | Share sent | Ideal | Loopback | `fast` | Over the relaxation |")
    print("|---" * 7 + "|")
    for devices, antennas in (4, 1), (4, 2), (4, 4), (20, 1), (20, 4):
        gains = rayleigh_gains(np.ones(devices), antennas)
        kept = gains >= THRESHOLD
        share, loopback_db = measured(devices, antennas, "loopback")
        levels_db = to_db(np.mean(kept / gains) / kept.mean()), loopback_db
        levels_db += measured(devices, antennas, "fast")[1:]
        gap = f"{abs(gap_db(devices, antennas)):.2f} dB" if antennas > 1 else ""
        cells = devices, antennas, f"{share:.3f}", *(f"{db:+.1f} dB" for db in levels_db), gap
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
