"""Messages to frames and back: one msgpack header, then one raw buffer for each array."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, get_args

import msgpack
import numpy as np
from pydantic import ValidationError

from fedlsq.messages.models import MESSAGE, Message
from fedlsq.solvers.exchange import Array, Dtype, is_finite

PROTOCOL_VERSION = 1
MAX_HEADER_BYTES = 16 * 2**20
MAX_PAYLOAD_BYTES = 2**30
MAX_ARRAYS = 32

# Below this size a copy is cheaper than a view.
_COPY_BYTES = 2**16
_SHORT_BYTES = 512
_UNLISTED = "the header does not list one array for each buffer"

Frame = bytes | memoryview
# An array's dtype, shape and size in bytes.
_Layout = tuple[np.dtype[Any], list[int], int]

# Spelled this way, the native order is numpy's own dtype, on which its fast paths depend.
_DTYPES = {name: np.dtype("<" + np.dtype(name).str[1:]) for name in (*get_args(Dtype), "uint32")}
_DTYPE_NAMES = {(dtype.kind, dtype.itemsize): name for name, dtype in _DTYPES.items()}


class BadMessageError(ValueError):
    """The peer erred. The text says how, and quotes nothing that the peer chose."""


class VersionError(BadMessageError):
    def __init__(self, version: int) -> None:
        super().__init__(f"protocol version {version} cannot talk to version {PROTOCOL_VERSION}")


def encode(message: Message) -> list[Frame]:
    """Large buffers are views: an array must not change once it has been sent."""
    specs, buffers = [], []
    for name, array in getattr(message, "arrays", {}).items():
        dtype = _DTYPE_NAMES[array.dtype.kind, array.dtype.itemsize]
        specs.append([name, dtype, array.shape])
        array = np.asarray(array, _DTYPES[dtype], order="C")
        buffers.append(array.tobytes() if array.nbytes < _COPY_BYTES else array.data.cast("B"))
    header = {"version": PROTOCOL_VERSION, **message.model_dump(), "arrays": specs}
    return [msgpack.packb(header, unicode_errors="backslashreplace", buf_size=1024), *buffers]


def decode(frames: Sequence[Frame]) -> Message:
    """Raises BadMessageError, and nothing else, for frames that break the protocol or its limits."""
    if not 0 < len(frames) <= MAX_ARRAYS + 1:
        raise BadMessageError(f"a message has from 1 to {MAX_ARRAYS + 1} frames")
    first, *buffers = frames
    if len(first) > MAX_HEADER_BYTES or sum(map(len, buffers)) > MAX_PAYLOAD_BYTES:
        raise BadMessageError("the message is over the size limit")
    fields, layouts = _read_short_header(bytes(first)) if len(first) < _SHORT_BYTES else _read_header(first)
    if len(layouts) != len(buffers):
        raise BadMessageError(_UNLISTED)
    arrays = dict(zip(layouts, map(_read_array, layouts.values(), buffers), strict=True))
    try:
        return MESSAGE.validate_python(fields | {"arrays": arrays})
    except ValidationError as error:
        raise BadMessageError(f"the header is no valid message ({error.errors()[0]['type']})") from None


def _read_header(frame: Frame) -> tuple[dict[str, Any], dict[str, _Layout]]:
    try:
        header = msgpack.unpackb(frame)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise BadMessageError("the header is not msgpack") from None
    if not isinstance(header, dict):
        raise BadMessageError("the header is not a map")
    version = header.pop("version", None)
    if type(version) is not int:
        raise BadMessageError("the header names no protocol version")
    if version != PROTOCOL_VERSION:
        if header.get("type") == "refuse" and isinstance(header.get("reason"), str):
            return {"type": "refuse", "reason": header["reason"]}, {}
        raise VersionError(version)
    if not isinstance(specs := header.get("arrays"), list) or len(specs) > MAX_ARRAYS:
        raise BadMessageError(_UNLISTED)
    layouts: dict[str, _Layout] = {}
    for spec in specs:
        match spec:
            case [str(name), str(dtype), list(shape)] if name not in layouts:
                layouts[name] = _read_layout(dtype, shape)
            case _:
                raise BadMessageError("an array is not listed as a new name, a dtype and a shape")
    return header, layouts


# All the replies of a round have the same header, so it is read once.
_read_short_header = lru_cache(maxsize=4)(_read_header)


def _read_layout(dtype_name: str, shape: list[Any]) -> _Layout:
    dtype = _DTYPES.get(dtype_name)
    if dtype is None:
        raise BadMessageError("an array has a dtype that is not allowed")
    if len(shape) > 2 or not all(type(size) is int and 0 <= size <= MAX_PAYLOAD_BYTES for size in shape):
        raise BadMessageError("an array has a shape that is not allowed")
    return dtype, shape, math.prod(shape) * dtype.itemsize


def _read_array(layout: _Layout, buffer: Frame) -> Array:
    dtype, shape, size = layout
    if size != len(buffer):
        raise BadMessageError("an array's shape does not match the size of its buffer")
    array: Array = np.ndarray(shape, dtype, buffer)
    if not (array.flags.aligned and dtype.isnative):
        array = array.astype(dtype.newbyteorder("="))
    if dtype.kind != "u" and not is_finite(array):
        raise BadMessageError("an array holds NaN or infinity")
    return array
