"""Which unknowns the readings fix.

The test is the classic decoupled one: active powers and angles in one lane, reactive powers and magnitudes in
the other. It is done in exact arithmetic on random admittances, so it says what the meters' places allow.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, any_in_rows, positions
from tieline_core.couplings.interface import Exchange, LinearSystem, NullSpace, Structure
from tieline_core.estimation.rows import Problem
from tieline_core.grid.keys import Kind
from tieline_core.linalg.modular import PRIME, independent_rows, scramble
from tieline_core.measurements.meters import CODES
from tieline_core.model import terminals
from tieline_core.model.equations import NetworkEquations

UNKNOWN = -1
MOST_PROPOSALS = 50
_ANGLE_UNIT = 2.0**-40
_MOST_OVER_VOLTMETERS = 1e6


@dataclass(frozen=True)
class Observability:
    rows: Bools
    """The rows that can be used."""
    free: Bools
    frames: Ints
    """By pair: 0 if fixed by the readings, UNKNOWN, or the label of an island that lacks only an angle reference."""
    islands: Ints
    """By node: a label that buses share if the readings tie them together."""
    pins: Ints
    pin_angles: Floats
    angle_readings: Floats
    """By AC island: the number of voltage angles and of current angles."""
    usual_weight: float
    reading_count: int
    degrees_of_freedom: int
    missing: int
    """The degrees of freedom that the usable rows leave, over the whole grid."""
    proposals: Ints
    """Rows of (type, element, null vector...): this area's candidates for the missing readings."""
    has_devices: bool
    stand_in: bool
    """An island's reference bus is out of reach, and another bus holds the angle."""


async def survey(
    problem: Problem, system: LinearSystem, exchange: Exchange, present: Bools, sigmas: Floats, angles: Floats
) -> Observability:
    """`angles` are the last known ones, which a stand-in reference keeps."""
    network, part = problem.network, problem.network.part
    rows = problem.active_rows(present)
    precise = sigmas[present & problem.is_power]
    precise = precise[precise > 1e-9]
    voltmeters = present & (problem.equations.quantity[: problem.meter_count] == terminals.MAGNITUDE)
    level_weight = (np.maximum(sigmas[voltmeters], 1e-9) ** -2.0).sum()
    frames = np.where(network.unknown.any(axis=1), 0, UNKNOWN)
    islands, proposals = frames[: network.node_count], np.empty((0, 2), dtype=np.int64)
    dropped, attempt = 0, 0
    while True:
        counts = [dropped, len(precise), np.log(precise).sum(), rows.sum(), rows[: problem.meter_count].sum()]
        counts += [np.count_nonzero(network.unknown[network.owned]), len(problem.balance_rows), level_weight]
        totals = (await exchange.total(np.concatenate([counts, *_by_island(problem, rows)]))).sums
        if attempt and not totals[0]:
            break
        by_island = totals[8:].reshape(3, -1)
        anchored = (by_island[:2].sum(axis=0) == 0) & (by_island[2] > 0)
        pins = np.flatnonzero(part.grid.buses.reference & anchored[part.nodes.island])
        space = await system.null_space(_structure(problem, rows, pins, attempt), 2, attempt)
        if space.dimensions.any() and not attempt:
            # A second draw rules out a chance zero, and brings enough null vectors to choose meters by.
            samples = min(int(space.dimensions.max()), MOST_PROPOSALS) + 1
            space = await system.null_space(_structure(problem, rows, pins, PRIME), samples, PRIME)
            proposals = _candidates(problem, space)
            islands = _label(space.vectors[: network.node_count, :, :2].reshape(-1, 4))
        if not space.dimensions.any():
            break
        frames = _frames(problem, space)
        # An unknown flow through a switch is merely added on, and spoils no row.
        usable = rows & computable(problem.equations, np.where(network.keys >> 32 == Kind.BRANCH, 0, frames))
        dropped, rows, attempt = int((rows & ~usable).sum()), usable, attempt + 1

    free = network.unknown & (frames != UNKNOWN)[:, None]
    switches = network.node_count + np.arange(len(network.switches))
    free[switches] = network.unknown[switches]
    pin_angles, stand_in = np.radians(part.grid.buses.va_degree[pins]), False
    if space.dimensions.any():
        adrift = by_island.sum(axis=0) == 0
        more, more_angles, stand_in = await _pin_floating(problem, exchange, frames, adrift, angles)
        pins, pin_angles = np.append(pins, more), np.append(pin_angles, more_angles)
    free[pins, 0] = False
    rank = totals[5] - np.count_nonzero(anchored) - space.dimensions.sum()
    usual_weight = float(np.exp(-2 * totals[2] / totals[1])) if totals[1] else 1e4
    if totals[7]:
        # Exact rows are stiffer than usual by a fixed factor. Only voltmeters hold the level of all voltages
        # together, and rounding must not drown them.
        usual_weight = min(usual_weight, _MOST_OVER_VOLTMETERS * float(totals[7]) * part.typical_impedance**2)
    return Observability(
        rows, free, frames, islands, pins, pin_angles, by_island[:2].T, usual_weight,
        int(totals[4]), int(totals[3] - rank), int(space.dimensions.sum()), proposals, bool(totals[6]), stand_in,
    )  # fmt: skip


