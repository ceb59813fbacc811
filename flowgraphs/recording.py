"""A round's received samples as a SigMF recording, and the receiver run on one.

The data file holds ``sounding, burst`` for each frame, without the silence between them. Each is a
capture segment, whose global index is its place in the server's count of samples.
"""

import hashlib
import json
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self, TypeVar

import numpy as np
from pydantic import Field, ValidationError, model_validator

from airfl_core.arrays import Complexes, Reals
from airfl_core.errors import InputError
from airfl_core.files import atomic, check_version, writing
from airfl_core.limits import MAX_ENTRIES, MAX_ROUNDS
from airfl_core.settings import Settings
from flowgraphs.layout import Layout
from flowgraphs.waveform import Waveform

FORMAT_VERSION = 3
_META, _DATA = ".sigmf-meta", ".sigmf-data"
_PREFIX = "airfl:"
_DATATYPE, _SAMPLE = "cf32_le", np.dtype("<c8")
_MAX_META_BYTES = 64 * 2**20
_PROBE_ENTRIES = 32
_ROUNDING = 1e-4  # of the probe's norm: far above what single precision leaves
_REMEDY = "Copy both of its files again."

_Count = Annotated[int, Field(ge=1, le=MAX_ENTRIES)]
R = TypeVar("R", bound="Recorded")


class Decoding(Settings):
    """How the server made its estimate, under a scheme for which that is not the received sum."""

    scheme: str | None
    """Its name, if it has a `decode` of its own."""
    entries: _Count
    """d."""
    rate: float = Field(gt=0)
    shared_top_k: float = Field(gt=0, le=1)
    """The share of the entries that the frames hold."""
    estimate_sha256: str
    estimate_probe: tuple[float, ...]


