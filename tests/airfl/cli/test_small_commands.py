"""`airfl aggregate`, `thresholds`, `keys`, and what `server` and `device` refuse."""

import io
import json
from unittest import mock

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import airfl
from tests.airfl.front_door import as_options, command, contents
from tests.airfl_core.matlab_files import save_mat73

FAST = {"radio.backend": "fast", "power.threshold": 0.3}
ROWS = np.random.default_rng(0).integers(-100, 100, (3, 101))


def header_only(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return file.getvalue()


@pytest.fixture
def aggregate(tmp_path, capsys):
    def call(source, *options):
        files = ["--input", source, "--out", tmp_path / "y.npz"]
        return command(capsys, "aggregate", "demo", *files, *as_options(FAST), *options)

    return call


def test_with_no_fading_the_error_is_one_over_k_snr():
    rows = np.random.default_rng(1).normal(size=(8, 20_000))
    still = FAST | {"channel.fading": "none", "channel.snr_db": 10}
    estimate, mask = airfl.aggregate("demo", rows, still)
    assert mask.all()
    nmse = np.sum((estimate - rows.sum(0)) ** 2) / np.sum(rows.sum(0) ** 2)
    assert nmse == pytest.approx(1 / 80, rel=0.1)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("x.npy", lambda path: np.save(path, ROWS.astype(np.int8))),
        ("x.npy", lambda path: np.save(path, np.asfortranarray(ROWS, ">f8"))),
        ("x.npz", lambda path: np.savez_compressed(path, ROWS.astype(np.float32))),
        ("x.mat", lambda path: scipy.io.savemat(path, {"X": ROWS}, do_compression=True)),
        ("x.mat", lambda path: scipy.io.savemat(path, {"X": ROWS * 1.0}, format="4")),
        ("x.mat", lambda path: save_mat73(path, X=ROWS * 1.0)),
        ("x.csv", lambda path: np.savetxt(path, ROWS, delimiter=";", encoding="utf-16")),
        ("x.txt", lambda path: np.savetxt(path, ROWS, "%16.7e", header="Three devices")),
    ],
)
def test_every_kind_of_file_gives_the_same_sum(name, save, aggregate, tmp_path):
    save(tmp_path / name)
    status, output, _ = aggregate(tmp_path / name)
    assert status == 0
    expected = airfl.aggregate("demo", ROWS.tolist(), FAST)
    with np.load(tmp_path / "y.npz") as result:
        np.testing.assert_array_equal(result["estimate"], expected.estimate)
        np.testing.assert_array_equal(result["mask"], expected.mask)
    intended = (expected.mask * ROWS).sum(0)
    nmse = np.sum((expected.estimate - intended) ** 2) / np.sum(intended**2)
    assert f"NMSE {10 * np.log10(nmse):.1f} dB" in output


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        ("x.npy", lambda path: None, "No such file"),
        ("x.npy", lambda path: np.save(path, [[1, 2], [3, np.nan]]), "row 1, column 1"),
        ("x.npy", lambda path: np.save(path, np.ones(3)), "shape (K, d)"),
        ("x.npy", lambda path: np.save(path, np.ones((3, 0))), "shape (K, d)"),
        ("x.npy", lambda path: np.save(path, ROWS * 1j), "side by side"),
        ("x.npy", lambda path: np.save(path, ROWS.astype(object)), "real numbers"),
        ("x.npy", lambda path: path.write_bytes(header_only((1000, 10**8))), "The limits"),
        ("x.npy", lambda path: path.write_bytes(header_only((10, 10**8))), "cut off"),
        ("x.npy", lambda path: path.write_bytes(header_only((2, 2))[:40]), "cut off"),
        ("x.csv", lambda path: path.write_text("1,2\n3,x\n"), "x.csv, row 2, column 2"),
        ("x.npz", lambda path: path.write_bytes(b"PK\3\4"), "cut off"),
        ("x.npz", lambda path: np.savez(path, a=ROWS, b=ROWS), "holds a, b"),
        ("x.mat", lambda path: path.write_bytes(b""), "cut off"),
        ("x.mat", lambda path: path.write_bytes(b"MATLAB 7.3".ljust(124) + b"\0\2IM"), "cut off"),
        ("x.mat", lambda path: scipy.io.savemat(path, {"X": scipy.sparse.eye(3)}), "sparse"),
    ],
)
def test_a_bad_array_exits_2_and_writes_nothing(name, save, message, aggregate, tmp_path):
    save(tmp_path / name)
    status, _, error = aggregate(tmp_path / name)
    assert status == 2
    assert message in error
    assert not (tmp_path / "y.npz").exists()


def test_a_variable_is_chosen_by_name_and_a_result_is_never_replaced(aggregate, tmp_path):
    scipy.io.savemat(tmp_path / "x.mat", {"note": "text", "X": ROWS})
    assert aggregate(tmp_path / "x.mat", "--variable", "X")[0] == 0
    before = contents(tmp_path)
    assert aggregate(tmp_path / "x.mat", "--variable", "X", "--set", "seed=1")[0] == 2
    assert contents(tmp_path) == before


def test_thresholds_match_an_independent_solution(capsys):
    four = as_options({"learning.devices": 4, "channel.distances_m": [10, 40, 70, 100]})
    status, output, _ = command(capsys, "thresholds", "paper", "--json", *four)
    plan = json.loads(output)
    assert status == 0
    assert plan["thresholds"] == pytest.approx([0.001075, 0.019384, 0.082748, 0.67299], rel=1e-3)
    assert plan["objective"] == pytest.approx(0.1189277, rel=1e-5)
    assert "0.082748" in command(capsys, "thresholds", "paper", *four)[1]


def test_keys_are_added_and_never_replaced(tmp_path, capsys):
    assert command(capsys, "keys", tmp_path, "--devices", 2)[0] == 0
    before = contents(tmp_path)
    assert "Made 1 " in command(capsys, "keys", tmp_path, "--devices", 3)[1]
    assert before.items() < contents(tmp_path).items()
    assert command(capsys, "keys", tmp_path, "--devices", 0)[0] == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("device demo --id 4", "from 0 to 3"),
        ("device demo --id 0 --set radio.backend=fast", "airfl run"),
        ("device demo --id 0 --set radio.backend=usrp", "allow_transmit"),
        ("server demo --set radio.backend=fast", "airfl run"),
        ("run demo --resume", "needs --out"),
    ],
)
def test_what_cannot_start_is_refused(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    status, _, error = command(capsys, *arguments.split())
    assert (status, message in error) == (2, True)
    assert not list(tmp_path.iterdir())


def test_running_out_of_memory_is_one_message(tmp_path, capsys):
    np.save(tmp_path / "rows.npy", np.ones((2, 3)))
    files = "--input", tmp_path / "rows.npy", "--out", tmp_path / "sum.npz"
    with mock.patch("numpy.lib.format.read_array", side_effect=MemoryError("7.45 GiB")):
        status, _, complaint = command(capsys, "aggregate", "demo", *files)
    assert status == 1 and "ran out of memory (7.45 GiB)" in complaint
