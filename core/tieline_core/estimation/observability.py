"""Which unknowns the readings fix.

The areas find the null space of the decoupled model together (see `decoupled_model`). If it is empty, all is
observable. If not, a few random vectors of it sort the buses:

    the vectors are 0 at the bus                 the readings fix it: frame 0
    they move its angle alone                    it floats, with the buses that they move alike: a frame above 0
    they move its magnitude                      it is UNKNOWN

A row that touches an unknown bus, or two frames, cannot be computed and is dropped. That can leave further buses
unfixed, so the test is repeated until no row is dropped. Each floating frame then gets one angle held, so that the
gain matrix is regular and its flows are still estimated.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, any_in_rows, positions
from tieline_core.couplings.interface import Exchange, LinearSystem, NullSpace
from tieline_core.estimation.decoupled_model import ACTIVE, REACTIVE, decoupled_structure
from tieline_core.estimation.measurement_model import MeasurementModel
from tieline_core.grid.forests import YIELDING, grow_trees
from tieline_core.grid.keys import Kind, kinds_of
from tieline_core.grid.part import Part
from tieline_core.grid.topology import NO_IMPEDANCE
from tieline_core.linalg.modular import PRIME, independent_rows, scramble
from tieline_core.measurements.meters import CODES
from tieline_core.model import terminals
from tieline_core.model.equations import NetworkEquations

UNKNOWN = -1
"""The frame of a pair that the readings do not fix."""
MOST_PROPOSALS = 50
"""Of meters in each lane. Each needs a null vector of its own on the wire."""
_SAMPLES = 2
"""Null vectors that label the frames. Two frames get the same label by chance once in PRIME²."""
_ANGLE_UNIT = 2.0**-40
"""Angles are gathered as whole numbers of this many radians."""
_EXACT_SIGMA = 1e-9
"""In per unit. A smaller sigma says that a reading is exact, and nothing of the meters' usual quality."""
_DEFAULT_WEIGHT = 1e4
"""That of a sigma of 0.01 pu, where no power meter gives one."""
_MOST_OVER_VOLTMETERS = 1e6
"""Stiff rows weigh a fixed multiple of the usual weight. Only voltmeters hold the level of all voltages together,
and rounding must not drown them. So the usual weight is at most this many times theirs."""


@dataclass(frozen=True)
class Observability:
    """What one set of readings fixes. Counts are those of the whole grid, and arrays those of this area."""

    rows: Bools
    """The rows that can be used."""
    free: Bools
    """By pair and half: the unknowns to solve for."""
    frames: Ints
    """By pair: 0 if fixed by the readings, UNKNOWN, or the label of an island that lacks only an angle reference."""
    islands: Ints
    """By node: a label that buses share if the readings tie them together."""
    references: Ints
    """The nodes whose angles are held."""
    reference_angles: Floats
    has_voltage_angles: Bools
    has_current_angles: Bools
    """By AC island: whether any such reading is in use there."""
    any_angles: bool
    any_current_angles: bool
    """Whether any island of any area has an angle reading, and a current's angle."""
    usual_weight: float
    """That of a typical power meter."""
    level_weight: float
    """That of all voltmeters together, or infinity if there is none."""
    reading_count: int
    degrees_of_freedom: int
    missing: int
    """The degrees of freedom that the usable rows leave open."""
    proposals: Ints
    """Rows of (type, element, null vector...): this area's candidates for the missing readings."""
    has_devices: bool
    stand_in: bool
    """An island's reference bus is out of reach, and another bus holds the angle."""

    @property
    def has_angles(self) -> Bools:
        """By AC island: whether readings, and not its reference bus, set its angles."""
        return self.has_voltage_angles | self.has_current_angles


@dataclass(frozen=True)
class _IslandCounts:
    """By island: what could set its angles."""

    voltage_angles: Floats
    current_angles: Floats
    references: Floats

    @property
    def held_by_reference(self) -> Bools:
        """Its reference bus sets its angles."""
        return (self.voltage_angles + self.current_angles == 0) & (self.references > 0)

    @property
    def held_angles(self) -> Floats:
        """How many angles its reference bus holds: one, or one for each of the phases that an open delta joins."""
        return self.references * self.held_by_reference

    @property
    def adrift(self) -> Bools:
        """Nothing sets its angles, since the area with its reference is away."""
        return self.voltage_angles + self.current_angles + self.references == 0