def _by_island(problem: Problem, rows: Bools) -> list[Floats]:
    part, equations = problem.network.part, problem.equations
    angles = problem.angle_rows[rows[problem.angle_rows]]
    of_voltage = equations.quantity[angles] == terminals.ANGLE
    nodes = (equations.node[angles[of_voltage]], equations.node[angles[~of_voltage]])
    references = np.flatnonzero(part.grid.buses.reference & part.own)
    return [np.bincount(part.nodes.island[at], minlength=part.island_count) for at in (*nodes, references)]


def _structure(problem: Problem, rows: Bools, pins: Ints, seed: int) -> Structure:
    network, equations = problem.network, problem.equations
    entries, quantity, first = equations.entries, equations.quantity, equations.start[:-1].astype(np.int64)
    draws = scramble(network.keys, seed)
    near, far = draws[network.node[entries.terminal]], draws[entries.pair]
    conductance = np.where(entries.branch >= 0, scramble(near * far, seed), 0)
    is_law = entries.terminal >= len(network.node) - len(network.switches)
    carried = np.where(network.is_node[entries.pair] | is_law, 0, entries.admittance.real).astype(np.int64)
    by_entry = carried - conductance
    by_entry[first] = np.add.reduceat(conductance, first) if len(first) else 0
    values = by_entry[equations.row_entries] % PRIME if len(first) else equations.row_entries * 0

    row_first = equations.row_start[:-1]
    bare = (quantity == terminals.MAGNITUDE) | (quantity == terminals.ANGLE)
    values[row_first[bare]] = 1
    lanes = np.isin(quantity, (terminals.Q, terminals.MAGNITUDE, terminals.CURRENT)) & ~network.is_dc[equations.node]
    counted = rows.copy()
    # A magnitude alone leaves the current's direction open.
    counted[problem.ammeters] &= problem.partners(problem.ammeters, problem.current_angles, rows) >= 0
    if len(problem.current_angles):
        # Unlike a power, a current turns with its voltages.
        turning = np.repeat(quantity == terminals.CURRENT_ANGLE, np.diff(equations.row_start))
        values[turning] = values[turning] * draws[equations.row_pairs[turning]] % PRIME
    for group in equations.devices:
        for row, name, pairs in zip(group.rows, group.names, group.pairs, strict=True):
            lanes[row], slots = group.family.structure[name]
            at = equations.row_start[row] + np.arange(len(pairs))
            values[at] = 0
            values[at[list(slots)]] = scramble(draws[pairs[list(slots)]] + sum(name.encode()), seed)

    pinned = ~network.unknown
    pinned[network.is_dc] = pinned[network.is_dc, ::-1]
    pinned[pins, 0] = True
    weights = scramble(np.arange(len(rows)) + (int(network.keys[:1].sum()) << 24), seed + 1) * counted
    lanes = lanes.astype(np.int64)
    values[pinned[equations.row_pairs, np.repeat(lanes, np.diff(equations.row_start))]] = 0
    return Structure(values, lanes, weights, pinned)


def _label(samples: Ints) -> Ints:
    """One positive number for each distinct row, and 0 for a row of zeros."""
    mixed = sum(scramble(samples[:, k], k) << (8 * k) for k in range(samples.shape[1]))
    return np.where(samples.any(axis=1), mixed + (samples[:, 0].astype(np.int64) << 30), 0)


