"""Data sets, held whole in memory. Images stay as bytes until they are put in a batch."""

import gzip
import math
import socket
import struct
import tempfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from airfl_core.arrays import Array
from airfl_core.errors import InputError
from airfl_core.files import load_archive
from airfl_core.limits import MAX_ARRAY_FILE_BYTES
from airfl_core.plugins import blame, load_function
from fl.plugins import call_with_what_it_needs
from fl.settings import LearningSettings

SAMPLE_PATH = Path(__file__).parent / "sample" / "mnist-sample.npz"
SAMPLE_VERSION = 1
DOWNLOAD_TIMEOUT_S = 20.0
_MAX_CLASSES = 1_000_000
_IDX_FILES = [
    f"{part}-{kind}-ubyte" for part in ("train", "t10k") for kind in ("images-idx3", "labels-idx1")
]


class Examples(NamedTuple):
    inputs: Array
    """One row for each example. uint8 means pixels, which the model sees in [0, 1]."""
    labels: Array
    """int64 class numbers."""


class Data(NamedTuple):
    train: Examples
    test: Examples

    @property
    def input_shape(self) -> tuple[int, ...]:
        """Of one example. For images: channels, height, width."""
        return self.train.inputs.shape[1:]

    @property
    def classes(self) -> int:
        return int(max(self.train.labels.max(), self.test.labels.max())) + 1


def load_data(learning: LearningSettings) -> Data:
    folder = learning.data_dir.expanduser()
    match learning.dataset:
        case "mnist-sample":
            parts = _sample()
        case "mnist":
            parts = _idx_set("MNIST", folder)
        case "fashion-mnist":
            parts = _idx_set("FashionMNIST", folder)
        case "cifar-10":
            parts = _cifar(folder)
        case "image-folder":
            parts = _image_folder(folder, learning.image_size)
        case spec:
            parts = _users_own(spec, learning.code_dir, folder)
    train, test = (
        _checked(inputs, labels, f"The {role} set of {learning.dataset}")
        for (inputs, labels), role in zip(parts, ("training", "test"), strict=True)
    )
    if train.inputs.shape[1:] != test.inputs.shape[1:]:
        raise InputError(
            f"{learning.dataset} has training examples of shape {train.inputs.shape[1:]} and test "
            f"examples of shape {test.inputs.shape[1:]}. Give both one shape."
        )
    return Data(train, test)


def _checked(inputs: Array, labels: Array, what: str) -> Examples:
    if inputs.ndim < 2 or inputs.size == 0 or labels.shape != inputs.shape[:1]:
        raise InputError(
            f"{what} has inputs of shape {inputs.shape} and labels of shape {labels.shape}. "
            "It needs at least one row of inputs, and one label for each row."
        )
    if labels.dtype.kind not in "biuf" or not np.all(
        (labels >= 0) & (labels < _MAX_CLASSES) & (labels == labels.astype(float).round())
    ):
        raise InputError(f"{what} has labels that are not classes. Number them 0, 1, 2 and so on.")
    if inputs.dtype != np.uint8:
        if inputs.dtype.kind not in "biuf":
            raise InputError(f"{what} has inputs of type {inputs.dtype}. Give real numbers.")
        with np.errstate(over="ignore"):
            inputs = inputs.astype(np.int64 if inputs.dtype.kind in "iu" else np.float32)
        if not np.isfinite(inputs).all():
            raise InputError(f"{what} holds NaN or infinity. Remove or fill in those examples.")
    return Examples(np.ascontiguousarray(inputs), labels.astype(np.int64))


def _sample() -> list[Examples]:
    _, arrays = load_archive(SAMPLE_PATH, SAMPLE_VERSION, "Install airfl again.")
    return [Examples(arrays[f"{p}_images"], arrays[f"{p}_labels"]) for p in ("train", "test")]


def _idx_set(name: str, folder: Path) -> list[Examples]:
    """Read here and not by torchvision, which cannot use packed files in a read-only folder."""
    raw = folder / name / "raw"

    def find(file: str) -> Path:
        return raw / file if (raw / file).is_file() else raw / f"{file}.gz"

    missing = [find(file) for file in _IDX_FILES if not find(file).is_file()]
    if missing:
        _download(name, folder, missing)
    images, labels, test_images, test_labels = (_read_idx(find(file)) for file in _IDX_FILES)
    return [Examples(images[:, None], labels), Examples(test_images[:, None], test_labels)]


