"""The variables of a case, whether a `.m` file sets them or a `.mat` file holds them."""

from __future__ import annotations

from dataclasses import dataclass, field

from tieline_core.arrays import Floats
from tieline_core.errors import FileError, listing

ONE_STRING = "it is a string"
"""The entry in `MatlabFile.others` of a variable such as `mpc.version`."""


@dataclass
class MatlabFile:
    """The variables of one file. Each dict is keyed by the full name, such as `mpc.bus`."""

    path: object
    names: dict[str, Floats] = field(default_factory=dict)
    """The variables that are tables of numbers. A cell of text among numbers is NaN."""
    others: dict[str, str] = field(default_factory=dict)
    """The variables that hold something else, each with the reason that it is no table."""
    lines: dict[str, list[int]] = field(default_factory=dict)
    """The line of each row, or only the line of the assignment for a value that was calculated."""
    headings: dict[str, list[str]] = field(default_factory=dict)
    """The names in a `%column_names%` comment above a table."""
    ingredients: set[str] = field(default_factory=set)
    """The variables that went into the calculation of another."""
    prefix: str = "mpc."
    """The struct that holds the case, with its dot. It is empty where the tables are variables of their own."""

    def table(self, name: str) -> Floats | None:
        """Give the case's table of a name such as `bus`, or None if the file sets none.

        Raises FileError if the file has something else under that name.
        """
        if self.prefix + name in self.others:
            cause = f"{name} is no table of numbers: {self.others[self.prefix + name]}"
            raise FileError(self.path, [(self.place(name), cause)])
        return self.names.get(self.prefix + name)

    def has(self, name: str) -> bool:
        """Say whether the case holds anything under a name such as `bus`."""
        return self.prefix + name in self.names or self.prefix + name in self.others

    def place(self, name: str, row: int = 0) -> str:
        """Name where a table's row stands for a message, or give empty text if there is no such table."""
        lines = self.lines.get(self.prefix + name)
        if lines:
            return f"line {lines[min(row, len(lines) - 1)]}"
        return f"row {row + 1} of {self.prefix}{name}" if self.has(name) else ""

    def find_case(self) -> None:
        """Point `prefix` at the struct with the tables, unless they are where it points. Several raise FileError."""
        if self.has("bus"):
            return
        prefixes = [name.removesuffix("bus") for name in self.names if name.rpartition(".")[2] == "bus"]
        prefixes = [prefix for prefix in prefixes if f"{prefix}baseMVA" in self.names]
        # A solved case keeps copies of its tables in fields of its own.
        outermost = min((prefix.count(".") for prefix in prefixes), default=0)
        prefixes = [prefix for prefix in prefixes if prefix.count(".") == outermost]
        if len(prefixes) > 1:
            cases = listing(prefix.removesuffix(".") for prefix in prefixes)
            raise FileError(self.path, [("", f"it holds several cases ({cases}): name the one to be read mpc")])
        if prefixes:
            self.prefix = prefixes[0]
