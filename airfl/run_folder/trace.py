"""The trace: what each device did in each round, as a stream of msgpack records."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgpack
import numpy as np

from airfl_core.arrays import Array
from airfl_core.errors import InputError
from airfl_core.files import check_version

FORMAT_VERSION = 1
HEADER: bytes = msgpack.packb({"format_version": FORMAT_VERSION})
_MAX_RECORD_BYTES = 2**28


class TraceRecord(NamedTuple):
    round: int
    arrays: dict[str, Array]
    """Those that are per device have K rows, with NaN for a device that took no part."""
    events: list[str]


def encode_record(number: int, arrays: Mapping[str, Array], events: Sequence[str]) -> bytes:
    packed = {name: (a.dtype.str, a.shape, a.tobytes()) for name, a in arrays.items()}
    return msgpack.packb({"round": number, "arrays": packed, "events": list(events)})


def read_trace(path: Path) -> Iterator[TraceRecord]:
    """One record at a time. A last one that is still being written is left out."""
    try:
        with path.open("rb") as file:
            records = msgpack.Unpacker(file, max_buffer_size=_MAX_RECORD_BYTES, max_array_len=2**20)
            if (header := next(records, None)) is not None:
                check_version(header["format_version"], FORMAT_VERSION, path)
                yield from map(_decode, records)
    except FileNotFoundError:
        return
    except (OSError, ValueError, TypeError, LookupError, msgpack.UnpackException) as error:
        raise InputError(f"{path} is damaged ({error!r:.100}). Copy the run again.") from error


def _decode(record: Any) -> TraceRecord:
    arrays = {}
    for name, (dtype, shape, data) in dict(record["arrays"]).items():
        if not (isinstance(dtype, str) and dtype[2:].isdigit() and dtype[1] in "biufc"):
            raise ValueError("an array does not hold numbers")
        arrays[str(name)] = np.frombuffer(data, dtype).reshape(shape).copy()
    if not isinstance(record["round"], int):
        raise ValueError("a round has no number")
    return TraceRecord(record["round"], arrays, [str(event) for event in record["events"]])
