import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowgraphs.layout import Layout
from flowgraphs.pilots import CoverCodes
from flowgraphs.radios.settings import RadioSettings
from flowgraphs.waveform import Waveform


def plan(entries, devices=4, radio=None, **waveform):
    return Layout.plan(Waveform(**waveform), radio or RadioSettings(), 0, entries, devices)


layouts = st.builds(
    plan,
    st.integers(1, 30_000),
    st.integers(1, 200),
    packing=st.sampled_from(["iq", "real"]),
    interleave=st.booleans(),
    frame_symbols=st.sampled_from([1, 7, 4096]),
)


@given(layouts, st.integers(0, 10**6))
def test_any_length_comes_back_exactly(layout, round_number):
    vector = np.arange(1, layout.entries + 1, dtype=np.float32)
    payload = layout.pack(vector, round_number)
    assert payload.shape[1] <= layout.waveform.frame_symbols
    assert payload.any(axis=(1, 2)).all()
    np.testing.assert_array_equal(layout.unpack(payload, round_number), vector)
    rows = np.sort(np.append(layout.payload_rows, layout.check_rows))
    np.testing.assert_array_equal(rows, np.arange(layout.burst_symbols))


@given(layouts)
def test_the_mask_of_entries_is_the_mask_of_subcarriers(layout):
    kept = np.random.default_rng(0).random((layout.frames, 48)) < 0.5
    sent = layout.pack(np.ones(layout.entries), 3) * kept[:, None]
    np.testing.assert_array_equal(layout.per_entry(kept, 3), layout.unpack(sent, 3) == 1)


@pytest.mark.parametrize(("interleave", "never_sent"), [(True, 2.0**-6), (False, 0.5)])
def test_the_interleaver_masks_each_entry_independently_from_round_to_round(interleave, never_sent):
    layout, kept = plan(79_510, interleave=interleave), np.arange(48)[None] < 24
    ever = np.any([layout.per_entry(kept, number) for number in range(1, 7)], axis=0)
    assert 1 - ever.mean() == pytest.approx(never_sent, rel=0.1)


@pytest.mark.parametrize("devices", [4, 20])
def test_pilots_take_at_most_a_quarter_of_the_airtime(devices):
    layout = plan(79_510, devices)
    total = CoverCodes(layout.waveform, devices).symbols + layout.burst_symbols
    assert 1 - layout.payload_symbols / total <= 0.25


def test_tracking_cuts_a_vector_into_short_frames():
    layout = plan(79_510, radio=RadioSettings(clock="free", tracking_interval_s=0.004))
    assert layout.payload_symbols * 80 <= 4000 < layout.payload_symbols * 80 * 1.1


@pytest.mark.parametrize("entries", [50, 3100, 79_510])
@pytest.mark.parametrize("packing", ["iq", "real"])
def test_spreading_keeps_energy_and_masks_and_dilutes_a_large_entry(entries, packing):
    layout = plan(entries, packing=packing, dft_spread=True)
    vector = np.random.default_rng(0).standard_normal(entries, np.float32)
    vector[7] = 1000
    payload = layout.pack(vector, 3)
    assert np.sum(np.abs(payload) ** 2) == pytest.approx(vector @ vector, rel=1e-5)
    assert np.abs(payload).max() < 5 + 1000 / min(layout.payload_symbols, 32) ** 0.5
    kept = np.random.default_rng(0).random((layout.frames, 48)) < 0.5
    arrived = layout.unpack(payload * kept[:, None], 3)
    np.testing.assert_allclose(arrived, vector * layout.per_entry(kept, 3), atol=1e-3)
