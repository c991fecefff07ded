"""The events that change the grid itself: a breaker, a tap, a shunt, an island, and an impedance.

Each kind turns an event's settings into an `Operation`: new values for some rows of the switching state. Where the
settings name no element, the kind proposes some in a random order, and the first that leaves a power flow is taken.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tieline_core.arrays import Bools, Ints
from tieline_core.errors import InputError, listing
from tieline_core.grid import supply, topology
from tieline_core.grid.areas import stations
from tieline_core.grid.switching import BRANCH_SETTINGS, SwitchingState
from tieline_core.grid.tables import DC, Grid
from tieline_sims.event_settings import ELEMENTS, EventSettings

LARGEST_RATIO_FACTOR = 2.0
"""The estimator refuses the reading of a ratio that is further than this from the grid file's."""

RATIO_STEP = 0.0125
"""One step of a transformer whose file gives no tap changer, in per unit. It is a common step of real ones."""

_IMPEDANCE_FACTOR = 1.3
"""What an impedance is multiplied by, unless the event says."""

MOST_BRANCHES_TRIED = 200
"""Each try finds the islands anew, so the search is cut short on a large grid that has few loops or none."""

_END_STATES = {"from": "from_closed", "to": "to_closed"}
_BREAKERS = {
    "branch": ("from_closed", "to_closed"),
    "dc_line": ("from_closed", "to_closed"),
    "converter": ("converter_on",),
    "link": ("link_on",),
}
"""By the setting that names an element: the arrays of a switching state that hold its breakers."""


class Change(NamedTuple):
    """New values for some rows of one array of a switching state."""

    name: str
    rows: Ints
    values: NDArray[Any] | bool


@dataclass(frozen=True, eq=False)
class Operation:
    """What one event does to the grid."""

    changes: tuple[Change, ...]
    words: str
    """Says what happens."""
    undoing: str
    """Says what happens when the event ends."""
    planned: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    """The buses of the islands that it forms on purpose, where any generator may take up the voltage."""

    def applied_to(self, state: SwitchingState) -> SwitchingState:
        """Return the state after the operation."""
        for change in self.changes:
            state = state.with_values(*change)
        return state


@dataclass(frozen=True, eq=False)
class Situation:
    """The grid just before an event."""

    normal: Grid
    """As its file has it."""
    state: SwitchingState

    @cached_property
    def grid(self) -> Grid:
        """As it is switched."""
        return self.state.applied_to(self.normal)

    @cached_property
    def is_supplied(self) -> Bools:
        """By bus: whether it has a path to a source."""
        return supply.supplied(self.grid, topology.islands(self.grid))

    @cached_property
    def is_working(self) -> Bools:
        """By branch: whether it is closed at both ends, and has a supply."""
        return topology.joining_branches(self.grid) & self.is_supplied[self.grid.branches.from_bus]


Proposals = Iterator[dict[str, object]]
"""Settings that name an element, for an event whose own name none."""


@dataclass(frozen=True)
class SwitchingKind:
    """All that sets one kind of switching apart from the others."""

    places: tuple[str, ...]
    """The settings that can name its elements. The first may be written without its name."""
    others: tuple[str, ...]
    """Its further settings."""
    operation: Callable[[EventSettings, Situation], Operation]
    propose: Callable[[EventSettings, Situation, np.random.Generator], Proposals]

    @property
    def settings(self) -> tuple[str, ...]:
        """The names of all its settings."""
        return self.places + self.others


def _named(setting: str, rows: Ints, settings: EventSettings, grid: Grid) -> str:
    """Name the elements in these rows for the user. A single branch is given with its buses."""
    kind = ELEMENTS[setting]
    ids = list(dict.fromkeys(getattr(grid, kind.table).id[rows].tolist()))
    words = f"{kind.noun} {listing(ids)}"
    if kind.table == "branches" and len(ids) == 1:
        first, second = grid.buses.id[[grid.branches.from_bus[rows[0]], grid.branches.to_bus[rows[0]]]]
        words += f" (bus {first} to {second})"
    if "phase" in settings:
        words = f"phase {settings.values['phase'][0]} of {words}"
    return words