@dataclass(frozen=True)
class _Counts:
    """What the areas add up before each test. The fields travel in this order."""

    dropped_rows: float
    power_meters: float
    log_power_sigmas: float
    rows: float
    readings: float
    unknowns: float
    balance_rows: float
    voltmeter_weight: float
    islands: _IslandCounts
    any_voltage_angles: bool = False
    any_current_angles: bool = False
    """These two do not travel, but follow from what does."""

    async def over_all_areas(self, exchange: Exchange, part: Part) -> _Counts:
        """The totals. Of the islands that lie inside this area, the others hear only whether any has angle readings."""
        shared = part.shared_island_count
        by_island = np.array(list(vars(self.islands).values()), dtype=float)
        told = by_island[:, :shared]
        if part.configuration.shared_island_count is not None:
            told = np.column_stack([told, np.append(by_island[:2, shared:].any(axis=1), 0)])
        own = replace(self, unknowns=self.unknowns - self.islands.held_angles[shared:].sum())
        scalars = [getattr(own, name) for name in _SCALAR_COUNTS]
        sums = (await exchange.total(np.append(scalars, told))).sums
        totals = sums[len(scalars) :].reshape(told.shape)
        by_island[:, :shared] = totals[:, :shared]
        return _Counts(
            **dict(zip(_SCALAR_COUNTS, sums.tolist(), strict=False)),
            islands=_IslandCounts(*by_island),
            any_voltage_angles=bool(totals[0].any()),
            any_current_angles=bool(totals[1].any()),
        )

    def usual_weight(self, typical_impedance: float) -> float:
        """From the geometric mean of the power meters' sigmas."""
        weight = _DEFAULT_WEIGHT
        if self.power_meters:
            weight = float(np.exp(-2 * self.log_power_sigmas / self.power_meters))
        if self.voltmeter_weight:
            weight = min(weight, _MOST_OVER_VOLTMETERS * float(self.voltmeter_weight) * typical_impedance**2)
        return weight


_SCALAR_COUNTS = [field.name for field in fields(_Counts) if field.type == "float"]


@dataclass(frozen=True)
class _HeldAngles:
    nodes: Ints
    angles: Floats
    has_stand_in: bool = False


async def analyse_observability(
    model: MeasurementModel, system: LinearSystem, exchange: Exchange, present: Bools, sigmas: Floats, angles: Floats
) -> Observability:
    """What the `present` readings fix. `angles` are the last known ones, which a stand-in reference keeps."""
    network = model.network
    part = network.part
    rows = model.active_rows(present)
    frames = np.where(network.unknown.any(axis=1), 0, UNKNOWN)
    islands = frames[: network.node_count]
    proposals = np.empty((0, 2), dtype=np.int64)
    counts = await _own_counts(model, present, sigmas, rows, frames, dropped_rows=0).over_all_areas(exchange, part)
    attempt = 0
    while not attempt or counts.dropped_rows:
        references = np.flatnonzero(part.grid.buses.reference & counts.islands.held_by_reference[part.nodes.island])
        space = await system.null_space(decoupled_structure(model, rows, references, attempt), _SAMPLES, attempt)
        if space.dimensions.any() and not attempt:
            # A second draw rules out a chance zero, and brings enough null vectors to choose meters by.
            samples = min(int(space.dimensions.max()), MOST_PROPOSALS) + 1
            space = await system.null_space(decoupled_structure(model, rows, references, PRIME), samples, PRIME)
            proposals = _candidate_meters(model, space)
            islands = _labels(space.vectors[: network.node_count, :, :_SAMPLES].reshape(-1, 2 * _SAMPLES))
        if not space.dimensions.any():
            break
        frames = _frames(model, space)
        # An unknown flow through a switch is merely added on, and spoils no row.
        usable = rows & computable(model.equations, np.where(kinds_of(network.keys) == Kind.BRANCH, 0, frames))
        dropped_rows = int((rows & ~usable).sum())
        rows = usable
        attempt += 1
        counts = await _own_counts(model, present, sigmas, rows, frames, dropped_rows).over_all_areas(exchange, part)

    free = _free_unknowns(model, frames)
    held = _HeldAngles(references, np.radians(part.grid.buses.va_degree[references]))
    if space.dimensions.any():
        held = await _hold_floating_frames(model, exchange, held, frames, counts.islands.adrift, angles)
    free[held.nodes, 0] = False
    missing = int(space.dimensions.sum())
    rank = counts.unknowns - counts.islands.held_angles[: part.shared_island_count].sum() - missing
    return Observability(
        rows=rows,
        free=free,
        frames=frames,
        islands=islands,
        references=held.nodes,
        reference_angles=held.angles,
        has_voltage_angles=counts.islands.voltage_angles > 0,
        has_current_angles=counts.islands.current_angles > 0,
        any_angles=bool(counts.any_voltage_angles or counts.any_current_angles),
        any_current_angles=bool(counts.any_current_angles),
        usual_weight=counts.usual_weight(part.typical_impedance),
        level_weight=float(counts.voltmeter_weight) or np.inf,
        reading_count=int(counts.readings),
        degrees_of_freedom=int(counts.rows - rank),
        missing=missing,
        proposals=proposals,
        has_devices=bool(counts.balance_rows),
        stand_in=held.has_stand_in,
    )


