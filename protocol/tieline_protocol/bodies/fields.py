"""Reading one field of a body that came from another party, who is not trusted to have made it well."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

WireMap: TypeAlias = dict[str, Any]
"""A body as the codec takes and gives it. Its fields are sent in the order of the map."""
Array: TypeAlias = NDArray[Any]

FLOAT = "f"
SIGNED = "i"
UNSIGNED = "u"
"""NumPy's letters for the types of an array's items. Any width of the type is accepted."""

_COUNT_LIMIT = 2**32
"""A count or a seed must fit in 32 bits."""


class BodyError(ValueError):
    """A body is not what its round calls for. The text completes the sentence 'It was refused because'."""


def read_array(body: WireMap, name: str, item_type: str, length: int | None = None) -> Array:
    """Return the named array, which must have this type of item and, if one is given, this length."""
    value = body.get(name)
    if not isinstance(value, np.ndarray) or value.dtype.kind != item_type:
        raise wrong_field(name)
    if length is not None and len(value) != length:
        raise wrong_field(name)
    return value


def read_optional_array(body: WireMap, name: str, item_type: str, length: int | None = None) -> Array | None:
    """Return the named array as `read_array` does, or None if the body does not have it."""
    if body.get(name) is None:
        return None
    return read_array(body, name, item_type, length)


def read_text(body: WireMap, name: str) -> str:
    """Return the named field, which must be text."""
    value = body.get(name)
    if not isinstance(value, str):
        raise wrong_field(name)
    return value


def read_count(body: WireMap, name: str, limit: int = _COUNT_LIMIT) -> int:
    """Return the named field, which must be a whole number from 0 up to, but not including, the limit."""
    value = body.get(name)
    if not isinstance(value, int) or not 0 <= value < limit:
        raise wrong_field(name)
    return value


def wrong_field(name: str) -> BodyError:
    """Return the error that refuses a body for the named field."""
    return BodyError(f"its field '{name}' is missing or has the wrong shape")
