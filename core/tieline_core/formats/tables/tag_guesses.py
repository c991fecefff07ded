"""Guessing from a tag's name what it measures, as in `NORTH.Plant.KV` or `LN_101_102_2_MW`.

A name is split into words. Some of them must be the grid's ids, and one must be a quantity. A guess is made only where
it is the only one. No number may be left over, nor an unknown word after the element, since those may name a unit, a
feeder or another signal.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from tieline_core.formats.tables.branch_ends import ANY_PHASE, BranchEnds
from tieline_core.grid.tables import DC, PHASES, Grid
from tieline_core.measurements.meters import CODES, TYPES

Words = tuple[str, ...]

_WORD = re.compile(r"[^\W\d_]+|\d+")
_LONGEST_ID_IN_WORDS = 12
"""It bounds the search. Names of buses and branches have far fewer."""
_MOST_WORDS = 40
"""Each pair of words is tried as two buses, so a longer name is not."""


class _Quantity(NamedTuple):
    at_bus: str
    at_branch: str
    """The types of reading that it is there, or nothing."""
    unit: str = ""


_ACTIVE = _Quantity("p_inj", "p_flow")
_REACTIVE = _Quantity("q_inj", "q_flow")
_VOLTAGE = _Quantity("vm", "")
_CURRENT = _Quantity("i_inj_mag", "i_mag")
_ANGLE = _Quantity("va", "")
_QUANTITIES = {
    **dict.fromkeys(("p", "pinj", "pflow", "active", "pd", "pg"), _ACTIVE),
    **dict.fromkeys(("q", "qinj", "qflow", "reactive", "qd", "qg"), _REACTIVE),
    **dict.fromkeys(("v", "u", "vm", "vmag", "volt", "volts", "voltage"), _VOLTAGE),
    **dict.fromkeys(("i", "imag", "current"), _CURRENT),
    **dict.fromkeys(("vang", "ang", "angle", "theta", "va"), _ANGLE),
    **dict.fromkeys(("status", "cb", "brk", "bkr", "breaker", "sts", "stat"), _Quantity("", "status")),
    **dict.fromkeys(("tap", "tappos", "ltc", "oltc"), _Quantity("", "tap")),
}
_UNITS = {
    **{unit.casefold(): _ACTIVE._replace(unit=unit) for unit in ("MW", "kW")},
    **{unit.casefold(): _REACTIVE._replace(unit=unit) for unit in ("Mvar", "kvar")},
    **dict.fromkeys(("mvr", "mx", "mvars"), _REACTIVE._replace(unit="Mvar")),
    **dict.fromkeys(("amp", "amps"), _CURRENT._replace(unit="A")),
    "kv": _VOLTAGE._replace(unit="kV"),
    "ka": _CURRENT._replace(unit="kA"),
    "deg": _ANGLE._replace(unit="degree"),
    "rad": _ANGLE._replace(unit="rad"),
}
_SIDES = {"from": "from", "fr": "from", "to": "to", "rectifier": "rectifier", "inverter": "inverter"}
_PHASES = {"a": "a", "b": "b", "c": "c", "pha": "a", "phb": "b", "phc": "c"}
_BUS_WORDS = {"bus", "b", "bb", "busbar", "node", "n", "sub", "ss", "stn", "station", "substation"}
_BRANCH_WORDS = {"line", "ln", "l", "branch", "br", "trafo", "tr", "xfmr", "t", "cable"}
_LOAD_WORDS = {"load", "ld", "demand", "pd", "qd"}
_GENERATOR_WORDS = {"gen", "generator", "generation", "pg", "qg"}
_NO_READING = {"set", "setpoint", "sp", "limit", "lim", "max", "min", "rating", "forecast", "sched", "schedule", "loss"}
_NO_READING |= {"aux", "svc", "statcom", "comm", "earth", "trip", "quality", "feeder", "fdr", "unit"}
_NO_READING |= {"losses", "cap", "capacitor", "shunt", "reactor", "alarm", "est", "estimate", "mva", "hz", "pf", "mwh"}
"""A tag with one of these words is about something other than what the network carries now."""
_NEUTRAL = {"meas", "measured", "value", "val", "pv", "avg", "inst", "mag", "magnitude", "pos", "position", "state"}
_NEUTRAL |= {"flow", "inj", "injection", "net", "total", "power", "real", "pu", "end", "side", "at", "ckt", "c"}
_NEUTRAL |= {"circuit", "phase", "ph", "analog", "ai", "scada"}
_KNOWN_WORDS = {*_QUANTITIES, *_UNITS, *_SIDES, *_NEUTRAL, *_BUS_WORDS, *_BRANCH_WORDS, *_LOAD_WORDS, *_GENERATOR_WORDS}
_SHARE_OF_A_COMMON_WORD = 0.8
_FEWEST_TAGS_FOR_A_COMMON_WORD = 5
"""A word in so many of the tags is the system's own, and tells none from another."""


