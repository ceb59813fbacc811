"""Examples in memory, before and after the hosts have agreed on their form."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from airfl_core.arrays import Array
from airfl_core.errors import InputError
from airfl_core.readers.stored import refuse_if_huge
from airfl_core.settings import Settings

Kind = Literal["pixels", "real numbers", "complex numbers"]


class Mismatch(InputError):
    """Data that does not fit the rest. Its message quotes no value but a name or a label."""


class Examples(NamedTuple):
    inputs: Array
    """One row for each example. uint8 means pixels, which the model sees in [0, 1]."""
    labels: Array
    """Class numbers as int64, or the values to predict."""

    def take(self, rows: Array | slice) -> "Examples":
        return Examples(self.inputs[rows], self.labels[rows])

    def in_single(self) -> "Examples":
        """With inputs of double precision rounded to single."""
        narrow = {"float64": np.float32, "complex128": np.complex64}.get(self.inputs.dtype.name)
        if narrow is None:
            return self
        with np.errstate(over="ignore"):
            inputs: Array = self.inputs.astype(narrow)
        if not np.isfinite(inputs).all():
            raise InputError(
                "The data holds values past 3e38, which are infinite in the model's precision. "
                "Scale them down."
            )
        return Examples(inputs, self.labels)

    @classmethod
    def none(cls) -> "Examples":
        return cls(np.empty((0, 0), np.float32), np.empty(0, np.int64))

    @classmethod
    def joined(cls, parts: Sequence["Examples"]) -> "Examples":
        if len(parts) == 1:
            return parts[0]
        refuse_if_huge(sum(part.inputs.nbytes for part in parts), "The data")
        inputs = [part.inputs for part in parts]
        if len({array.dtype for array in inputs}) > 1:
            inputs = [unit_range(array) if array.dtype == np.uint8 else array for array in inputs]
        return cls(np.concatenate(inputs), np.concatenate([part.labels for part in parts]))


class Columns(Settings):
    """Which of a table's columns are used. Other tables are read to match."""

    names: tuple[str, ...]
    """Of all its columns. Empty if it has no header."""
    width: int
    features: tuple[int, ...]
    label: int


class Reading(NamedTuple):
    """What one file, picture folder or plug-in holds, with its labels as it gives them."""

    source: str
    inputs: Array
    labels: Array
    kind: Kind
    columns: Columns | None = None
    lines: Array | None = None
    """Of a table's rows."""

    @classmethod
    def of(cls, source: str, inputs: Array, labels: Array) -> "Reading":
        """Checks the arrays. A column of labels becomes a vector."""
        if inputs.ndim < 2 or inputs.size == 0 or labels.shape[:1] != inputs.shape[:1]:
            raise InputError(
                f"{source} has inputs of shape {inputs.shape} and labels of shape {labels.shape}. "
                "It needs at least one row of inputs, and one label for each row: the first axis "
                "counts the examples."
            )
        if labels.size == len(labels):
            labels = labels.reshape(-1)
        inputs = np.ascontiguousarray(_widened(inputs, source))
        for what, array in (("inputs", inputs), ("label", labels)):
            if array.dtype.kind in "fc" and not (finite := np.isfinite(array)).all():
                index = np.unravel_index(finite.argmin(), array.shape)[0]
                raise InputError(
                    f"{source} holds NaN or infinity, first in the {what} of example {index} "
                    "(counting from 0). Remove or fill in those examples."
                )
        if inputs.dtype.kind == "c":
            return cls(source, inputs, labels, "complex numbers")
        return cls(source, inputs, labels, "pixels" if inputs.dtype == np.uint8 else "real numbers")

    def place(self, row: int) -> str:
        """A label's place, for a message."""
        if self.lines is None or self.columns is None:
            return self.source
        names, column = self.columns.names, self.columns.label
        name = repr(names[column]) if names else column + 1
        return f"{self.source}, row {self.lines[row]}, column {name}"


def unit_range(pixels: Array) -> Array:
    """Unsigned integers as float32, with their type's largest at 1."""
    scaled = pixels.astype(np.float32)
    scaled *= np.float32(1 / np.iinfo(pixels.dtype).max)
    return scaled


def _widened(inputs: Array, source: str) -> Array:
    """In a type that PyTorch computes with, and that holds every value."""
    kind, size = inputs.dtype.kind, inputs.dtype.itemsize
    if inputs.dtype == np.uint8:
        return inputs
    if kind in "iu" and (size < 8 or inputs.max() < 2**63):
        return inputs.astype(np.int64, copy=False)
    if kind in "bf" and size <= 8:
        return inputs.astype(np.float64 if size == 8 else np.float32, copy=False)
    if kind == "c" and size <= 16:
        return inputs.astype(f"c{size}", copy=False)
    raise InputError(
        f"{source} has inputs of type {inputs.dtype}, which PyTorch cannot hold. Give integers, "
        "floats or complex numbers of up to 64 bits."
    )
