"""The model on which observability is tested: the classic decoupled one, in exact arithmetic.

Active powers and angles make one linear model, and reactive powers and magnitudes another. The two have the same
pattern, so they are eliminated side by side, in two *lanes*. The admittances are random numbers modulo a prime. The
rank then depends on where the meters stand and on nothing else, and no threshold decides what counts as zero.

Each random number follows from the keys of the unknowns, so all areas draw the same for a tie line.
"""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Ints
from tieline_core.couplings.interface import Structure
from tieline_core.estimation.measurement_model import MeasurementModel
from tieline_core.linalg.modular import PRIME, scramble
from tieline_core.model import terminals
from tieline_core.model.equations import NetworkEquations

ACTIVE = 0
REACTIVE = 1
"""The two lanes. A DC bus's voltage is in the active one."""


def decoupled_structure(model: MeasurementModel, rows: Bools, references: Ints, seed: int) -> Structure:
    """This area's share of the model, for the `rows` in use, with the angles of the `references` given."""
    network = model.network
    equations = model.equations
    entry_counts = np.diff(equations.row_start)
    draws = scramble(network.keys, seed)
    lanes = (terminals.IS_REACTIVE[equations.quantity] & ~network.is_dc[equations.node]).astype(np.int64)

    values = _flow_values(equations, draws, seed)
    values[equations.row_start[:-1][terminals.IS_NODE_VALUE[equations.quantity]]] = 1
    if len(model.current_angles):
        # Unlike a power, a current turns with its voltages.
        turning = np.repeat(equations.quantity == terminals.CURRENT_ANGLE, entry_counts)
        values[turning] = values[turning] * draws[equations.row_pairs[turning]] % PRIME
    _fill_device_rows(equations, draws, seed, values, lanes)

    given = ~network.unknown
    given[network.is_dc] = given[network.is_dc, ::-1]
    given[references, ACTIVE] = True
    values[given[equations.row_pairs, np.repeat(lanes, entry_counts)]] = 0

    area_offset = int(network.keys[:1].sum()) << 24  # so that no two areas draw the same weights
    weights = scramble(np.arange(len(rows)) + area_offset, seed + 1) * model.observing_rows(rows)
    return Structure(values, lanes, weights, given)


def _flow_values(equations: NetworkEquations, draws: Ints, seed: int) -> Ints:
    """By entry of the Jacobian: the derivative of a flow that is a random conductance times a difference."""
    network = equations.network
    entries = equations.entries
    own_entries = equations.start[:-1].astype(np.int64)
    if not len(own_entries):
        return np.zeros_like(equations.row_entries)
    both_ends = draws[network.node[entries.terminal]] * draws[entries.pair]
    conductance = np.where(entries.branch >= 0, scramble(both_ends, seed), 0)
    in_ohms_law = entries.terminal >= len(network.node) - len(network.switches)
    # The flow through a switch or into a converter is an unknown itself, and is added with its sign.
    signs = np.where(network.is_node[entries.pair] | in_ohms_law, 0, entries.admittance.real).astype(np.int64)
    by_entry = signs - conductance
    by_entry[own_entries] = np.add.reduceat(conductance, own_entries)
    return by_entry[equations.row_entries] % PRIME


def _fill_device_rows(equations: NetworkEquations, draws: Ints, seed: int, values: Ints, lanes: Ints) -> None:
    """A converter's row gets a random number for each pair that its quantity bears on."""
    for group in equations.devices:
        for row, name, pairs in zip(group.rows, group.names, group.pairs, strict=True):
            lanes[row], slots = group.family.structure[name]
            entries = equations.row_start[row] + np.arange(len(pairs))
            values[entries] = 0
            values[entries[list(slots)]] = scramble(draws[pairs[list(slots)]] + sum(name.encode()), seed)