@dataclass(frozen=True)
class Guess:
    """What a tag seems to measure, in the words of a tag map."""

    type: str
    element: str
    side: str = ""
    phase: str = ""
    unit: str = ""
    part: str = ""
    """`load` or `generator`, if an injection's name says that it is of those alone."""


class _Mention(NamedTuple):
    """Some words of a tag that are an id."""

    start: int
    end: int
    id: str


class _Candidate(NamedTuple):
    """One way to take some words of a tag as its element."""

    table: str
    element: str
    side: str
    used: frozenset[int]
    """The positions of those words."""
    is_by_ends: bool = False


def words_of(name: str) -> Words:
    """Split a name into runs of letters and runs of digits, in lower case and without leading zeros."""
    return tuple(word.lstrip("0") or "0" if word.isdecimal() else word for word in _WORD.findall(name.casefold()))


class TagGuesser:
    """Guesses for the tags of one export."""

    def __init__(self, grid: Grid, tags: Collection[str]) -> None:
        counts = Counter(word for tag in tags for word in set(words_of(tag)))
        least = max(_SHARE_OF_A_COMMON_WORD * len(tags), _FEWEST_TAGS_FOR_A_COMMON_WORD)
        self._known_words = _KNOWN_WORDS | {word for word, count in counts.items() if count >= least}
        self._has_phase_voltages = "vb" in counts
        self._grid = grid
        self._ends = BranchEnds(grid)
        self._phase = ANY_PHASE if grid.has_phases else 0
        self._ids: dict[str, dict[Words, set[str]]] = {}
        for table in ("buses", "branches", "converters", "links"):
            self._ids[table] = {}
            for name in map(str, getattr(grid, table).id.tolist()):
                self._ids[table].setdefault(words_of(name), set()).add(name)

    def guess(self, tag: str) -> Guess:
        """Give the one guess that fits, or raise ValueError with the reason why there is none."""
        words = words_of(tag)
        if len(words) > _MOST_WORDS:
            raise ValueError("its name is too long")
        best: dict[tuple[int, bool], set[Guess]] = {}
        reasons = {}
        for candidate in self._candidates(words):
            rest = tuple("" if at in candidate.used else word for at, word in enumerate(words))
            # The most words decide. LINE_4_5 is the line between two buses, and not line 4 at bus 5.
            rank = (len(candidate.used), candidate.is_by_ends)
            guesses = best.setdefault(rank, set())
            try:
                guesses.add(self._completed(candidate, rest))
            except ValueError as error:
                reasons[rank] = str(error)
        if not best:
            raise ValueError("its name has no bus or branch of the grid")
        most_used = max(best)
        guesses = best[most_used]
        if len(guesses) > 1:
            first, second, *_ = sorted(f"{one.type} at {one.element} {one.side}".strip() for one in guesses)
            raise ValueError(f"it may be {first}, or {second}")
        if not guesses:
            raise ValueError(reasons[most_used])
        return guesses.pop()

    def _mentions(self, words: Words, table: str) -> list[_Mention]:
        """Find the ids of a table in a name. The word before one may say that it is another table's."""
        other_words = _BRANCH_WORDS - {"t"} if table == "buses" else _BUS_WORDS
        mentions = []
        for start in range(len(words)):
            for end in range(start + 1, min(start + _LONGEST_ID_IN_WORDS, len(words)) + 1):
                mentions += [_Mention(start, end, name) for name in self._ids[table].get(words[start:end], ())]
        numbering = _LOAD_WORDS | _GENERATOR_WORDS  # GEN1 is no bus 1
        mentions = [
            one
            for one in mentions
            if not (one.start and words[one.start].isdecimal() and words[one.start - 1] in numbering)
        ]
        if table == "buses" and len({mention.start for mention in mentions}) > 1:
            return mentions  # as in LINE_4_5
        return [mention for mention in mentions if not mention.start or words[mention.start - 1] not in other_words]

    def _candidates(self, words: Words) -> Iterator[_Candidate]:
        buses = self._mentions(words, "buses")
        for table in self._ids:
            for mention in buses if table == "buses" else self._mentions(words, table):
                used = frozenset(range(mention.start, mention.end))
                if not (table == "buses" and mention.start and words[mention.start - 1] in _BRANCH_WORDS):
                    yield _Candidate(table, mention.id, "", used)
                if table == "branches":
                    yield from self._at_either_bus(mention.id, used, buses)
        for first in buses:
            for second in (bus for bus in buses if bus.start >= first.end):
                yield from self._between(words, first, second, buses)

    def _at_either_bus(self, branch: str, used: frozenset[int], buses: list[_Mention]) -> Iterator[_Candidate]:
        """A further bus in the name is where the meter stands."""
        find = self._grid.lookups["branches"].find
        row = max(find(branch, phase) for phase in range(DC + 1))
        for bus in buses:
            side = self._ends.side_at(row, "branches", bus.id)
            if side is not None and not used & set(range(bus.start, bus.end)):
                yield _Candidate("branches", branch, ("from", "to")[side], used.union(range(bus.start, bus.end)))

    def _between(self, words: Words, first: _Mention, second: _Mention, buses: list[_Mention]) -> Iterator[_Candidate]:
        """Two buses name the branch between them, metered at the first. A circuit may follow."""
        used = frozenset([*range(first.start, first.end), *range(second.start, second.end)])
        between = set(words[first.end : second.start])
        is_after_branch_word = first.start > 0 and words[first.start - 1] in _BRANCH_WORDS
        if between - {"to"} - _BUS_WORDS - _BRANCH_WORDS or (between & _BUS_WORDS and is_after_branch_word):
            return  # as in LINE4_BUS5
        if between & _BRANCH_WORDS and words[second.start].isdecimal():
            return  # as in BUS4_LINE5
        used |= {at for at in range(first.end, second.start) if words[at] == "to"}
        rows = self._ends.joining(first.id, second.id, self._phase)
        has_circuit_word = words[second.end : second.end + 1] in (("ckt",), ("c",), ("circuit",))
        after = second.end + 1 if has_circuit_word else second.end
        for row, circuit in self._ends.circuits(rows).items():
            circuit_words = words_of(circuit)
            is_named = words[after : after + len(circuit_words)] == circuit_words
            with_circuit = used.union(range(after, after + len(circuit_words))) if is_named else used
            branch = str(self._grid.branches.id[row])
            is_reversed = self._ends.side_at(row, "branches", first.id) == 1
            yield _Candidate("branches", branch, "second" if is_reversed else "first", with_circuit, is_by_ends=True)
            yield from self._at_either_bus(branch, with_circuit, buses)

    def _completed(self, candidate: _Candidate, rest: Words) -> Guess:
        """Take the quantity, the side and the phase from the other words."""
        rest, phase = self._without_phase(_without_voltage_level(rest), candidate.used)
        type_name, unit = _quantity(rest, candidate.table)
        meter_type = TYPES[CODES[type_name]]
        if "va" in rest and self._has_phase_voltages:
            raise ValueError("it is the voltage of one phase, and the grid has none")
        # The word before a number says what it counts, as in VSC1.
        first_judged = min(candidate.used)
        if candidate.element.isdecimal():
            first_judged -= 1
        for at, word in enumerate(rest):
            is_own_word = word in meter_type.name.split("_")
            if word and not is_own_word and self._may_mean_another_signal(word, at >= first_judged, candidate.table):
                raise ValueError(f"the '{word}' in its name is not understood")
        row_phase = DC if meter_type.dc else PHASES.index(phase)
        needs_phase = self._grid.has_phases and not meter_type.dc and candidate.table in ("buses", "branches")
        if needs_phase and not phase and not meter_type.is_switching:
            raise ValueError("its name has no phase")
        is_found = self._grid.lookups[candidate.table].find(candidate.element, row_phase) >= 0
        if not is_found and not (needs_phase and not phase):
            raise ValueError(f"{candidate.element} has no such phase, or is not of that kind")
        side = _side(candidate.side, rest, type_name) if meter_type.sides else ""
        parts = (("load", _LOAD_WORDS), ("generator", _GENERATOR_WORDS))
        part = next((name for name, known in parts if known.intersection(rest) and candidate.table == "buses"), "")
        return Guess(type_name, candidate.element, side, phase, unit, part)

    def _may_mean_another_signal(self, word: str, must_be_known: bool, table: str) -> bool:
        if word.isdecimal() or word in _NO_READING:
            return True
        if table == "buses" and word in _BRANCH_WORDS:
            return True
        return must_be_known and word not in self._known_words

    def _without_phase(self, rest: Words, used: frozenset[int]) -> tuple[Words, str]:
        if not self._grid.has_phases:
            return rest, ""
        others = list(rest)
        phases = set()
        for at, word in enumerate(rest):
            if word in _PHASES and not (word in _BUS_WORDS and at + 1 in used):
                phases.add(_PHASES[word])
                others[at] = ""
            elif word == "l" and rest[at + 1 : at + 2] in (("1",), ("2",), ("3",)):
                phases.add(PHASES[int(rest[at + 1])])
                others[at : at + 2] = ["", ""]
        for at, word in enumerate(rest if not phases else ()):
            if re.fullmatch("[pqvui][abc]", word):
                phases.add(word[1])
                others[at] = word[0]
        if len(phases) > 1:
            raise ValueError("its name has several phases")
        return tuple(others), "".join(phases)


