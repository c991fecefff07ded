"""The limits on what a case file may calculate. They keep a few faulty lines from taking all the time or memory."""

from __future__ import annotations

_MOST_HELD = 10**7
"""The numbers that a file may hold at one time, beyond those that it spells out. They take 80 MB."""
_COPIES_OF_SPELT = 4
"""However large a table is spelt out, there is room for it and for the steps that convert it."""
_MOST_WORK = 10**8
"""The numbers that all statements together may calculate or copy, which takes under a second."""
SLOW = 20
"""A power or a function such as the sine takes up to this many times as long as a copy."""


class LimitError(ValueError):
    """A statement asks for more than a case needs."""


class Allowance:
    """What a file has used so far. Every calculation asks here first, and so is refused before it takes memory."""

    def __init__(self) -> None:
        self._room = _MOST_HELD
        self._sizes: dict[str, int] = {}
        self._in_variables = 0
        self._in_statement = 0.0
        self._work = 0.0

    def spend(self, cells: float, effort: int = 1) -> None:
        """Count a result of so many numbers, or raise LimitError."""
        self._in_statement += cells
        self._work += cells * effort
        if self._in_variables + self._in_statement > self._room:
            raise LimitError(f"the result is too large: a case may hold at most {_MOST_HELD:,} calculated numbers")
        if self._work > _MOST_WORK:
            raise LimitError(f"the file calculates too much: the limit is {_MOST_WORK:,} operations on numbers")

    def make_room(self, spelt_cells: int) -> None:
        """Allow for numbers that the file spells out. The limit on its size bounds those."""
        self._room += _COPIES_OF_SPELT * spelt_cells

    def end_statement(self, name: str, cells: int) -> None:
        """Let go of a statement's intermediate results, and note the size of the variable that it set."""
        self._in_variables += cells - self._sizes.get(name, 0)
        self._sizes[name] = cells
        self._in_statement = 0
