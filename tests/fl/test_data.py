import gzip
import hashlib
import http.server
import pickle
import socket
import struct
import threading
from functools import partial

import numpy as np
import pytest
from PIL import Image
from torchvision import datasets

from airfl_core.errors import InputError
from fl.data import builtin
from fl.data.partition import partition
from fl.data.sources import load_data
from fl.settings import LearningSettings
from tests.fl.helpers import plugin

IMAGES = np.random.default_rng(0).integers(256, size=(6, 28, 28), dtype=np.uint8)
LABELS = np.arange(6, dtype=np.uint8)


@pytest.fixture(autouse=True)
def no_real_mirrors(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(datasets.MNIST, "mirrors", [])
    monkeypatch.setattr(datasets.FashionMNIST, "mirrors", [])
    monkeypatch.setattr(datasets.CIFAR10, "url", "no-such-scheme:")


def load(**learning):
    return load_data(LearningSettings(**learning))


def write_idx(folder, packed=True):
    folder.mkdir(parents=True)
    for part in ("train", "t10k"):
        for kind, array in (("images-idx3", IMAGES), ("labels-idx1", LABELS)):
            raw = (
                struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()
            )
            name = f"{part}-{kind}-ubyte" + ".gz" * packed
            (folder / name).write_bytes(gzip.compress(raw) if packed else raw)


def md5(path):
    return hashlib.md5(path.read_bytes()).hexdigest()


def test_the_sample_is_balanced():
    train, test, _ = load()
    assert (train.inputs.shape, train.inputs.dtype) == ((6000, 1, 28, 28), np.uint8)
    assert np.bincount(train.labels).tolist() == [600] * 10
    assert np.bincount(test.labels).tolist() == [100] * 10


@pytest.mark.parametrize(
    ("dataset", "name", "packed"),
    [("mnist", "MNIST", True), ("fashion-mnist", "FashionMNIST", False)],
)
def test_idx_files_are_read_and_nothing_is_written(tmp_path, dataset, name, packed):
    write_idx(tmp_path / name / "raw", packed)
    before = sorted(tmp_path.rglob("*"))
    np.testing.assert_array_equal(
        load(dataset=dataset, data_dir=tmp_path).test.inputs[:, 0], IMAGES
    )
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("packed", [True, False])
@pytest.mark.parametrize("length", [0, 300])
def test_a_cut_off_file_is_named(tmp_path, packed, length):
    write_idx(tmp_path / "MNIST/raw", packed)
    (path,) = tmp_path.rglob("train-images*")
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match=r"train-images.* is cut off"):
        load(dataset="mnist", data_dir=tmp_path)


def test_missing_files_are_downloaded(tmp_path, monkeypatch):
    write_idx(tmp_path / "mirror")
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "mirror")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(datasets.MNIST, "mirrors", [f"http://127.0.0.1:{server.server_port}/"])
        resources = [(path.name, md5(path)) for path in (tmp_path / "mirror").iterdir()]
        monkeypatch.setattr(datasets.MNIST, "resources", resources)
        try:
            train, *_ = load(dataset="mnist", data_dir=tmp_path / "data")
        finally:
            server.shutdown()
    np.testing.assert_array_equal(train.inputs[:, 0], IMAGES)
    assert [path.name for path in (tmp_path / "data").iterdir()] == ["MNIST"]


@pytest.mark.parametrize("dataset", ["mnist", "cifar-10"])
def test_a_silent_mirror_times_out_and_leaves_nothing(tmp_path, monkeypatch, dataset):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"http://127.0.0.1:{silent.getsockname()[1]}/"
        monkeypatch.setattr(datasets.MNIST, "mirrors", [address])
        monkeypatch.setattr(datasets.CIFAR10, "url", address)
        monkeypatch.setattr(builtin, "DOWNLOAD_TIMEOUT_S", 0.05)
        with pytest.raises(InputError, match=r"timed out.*mnist-sample"):
            load(dataset=dataset, data_dir=tmp_path)
    assert not list(tmp_path.iterdir())
    assert socket.getdefaulttimeout() is None


