"""A first tag map for a historian's export, from the tags' names and from their values."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.errors import FileError
from tieline_core.formats.tables import cells, quality
from tieline_core.formats.tables.kinds import unit_code
from tieline_core.formats.tables.meter_columns import meters_in
from tieline_core.formats.tables.table import Table, csv_text
from tieline_core.formats.tables.table_file import read_table
from tieline_core.formats.tables.tag_guesses import Guess, TagGuesser, words_of
from tieline_core.formats.tables.tag_tables import LONG_LAYOUT, WideLayout, made_long
from tieline_core.grid.tables import DC, PHASES, Grid
from tieline_core.measurements.meters import CODES, TYPES, UNITS
from tieline_core.measurements.voltmeters import fits_by_unit, is_usual_voltage

_SIGMAS = {"voltage": "0.5%", "angle": "0.1", "state": "", "position": ""}
_OTHER_SIGMA = "2%"
"""What transducers of the usual classes give, with their instrument transformers. An angle's is in degrees."""
_INJECTIONS = ("p_inj", "q_inj")
_LARGEST_CURRENT_KA = 10.0
"""A larger number is in amperes."""
_PREFIXES = {"M": 1, "k": 1000}
"""Of the units of power: how many of each make 1 MW. Any larger number is in watts."""
_SAME_UNIT = 30.0
"""The units of power differ by a thousand, so a ratio within its root of 1 is of the same unit."""


@dataclass(frozen=True)
class DraftRow:
    """A row of the map. A tag that is not placed has no type, and its note says why."""

    tag: str
    type: str = ""
    element: str = ""
    side: str = ""
    phase: str = ""
    unit: str = ""
    sigma: str = ""
    scale: str = ""
    note: str = ""


def draft_map(path: Path, grid: Grid, encoding: str | None = None) -> list[DraftRow]:
    """Give a row for each tag of a long or a wide table, in the order in which they first stand there."""
    table, layout = read_table(path, [LONG_LAYOUT, WideLayout()], encoding)
    long = table if layout is LONG_LAYOUT else made_long(table, None)
    usual_values = _usual_values(long)
    if not usual_values:
        raise FileError(path, [("", "there are no readings under the header")])
    exported_units = {tag: unit for tag, unit in zip(long.column("tag"), long.column("unit"), strict=True) if unit}
    guesser = TagGuesser(grid, usual_values)
    rows = []
    parts = {}
    for tag, value in usual_values.items():
        try:
            guess = guesser.guess(tag)
            rows.append(_placed(grid, tag, guess, value, exported_units.get(tag, "")))
            parts[tag] = guess.part
        except ValueError as error:
            rows.append(DraftRow(tag, note=str(error)))
    rows = _with_signs(grid, rows, usual_values, parts)
    return _without_faulty(grid, _with_unit_of_power(grid, rows, usual_values))


def draft_text(rows: list[DraftRow], grid: Grid) -> str:
    """Give the rows as a tag map in CSV."""
    columns = _columns(rows)
    if not grid.has_phases:
        del columns["phase"]
    return csv_text(columns)


def _columns(rows: list[DraftRow]) -> dict[str, list[str]]:
    return {name: [getattr(row, name) for row in rows] for name in asdict(DraftRow(""))}


def _usual_values(long: Table) -> dict[str, float]:
    """Give each tag's median, or NaN if it has no number. A draft needs no more, so a faulty cell does not count."""
    quality.blank_unusable_values(long, np.zeros(len(long.rows), dtype=bool), ())
    (values,) = cells.numbers(long, ("value",))
    by_tag: dict[str, list[float]] = defaultdict(list)
    for tag, value in zip(long.column("tag"), values.tolist(), strict=True):
        by_tag[tag] += [value] if np.isfinite(value) else []
    return {tag: float(np.median(numbers)) if numbers else np.nan for tag, numbers in by_tag.items() if tag}


def _placed(grid: Grid, tag: str, guess: Guess, value: float, exported_unit: str) -> DraftRow:
    """Add a unit and a sigma to a guess, or raise ValueError if the values or the grid speak against it."""
    meter_type = TYPES[CODES[guess.type]]
    unit = guess.unit
    if exported_unit and not meter_type.is_switching:
        unit = list(UNITS[meter_type.dimension])[unit_code(meter_type, exported_unit)]
    sigma = _SIGMAS.get(meter_type.dimension, "" if meter_type.is_switching else _OTHER_SIGMA)
    row = DraftRow(tag, guess.type, guess.element, guess.side, guess.phase, unit, sigma)
    if meter_type.dimension == "angle" and not unit and "va" in words_of(tag) and _fits_as_voltage(grid, row, value):
        raise ValueError("it may be an angle, or the voltage of phase A")
    if meter_type.dimension == "angle" and unit == "rad":
        return replace(row, sigma=f"{np.radians(float(sigma)):.2g}")
    if meter_type.dimension == "current" and not unit:
        return replace(row, unit="A" if abs(value) > _LARGEST_CURRENT_KA else "kA", note="the unit is a guess")
    if guess.type in ("vm", "dc_vm"):
        return replace(row, unit=_unit_of_voltage(grid, row, value))
    if guess.part and guess.type in _INJECTIONS and _parts_at(grid, _bus_of(grid, row)) - {guess.part}:
        raise ValueError(f"it covers only the {guess.part}s of bus {row.element}, and an injection is of the whole bus")
    return row


