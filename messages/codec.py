"""Turn messages into ZeroMQ frames and back: one msgpack header, then one raw buffer for each array.

From one round of a loop to the next, the header of an Ask or a Reply differs only in its ticket's number. So
that number is written last, always in eight bytes, and all before it is called the header's prefix. Caching
prefixes saves packing a reply's header, and parsing and validating either header, in every round.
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
_LONGEST_CACHED_HEADER = 2**18
# Appended to a prefix to make a whole header of it. No peer can guess this number, so if it is then read as
# the ticket's number, the header's last eight bytes really are that number.
_PLACEHOLDER_NUMBER = secrets.randbits(63)
# The byte with which msgpack announces an unsigned integer of eight bytes.
_MSGPACK_UINT64 = 0xCF
_TOO_LARGE = "the message is over the size limit"
_ARRAYS_NOT_LISTED = "the header does not list one array for each buffer"

Frame = bytes | memoryview
# An array's dtype, shape and size in bytes.
_Layout = tuple[np.dtype[Any], list[int], int]
# Each array's name, dtype and shape.
_Specs = Sequence[tuple[str, np.dtype[Any], tuple[int, ...]]]

# The little-endian dtypes that may travel, by name. They are made from strings such as "<f8" because, on a
# little-endian machine, that gives numpy's built-in dtype objects, on which its fast paths depend.
_DTYPES = {name: np.dtype("<" + np.dtype(name).str[1:]) for name in (*get_args(Dtype), "uint32")}
_DTYPE_NAMES = {dtype: name for name, dtype in _DTYPES.items()}


class BadMessageError(ValueError):
    """A peer broke the protocol. The text says how, and quotes no text that the peer chose."""


class VersionError(BadMessageError):
    """A peer speaks another version of the protocol."""

    def __init__(self, version: int) -> None:
        super().__init__(f"protocol version {version} cannot talk to version {PROTOCOL_VERSION}")


def encode(message: Message) -> list[Frame]:
    """Turn a message into frames.

    Large arrays are not copied, so an array must not be changed once it has been sent.
    """
    specs = []
    frames: list[Frame] = []
    for name, array in getattr(message, "arrays", {}).items():
        if array.dtype not in _DTYPE_NAMES:
            array = array.astype(array.dtype.newbyteorder("<"))
        specs.append((name, array.dtype, array.shape))
        if array.nbytes < _COPY_BYTES:
            frames.append(array.tobytes())
        else:
            frames.append(np.ascontiguousarray(array).data.cast("B"))
    if type(message) is Reply and not message.reports:
        prefix = _reply_prefix(message.ticket.epoch, message.sites, tuple(specs))
    elif type(message) is Ask:
        prefix = _header_prefix(message, specs)
    else:
        return [_packed(_header_fields(message, specs)), *frames]
    return [prefix + message.ticket.number.to_bytes(8), *frames]


def _header_fields(message: Message, specs: _Specs) -> dict[str, Any]:
    arrays = [(name, _DTYPE_NAMES[dtype], shape) for name, dtype, shape in specs]
    return {"version": PROTOCOL_VERSION, **message.model_dump(), "arrays": arrays}


def _packed(fields: dict[str, Any]) -> bytes:
    packed: bytes = msgpack.packb(fields, unicode_errors="backslashreplace", buf_size=1024)
    return packed


def _header_prefix(message: Ask | Reply, specs: _Specs) -> bytes:
    """Pack a header with its ticket last, and leave off the eight bytes of the ticket's number."""
    fields = _header_fields(message, specs)
    epoch, _ = fields.pop("ticket")
    # msgpack writes a number this large in eight bytes.
    fields["ticket"] = (epoch, 2**63)
    return _packed(fields)[:-8]


@lru_cache(maxsize=4)
def _reply_prefix(epoch: str, sites: int, specs: _Specs) -> bytes:
    return _header_prefix(Reply(ticket=Ticket(epoch, 0), sites=sites), specs)


