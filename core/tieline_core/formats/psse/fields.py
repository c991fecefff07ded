"""Splitting the lines of a PSS/E RAW file into fields. Commas or spaces separate them, and a slash starts a comment."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

END_OF_SECTION = "0"
END_OF_FILE = "Q"
_END_OF_DOS_FILE = "\x1a"

_FIELD = r"""\s*+(?:'({})'|"([^"]*+)"|([^\s,/'"]++)|(?=,))\s*+,?"""
"""Text in either kind of quotes, a bare word, or nothing before a comma."""
_USUAL_FIELD = re.compile(_FIELD.format(r"(?:[^']++|''|'(?=[^\W\d]))*+"))
"""An apostrophe belongs to a name if it is doubled or a letter follows: 'JOHN''S MILL' and 'O'BRIEN'."""
_FIELD_UP_TO_COMMA = re.compile(_FIELD.format(r"(?:[^']++|'(?!\s*+(?:[,/]|$)))*+"))
"""Any other apostrophe, as in 'ST JAMES' PARK', can be told from the closing one only by the comma after that."""


class Fields(NamedTuple):
    """The fields of one line."""

    texts: list[str]
    """Without their quotes and padding."""
    quoted: tuple[int, ...]
    """The positions of those that stood in quotes."""
    comment: str

    def at(self, position: int) -> str:
        """Give one field, or nothing if the line is shorter."""
        return self.texts[position] if position < len(self.texts) else ""

    def is_mark(self, mark: str) -> bool:
        """Say whether the line starts with this closing mark. In quotes, that would be a name."""
        return self.at(0).upper() == mark and 0 not in self.quoted

    @property
    def starts_with_keyword(self) -> bool:
        """Whether it looks like a line of system-wide data, such as GENERAL, THRSHZ=0.0001."""
        return self.at(0)[:1].isalpha() and not self.is_mark(END_OF_FILE)


def split(text: str) -> Fields | None:
    """Give a line's fields, or None if a quotation mark is not closed."""
    return _split(text, _USUAL_FIELD) or _split(text, _FIELD_UP_TO_COMMA)


def _split(text: str, field: re.Pattern[str]) -> Fields | None:
    texts: list[str] = []
    quoted = []
    at = 0
    while found := field.match(text, at):
        if found[1] is None and found[2] is None:
            texts.append(found[3] or "")
        else:
            quoted.append(len(texts))
            texts.append((found[2] or found[1] or "").strip())
        at = found.end()
    rest = text[at:].lstrip()
    if rest and not rest.startswith("/"):
        return None
    return Fields(texts, tuple(quoted), rest)


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Give each line that is no comment line, with its number."""
    for row, line in enumerate(text.rstrip(_END_OF_DOS_FILE).split("\n"), 1):
        if not line.lstrip().startswith("@!"):
            yield row, line