def _breaker(settings: EventSettings, before: Situation) -> Operation:
    """Without a `state`, what is open closes and what is closed opens."""
    setting = settings.one_of(*_BREAKERS) or "branch"
    rows = settings.rows(setting, before.grid)
    names: tuple[str, ...] = _BREAKERS[setting]
    where = ""
    side = settings.choice("side", *_END_STATES)
    if side:
        if len(names) == 1:
            raise InputError(f"a {setting} is switched as a whole, and has no side")
        names = (_END_STATES[side],)
        where = f" at its {side} end"
    is_closed = np.array([getattr(before.state, name)[rows] for name in names])
    state = settings.choice("state", "open", "closed") or ("open" if is_closed.all() else "closed")
    closes = state == "closed"
    named = _named(setting, rows, settings, before.grid)
    if (is_closed == closes).all():
        raise InputError(f"{named} is already {state}{where}")
    verb, opposite = ("closes", "opens") if closes else ("opens", "closes")
    if closes and names[0] in _END_STATES.values() and not before.normal.branches.closable[rows].all():
        raise InputError(f"{named} cannot be closed, since the grid file does not give its impedance")
    changes = tuple(Change(name, rows, closes) for name in names)
    return Operation(changes, f"{named} {verb}{where}", f"{named} {opposite}{where} again")


def _propose_breaker(settings: EventSettings, before: Situation, random: np.random.Generator) -> Proposals:
    """Open branches to close, if that is asked. Else branches in a loop, and then those that cut something off."""
    grid = before.grid
    ids = grid.branches.id
    is_ac = grid.branch_phase != DC
    if settings.choice("state", "open", "closed") == "closed":
        for row in random.permutation(np.flatnonzero(is_ac & ~topology.joining_branches(grid))):
            yield {"branch": ids[row]}
        return
    last_island = topology.islands(grid).max()
    radial = []
    for row in random.permutation(np.flatnonzero(is_ac & before.is_working))[:MOST_BRANCHES_TRIED]:
        if islands_without(grid, ids == ids[row]).max() == last_island:
            yield {"branch": ids[row]}
        else:
            radial.append(row)
    for row in radial:
        yield {"branch": ids[row]}


def islands_without(grid: Grid, is_opened: Bools) -> Ints:
    """Return the island of each bus, once these branches are open too."""
    joining = topology.joining_branches(grid) & ~is_opened
    return topology.components(len(grid.buses), grid.branches.from_bus[joining], grid.branches.to_bus[joining])


def _tap(settings: EventSettings, before: Situation) -> Operation:
    grid = before.grid
    rows = settings.rows("branch", grid)
    named = _named("branch", rows, settings, grid)
    how = settings.one_of("steps", "position", "ratio", "shift")
    has_changer = np.isin(rows, grid.taps.branch)
    if how == "position" or (has_changer.any() and how in (None, "steps")):
        if not has_changer.all():
            raise InputError(f"{named} has no tap changer in the grid file; give steps or a ratio")
        return _changer_moved(settings, before, rows, named)

    if how == "shift":
        name = "shift_degree"
        noun = "phase shift"
        unit = "°"
        values = np.full(len(rows), settings.number("shift"))
    else:
        name = noun = "ratio"
        unit = ""
        if how == "ratio":
            values = np.full(len(rows), settings.number("ratio", is_positive=True))
        else:
            steps = settings.number("steps", is_whole=True) if how else 1
            values = np.round(grid.branches.ratio[rows] + steps * RATIO_STEP, 12)
        factors = values / before.normal.branches.ratio[rows]
        if not ((factors >= 1 / LARGEST_RATIO_FACTOR) & (factors <= LARGEST_RATIO_FACTOR)).all():
            raise InputError(f"the ratio of {named} must stay between half and twice the grid file's")
    was = getattr(before.state, name)[rows]
    changes = (Change(name, rows, values), Change("tap", rows[has_changer], np.full(has_changer.sum(), np.nan)))
    return _setting_moved(changes, f"the {noun} of {named}", was, values, unit)


def _changer_moved(settings: EventSettings, before: Situation, rows: Ints, named: str) -> Operation:
    """Without `steps` or a `position`, it goes one step up, or down if it is at the top."""
    taps = before.normal.taps
    was = np.array([_nearest_position(before, row) for row in rows.tolist()])
    in_table = []
    for row, now in zip(rows.tolist(), was.tolist(), strict=True):
        own = np.flatnonzero(taps.branch == row)
        positions = taps.position[own]
        if "position" in settings:
            wanted = settings.number("position", is_whole=True)
        elif "steps" in settings:
            wanted = now + settings.number("steps", is_whole=True)
        else:
            wanted = now + 1 if now < positions.max() else now - 1
        if wanted not in positions:
            raise InputError(f"{named} has the taps {positions.min()} to {positions.max()}, and none at {wanted:g}")
        in_table.append(own[positions == wanted][0])
    chosen = taps.take(np.array(in_table))
    is_moved = np.isin(np.arange(len(taps)), in_table)
    for gang, position in zip(chosen.gang.tolist(), chosen.position.tolist(), strict=True):
        is_moved |= (gang > 0) & (taps.gang == gang) & (taps.position == position)
    moved = taps.take(is_moved)
    columns = moved.columns() | {"tap": moved.position}
    changes = tuple(Change(name, moved.branch, columns[name]) for name in BRANCH_SETTINGS)
    return _setting_moved(changes, f"the tap of {named}", was, chosen.position)


