"""The sections of a PSS/E RAW file, in the order that each version has them."""

from __future__ import annotations

import re

_UP_TO_30 = (
    "bus",
    "load",
    "generator",
    "branch",
    "transformer",
    "area",
    "two-terminal DC line",
    "VSC DC line",
    "switched shunt",
    "impedance correction",
    "multi-terminal DC line",
    "multi-section line",
    "zone",
    "inter-area transfer",
    "owner",
    "FACTS device",
)
_SINCE_34 = (
    "bus",
    "load",
    "fixed shunt",
    "generator",
    "branch",
    "switching device",
    "transformer",
    "area",
    "two-terminal DC line",
    "VSC DC line",
    "impedance correction",
    "multi-terminal DC line",
    "multi-section line",
    "zone",
    "inter-area transfer",
    "owner",
    "FACTS device",
    "switched shunt",
    "GNE device",
    "induction machine",
    "substation",
)
_FROM_31_TO_33 = tuple(name for name in _SINCE_34 if name not in ("switching device", "substation"))
"""GNE devices came with version 32 and induction machines with 33. Both are optional, so one order serves all three."""

OPTIONAL_SECTIONS = ("GNE device", "induction machine", "substation")
"""A file may end before any of these, even without a closing Q."""
UNUSED_SECTIONS = ("area", "multi-section line", "zone", "inter-area transfer", "owner")
"""These add nothing to the network, so their records are not checked."""

_CLOSING_COMMENT = re.compile(r"\bend of (?:system )?([a-z -]+)", re.IGNORECASE)
_SECTION_OF_WORDS = {name.lower().removesuffix(" line").removesuffix(" device"): name for name in _SINCE_34} | {
    "voltage source converter": "VSC DC line",
    "non-transformer branch": "branch",
    "transformer impedance correction": "impedance correction",
}
"""By the words with which writers' comments start a section's name."""


def sections_of(version: int) -> tuple[str, ...]:
    """Give the sections that follow the head and any system-wide data."""
    if version <= 30:
        return _UP_TO_30
    return _FROM_31_TO_33 if version <= 33 else _SINCE_34


def section_closed_by(comment: str) -> str | None:
    """Give the section that a comment such as "END OF BUS DATA, BEGIN LOAD DATA" closes, if it names one."""
    found = _CLOSING_COMMENT.search(comment)
    name = found[1].lower() if found else ""
    longest = max((words for words in _SECTION_OF_WORDS if name.startswith(words)), key=len, default="")
    return _SECTION_OF_WORDS.get(longest)
