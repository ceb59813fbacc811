from contextlib import closing
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import brentq

from airfl_core.seeds import complex_normal
from flowgraphs.codec import Codec
from flowgraphs.mcs import BLOCK_BYTES, LADDER, Mcs


@pytest.fixture(scope="module")
def codec():
    with closing(Codec()) as running:
        yield running


def passed_share(codec, mcs, snr, blocks):
    rng = np.random.default_rng(0)
    payload = rng.integers(256, size=(blocks, BLOCK_BYTES), dtype=np.uint8)
    cells = codec.encode(payload, mcs)
    assert np.mean(np.abs(cells) ** 2) == pytest.approx(1, rel=0.1)
    snr = rng.choice(snr, cells.shape)
    noise = complex_normal(rng, cells.size).reshape(cells.shape) / np.sqrt(snr)
    decoded, passed = codec.decode(cells + noise, snr, mcs)
    np.testing.assert_array_equal(decoded[passed], payload[passed])
    return passed.mean()


@pytest.mark.parametrize("mcs", [mcs for mcs in LADDER if mcs.code_rate >= Fraction(1, 8)], ids=str)
@pytest.mark.parametrize(
    "gains", [np.ones(1), -np.log(np.arange(0.5, 200) / 200)], ids=["flat", "faded"]
)
def test_the_decoder_fails_near_where_the_model_says(codec, mcs, gains):
    snr_db = brentq(lambda db: mcs.block_error_rate(gains * 10 ** (db / 10)) - 0.3, -20, 50)
    below, above = (
        passed_share(codec, mcs, gains * 10 ** ((snr_db + d) / 10), 30) for d in (-1.5, 1.5)
    )
    assert below < 0.7 < above
    assert mcs.bits_per_cell < np.log2(1 + gains * 10 ** (snr_db / 10)).mean()


def test_noise_alone_passes_no_crc(codec):
    assert passed_share(codec, Mcs(2, Fraction(1, 2)), [1e-4], 100) == 0