def _nearest_position(before: Situation, row: int) -> int:
    """The position of a changer. One that stands at none counts from that which is most like its ratio and shift."""
    state = before.state
    taps = before.normal.taps.take(before.normal.taps.branch == row)
    if state.tap[row] in taps.position:
        return int(state.tap[row])
    distances = np.hypot(taps.ratio - state.ratio[row], np.radians(taps.shift_degree - state.shift_degree[row]))
    return int(taps.position[distances.argmin()])


def _setting_moved(
    changes: tuple[Change, ...], named: str, was: NDArray[Any], now: NDArray[Any], unit: str = ""
) -> Operation:
    """The operation that moves a number, which is given for each row before and after."""
    was_text, now_text = (
        listing(dict.fromkeys(f"{value + 0:.6g}{unit}" for value in side.tolist())) for side in (was, now)
    )
    if np.array_equal(was, now):
        raise InputError(f"{named} is already {now_text}")
    return Operation(changes, f"{named} goes from {was_text} to {now_text}", f"{named} goes back to {was_text}")


def _propose_transformer(_: EventSettings, before: Situation, random: np.random.Generator) -> Proposals:
    """Branches with a tap changer, and then those that have a ratio or join two voltage levels."""
    grid = before.grid
    branches = grid.branches
    has_changer = np.isin(np.arange(len(branches)), grid.taps.branch)
    joins_levels = grid.buses.base_kv[branches.from_bus] != grid.buses.base_kv[branches.to_bus]
    is_transformer = (joins_levels | (branches.ratio != 1) | (branches.shift_degree != 0)) & (grid.branch_phase != DC)
    for chosen in (has_changer, is_transformer & ~has_changer):
        for row in random.permutation(np.flatnonzero(chosen & before.is_working)):
            yield {"branch": branches.id[row]}


def _shunt(settings: EventSettings, before: Situation) -> Operation:
    """`mvar` is that of each phase. Without it, see `_next_susceptance`."""
    grid = before.grid
    rows = settings.rows("bus", grid)
    named = f"the shunt at {_named('bus', rows, settings, grid)}"
    was = before.state.shunt[rows]
    scale = grid.mva_per_unit[rows]
    if "mvar" in settings:
        susceptances = settings.number("mvar") / scale
    else:
        susceptances = np.array([_next_susceptance(before, row) for row in rows.tolist()])
        if not susceptances.any() and not was.imag.any():
            raise InputError(f"{grid.name} has no shunt at bus {listing(grid.bus_names(rows))}; give its mvar")
    changes = (Change("shunt", rows, was.real + 1j * susceptances),)
    return _setting_moved(changes, named, was.imag * scale, susceptances * scale, " Mvar")


def _next_susceptance(before: Situation, bus: int) -> float:
    """One step of a bank at the bus. Without banks, a shunt that is on goes off, and one that is off comes back."""
    now = float(before.state.shunt[bus].imag)
    in_file = float(before.normal.buses.shunt[bus].imag)
    steps = before.normal.shunt_steps.take(before.normal.shunt_steps.bus == bus)
    bank = steps.take(steps.id == steps.id[0]) if len(steps) else steps
    reachable = in_file + bank.shunt.imag - bank.shunt.imag[bank.normal].sum()
    others = reachable[~np.isclose(reachable, now, rtol=1e-9, atol=0)]
    if len(others):
        return float(others[np.abs(others - now).argmin()])
    return 0.0 if now else in_file


def _propose_shunt(_: EventSettings, before: Situation, random: np.random.Generator) -> Proposals:
    buses = before.normal.buses
    has_shunt = (buses.shunt.imag != 0) | (before.state.shunt.imag != 0)
    has_shunt[before.normal.shunt_steps.bus] = True
    for row in random.permutation(np.flatnonzero(has_shunt & before.is_supplied & (buses.phase != DC))):
        yield {"bus": buses.id[row]}


