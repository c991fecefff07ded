"""Users' ids, and the way from them to positions."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from tieline_core.arrays import Ints, Labels

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")
"""An integer that fits 64 bits and is written back exactly as it came, which 007 would not be."""
_SPREADSHEET_NUMBER = re.compile(r"\+?0*([0-9]+)(?:[.,]0{1,2})?")
"""A whole number as a spreadsheet may have rewritten it: +12, 012, 12.0 or 12,00."""
_DIGITS = re.compile(r"([0-9]{1,18})")


def as_labels(ids: Iterable[object]) -> Labels:
    """These ids as an array: of integers where every id is one, and otherwise of text."""
    texts = [str(label) for label in ids]
    if all(_WHOLE_NUMBER.fullmatch(text) for text in texts):
        return np.array([int(text) for text in texts], dtype=np.int64)
    return np.array(texts, dtype=str)


def natural_order(name: str) -> list[int | str]:
    """A sort key that puts area-2 before area-10."""
    # The split leaves text at the even positions and digits at the odd ones.
    return [int(piece) if position % 2 else piece for position, piece in enumerate(_DIGITS.split(name))]


def _loosely(text: str) -> str:
    """The form in which ids are compared that differ only in letter case, spacing or a number's format."""
    number = _SPREADSHEET_NUMBER.fullmatch(text)
    return number.group(1) if number else " ".join(text.casefold().split())


class Lookup:
    """Finds an id as written or, where that leaves no doubt, in another letter case or as 12.0."""

    def __init__(self, ids: Labels, phases: Ints, rows: Ints | None = None) -> None:
        """`rows` is for a table whose rows have several names. The first to claim a name gets it."""
        keys = zip(map(str, ids.tolist()), phases.tolist(), strict=True)
        if rows is None:
            self._exact = {key: row for row, key in enumerate(keys)}
        else:
            self._exact = dict(reversed(list(zip(keys, rows.tolist(), strict=True))))

    def find(self, text: str, phase: int = 0) -> int:
        """The row of the element with this id and phase, or -1."""
        row = self._exact.get((text, phase))
        if row is not None:
            return row
        return self._loose.get((_loosely(text), phase), -1)

    @cached_property
    def _loose(self) -> dict[tuple[str, int], int]:
        """The rows by loose id and phase, with -1 where several ids have the same loose form."""
        rows: dict[tuple[str, int], int] = {}
        for (text, phase), row in self._exact.items():
            key = (_loosely(text), phase)
            rows[key] = -1 if key in rows else row
        return rows
