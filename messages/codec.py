"""Messages to frames and back: one msgpack header, then one raw buffer for each array.

The headers of a loop's rounds differ only in the ticket's number. So that comes last, in eight bytes, and all
before it is written, read and checked once.
"""

import math
import secrets
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, get_args

import msgpack
import numpy as np
from pydantic import ValidationError

from fedlsq.messages.models import MESSAGE, Ask, Message, Reply, Ticket, for_round
from fedlsq.solvers.exchange import Array, Dtype, is_finite

PROTOCOL_VERSION = 1
MAX_HEADER_BYTES = 16 * 2**20
MAX_PAYLOAD_BYTES = 2**30
MAX_ARRAYS = 32

# Below this size a copy is cheaper than a view.
_COPY_BYTES = 2**16
_LONGEST_KEPT_HEADER = 2**18
# No peer can guess it, so a header in which it is read as the ticket's number does end in that.
_STAND_IN = secrets.randbits(63)
# msgpack's mark for a whole number of that size.
_EIGHT_BYTES = 0xCF
_TOO_LARGE = "the message is over the size limit"
_UNLISTED = "the header does not list one array for each buffer"

Frame = bytes | memoryview
# An array's dtype, shape and size in bytes.
_Layout = tuple[np.dtype[Any], list[int], int]
# Each array's name, dtype and shape.
_Specs = Sequence[tuple[str, np.dtype[Any], tuple[int, ...]]]

# Spelled this way, the native order is numpy's own dtype, on which its fast paths depend.
_DTYPES = {name: np.dtype("<" + np.dtype(name).str[1:]) for name in (*get_args(Dtype), "uint32")}
_DTYPE_NAMES = {dtype: name for name, dtype in _DTYPES.items()}


class BadMessageError(ValueError):
    """The peer erred. The text says how, and quotes nothing that the peer chose."""


class VersionError(BadMessageError):
    def __init__(self, version: int) -> None:
        super().__init__(f"protocol version {version} cannot talk to version {PROTOCOL_VERSION}")


def encode(message: Message) -> list[Frame]:
    """Large buffers are views: an array must not change once it has been sent."""
    specs, frames = [], list[Frame]()
    for name, array in getattr(message, "arrays", {}).items():
        if array.dtype not in _DTYPE_NAMES:
            array = array.astype(array.dtype.newbyteorder("<"))
        specs.append((name, array.dtype, array.shape))
        frames.append(
            array.tobytes() if array.nbytes < _COPY_BYTES else np.ascontiguousarray(array).data.cast("B")
        )
    if type(message) is Reply and not message.reports:
        header = _reply_start(message.ticket.epoch, message.sites, tuple(specs))
    elif type(message) is Ask:
        header = _start(message, specs)
    else:
        return [_packed(_fields(message, specs)), *frames]
    return [header + message.ticket.number.to_bytes(8), *frames]


def _fields(message: Message, specs: _Specs) -> dict[str, Any]:
    arrays = [(name, _DTYPE_NAMES[dtype], shape) for name, dtype, shape in specs]
    return {"version": PROTOCOL_VERSION, **message.model_dump(), "arrays": arrays}


def _packed(fields: dict[str, Any]) -> bytes:
    packed: bytes = msgpack.packb(fields, unicode_errors="backslashreplace", buf_size=1024)
    return packed


def _start(message: Ask | Reply, specs: _Specs) -> bytes:
    """The header, with the ticket moved to its end, up to the eight bytes of the number."""
    fields = _fields(message, specs)
    fields["ticket"] = fields.pop("ticket")[0], 2**63
    return _packed(fields)[:-8]


@lru_cache(maxsize=4)
def _reply_start(epoch: str, sites: int, specs: _Specs) -> bytes:
    return _start(Reply(ticket=Ticket(epoch, 0), sites=sites), specs)


def decode(frames: Sequence[Frame]) -> Message:
    """Raises BadMessageError, and nothing else, for frames that break the protocol or its limits."""
    if not 0 < len(frames) <= MAX_ARRAYS + 1:
        raise BadMessageError(f"a message has from 1 to {MAX_ARRAYS + 1} frames")
    if len(first := frames[0]) > MAX_HEADER_BYTES:
        raise BadMessageError(_TOO_LARGE)
    may_repeat = 9 < len(first) < _LONGEST_KEPT_HEADER and first[-9] == _EIGHT_BYTES and first[-8] < 128
    if may_repeat and (known := _read_start(bytes(first[:-8]))):
        message, layouts = known
        ticket = Ticket(message.ticket.epoch, int.from_bytes(first[-8:]))
        return for_round(message, ticket, _read_arrays(layouts, frames))
    fields, layouts = _read_header(first)
    return _validated(fields, _read_arrays(layouts, frames))


@lru_cache(maxsize=4)
def _read_start(start: bytes) -> tuple[Ask | Reply, dict[str, _Layout]] | None:
    try:
        fields, layouts = _read_header(start + _STAND_IN.to_bytes(8))
        message = _validated(fields, {}, start)
    except BadMessageError:
        return None
    return (
        (message, layouts)
        if isinstance(message, Ask | Reply) and message.ticket.number == _STAND_IN
        else None
    )


def _validated(fields: dict[str, Any], arrays: dict[str, Array], header: bytes = b"") -> Message:
    try:
        return MESSAGE.validate_python(fields | {"arrays": arrays, "header": header})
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
    if sum(size for _, _, size in layouts.values()) > MAX_PAYLOAD_BYTES:
        raise BadMessageError(_TOO_LARGE)
    return header, layouts


def _read_layout(dtype_name: str, shape: list[Any]) -> _Layout:
    dtype = _DTYPES.get(dtype_name)
    if dtype is None:
        raise BadMessageError("an array has a dtype that is not allowed")
    if len(shape) > 2 or not all(type(size) is int and 0 <= size <= MAX_PAYLOAD_BYTES for size in shape):
        raise BadMessageError("an array has a shape that is not allowed")
    return dtype, shape, math.prod(shape) * dtype.itemsize


def _read_arrays(layouts: dict[str, _Layout], frames: Sequence[Frame]) -> dict[str, Array]:
    if len(layouts) != len(frames) - 1:
        raise BadMessageError(_UNLISTED)
    arrays, at = {}, 0
    for name, (dtype, shape, size) in layouts.items():
        if size != len(buffer := frames[at := at + 1]):
            raise BadMessageError("an array's shape does not match the size of its buffer")
        array: Array = np.ndarray(shape, dtype, buffer)
        if not (array.flags.aligned and dtype.isnative):
            array = array.astype(dtype.newbyteorder("="))
        if dtype.kind != "u" and not is_finite(array):
            raise BadMessageError("an array holds NaN or infinity")
        arrays[name] = array
    return arrays
