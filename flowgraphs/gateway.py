"""A Python block that costs little for each call."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
from gnuradio import gr

from airfl_core.arrays import Array

_Memory: Any = ctypes.c_char * 2**30  # longer than any buffer: only its first items are ever viewed
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class SyncBlock(gr.sync_block):
    """A ``gr.sync_block`` with no history.

    GNU Radio's own gateway defines a class for each port in every call, which takes as long as
    the FFTs of a burst. The two methods here take the place of its two hooks.
    """

    def __init__(self, name: str, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        super().__init__(name, list(inputs), list(outputs))
        self._inputs, self._outputs = list(map(np.dtype, inputs)), list(map(np.dtype, outputs))
        self._consume = self.gateway.consume_each

    def handle_forecast(self, count: int, ports: int) -> list[int]:
        return [count] * ports

    def handle_general_work(self, count: int, _: Any, inputs: list[Any], outputs: list[Any]) -> int:
        done: int = self.work(
            _views(inputs, self._inputs, count), _views(outputs, self._outputs, count)
        )
        if inputs and done > 0:
            self._consume(done)
        return done


def _views(capsules: list[Any], items: list[np.dtype[Any]], count: int) -> list[Array]:
    return [
        np.frombuffer(_Memory.from_address(_address_of(capsule, None)), item, count)
        for capsule, item in zip(capsules, items, strict=True)
    ]