def computable(equations: NetworkEquations, frames: Ints) -> Bools:
    """The rows whose value follows from what is known. Any other could only be fitted by inventing a voltage."""
    entry_counts = np.diff(equations.row_start)
    touched = frames[equations.row_pairs]
    on_terminal = np.repeat(equations.quantity != terminals.ELSEWHERE, entry_counts)
    own_frame = np.repeat(frames[equations.node], entry_counts)
    in_another_frame = on_terminal & equations.network.is_node[equations.row_pairs] & (touched != own_frame)
    usable = ~any_in_rows((touched == UNKNOWN) | in_another_frame, equations.row_start)
    floating_angle = terminals.NEEDS_REFERENCE[equations.quantity] & (frames[equations.node] != 0)
    return usable & ~floating_angle


def _own_counts(
    model: MeasurementModel, present: Bools, sigmas: Floats, rows: Bools, frames: Ints, dropped_rows: int
) -> _Counts:
    network = model.network
    part = network.part
    equations = model.equations
    power_sigmas = sigmas[present & model.is_power]
    power_sigmas = power_sigmas[power_sigmas > _EXACT_SIGMA]
    voltage_sigmas = sigmas[present & (model.meter_quantities == terminals.MAGNITUDE)]
    angle_rows = model.referenced_angles[rows[model.referenced_angles]]
    of_voltage = equations.quantity[angle_rows] == terminals.ANGLE

    def by_island(nodes: Ints) -> Floats:
        return np.bincount(part.nodes.island[nodes], minlength=part.island_count)

    return _Counts(
        dropped_rows=dropped_rows,
        power_meters=len(power_sigmas),
        log_power_sigmas=np.log(power_sigmas).sum(),
        rows=rows.sum() - _repeated_switch_rows(model, rows, frames),
        readings=rows[: model.meter_count].sum(),
        unknowns=int(np.count_nonzero(network.unknown[network.owned])),
        balance_rows=len(model.balance_rows),
        voltmeter_weight=(np.maximum(voltage_sigmas, _EXACT_SIGMA) ** -2.0).sum(),
        islands=_IslandCounts(
            voltage_angles=by_island(equations.node[angle_rows[of_voltage]]),
            current_angles=by_island(equations.node[angle_rows[~of_voltage]]),
            references=by_island(np.flatnonzero(part.grid.buses.reference & part.own)),
        ),
    )


def _repeated_switch_rows(model: MeasurementModel, rows: Bools, frames: Ints) -> int:
    """How many rows say only what others do, and so add no degree of freedom.

    Around a loop of ideal switches, the last one's ends have one voltage already. An area sees its own loops only.
    """
    network = model.network
    if not len(network.switches):
        return 0
    switches = network.part.grid.branches.take(network.switches)
    is_ideal = (np.abs(switches.impedance) <= NO_IMPEDANCE) | (frames[network.switch_pairs] == UNKNOWN)
    in_use = model.switch_rows[rows[model.switch_rows]]
    row_counts = np.bincount(model.equations.terminal[in_use] - network.switch_terminals[0], minlength=len(switches))
    ideal = np.flatnonzero(is_ideal & (row_counts > 0))
    _, in_forest = grow_trees(np.full(network.node_count, YIELDING), switches.from_bus[ideal], switches.to_bus[ideal])
    return int(row_counts[ideal[~in_forest]].sum())