def _read_idx(path: Path) -> Array:
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            zeros, kind, axes = struct.unpack(">HBB", file.read(4))
            if (zeros, kind) != (0, 8) or axes not in (1, 3):
                raise ValueError("it is no IDX file of bytes")
            shape = struct.unpack(f">{axes}I", file.read(4 * axes))
            if math.prod(shape) > MAX_ARRAY_FILE_BYTES:
                raise ValueError(f"it claims the shape {shape}")
            return np.frombuffer(file.read(), dtype=np.uint8).reshape(shape)
    except (OSError, EOFError, ValueError, struct.error, zlib.error) as error:
        raise InputError(
            f"{path} is cut off, damaged or unreadable ({error}). "
            "Replace it, or delete it so that it is downloaded again."
        ) from error


def _cifar(folder: Path) -> list[Examples]:
    from torchvision.datasets import CIFAR10

    batches = folder / CIFAR10.base_folder
    if not batches.is_dir():
        _download("CIFAR10", folder, [batches])
    with blame(f"Reading {batches}", InputError, "Delete it so that it is downloaded again."):
        parts = [CIFAR10(folder, train=train) for train in (True, False)]
    return [Examples(part.data.transpose(0, 3, 1, 2), np.array(part.targets)) for part in parts]


def _download(name: str, folder: Path, wanted: list[Path]) -> None:
    """Fetch with torchvision into a scratch folder, so that a broken download leaves nothing."""
    from torchvision import datasets

    datasets.utils.tqdm.monitor_interval = 0  # or the progress bar leaves a thread behind
    usual_timeout_s = socket.getdefaulttimeout()
    socket.setdefaulttimeout(DOWNLOAD_TIMEOUT_S)  # torchvision sets none of its own
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".download-", dir=folder) as scratch:
            getattr(datasets, name)(scratch, download=True)
            for path in wanted:
                path.parent.mkdir(parents=True, exist_ok=True)
                if not path.exists():  # another process may have been quicker
                    (scratch / path.relative_to(folder)).replace(path)
    except Exception as error:
        reason = str(error).strip().rpartition("\n")[2].rstrip(".")
        raise InputError(
            f"{wanted[0]} is missing, and {name} could not be downloaded ({reason}). Put the files "
            "there, point learning.data_dir at a folder that has them, or set "
            'learning.dataset = "mnist-sample", which needs no download.'
        ) from error
    finally:
        socket.setdefaulttimeout(usual_timeout_s)


def _image_folder(folder: Path, size: int) -> list[Examples]:
    from torchvision import datasets, transforms

    remedy = (
        "learning.data_dir must hold train/ and test/, each with a folder of pictures per class."
    )
    square = transforms.Compose([transforms.Resize(size), transforms.CenterCrop(size)])
    with blame(f"Reading the images in {folder}", InputError, remedy):
        train, test = (datasets.ImageFolder(folder / part, square) for part in ("train", "test"))
        if strangers := sorted(set(test.classes) - set(train.classes)):
            raise ValueError(f"the class {strangers[0]} is in test/ but not in train/")
        _refuse_if_huge((len(train) + len(test)) * 3 * size**2, f"{folder} at {size} pixels")
        parts = []
        for part in (train, test):
            images, labels = _gathered(part)
            numbers = np.array([train.class_to_idx[name] for name in part.classes])
            parts.append(Examples(images, numbers[labels]))
    return parts


def _users_own(spec: str, code_dir: Path, folder: Path) -> list[Examples]:
    function = load_function(spec, code_dir)
    with blame(f"The data set {spec}", InputError):
        parts = call_with_what_it_needs(function, folder)
        if not isinstance(parts, tuple | list) or len(parts) != 2:
            raise TypeError("it must return (train, test)")
        return [
            Examples(*map(_as_array, part))
            if isinstance(part, tuple | list) and len(part) == 2
            else _gathered(part)
            for part in parts
        ]


def _gathered(dataset: Any) -> Examples:
    """Read a PyTorch data set of (input, label) once."""
    first = _as_array(dataset[0][0])
    _refuse_if_huge(len(dataset) * first.nbytes, "The data set")
    inputs, labels = np.empty((len(dataset), *first.shape), first.dtype), []
    for index in range(len(dataset)):
        example, label = dataset[index]
        example = _as_array(example)
        if example.shape != first.shape:
            raise ValueError(f"example {index} has shape {example.shape}, not {first.shape}")
        inputs[index] = example
        labels.append(_as_array(label))
    return Examples(inputs, np.array(labels))


def _as_array(value: Any) -> Array:
    if hasattr(value, "getbands"):  # a PIL image has its channels last
        return np.atleast_3d(np.asarray(value)).transpose(2, 0, 1)
    return np.asarray(value)


def _refuse_if_huge(size_bytes: int, what: str) -> None:
    if size_bytes > MAX_ARRAY_FILE_BYTES:
        raise InputError(
            f"{what} would take {size_bytes / 2**30:.0f} GiB of memory, and the limit is "
            f"{MAX_ARRAY_FILE_BYTES // 2**30} GiB. Use fewer or smaller examples."
        )