def _bus_of(grid: Grid, row: DraftRow) -> int:
    return grid.lookups["buses"].find(row.element, DC if TYPES[CODES[row.type]].dc else PHASES.index(row.phase))


def _fits_as_voltage(grid: Grid, row: DraftRow, value: float) -> bool:
    to_ground = value * np.sqrt(3) / grid.kv_per_unit[_bus_of(grid, row)] if row.type == "va" else 0.0
    return bool(is_usual_voltage(to_ground))


def _unit_of_voltage(grid: Grid, row: DraftRow, value: float) -> str:
    base_kv = grid.kv_per_unit[_bus_of(grid, row)]
    fitting = [unit for unit, fits in fits_by_unit(value, base_kv).items() if fits]
    if fitting:
        return row.unit if row.unit in fitting else fitting[0]
    if row.unit and not value > 0:
        return row.unit  # a dead bus, or no value
    raise ValueError(f"its value of {value:g} fits bus {row.element} in no unit")


def _parts_at(grid: Grid, bus: int) -> set[str]:
    has_loads = bus in grid.loads.bus[grid.loads.in_service]
    has_generators = bus in grid.generators.bus[grid.generators.in_service] or grid.buses.reference[bus]
    return {part for part, is_there in (("load", has_loads), ("generator", has_generators)) if is_there}


def _with_signs(grid: Grid, rows: list[DraftRow], values: dict[str, float], parts: dict[str, str]) -> list[DraftRow]:
    """Reverse the injections that count load as positive.

    Tags at buses of one kind share a convention, which their P shows against the nominal one. The kinds may differ,
    since many systems count both loads and generators as positive.
    """
    nominal = grid.scheduled_power().real
    kinds = {}
    votes: Counter[object] = Counter()
    for row in rows:
        if row.type in _INJECTIONS:
            bus = _bus_of(grid, row)
            kinds[row.tag] = (parts[row.tag], frozenset(_parts_at(grid, bus)))
            expected = 1.0 if grid.buses.reference[bus] and not nominal[bus] else nominal[bus]
            if row.type == "p_inj" and np.isfinite(values[row.tag]):
                votes[kinds[row.tag]] += int(np.sign(values[row.tag] * expected))
    reversed_tags = {tag for tag, kind in kinds.items() if (votes[kind] or votes.total()) < 0}
    note = "load seems to be positive here"
    return [replace(row, scale="-1", note=note) if row.tag in reversed_tags else row for row in rows]


def _with_unit_of_power(grid: Grid, rows: list[DraftRow], values: dict[str, float]) -> list[DraftRow]:
    """Give the powers without a unit the one that suits the nominal loads."""
    nominal_mw = grid.scheduled_power().real * grid.mva_per_unit
    unnamed = [row for row in rows if row.type == "p_inj" and not row.unit]
    ratios: Floats = np.array([values[row.tag] / (nominal_mw[_bus_of(grid, row)] or np.nan) for row in unnamed])
    ratios = np.abs(ratios[np.isfinite(ratios) & (ratios != 0)])
    ratio = np.median(ratios) if len(ratios) else 1.0
    prefix = next((prefix for prefix, in_a_mw in _PREFIXES.items() if ratio < in_a_mw * _SAME_UNIT), "")
    units = {"active": f"{prefix}W", "reactive": f"{prefix}var"}
    completed = []
    for row in rows:
        if row.type and not row.unit:
            row = replace(row, unit=units.get(TYPES[CODES[row.type]].dimension, ""))
        completed.append(row)
    return completed


def _without_faulty(grid: Grid, rows: list[DraftRow]) -> list[DraftRow]:
    """Take back the guesses that a map would be refused for, so that a draft can be used as it is."""
    placed = [at for at, row in enumerate(rows) if row.type]
    table = Table("", placed, dict(_columns([rows[at] for at in placed])))
    readings = meters_in(table, grid)
    lacks_changer = (readings.type == CODES["tap"]) & ~np.isin(readings.element, grid.taps.branch)
    table.fault(np.flatnonzero(lacks_changer), "branch {} has no tap changer", table.column("element"))
    # Two voltmeters at a bus are usual. Two powers are more likely parts of one, and two states those of two switches.
    _, meter, counts = np.unique(readings.places(), return_inverse=True, return_counts=True)
    is_shared = (counts[meter] > 1) & (readings.type != CODES["vm"]) & (readings.type >= 0)
    table.fault(np.flatnonzero(is_shared), "another tag seems to be the same {}", table.column("type"))
    causes = dict(table.faults)
    return [DraftRow(row.tag, note=causes[at]) if at in causes else row for at, row in enumerate(rows)]
