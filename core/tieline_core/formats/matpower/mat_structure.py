"""The check of a `.mat` file's structure that comes before SciPy reads it.

SciPy trusts the sizes and types that a file states. So a few faulty bytes could make it take all the memory, or crash
the process. Here the file is unpacked within a limit, and every stated size and type is checked.

After its header, a file of versions 5 to 7 is a row of *elements*: a type, a length, and so many bytes. A variable is
an element of type *matrix*, which may lie inside a compressed one. It consists of elements in turn: its class, its
dimensions, its name, and then its numbers, or a matrix for each of its cells or fields.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections import deque
from collections.abc import Iterator
from enum import IntEnum
from itertools import islice
from typing import NamedTuple

from tieline_core.formats.matpower.allowance import LimitError

HEADER_BYTES = 128
LARGEST_UNPACKED = 128 * 2**20
"""In bytes. The tables of a case of 80,000 buses take a quarter of this."""
_MOST_NUMBERS = LARGEST_UNPACKED // 8
"""A file may store a number in one byte, which takes eight once it is read."""
_MOST_CELLS = 300_000
"""Cells and fields, which cost far more than numbers. There is room for a name of each element of that case."""
_MOST_FIELDS = 1000
"""Of one struct, and also the most variables of a file. SciPy compares each field's name with every other."""
_DEEPEST = 32
"""Of structs and cells within each other."""
_MOST_DIMENSIONS = 32

_TAG_BYTES = 8
_MATRIX = 14
_COMPRESSED = 15
_PLAIN_TYPES = frozenset((1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18))
"""Integers, floats and text of each width."""
_COMPLEX_FLAG = 0x800
_SPARSE_PARTS = 3
"""The rows, the starts of the columns, and the values."""


class _Class(IntEnum):
    """The classes of a matrix that need their own treatment. Those between SPARSE and FUNCTION are numbers."""

    CELL = 1
    STRUCT = 2
    OBJECT = 3
    TEXT = 4
    SPARSE = 5
    FUNCTION = 16
    OPAQUE = 17


class _Element(NamedTuple):
    kind: int
    content: memoryview


class _Contents(NamedTuple):
    """The matrices in a struct or a cell array, which are yet to be checked."""

    parts: Iterator[_Element]
    stated_count: int
    depth: int


def unpacked(data: bytes, byte_order: str) -> bytes:
    """Give the same file without compression. Raise LimitError if it is too large, and ValueError if it is damaged."""
    checker = _Checker(byte_order)
    pieces: list[bytes | memoryview] = [data[:HEADER_BYTES]]
    room = LARGEST_UNPACKED
    for number, element in enumerate(checker.elements(memoryview(data)[HEADER_BYTES:])):
        if number == _MOST_FIELDS:
            raise LimitError(f"it holds more than the limit of {_MOST_FIELDS:,} variables")
        variable = element
        if element.kind == _COMPRESSED:
            variable = next(checker.elements(memoryview(_inflated(element.content, room, byte_order))))
        content = variable.content
        room -= len(content)
        require_room(room)
        checker.check_matrix(variable, depth=0)
        pieces += [struct.pack(f"{byte_order}II", _MATRIX, len(content)), content]
    checker.check_contents()
    return b"".join(pieces)


def require_room(bytes_left: int) -> None:
    """Raise LimitError if what is left of `LARGEST_UNPACKED` is below 0."""
    if bytes_left < 0:
        raise LimitError(f"once unpacked it is larger than the limit of {LARGEST_UNPACKED >> 20} MiB")


def _inflated(packed: memoryview, room: int, byte_order: str) -> bytes:
    """Unpack one variable, but no more of it than its own first bytes announce."""
    _, length = struct.unpack(f"{byte_order}II", zlib.decompressobj().decompress(packed, _TAG_BYTES))
    require_room(room - length)
    stream = zlib.decompressobj()
    content = stream.decompress(packed, length + 2 * _TAG_BYTES)
    if not stream.eof:  # only at its end is the checksum compared
        raise ValueError("a compressed variable does not have the length that it states")
    return content


