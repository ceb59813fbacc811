"""What a report and a sweep's tables show of users' own data."""

import csv
import html

import numpy as np
import pytest

import airfl
from airfl.studies.sweeping.results import write_csv
from airfl.studies.sweeping.trial import Trial
from tests.airfl.front_door import command

NAMES = ["<script>alert(1)</script>", r"$\oops$", "=1+1"]


def reported(folder, capsys, labels, **learning):
    """Two devices, which hold the first 4 and the other 6 of the examples."""
    paths = [folder / f"{name}.npz" for name in ("a", "b", "test")]
    for path, rows in zip(paths, (slice(4), slice(4, 10), slice(10)), strict=True):
        np.savez(path, x=np.arange(10.0)[rows] / 10, y=np.array(labels)[rows])
    learning |= {"devices": 2, "rounds": 2, "device_data": paths[:2], "test_data": paths[2]}
    overrides = {"learning": learning, "radio.backend": "fast", "power.threshold": 0.1}
    run = airfl.run("demo", folder / "run", overrides)
    assert command(capsys, "report", run.folder, "--out", folder / "page.html")[0] == 0
    return run, (folder / "page.html").read_text()


def test_the_report_shows_each_devices_classes_as_text(tmp_path, capsys):
    run, page = reported(tmp_path, capsys, [NAMES[i] for i in (0, 0, 0, 1, 1, 2, 2, 2, 2, 2)])
    assert "<script" not in page
    assert all(f"<bdi>{html.escape(name)}</bdi>" in page for name in NAMES)
    assert "<td>0</td><td>4</td><td>2</td>" in page and 'title="5 examples"' in page
    assert f"<dt>Test loss</dt><dd>{run.summary['test_loss']:.3g}</dd>" in page
    assert f"torch {run.summary['versions']['torch']}" in page
    assert "RMSE" not in page


def test_regression_shows_the_error_in_place_of_accuracy(tmp_path, capsys):
    run, page = reported(tmp_path, capsys, np.linspace(-1, 1, 10), loss="mse")
    assert run.summary["test_accuracy"] is None
    assert run.summary["test_rmse"] ** 2 == pytest.approx(run.summary["test_loss"])
    assert "Test error (RMSE)" in page and "accuracy" not in page
    assert "<td>1</td><td>6</td></tr>" in page


def test_a_csv_holds_no_formula(tmp_path):
    write_csv(tmp_path / "a.csv", [{"@a": "=1+1", "b": "-x", "c": -1, "d": -0.5, "e": "a,\n=b"}])
    with (tmp_path / "a.csv").open() as file:
        assert list(csv.reader(file)) == [
            ["'@a", "b", "c", "d", "e"],
            ["'=1+1", "'-x", "-1", "-0.5", "a,\n=b"],
        ]


def test_an_edited_data_file_makes_a_new_trial(tmp_path):
    experiment = airfl.load_experiment("demo", {"learning.train_data": tmp_path})
    keys = []
    for text in ("1,a\n", "1,a\n2,b\n"):
        (tmp_path / "a.csv").write_text(text)
        keys += [Trial.of(experiment, {}).key for _ in range(2)]
    assert keys[0] == keys[1] != keys[2] == keys[3]