def _labels(samples: Ints) -> Ints:
    """One positive number for each distinct row, and 0 for a row of zeros."""
    mixed = sum(scramble(samples[:, column], column) << (8 * column) for column in range(samples.shape[1]))
    return np.where(samples.any(axis=1), mixed + (samples[:, 0].astype(np.int64) << 30), 0)


def _frames(model: MeasurementModel, space: NullSpace) -> Ints:
    network = model.network
    angles = space.vectors[:, ACTIVE, :_SAMPLES]
    magnitudes = space.vectors[:, REACTIVE, :_SAMPLES]
    may_float = network.is_node & ~network.is_dc
    unknown = magnitudes.any(axis=1) | (angles.any(axis=1) & ~may_float) | ~network.unknown.any(axis=1)
    return np.where(unknown, UNKNOWN, _labels(angles))


def _free_unknowns(model: MeasurementModel, frames: Ints) -> Bools:
    """Those that the readings fix, and the flows through switches, which damping holds where nothing else does."""
    network = model.network
    free = network.unknown & (frames != UNKNOWN)[:, None]
    switches = network.node_count + np.arange(len(network.switches))
    free[switches] = network.unknown[switches]
    return free


async def _hold_floating_frames(
    model: MeasurementModel, exchange: Exchange, held: _HeldAngles, frames: Ints, adrift: Bools, angles: Floats
) -> _HeldAngles:
    """Add one node of each floating frame to `held`. In an island that is adrift, the largest frame becomes frame 0."""
    network = model.network
    island = network.part.nodes.island
    floating = np.flatnonzero(frames[: network.node_count] > 0)
    labels, first, sizes = np.unique(frames[floating], return_index=True, return_counts=True)
    heads = floating[first]

    # A frame that lies inside this area is its own affair, unless it may have to stand in for the reference.
    on_boundary = frames[np.isin(network.keys, network.part.sharing.key)]
    is_told = np.isin(labels, on_boundary) | adrift[island[heads]]
    whole_angles = np.round(angles[heads] / _ANGLE_UNIT).astype(np.int64)
    own = np.column_stack([labels, network.keys[heads], sizes, island[heads], whole_angles])[is_told]
    labels, keys, sizes, islands, whole_angles = (await exchange.gather(own.ravel())).reshape(-1, own.shape[1]).T

    # Of the areas that have a share in a frame, the one with the lowest key holds it.
    order = np.lexsort((keys, labels))
    _, first, frame_of = np.unique(labels[order], return_index=True, return_inverse=True)
    chosen = order[first]
    frame_sizes = np.bincount(frame_of, sizes[order])
    drifting = np.unique(islands[chosen][adrift[islands[chosen]]])
    for one in drifting:
        within = np.flatnonzero(islands[chosen] == one)
        largest = within[np.lexsort((keys[chosen][within], -frame_sizes[within]))[0]]
        frames[frames == labels[chosen[largest]]] = 0

    here = chosen[np.isin(keys[chosen], network.keys)]
    private = heads[~is_told]
    return _HeldAngles(
        nodes=np.concatenate([held.nodes, positions(keys[here], network.keys[: network.node_count]), private]),
        angles=np.concatenate([held.angles, whole_angles[here] * _ANGLE_UNIT, angles[private]]),
        has_stand_in=len(drifting) > 0,
    )


def _candidate_meters(model: MeasurementModel, space: NullSpace) -> Ints:
    """Own meters that would each remove a degree of freedom: flows first, then voltages."""
    network = model.network
    part = network.part
    branches = part.grid.branches
    lines = np.flatnonzero(network.closed.all(axis=0) & part.own[branches.from_bus])
    across_lines = space.vectors[branches.from_bus[lines]] - space.vectors[branches.to_bus[lines]]
    buses = np.flatnonzero(part.own & part.nodes.alive)
    chosen = []
    for lane, flow, voltage in ((ACTIVE, "p_flow", "va"), (REACTIVE, "q_flow", "vm")):
        flow_types = np.where(network.is_dc[branches.from_bus[lines]], CODES["dc_p_flow"], CODES[flow])
        voltage_types = np.where(network.is_dc[buses], CODES["dc_vm"], CODES[voltage])
        would_read = np.vstack([across_lines[:, lane], space.vectors[buses, lane]]) % PRIME
        table = np.column_stack([np.append(flow_types, voltage_types), np.append(lines, buses), would_read])
        chosen.append(table[independent_rows(table[:, 2:])])
    return np.vstack(chosen)