def decode(frames: Sequence[Frame]) -> Message:
    """Turn frames into a validated message.

    Frames that break the protocol or its limits raise BadMessageError, and nothing else.
    """
    if not 0 < len(frames) <= MAX_ARRAYS + 1:
        raise BadMessageError(f"a message has from 1 to {MAX_ARRAYS + 1} frames")
    header = frames[0]
    if len(header) > MAX_HEADER_BYTES:
        raise BadMessageError(_TOO_LARGE)
    # A header that ends in an eight-byte integer below 2^63 may be a prefix and a ticket's number.
    if 9 < len(header) < _LONGEST_CACHED_HEADER and header[-9] == _MSGPACK_UINT64 and header[-8] < 128:
        parsed = _read_prefix(bytes(header[:-8]))
        if parsed is not None:
            message, layouts = parsed
            ticket = Ticket(message.ticket.epoch, int.from_bytes(header[-8:]))
            return for_round(message, ticket, _read_arrays(layouts, frames))
    fields, layouts = _read_header(header)
    return _validated(fields, _read_arrays(layouts, frames))


@lru_cache(maxsize=4)
def _read_prefix(prefix: bytes) -> tuple[Ask | Reply, dict[str, _Layout]] | None:
    """Parse a header's prefix into a message without arrays, and the layouts of its arrays.

    Returns None unless this is a valid Ask or Reply that lacks only its ticket's number.
    """
    try:
        fields, layouts = _read_header(prefix + _PLACEHOLDER_NUMBER.to_bytes(8))
        message = _validated(fields, {}, prefix)
    except BadMessageError:
        return None
    if isinstance(message, Ask | Reply) and message.ticket.number == _PLACEHOLDER_NUMBER:
        return message, layouts
    return None


def _validated(fields: dict[str, Any], arrays: dict[str, Array], header: bytes = b"") -> Message:
    try:
        return MESSAGE.validate_python(fields | {"arrays": arrays, "header": header})
    except ValidationError as error:
        raise BadMessageError(f"the header is no valid message ({error.errors()[0]['type']})") from None


def _read_header(frame: Frame) -> tuple[dict[str, Any], dict[str, _Layout]]:
    """Unpack a header and check its version. Returns its fields, and the layout of each array."""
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
        # A refusal has the same form in every version, so that a peer can always be told why.
        if header.get("type") == "refuse" and isinstance(header.get("reason"), str):
            return {"type": "refuse", "reason": header["reason"]}, {}
        raise VersionError(version)
    return header, _read_layouts(header.get("arrays"))


def _read_layouts(specs: object) -> dict[str, _Layout]:
    """Check a header's list of arrays against the limits, and return their layouts by name."""
    if not isinstance(specs, list) or len(specs) > MAX_ARRAYS:
        raise BadMessageError(_ARRAYS_NOT_LISTED)
    layouts: dict[str, _Layout] = {}
    for spec in specs:
        match spec:
            case [str(name), str(dtype), list(shape)] if name not in layouts:
                layouts[name] = _read_layout(dtype, shape)
            case _:
                raise BadMessageError("an array is not listed as a new name, a dtype and a shape")
    if sum(size for _, _, size in layouts.values()) > MAX_PAYLOAD_BYTES:
        raise BadMessageError(_TOO_LARGE)
    return layouts


def _read_layout(dtype_name: str, shape: list[Any]) -> _Layout:
    dtype = _DTYPES.get(dtype_name)
    if dtype is None:
        raise BadMessageError("an array has a dtype that is not allowed")
    if len(shape) > 2 or not all(type(size) is int and 0 <= size <= MAX_PAYLOAD_BYTES for size in shape):
        raise BadMessageError("an array has a shape that is not allowed")
    return dtype, shape, math.prod(shape) * dtype.itemsize


def _read_arrays(layouts: dict[str, _Layout], frames: Sequence[Frame]) -> dict[str, Array]:
    """Read the frames after the header as arrays, without a copy where possible, and check them."""
    if len(layouts) != len(frames) - 1:
        raise BadMessageError(_ARRAYS_NOT_LISTED)
    arrays = {}
    for position, (name, (dtype, shape, size)) in enumerate(layouts.items(), 1):
        buffer = frames[position]
        if size != len(buffer):
            raise BadMessageError("an array's shape does not match the size of its buffer")
        array: Array = np.ndarray(shape, dtype, buffer)
        if not (array.flags.aligned and dtype.isnative):
            array = array.astype(dtype.newbyteorder("="))
        if dtype.kind != "u" and not is_finite(array):
            raise BadMessageError("an array holds NaN or infinity")
        arrays[name] = array
    return arrays
