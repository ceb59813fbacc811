"""Typed, versioned messages as ZeroMQ frames: a msgpack header, then one raw frame per array."""

from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import msgpack
import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

VERSION = 1
MAX_HEADER_BYTES = 2**16
_DTYPES = {dtype.str: dtype for dtype in map(np.dtype, ("?", "<f4", "<f8", "<c8"))}


class MalformedError(ValueError):
    """Frames that are no message of this protocol."""


class VersionError(MalformedError):
    """A message from a release that speaks another version of the protocol."""


class Message(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", arbitrary_types_allowed=True, allow_inf_nan=False
    )


def _finite(kind: str) -> AfterValidator:
    def check(array: np.ndarray) -> np.ndarray:
        if array.dtype.kind != kind:
            raise ValueError(f"an array of {array.dtype} does not belong here")
        if not np.isfinite(array.ravel().view(array.real.dtype)).all():
            raise ValueError("the array holds NaN or infinity")
        return array

    return AfterValidator(check)


RealArray = Annotated[np.ndarray, _finite("f")]
ComplexArray = Annotated[np.ndarray, _finite("c")]
MaskArray = Annotated[np.ndarray, _finite("b")]
Count = Annotated[int, Field(ge=0, lt=2**62)]
Text = Annotated[str, Field(max_length=4000)]


def encode(message: Message) -> list[Any]:
    arrays = {name: value for name, value in vars(message).items() if isinstance(value, np.ndarray)}
    fields = {name: value for name, value in vars(message).items() if name not in arrays}
    shapes = {name: (array.dtype.str, array.shape) for name, array in arrays.items()}
    header = msgpack.packb((VERSION, type(message).__name__, fields, shapes))
    return [header, *map(np.ascontiguousarray, arrays.values())]


class Decoder:
    """Builds messages of the given types, and nothing else."""

    def __init__(self, types: Iterable[type[Message]]) -> None:
        self._types = {kind.__name__: kind for kind in types}

    def __call__(self, frames: Sequence[Any]) -> Message:
        """The arrays of the result are views of `frames`."""
        try:
            if len(frames[0]) > MAX_HEADER_BYTES:
                raise ValueError("the header is too long")
            version, *body = msgpack.unpackb(frames[0], use_list=False)
            if version == VERSION:
                name, fields, shapes = body
                for (field, (dtype, shape)), data in zip(shapes.items(), frames[1:], strict=True):
                    fields[field] = np.frombuffer(data, _DTYPES[dtype]).reshape(shape)
                return self._types[name].model_validate(fields)
        except ValidationError as error:
            first = error.errors()[0]
            raise MalformedError(f"{first['loc']}: {first['msg']}"[:200]) from error
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
            raise MalformedError(repr(error)[:200]) from error
        raise VersionError(f"protocol version {version!r:.20}, where this airfl speaks {VERSION}")
