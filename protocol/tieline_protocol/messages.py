"""The message and its bytes: msgpack, with arrays as raw little-endian buffers."""

from __future__ import annotations

import math
from typing import Annotated, Any, NamedTuple

import msgpack
import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

VERSION = 1
ARRAY_TYPES = ("<f8", "<i8", "<i4", "<u4", "<u2", "|u1", "|b1", "<c16", "<f4")
"""An array is a msgpack extension whose code is its type's place here, counted from 1."""
_CODES = {np.dtype(name): code for code, name in enumerate(ARRAY_TYPES, 1)}

_Count = Annotated[int, Field(ge=0, lt=2**63)]


class ProtocolError(Exception):
    """The other side is at fault."""


class Message(NamedTuple):
    sender: Annotated[str, Field(max_length=200)]
    scan: _Count
    round: _Count
    kind: Annotated[str, Field(max_length=40)]
    body: dict[str, Any]


_SCHEMA = TypeAdapter(Message, config=ConfigDict(strict=True))


def encode(message: Message) -> bytes:
    return msgpack.packb((VERSION, *message), default=_pack, buf_size=4096)


def decode(data: bytes | memoryview) -> Message:
    try:
        fields = msgpack.unpackb(data, ext_hook=_unpack_array)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise ProtocolError(f"it is not a whole message: {error}") from None
    if not isinstance(fields, list) or not fields or type(fields[0]) is not int:
        raise ProtocolError("it does not start with a protocol version")
    if fields[0] != VERSION:
        raise ProtocolError(f"it has protocol version {fields[0]}, and this side speaks {VERSION}")
    try:
        return _SCHEMA.validate_python(tuple(fields[1:]))
    except ValidationError as error:
        raise ProtocolError(f"its envelope is malformed: {error.errors()[0]['msg']}") from None


def require_finite(body: dict[str, Any]) -> None:
    """A coupling's bodies hold finite numbers, text and arrays, and nothing nested."""
    for name, value in body.items():
        if isinstance(value, np.ndarray):
            sound = value.dtype.kind not in "fc" or bool(np.isfinite(value).all())
        else:
            sound = isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value))
        if not sound:
            raise ProtocolError(f"its field '{name[:40]}' is not finite numbers or text")


def _pack(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray) or value.ndim != 1:
        raise TypeError(f"cannot send {type(value).__name__}")
    if value.dtype.kind == "U":
        return value.tolist()
    wire_type = value.dtype if value.dtype in _CODES else value.dtype.newbyteorder("<")
    return msgpack.ExtType(_CODES[wire_type], value.astype(wire_type, copy=False).tobytes())


def _unpack_array(code: int, data: bytes) -> Any:
    if not 1 <= code <= len(ARRAY_TYPES):
        raise ValueError(f"unknown array type {code}")
    return np.frombuffer(bytearray(data), dtype=ARRAY_TYPES[code - 1])