class _Checker:
    """Walks through the matrices of one file, and counts what they would take."""

    def __init__(self, byte_order: str) -> None:
        self._byte_order = byte_order
        self._tag = struct.Struct(f"{byte_order}II")
        self._numbers = 0
        self._cells = 0
        self._waiting: deque[_Contents] = deque()

    def elements(self, content: memoryview) -> Iterator[_Element]:
        """Give the elements that lie in a row."""
        at = 0
        while at < len(content):
            kind, length = self._tag.unpack_from(content, at)
            start = at + _TAG_BYTES
            following = start + length + (0 if kind == _COMPRESSED else -length % _TAG_BYTES)
            if kind >> 16:  # up to four bytes share their tag, whose type then also holds their length
                length, kind = divmod(kind, 2**16)
                start = at + _TAG_BYTES // 2
                following = at + _TAG_BYTES
            if start + length > min(following, len(content)):
                raise ValueError("it ends inside a variable")
            yield _Element(kind, content[start : start + length])
            at = following

    def _count(self, numbers: int = 0, cells: int = 0) -> None:
        """Add to what the file holds, or raise LimitError."""
        self._numbers += numbers
        self._cells += cells
        if self._numbers > _MOST_NUMBERS:
            raise LimitError(f"it holds more than the limit of {_MOST_NUMBERS:,} numbers")
        if self._cells > _MOST_CELLS:
            raise LimitError(f"it holds more than the limit of {_MOST_CELLS:,} cells and fields")

    def check_matrix(self, matrix: _Element, depth: int) -> None:
        """Check a matrix. Any matrices inside it are counted, and left for `check_contents`."""
        if matrix.kind != _MATRIX:
            raise ValueError("a variable has an unknown type")
        if depth > _DEEPEST:
            raise LimitError(f"its structs are nested deeper than the limit of {_DEEPEST}")
        if not matrix.content:
            return
        parts = self.elements(matrix.content)
        flags, dimensions, _ = self._plain(parts, 3)
        bits, _ = self._tag.unpack(flags.content)
        matrix_class = bits & 0xFF
        if _Class.TEXT <= matrix_class < _Class.FUNCTION:
            is_sparse = matrix_class == _Class.SPARSE
            sizes = self._integers(dimensions)
            self._count(numbers=sizes[-1] if is_sparse else math.prod(sizes))
            self._plain(parts, (_SPARSE_PARTS if is_sparse else 1) + bool(bits & _COMPLEX_FLAG))
            if next(parts, None):
                raise ValueError("a variable has a part too many")
        else:
            self._waiting.append(_Contents(parts, self._inner_count(matrix_class, dimensions, parts), depth + 1))

    def check_contents(self) -> None:
        """Check the inner matrices level by level, so that too many are noticed before time is spent on each."""
        while self._waiting:
            contents = self._waiting.popleft()
            found = 0
            for part in islice(contents.parts, contents.stated_count):
                self.check_matrix(part, contents.depth)
                found += 1
            if found < contents.stated_count or next(contents.parts, None):
                raise ValueError("a variable does not have the size that it states")

    def _inner_count(self, matrix_class: int, dimensions: _Element, parts: Iterator[_Element]) -> int:
        """Give the number of matrices in a container, and move `parts` on to the first of them."""
        if matrix_class in (_Class.OBJECT, _Class.OPAQUE):
            self._plain(parts, 1)  # the name of its class
        if matrix_class in (_Class.FUNCTION, _Class.OPAQUE):
            self._count(cells=1)
            return 1
        entries = math.prod(self._integers(dimensions))
        fields = 1
        if matrix_class in (_Class.STRUCT, _Class.OBJECT):
            name_length, names = self._plain(parts, 2)
            fields = len(names.content) // max(self._integers(name_length)[0], 1)
        elif matrix_class != _Class.CELL:
            raise ValueError("a variable has an unknown class")
        if fields > _MOST_FIELDS:
            raise LimitError(f"a struct has more than the limit of {_MOST_FIELDS:,} fields")
        self._count(cells=max(entries, 1) * max(fields, 1))
        return entries * fields

    def _plain(self, parts: Iterator[_Element], count: int) -> list[_Element]:
        """Take so many elements of numbers or text."""
        taken = [part for part in islice(parts, count) if part.kind in _PLAIN_TYPES]
        if len(taken) < count:
            raise ValueError("a variable lacks a part")
        return taken

    def _integers(self, element: _Element) -> tuple[int, ...]:
        """Read sizes. They are taken as unsigned, so that a negative one is far past every limit."""
        count = len(element.content) // 4
        if not 0 < count <= _MOST_DIMENSIONS:
            raise ValueError("a variable has no usable dimensions")
        return struct.unpack(f"{self._byte_order}{count}I", element.content)
