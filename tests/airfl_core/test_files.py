import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from airfl_core.errors import InputError, RunError
from airfl_core.files import atomic, load_archive, save_archive

VALUES = np.arange(50, dtype=np.float32)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "state").write_bytes(b"old")
    with pytest.raises(RunError, match="No space left"), atomic(path) as file:
        file.write(b"new")
        raise OSError(28, "No space left on device")
    assert [p.read_bytes() for p in tmp_path.iterdir()] == [b"old"]


def test_a_newer_format_is_refused(tmp_path):
    save_archive(tmp_path / "a.npz", {"format_version": 2}, {})
    with pytest.raises(InputError, match="upgrade airfl"):
        load_archive(tmp_path / "a.npz", 1, "")


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data())
def test_a_damaged_archive_is_refused_or_still_right(tmp_path, data):
    save_archive(path := tmp_path / "a.npz", {"format_version": 1}, {"values": VALUES})
    content = bytearray(path.read_bytes())
    at = data.draw(st.integers(0, len(content) - 1))
    content[at] = data.draw(st.integers(0, 255))
    path.write_bytes(content[:at] if data.draw(st.booleans()) else content)
    try:
        _, arrays = load_archive(path, 1, "The remedy.")
    except InputError as error:
        assert "The remedy." in str(error)
    else:
        assert all(np.array_equal(array, VALUES) for array in arrays.values())
