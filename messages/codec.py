"""Messages to frames and back: one msgpack header, then one raw buffer for each array."""

import math
from collections.abc import Sequence
from typing import Any, get_args

import msgpack
import numpy as np
from pydantic import ValidationError

from fedlsq.messages.models import MESSAGE, Message, Refuse
from fedlsq.solvers.exchange import Array, Dtype

PROTOCOL_VERSION = 1
MAX_HEADER_BYTES = 16 * 2**20
MAX_PAYLOAD_BYTES = 2**30
MAX_ARRAYS = 32

Frame = bytes | memoryview

_DTYPES = {name: np.dtype(name).newbyteorder("<") for name in (*get_args(Dtype), "uint32")}
_DTYPE_NAMES = {(dtype.kind, dtype.itemsize): name for name, dtype in _DTYPES.items()}


class BadMessageError(ValueError):
    """The peer erred. The text says how, and quotes nothing that the peer chose."""


class VersionError(BadMessageError):
    def __init__(self, version: int) -> None:
        super().__init__(f"protocol version {version} cannot talk to version {PROTOCOL_VERSION}")


def encode(message: Message) -> list[Frame]:
    """The buffers are views: an array must not change once it has been sent."""
    specs, buffers = [], []
    for name, array in getattr(message, "arrays", {}).items():
        dtype = _DTYPE_NAMES[array.dtype.kind, array.dtype.itemsize]
        specs.append([name, dtype, array.shape])
        buffers.append(np.ascontiguousarray(array, _DTYPES[dtype]).reshape(-1).view(np.uint8).data)
    header = {"version": PROTOCOL_VERSION, **message.model_dump(), "arrays": specs}
    return [msgpack.packb(header, unicode_errors="backslashreplace"), *buffers]


def decode(frames: Sequence[Frame]) -> Message:
    """Raises BadMessageError, and nothing else, for frames that break the protocol or its limits."""
    header = _read_header(frames)
    version = header.pop("version", None)
    if type(version) is not int:
        raise BadMessageError("the header names no protocol version")
    if version != PROTOCOL_VERSION:
        if header.get("type") == "refuse" and isinstance(header.get("reason"), str):
            return Refuse(reason=header["reason"])
        raise VersionError(version)
    header["arrays"] = _read_arrays(header.get("arrays"), frames[1:])
    try:
        return MESSAGE.validate_python(header)
    except ValidationError as error:
        raise BadMessageError(f"the header is no valid message ({error.errors()[0]['type']})") from None


def _read_header(frames: Sequence[Frame]) -> dict[str, Any]:
    if not 0 < len(frames) <= MAX_ARRAYS + 1:
        raise BadMessageError(f"a message has from 1 to {MAX_ARRAYS + 1} frames")
    if len(frames[0]) > MAX_HEADER_BYTES or sum(map(len, frames[1:])) > MAX_PAYLOAD_BYTES:
        raise BadMessageError("the message is over the size limit")
    try:
        header = msgpack.unpackb(frames[0])
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise BadMessageError("the header is not msgpack") from None
    if not isinstance(header, dict):
        raise BadMessageError("the header is not a map")
    return header


def _read_arrays(specs: object, buffers: Sequence[Frame]) -> dict[str, Array]:
    if not isinstance(specs, list) or len(specs) != len(buffers):
        raise BadMessageError("the header does not list one array for each buffer")
    arrays = {}
    for spec, buffer in zip(specs, buffers, strict=True):
        match spec:
            case [str(name), str(dtype), list(shape)] if name not in arrays:
                arrays[name] = _read_array(dtype, shape, buffer)
            case _:
                raise BadMessageError("an array is not listed as a new name, a dtype and a shape")
    return arrays


def _read_array(dtype_name: str, shape: list[Any], buffer: Frame) -> Array:
    dtype = _DTYPES.get(dtype_name)
    if dtype is None:
        raise BadMessageError("an array has a dtype that is not allowed")
    if len(shape) > 2 or not all(type(size) is int and 0 <= size <= MAX_PAYLOAD_BYTES for size in shape):
        raise BadMessageError("an array has a shape that is not allowed")
    if math.prod(shape) * dtype.itemsize != len(buffer):
        raise BadMessageError("an array's shape does not match the size of its buffer")
    array: Array = np.frombuffer(buffer, dtype).reshape(shape)
    if not (array.flags.aligned and dtype.isnative):
        array = array.astype(dtype.newbyteorder("="))
    if dtype.kind != "u" and not np.isfinite(array).all():
        raise BadMessageError("an array holds NaN or infinity")
    return array