class Recorded(Settings):
    """The ``airfl`` extension: all that the receiver needs. Each field is a global key."""

    format_version: int = FORMAT_VERSION
    emulated: bool
    round: int = Field(ge=1, le=MAX_ROUNDS)
    devices: tuple[int, ...]
    waveform: Waveform
    seed: int = Field(ge=0)
    entries: _Count
    """How many values the frames hold: d, unless there is a `decoding`."""
    estimate_sha256: str
    estimate_probe: tuple[float, ...]
    """The estimate's first entries. They tell another host's rounding from a real difference."""
    decoding: Decoding | None = None
    """Since version 2."""

    @staticmethod
    def witness(estimate: Reals) -> dict[str, Any]:
        """The two fields by which an estimate is known again."""
        return {
            "estimate_sha256": hashlib.sha256(estimate.astype("<f4").tobytes()).hexdigest(),
            "estimate_probe": tuple(np.nan_to_num(estimate[:_PROBE_ENTRIES]).tolist()),
        }

    @property
    @abstractmethod
    def contents(self) -> str:
        """Such as "2 frames"."""

    @abstractmethod
    def parts(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """The symbols of each part of the data file, and its annotation."""


class Header(Recorded):
    """Of a round whose frames are sums."""

    segments: _Count
    check_symbols: _Count
    sounding_symbols: _Count
    sqrt_rho: tuple[Annotated[float, Field(ge=0)], ...] = Field(min_length=1)
    """For each frame."""

    @model_validator(mode="after")
    def _segments_hold_payload(self) -> Self:
        if self.segments > self.layout.payload_symbols:
            raise ValueError("there are more segments than symbols")
        return self

    @property
    def layout(self) -> Layout:
        shape = self.entries, len(self.sqrt_rho), self.segments, self.check_symbols
        return Layout(self.waveform, self.seed, *shape)

    @property
    def contents(self) -> str:
        return f"{len(self.sqrt_rho)} frame{'s' * (len(self.sqrt_rho) > 1)}"

    def parts(self) -> Iterator[tuple[int, dict[str, Any]]]:
        layout, checks = self.layout, ("check pilots", self.check_symbols)
        parts = [("sounding pilots", self.sounding_symbols), checks]
        for symbols in np.bincount(layout.segment_of_symbol).tolist():
            parts += [("payload", symbols), checks]
        for frame in range(layout.frames):
            for label, symbols in parts:
                yield symbols, {"core:label": label, "airfl:frame": frame}


class Stretch(NamedTuple):
    """Samples without a gap, from this one on in the server's count."""

    start_sample: int
    samples: Complexes


class Replay(NamedTuple):
    """An estimate made again, beside what the recording says that the run's was."""

    header: Recorded
    estimate: Reals
    witness: Recorded | Decoding

    @property
    def is_exact(self) -> bool:
        return Header.witness(self.estimate)["estimate_sha256"] == self.witness.estimate_sha256

    @property
    def is_close(self) -> bool:
        """FFTW picks its algorithm for the host, so the last bits may differ on another one."""
        here, then = self.estimate[:_PROBE_ENTRIES], np.array(self.witness.estimate_probe)
        return here.shape == then.shape and bool(
            np.linalg.norm(here - then) <= _ROUNDING * np.linalg.norm(then)
        )


def write_recording(
    stem: Path, header: Recorded, frames: Sequence[Sequence[Stretch]], hardware: str
) -> None:
    """A metadata file never stands beside another's samples."""
    from sigmf import SigMFFile  # a fifth of a second, which a run that records nothing is spared

    meta_path, data_path = _paths(stem)
    stretches = [stretch for frame in frames for stretch in frame]
    checksum = hashlib.sha512()
    with atomic(meta_path) as meta_file, atomic(data_path) as data_file:
        for stretch in stretches:
            samples = np.ascontiguousarray(stretch.samples, _SAMPLE).data
            data_file.write(samples)
            checksum.update(samples)
        metadata = {
            "global": _global(header, hardware) | {"core:sha512": checksum.hexdigest()},
            "captures": list(_captures(header.waveform, stretches)),
            "annotations": list(_annotations(header)),
        }
        meta_file.write(SigMFFile(metadata).dumps().encode() + b"\n")
        meta_file.flush()
        data_file.flush()
        with writing(meta_path):
            meta_path.unlink(missing_ok=True)


def replay(recording: Path) -> Replay:
    """Run the receiver's flowgraph on a recording: either of its files, or their common stem."""
    from flowgraphs.receiver import Receiver

    header, checksum = read_header(recording, Header)
    layout, data_path = header.layout, _paths(recording)[1]
    symbols = [header.sounding_symbols, layout.burst_symbols] * layout.frames
    bursts = islice(read_stretches(recording, symbols, header, checksum), 1, None, 2)
    with closing(Receiver(header.waveform)) as receiver:
        cells = [receiver.demodulate(burst) for burst in bursts]
    with np.errstate(all="ignore"):
        estimate = header.layout.estimate(cells, header.sqrt_rho, header.round)
    if not np.isfinite(estimate).all():
        raise InputError(f"{data_path} gives an estimate that is not finite. {_REMEDY}")
    return Replay(header, estimate, header)


def read_stretches(
    recording: Path, symbols: Sequence[int], header: Recorded, checksum: object
) -> Iterator[Complexes]:
    """The data file in stretches of so many symbols, once it is known to be whole."""
    path, length = _paths(recording)[1], header.waveform.symbol_samples
    try:
        _check_samples(path, sum(symbols) * length, checksum)
        with path.open("rb") as file:
            for count in symbols:
                yield np.fromfile(file, _SAMPLE, count * length)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {_REMEDY}") from error


def state_path(recording: Path) -> Path:
    """The file beside a recording for the server's state, if its scheme keeps one."""
    return _paths(recording)[0].with_suffix(".state.npz")


def _paths(recording: Path) -> tuple[Path, Path]:
    stem = str(recording).removesuffix(_META).removesuffix(_DATA)
    return Path(stem + _META), Path(stem + _DATA)


def _global(header: Recorded, hardware: str) -> dict[str, Any]:
    origin = "Emulated: no radio made these samples." if header.emulated else "From real radios."
    return {
        "core:datatype": _DATATYPE,
        "core:sample_rate": header.waveform.sample_rate_hz,
        "core:recorder": "airfl",
        "core:hw": hardware,
        "core:description": f"Round {header.round} of over-the-air federated learning: "
        f"{len(header.devices)} devices' OFDM bursts, as the server heard them. {origin}",
        "core:extensions": [
            {"name": "airfl", "version": f"{FORMAT_VERSION}.0.0", "optional": True}
        ],
        **{_PREFIX + key: value for key, value in header.model_dump(mode="json").items()},
    }


def _captures(waveform: Waveform, stretches: Sequence[Stretch]) -> Iterator[dict[str, Any]]:
    start = 0
    for stretch in stretches:
        yield {
            "core:sample_start": start,
            "core:global_index": int(stretch.start_sample),
            "core:frequency": waveform.carrier_hz,
        }
        start += len(stretch.samples)


def _annotations(header: Recorded) -> Iterator[dict[str, Any]]:
    waveform, start = header.waveform, 0
    edge_hz = waveform.frequencies_hz[-1] + waveform.sample_rate_hz / waveform.fft_size / 2
    for symbols, notes in header.parts():
        count = symbols * waveform.symbol_samples
        yield {
            "core:sample_start": start,
            "core:sample_count": count,
            "core:freq_lower_edge": waveform.carrier_hz - edge_hz,
            "core:freq_upper_edge": waveform.carrier_hz + edge_hz,
            **notes,
        }
        start += count


def read_header(recording: Path, *kinds: type[R]) -> tuple[R, object]:
    """As the one of `kinds` whose fields it has, and the data file's checksum.

    Only the global object is read. No path or name in it is ever followed.
    """
    path = _paths(recording)[0]
    if not path.is_file():
        raise InputError(
            f"{path} is missing. Give a recording such as RUN/captures/round-1{_META}; a run "
            "makes one for each round in record.captures."
        )
    try:
        if path.stat().st_size > _MAX_META_BYTES:
            raise ValueError(f"it is larger than {_MAX_META_BYTES // 2**20} MiB")
        fields = dict(json.loads(path.read_bytes())["global"])
    except (OSError, ValueError, LookupError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is cut off or no SigMF ({error}). {_REMEDY}") from error
    own = {k.removeprefix(_PREFIX): v for k, v in fields.items() if str(k).startswith(_PREFIX)}
    if not own:
        raise InputError(
            f"{path} has no airfl extension, so airfl did not record it. Give a recording from a "
            "run's captures folder."
        )
    check_version(own.get("format_version"), FORMAT_VERSION, path)
    if (fields.get("core:datatype"), fields.get("core:num_channels", 1)) != (_DATATYPE, 1):
        raise InputError(f"{path} is not of one channel of {_DATATYPE}. Convert it back to that.")
    kind = max(kinds, key=lambda kind: len(kind.model_fields.keys() & own.keys()))
    try:
        return kind.model_validate(own), fields.get("core:sha512")
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"])) or "entries"
        raise InputError(f"{path} is damaged ({_PREFIX}{key}: {first['msg']}). {_REMEDY}") from None


def _check_samples(path: Path, samples: int, checksum: object) -> None:
    """The size comes first: once it fits, the metadata can ask for no more than the file holds."""
    expected = samples * _SAMPLE.itemsize
    if (found := path.stat().st_size) != expected:
        fault = "is cut off" if found < expected else "is too long"
        raise InputError(
            f"{path} {fault}: it has {found:,} bytes, and its metadata describes {expected:,}. "
            + _REMEDY
        )
    if checksum is not None:
        with path.open("rb") as file:
            if hashlib.file_digest(file, "sha512").hexdigest() != str(checksum).lower():
                raise InputError(
                    f"{path} does not match its checksum. {_REMEDY} If you changed the samples on "
                    "purpose, remove core:sha512 from the metadata."
                )