def _without_voltage_level(rest: Words) -> Words:
    """In `Plant.110kV.P`, the number and the unit are a part of the place's name."""
    for at in range(len(rest) - 1):
        others = (*rest[:at], "", *rest[at + 2 :])
        is_level = rest[at].isdecimal() and rest[at + 1] == "kv"
        if is_level and any(word in _QUANTITIES or word in _UNITS for word in others):
            return others
    return rest


def _quantity(rest: Words, table: str) -> tuple[str, str]:
    """Give the type and any unit that the words name, for an element of this table."""
    units = [_UNITS[word] for word in rest if word in _UNITS]
    unit = "pu" if "pu" in rest else ""
    if units:
        unit = units[-1].unit
    joined = f"_{'_'.join(rest)}_"
    own_names = [meter_type.name for meter_type in TYPES if f"_{meter_type.name}_" in joined]
    is_spelt_out = any("_" in name for name in own_names)
    quantities = {one._replace(unit="") for one in (*units, *(_QUANTITIES[w] for w in rest if w in _QUANTITIES))}
    if _ANGLE in quantities:
        angle = _Quantity("i_inj_ang", "i_ang") if _CURRENT in quantities else _ANGLE
        quantities -= {_VOLTAGE, _CURRENT, _ANGLE}
        quantities.add(angle)
    if is_spelt_out:
        type_name = max(own_names, key=len)
    elif len(quantities) != 1:
        raise ValueError("its name has several quantities" if quantities else "its name has no quantity")
    else:
        quantity = quantities.pop()
        type_name = {"buses": quantity.at_bus, "branches": quantity.at_branch}.get(table, "")
        if (table == "buses" and {"flow", "pflow", "qflow"} & set(rest)) or (table != "buses" and "inj" in rest):
            type_name = ""
    if not type_name or TYPES[CODES[type_name]].table != table:
        raise ValueError("its quantity is not one of that element")
    return type_name, unit


def _side(by_bus: str, rest: Words, type_name: str) -> str:
    """`by_bus` is the side that a bus shows. `first` or `second` is the grid's end at the first of two buses."""
    named = [_SIDES[word] for word in rest if word in _SIDES]
    is_status = TYPES[CODES[type_name]].is_switching
    if by_bus in ("from", "to"):
        return by_bus
    if len(named) > 1 or (named and named[0] not in TYPES[CODES[type_name]].sides):
        raise ValueError("its side is not clear")
    if by_bus and not (is_status and not named):
        is_at_first = named != ["to"]
        return "from" if is_at_first == (by_bus == "first") else "to"
    if not named and not is_status:
        raise ValueError("its name does not say at which end the meter stands")
    return named[0] if named else ""
