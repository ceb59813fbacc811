"""The digital uplink's block error rates through GNU Radio's codec, against `flowgraphs.mcs`.

It fits that module's constants, and then finds each MCS's SNR for 10% of blocks lost.
"""

from contextlib import closing
from fractions import Fraction

import numpy as np
from scipy.optimize import brentq

from airfl_core.seeds import complex_normal
from flowgraphs.codec import Codec
from flowgraphs.mcs import BLOCK_BYTES, LADDER, Mcs

RNG = np.random.default_rng(0)
CHANNELS = {"flat": np.ones(1), "Rayleigh": -np.log(np.linspace(0, 1, 1001)[1:] - 5e-4)}
TO_LOSE = (0.7, 0.4, 0.15, 0.05, 0.02)


def lost_share(codec: Codec, mcs: Mcs, snr: np.ndarray, blocks: int = 200) -> float:
    cells = codec.encode(RNG.integers(256, size=(blocks, BLOCK_BYTES), dtype=np.uint8), mcs)
    snr = RNG.choice(snr, cells.shape).astype(np.float32)
    cells += complex_normal(RNG, cells.size).reshape(cells.shape) / np.sqrt(snr)
    return float(1 - codec.decode(cells, snr, mcs)[1].mean())


def snr_db_to_lose(share: float, mcs: Mcs, gains: np.ndarray) -> float:
    return brentq(lambda db: mcs.block_error_rate(gains * 10 ** (db / 10)) - share, -45, 60)


def fit(codec: Codec, code_rate: Fraction) -> tuple[float, float]:
    points = []
    for mcs in (Mcs(2, code_rate), Mcs(6, code_rate)):
        for gains in CHANNELS.values():
            for share in TO_LOSE:
                snr = gains * 10 ** (snr_db_to_lose(share, mcs, gains) / 10)
                if 0.01 < (lost := lost_share(codec, mcs, snr)) < 0.95:
                    points.append(np.log([mcs.bhattacharyya(snr), -np.log1p(-lost)]))
    slope, offset = np.polyfit(*np.transpose(points), 1)
    return np.exp(-offset / slope), slope


def main() -> None:
    with closing(Codec()) as codec:
        for code_rate in (Fraction(n, n + 1) for n in (1, 2, 3, 5)):
            print("Rate {}: B_1 = {:.3f}, n = {:.1f}".format(code_rate, *fit(codec, code_rate)))
        print("\n| MCS | Flat: SNR | Lost | Rayleigh: SNR | Lost |\n|---|---|---|---|---|")
        for mcs in LADDER[13:]:
            row = [str(mcs)]
            for gains in CHANNELS.values():
                snr_db = snr_db_to_lose(0.1, mcs, gains)
                lost = lost_share(codec, mcs, gains * 10 ** (snr_db / 10))
                row += [f"{snr_db:.1f} dB", f"{lost:.0%}"]
            print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