def test_cifar_has_its_channels_first(tmp_path, monkeypatch):
    folder = tmp_path / "cifar-10-batches-py"
    folder.mkdir()
    rows = np.random.default_rng(0).integers(256, size=(3, 3072), dtype=np.uint8)
    batch = folder / "batch"
    batch.write_bytes(pickle.dumps({"data": rows, "labels": [2, 0, 1], "label_names": "abc"}))
    for part in ("train_list", "test_list"):
        monkeypatch.setattr(datasets.CIFAR10, part, [["batch", md5(batch)]])
    meta = {"filename": "batch", "key": "label_names", "md5": md5(batch)}
    monkeypatch.setattr(datasets.CIFAR10, "meta", meta)
    train, *_ = load(dataset="cifar-10", data_dir=tmp_path)
    np.testing.assert_array_equal(train.inputs, rows.reshape(3, 3, 32, 32))
    batch.write_bytes(b"damaged")
    with pytest.raises(InputError, match="corrupted"):
        load(dataset="cifar-10", data_dir=tmp_path)


def test_an_image_folder_numbers_classes_by_its_training_set(tmp_path):
    with pytest.raises(InputError, match="train/ and test/"):
        load(dataset="image-folder", data_dir=tmp_path)
    for part, colour in (("train", "blue"), ("train", "red"), ("test", "red")):
        (tmp_path / part / colour).mkdir(parents=True)
        Image.new("RGB", (20, 13), colour).save(tmp_path / part / colour / "a.png")
    train, test, _ = load(dataset="image-folder", data_dir=tmp_path, image_size=8)
    assert (train.inputs.shape, test.labels.tolist()) == ((2, 3, 8, 8), [1])
    assert test.inputs[0, :, 4, 4].tolist() == [255, 0, 0]


def test_a_plugin_may_return_pytorch_data_sets(tmp_path):
    source = """def f(folder):
        part = torch.utils.data.TensorDataset(torch.eye(3).double(), torch.arange(3))
        return part, (torch.eye(3), [0, 1, len(folder.name)])"""
    loaded = load(dataset=plugin(tmp_path, source), code_dir=tmp_path, data_dir="four")
    assert (loaded.train.inputs.dtype, loaded.schema.classes) == (np.float64, 5)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ("np.eye(2), [0, 1, 2]", "one label for each row"),
        ("np.eye(2), [0, -1]", "not classes"),
        ("np.eye(2), [0, 0.5]", "not classes"),
        ("np.eye(2) * np.nan, [0, 1]", "NaN"),
        ("np.eye(2) * 1j, [0, 1]", "holds complex numbers|holds real numbers"),
        ("np.eye(3), [0, 1, 2]", "one shape"),
    ],
)
def test_a_plugins_bad_data_is_refused(tmp_path, part, message):
    spec = plugin(tmp_path, f"def f(): return ({part}), (np.eye(2), [0, 1])")
    with pytest.raises(InputError, match=message):
        load(dataset=spec, code_dir=tmp_path)


@pytest.mark.parametrize(
    ("learning", "least", "most"),
    [
        ({"partition": "iid"}, 0.1, 0.2),
        ({"partition": "by-label"}, 0.5, 0.7),
        ({"partition": "dirichlet", "dirichlet_alpha": 100}, 0.1, 0.2),
        ({"partition": "dirichlet", "dirichlet_alpha": 0.001}, 0.6, 1),
    ],
)
def test_partitions_deal_every_example_once(learning, least, most):
    labels = np.arange(4000) % 10
    shards = partition(labels, LearningSettings(devices=20, **learning), 0)
    assert len(shards) == 20
    assert min(map(len, shards)) >= 2
    assert sorted(np.concatenate(shards)) == list(range(4000))
    assert least < np.mean([np.bincount(labels[s]).max() / len(s) for s in shards]) < most


def test_more_devices_than_examples_are_refused():
    with pytest.raises(InputError, match="too few"):
        partition(np.arange(3), LearningSettings(), 0)