def _island(settings: EventSettings, before: Situation) -> Operation:
    """Opens branches at both ends. Converters and links across the cut stay on."""
    grid = before.grid
    branches = grid.branches
    is_joining = topology.joining_branches(grid)
    if "branch" in settings:
        is_opened = np.isin(np.arange(len(branches)), settings.rows("branch", grid)) & is_joining
    else:
        inside = np.isin(np.arange(len(grid.buses)), _island_buses(settings, grid))
        is_opened = (inside[branches.from_bus] != inside[branches.to_bus]) & is_joining
        if not is_opened.any():
            raise InputError("no closed branch leads from those buses to the others")
    rows = np.flatnonzero(is_opened)
    was = topology.islands(grid)
    island = islands_without(grid, is_opened)
    if island.max() == was.max():
        raise InputError("opening those branches cuts nothing off")

    touched = np.isin(was, was[branches.from_bus[rows]])
    if "branch" in settings:
        # Of each island that splits, the largest piece is the rest of the grid.
        largest = supply.best_in_each_island(was, np.bincount(island)[island].astype(float))
        inside = touched & ~np.isin(island, island[largest])
    buses = f"bus {listing(dict.fromkeys(grid.buses.id[inside].tolist()))}"
    cut = f"branch {listing(dict.fromkeys(branches.id[rows].tolist()))}"
    changes = tuple(Change(name, rows, False) for name in _END_STATES.values())
    words = f"{cut} opens, which cuts off {buses}"
    return Operation(changes, words, f"{cut} closes again, and {buses} rejoins the grid", np.flatnonzero(touched))


def _island_buses(settings: EventSettings, grid: Grid) -> Ints:
    if "bus" in settings:
        return settings.rows("bus", grid)
    # A run calls the area that the file numbers 2 `area-2`, so both names are taken.
    areas = np.char.lower(grid.buses.area.astype(str))
    inside = np.zeros(len(areas), dtype=bool)
    for name in settings.values["area"]:
        has_name = (areas == name.lower()) | (np.char.add("area-", areas) == name.lower())
        if not has_name.any():
            known = listing(np.unique(grid.buses.area[areas != ""])) or "none"
            raise InputError(f"{grid.name} has no area '{name}'; its file names {known}")
        inside |= has_name
    return np.flatnonzero(inside)


def _propose_island(_: EventSettings, before: Situation, random: np.random.Generator) -> Proposals:
    """A bus with its neighbours, and all that hangs on them. Buses with a generator come first."""
    grid = before.grid
    station = stations(grid)
    branches = grid.branches.take(before.is_working)
    ends = np.array([station[branches.from_bus], station[branches.to_bus]])
    generators = grid.generators
    is_generating = np.isin(station, station[generators.bus[generators.in_service & (generators.p_mw > 0)]])
    may_leave = before.is_supplied & ~grid.buses.reference & (grid.buses.phase != DC)
    was = topology.islands(grid)
    for chosen in (is_generating, ~is_generating):
        for centre in random.permutation(np.flatnonzero(chosen & may_leave)):
            near = ends[:, (ends == station[centre]).any(axis=0)]
            inside = np.isin(station, near) & may_leave
            island = islands_without(grid, inside[grid.branches.from_bus] | inside[grid.branches.to_bus])
            rest = ~inside & (was == was[centre])
            if not rest.any() or not inside.any():
                continue
            staying = grid.buses.reference & rest
            main = island[staying.argmax()] if staying.any() else np.bincount(island[rest]).argmax()
            yield {"bus": np.unique(grid.buses.id[(was == was[centre]) & (island != main)])}


def _impedance(settings: EventSettings, before: Situation) -> Operation:
    rows = settings.rows("branch", before.grid)
    named = f"the impedance of {_named('branch', rows, settings, before.grid)}"
    factor = settings.number("factor", is_positive=True) if "factor" in settings else _IMPEDANCE_FACTOR
    if np.isin(rows, before.grid.admittances.branch).any() or not before.state.impedance[rows].all():
        raise InputError(f"{named} cannot be scaled, since it is a switch's or has mutual terms")
    change = Change("impedance", rows, before.state.impedance[rows] * factor)
    return Operation((change,), f"{named} changes by {factor - 1:+.0%}", f"{named} is as it was")


def _propose_line(_: EventSettings, before: Situation, random: np.random.Generator) -> Proposals:
    grid = before.grid
    is_line = before.is_working & ~topology.short_branches(grid, topology.typical_impedance(grid))
    is_line &= (grid.branch_phase != DC) & ~np.isin(np.arange(len(is_line)), grid.admittances.branch)
    for row in random.permutation(np.flatnonzero(is_line)):
        yield {"branch": grid.branches.id[row]}


SWITCHINGS = {
    "breaker": SwitchingKind(tuple(_BREAKERS), ("side", "state", "phase", "report"), _breaker, _propose_breaker),
    "tap": SwitchingKind(
        ("branch",), ("steps", "position", "ratio", "shift", "phase", "report"), _tap, _propose_transformer
    ),
    "shunt": SwitchingKind(("bus",), ("mvar", "phase", "report"), _shunt, _propose_shunt),
    "island": SwitchingKind(("bus", "area", "branch"), ("report",), _island, _propose_island),
    "impedance": SwitchingKind(("branch",), ("factor", "phase"), _impedance, _propose_line),
}
"""By the names that `tieline simulate --event` takes. A kind without `report` has no reading that could report it."""
