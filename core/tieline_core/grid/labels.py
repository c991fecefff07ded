"""Users' ids, and the way from them to positions."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from tieline_core.arrays import Ints, Labels

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_SPREADSHEET_NUMBER = re.compile(r"\+?0*([0-9]+)(?:[.,]0{1,2})?")


def as_labels(ids: Iterable[Any]) -> Labels:
    """Integers where every id is one, else text."""
    texts = [str(label) for label in ids]
    if all(_WHOLE_NUMBER.fullmatch(text) for text in texts):
        return np.array([int(text) for text in texts], dtype=np.int64)
    return np.array(texts, dtype=str)


def natural_order(name: str) -> list[Any]:
    """A sort key that puts area-2 before area-10."""
    return [int(piece) if at % 2 else piece for at, piece in enumerate(re.split(r"([0-9]{1,18})", name))]


def _loosely(text: str) -> str:
    number = _SPREADSHEET_NUMBER.fullmatch(text)
    return number.group(1) if number else " ".join(text.casefold().split())


class Lookup:
    """Finds an id as written or, where that leaves no doubt, in another letter case or as 12.0."""

    def __init__(self, ids: Labels, phases: Ints) -> None:
        self._exact = {key: row for row, key in enumerate(zip(map(str, ids.tolist()), phases.tolist(), strict=True))}
        self._loose: dict[tuple[str, int], int] = {}

    def find(self, text: str, phase: int = 0) -> int:
        """The row, or -1."""
        row = self._exact.get((text, phase))
        if row is not None:
            return row
        if not self._loose:
            for (known, known_phase), known_row in self._exact.items():
                key = (_loosely(known), known_phase)
                self._loose[key] = -1 if key in self._loose else known_row
        return self._loose.get((_loosely(text), phase), -1)
