"""The message and its bytes: MessagePack, with arrays as raw little-endian buffers."""

from __future__ import annotations

import math
from typing import Annotated, Any, NamedTuple

import msgpack
import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

VERSION = 1
"""The version of the protocol, which is the first item of every message."""

ARRAY_TYPES = ("<f8", "<i8", "<i4", "<u4", "<u2", "|u1", "|b1", "<c16", "<f4")
"""An array is a MessagePack extension whose code is its type's place here, counted from 1."""

_ARRAY_CODES = {np.dtype(name): code for code, name in enumerate(ARRAY_TYPES, 1)}

_FIRST_BUFFER_BYTES = 4096
"""Most messages are small, so packing starts with a small buffer, which grows where it must."""

_LONGEST_NAME = 200
_LONGEST_WORD = 40
"""The limits on a sender's name, and on a kind or a quoted field. They keep a peer's text short in our log."""

Count = Annotated[int, Field(ge=0, lt=2**63)]
"""A number that is not negative and fits a signed 64-bit integer."""


class ProtocolError(Exception):
    """The other side is at fault."""


class Message(NamedTuple):
    """One message, with its fields in the order of the wire."""

    sender: Annotated[str, Field(max_length=_LONGEST_NAME)]
    scan: Count
    """The id of the plan, or the launcher's number of the scan. A heartbeat has the sender's life here."""
    round: Count
    """Counted from 0 in each scan. A heartbeat has its serial number here."""
    kind: Annotated[str, Field(max_length=_LONGEST_WORD)]
    body: dict[str, Any]


_ENVELOPE = TypeAdapter(Message, config=ConfigDict(strict=True))


def encode(message: Message) -> bytes:
    """Return the bytes of a message. Its body may hold NumPy numbers and arrays of one dimension."""
    return msgpack.packb((VERSION, *message), default=_pack_numpy, buf_size=_FIRST_BUFFER_BYTES)


def decode(data: bytes | memoryview) -> Message:
    """Return the message in these bytes, or raise ProtocolError. The envelope is checked, but not the body's fields."""
    try:
        fields = msgpack.unpackb(data, ext_hook=_unpack_array)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise ProtocolError(f"it is not a whole message: {error}") from None
    if not isinstance(fields, list) or not fields or type(fields[0]) is not int:
        raise ProtocolError("it does not start with a protocol version")
    version = fields[0]
    if version != VERSION:
        raise ProtocolError(f"it has protocol version {version}, and this side speaks {VERSION}")
    try:
        return _ENVELOPE.validate_python(tuple(fields[1:]))
    except ValidationError as error:
        raise ProtocolError(f"its envelope is malformed: {error.errors()[0]['msg']}") from None


def require_finite(body: dict[str, Any]) -> None:
    """Raise ProtocolError unless a coupling's body holds only finite numbers, text and arrays, and nothing nested."""
    for name, value in body.items():
        if isinstance(value, np.ndarray):
            can_be_infinite = value.dtype.kind in "fc"
            is_sound = not can_be_infinite or bool(np.isfinite(value).all())
        elif isinstance(value, float):
            is_sound = math.isfinite(value)
        else:
            is_sound = isinstance(value, int | str)
        if not is_sound:
            raise ProtocolError(f"its field '{name[:_LONGEST_WORD]}' is not finite numbers or text")


def _pack_numpy(value: object) -> object:
    """Turn a NumPy number or array into something that MessagePack can write."""
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray) or value.ndim != 1:
        raise TypeError(f"cannot send {type(value).__name__}")
    if value.dtype.kind == "U":
        return value.tolist()
    wire_type = value.dtype if value.dtype in _ARRAY_CODES else value.dtype.newbyteorder("<")
    return msgpack.ExtType(_ARRAY_CODES[wire_type], value.astype(wire_type, copy=False).tobytes())


def _unpack_array(code: int, data: bytes) -> object:
    if not 1 <= code <= len(ARRAY_TYPES):
        raise ValueError(f"unknown array type {code}")
    writable = bytearray(data)
    return np.frombuffer(writable, dtype=ARRAY_TYPES[code - 1])
