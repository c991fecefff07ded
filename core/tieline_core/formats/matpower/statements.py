"""MATLAB source text as statements, without comments and strings.

A statement ends at a semicolon, a comma or the end of a line, unless a bracket is open or the line ends in three dots.
So a whole table is one statement, which remembers the line of each piece for messages.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from tieline_core.errors import FileError

STRING_MARK = "$"
"""It stands in for every string. No string matters to a grid, and one could hold brackets or comment signs."""
_CONTINUATION_MARK = "\\"
_HEADING_COMMENT = "%column_names%"
_STRING_OR_COMMENT = re.compile(r"""(?<![\w)\]}.'])'(?:[^']|'')*'|"[^"]*"|[%#].*|\.\.\..*""")
"""An apostrophe straight after a name or a closing bracket is a transpose, and starts no string."""
_REPLACEMENTS = {"'": STRING_MARK, '"': STRING_MARK, ".": _CONTINUATION_MARK, "%": "", "#": ""}
"""By the first character of a match of that pattern."""
_ONLY_NUMBERS = re.compile(r"[-+.0-9eE,; \t]+")
_BRACKET = re.compile(r"[][(){}]")
_BRACKET_OR_SEPARATOR = re.compile(r"[][(){};,]")


@dataclass
class Statement:
    """One statement, as a piece of code for each line that it spans."""

    pieces: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    """The line number of each piece."""
    heading: list[str] | None = None
    """The names in a `%column_names%` comment above it."""

    def add(self, line: int, piece: str) -> None:
        """Append the piece of code that stands on a line."""
        self.pieces.append(piece)
        self.lines.append(line)


def split_statements(text: str, path: object) -> Iterator[Statement]:
    """Give a file's statements one by one. A file that ends inside one raises FileError."""
    splitter = _Splitter()
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if splitter.is_plain_table_row(line):
            splitter.statement.add(number, line)  # the fast path, for nearly every line of a large case
        else:
            yield from splitter.feed(number, line)
    if splitter.statement.lines:
        place = f"line {splitter.statement.lines[0]}"
        raise FileError(path, [(place, "the file ends inside this statement; is it cut off?")])


class _Splitter:
    """What must be remembered from one line to the next."""

    def __init__(self) -> None:
        self.statement = Statement()
        self._open_brackets = 0
        self._open_block_comments = 0
        self._continued: list[str] = []  # the code so far of lines that end in three dots
        self._pending_heading: list[str] = []
        self._heading_of_line: dict[int, list[str]] = {}

    def is_plain_table_row(self, line: str) -> bool:
        """Say whether the line only adds numbers to an open table, and so changes no other state."""
        if self._open_brackets <= 0 or self._open_block_comments or self._continued or self._pending_heading:
            return False
        return "..." not in line and _ONLY_NUMBERS.fullmatch(line) is not None

    def feed(self, number: int, line: str) -> Iterator[Statement]:
        """Take the next line, and give the statements that end on it."""
        self._note_special_comment(line)
        if self._open_block_comments or not line or line.startswith("%"):
            return
        if self._pending_heading:
            self._heading_of_line[number] = self._pending_heading
            self._pending_heading = []
        code = _STRING_OR_COMMENT.sub(lambda found: _REPLACEMENTS[found[0][0]], line)
        if code.endswith(_CONTINUATION_MARK):
            if not self._continued:
                self.statement.add(number, "")  # it marks where the joined line starts
            self._continued.append(code.removesuffix(_CONTINUATION_MARK))
            return
        if self._continued:
            self.statement.pieces.pop()
            number = self.statement.lines.pop()
            code = " ".join([*self._continued, code])
            self._continued = []
        yield from self._split(number, code)

    def _note_special_comment(self, line: str) -> None:
        if line == "%{":
            self._open_block_comments += 1
        elif line == "%}" and self._open_block_comments:
            self._open_block_comments -= 1
        elif line.startswith(_HEADING_COMMENT):
            self._pending_heading = line.removeprefix(_HEADING_COMMENT).partition("%")[0].replace(",", " ").split()

    def _split(self, number: int, code: str) -> Iterator[Statement]:
        """Cut a line of code at the separators that stand outside all brackets."""
        lies_inside_brackets = self._open_brackets > 0 and not _BRACKET.search(code)
        marks = [] if lies_inside_brackets else list(_BRACKET_OR_SEPARATOR.finditer(code))
        start = 0
        for mark in marks:
            if mark[0] in "[({":
                self._open_brackets += 1
            elif mark[0] in "])}":
                self._open_brackets -= 1
            elif self._open_brackets <= 0:
                self.statement.add(number, code[start : mark.start()])
                start = mark.end()
                yield from self._finish_statement()
        if code[start:].strip():
            self.statement.add(number, code[start:])
        if self._open_brackets <= 0 and self.statement.pieces:
            yield from self._finish_statement()

    def _finish_statement(self) -> Iterator[Statement]:
        """Start a new statement, and give the finished one unless it is empty."""
        finished = self.statement
        finished.heading = self._heading_of_line.get(finished.lines[0])
        self.statement = Statement()
        self._open_brackets = 0
        if len(finished.pieces) > 1 or finished.pieces[0].strip():
            yield finished