def _frames(problem: Problem, space: NullSpace) -> Ints:
    network = problem.network
    angle, magnitude = space.vectors[:, 0, :2], space.vectors[:, 1, :2]
    may_float = network.is_node & ~network.is_dc
    unknown = magnitude.any(axis=1) | (angle.any(axis=1) & ~may_float) | ~network.unknown.any(axis=1)
    return np.where(unknown, UNKNOWN, _label(angle))


def computable(equations: NetworkEquations, frames: Ints) -> Bools:
    """The rows whose value follows from what is known. Any other could only be fitted by inventing a voltage."""
    counts, touched = np.diff(equations.row_start), frames[equations.row_pairs]
    on_terminal = np.repeat(equations.quantity != terminals.ELSEWHERE, counts)
    astray = equations.network.is_node[equations.row_pairs] & (touched != np.repeat(frames[equations.node], counts))
    usable = ~any_in_rows((touched == UNKNOWN) | (on_terminal & astray), equations.row_start)
    is_angle = np.isin(equations.quantity, (terminals.ANGLE, terminals.CURRENT_ANGLE))
    return usable & ~(is_angle & (frames[equations.node] != 0))


async def _pin_floating(
    problem: Problem, exchange: Exchange, frames: Ints, adrift: Bools, angles: Floats
) -> tuple[Ints, Floats, bool]:
    """Hold one angle in each floating island. Where an AC island has no reference, its largest becomes frame 0."""
    network, nodes = problem.network, problem.network.part.nodes
    floating = np.flatnonzero(frames[: network.node_count] > 0)
    labels, first, sizes = np.unique(frames[floating], return_index=True, return_counts=True)
    heads = floating[first]
    shared = frames[np.flatnonzero(np.isin(network.keys, network.part.sharing.key))]
    told = np.isin(labels, shared) | adrift[nodes.island[heads]]
    whole_angles = np.round(angles[heads] / _ANGLE_UNIT).astype(np.int64)
    mine = np.column_stack([labels, network.keys[heads], sizes, nodes.island[heads], whole_angles])
    every = (await exchange.gather(mine[told].ravel())).reshape(-1, 5)
    every = every[np.lexsort((every[:, 1], every[:, 0]))]
    _, first, group = np.unique(every[:, 0], return_index=True, return_inverse=True)
    chosen, sizes = every[first], np.bincount(group, every[:, 2])
    stand_in = False
    for island in np.unique(chosen[adrift[chosen[:, 3]], 3]):
        largest = np.flatnonzero(chosen[:, 3] == island)
        largest = largest[np.lexsort((chosen[largest, 1], -sizes[largest]))[0]]
        frames[frames == chosen[largest, 0]], stand_in = 0, True
    held = np.isin(chosen[:, 1], network.keys)
    pins = positions(chosen[held, 1], network.keys[: network.node_count])
    return (np.append(pins, heads[~told]), np.append(chosen[held, 4] * _ANGLE_UNIT, angles[heads[~told]]), stand_in)


def _candidates(problem: Problem, space: NullSpace) -> Ints:
    """Own meters that would each remove a degree of freedom: flows first, then voltages."""
    network, part = problem.network, problem.network.part
    branches, vectors = part.grid.branches, space.vectors
    lines = np.flatnonzero(network.closed.all(axis=0) & part.own[branches.from_bus])
    across = vectors[branches.from_bus[lines]] - vectors[branches.to_bus[lines]]
    buses = np.flatnonzero(part.own & part.nodes.alive)
    dc_lines, dc_buses = network.is_dc[branches.from_bus[lines]], network.is_dc[buses]
    chosen = []
    for lane, flow, voltage in ((0, "p_flow", "va"), (1, "q_flow", "vm")):
        types = np.append(
            np.where(dc_lines, CODES["dc_p_flow"], CODES[flow]), np.where(dc_buses, CODES["dc_vm"], CODES[voltage])
        )
        table = np.column_stack([types, np.append(lines, buses), np.vstack([across[:, lane], vectors[buses, lane]])])
        table[:, 2:] %= PRIME
        chosen.append(table[independent_rows(table[:, 2:])])
    return np.vstack(chosen)
