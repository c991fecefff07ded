"""The grid's branches, shunts and admittances, from the passive elements of a circuit."""

from __future__ import annotations

from typing import Any

import numpy as np

from tieline_core.arrays import Complexes, Ints
from tieline_core.formats.opendss.circuit import TRANSFORMERS, Element
from tieline_core.formats.opendss.controls import Regulator
from tieline_core.formats.opendss.pairing import Pairing, pairings
from tieline_core.formats.opendss.per_unit import NodeTable, Primitive
from tieline_core.formats.opendss.sections import (
    Section,
    is_coupled,
    is_jumper,
    jumper_sections,
    line_sections,
    no_load_voltages,
    winding_sections,
)
from tieline_core.grid.tables import PHASE_ANGLES, Taps, stated_ratings

Row = dict[str, Any]
"""One row of a table of the grid, by column."""
NO_BRANCH = -1
"""The branch of an entry of `Admittances` that is a shunt between phases."""
_SAME_STEP = 1e-6
"""A bank stands at a step if its admittance is that step's to within this share of the whole bank's."""
_TRACE_OF_A_BANK = 1e-12
"""A bank between phases that is off keeps this share of its admittances, to say how it is connected when on."""


class PassiveNetwork:
    """Collects the grid's branches, the buses' shunts, and the admittances of elements with coupled phases."""

    def __init__(self, nodes: NodeTable) -> None:
        self._nodes = nodes
        self.shunts = np.zeros(len(nodes.nodes), dtype=complex)
        self.branches: list[Row] = []
        self.admittances: list[Row] = []
        self.shunt_steps: list[Row] = []
        self.taps: list[Taps] = []
        self._first_of_last = 0
        """The first branch of the element that was added last."""

    def add_shunt(self, element: Element, steps: list[Element]) -> None:
        """Add an element at one bus. A capacitor comes with what it is at each of its steps."""
        rows, admittance, _ = self._nodes.primitive(element)
        by_step = [self._nodes.primitive(step).admittance for step in steps]
        phases = self._nodes.phase[rows]
        is_between_phases = any(is_coupled(matrix, phases) for matrix in (admittance, *by_step))
        if by_step and is_between_phases and not admittance.any():
            admittance = _TRACE_OF_A_BANK * by_step[-1]
        # What balanced voltages would draw is the bus's own, so that it is left when coupling is ignored.
        balanced = np.exp(1j * PHASE_ANGLES[phases])
        own, *own_by_step = (
            matrix @ balanced / balanced if is_between_phases else np.diag(matrix) for matrix in (admittance, *by_step)
        )
        self.shunts[rows] += own
        if is_between_phases:
            self._add_admittances(np.full(len(rows), NO_BRANCH), rows, admittance - np.diag(own))
        if by_step:
            self._add_steps(element.name, rows, np.array([np.zeros(len(rows)), *own_by_step]), own)

    def _add_steps(self, name: str, buses: Ints, by_step: Complexes, present: Complexes) -> None:
        """Add a bank's steps, from 0 for off. One that has its steps switched out of turn is left fixed."""
        misses = np.abs(by_step - present).max(axis=1)
        if misses.min() > _SAME_STEP * np.abs(by_step).max():
            return
        for step, admittances in enumerate(by_step):
            is_normal = step == misses.argmin()
            for bus, admittance in zip(buses, present if is_normal else admittances, strict=True):
                self.shunt_steps.append(
                    {"id": name, "bus": bus, "step": step, "shunt": admittance, "normal": is_normal}
                )

    def add_branch(self, element: Element, when_closed: Element, grounding: Complexes | float) -> None:
        """Add the rows of an element between buses. Their numbers are those that it has when it is closed."""
        primitive = self._nodes.primitive(when_closed)
        paired = pairings(when_closed, primitive, [self._nodes.nodes[row] for row in primitive.rows])
        has_plain_ends = len(paired) == 1 and paired[0].is_one_to_one
        needs_matrix = not has_plain_ends or is_coupled(paired[0].matrix_in(primitive), np.tile(paired[0].near, 2))
        voltages = self._nodes.voltages_or_nominal(primitive.rows)
        self._first_of_last = len(self.branches)
        for pairing in paired:
            matrix = pairing.matrix_in(primitive)
            if element.kind in TRANSFORMERS:
                at_no_load = no_load_voltages(primitive, voltages, all(self._nodes.is_live(primitive.rows)))
                sections = winding_sections(primitive, pairing, self._nodes.phase[primitive.rows], at_no_load)
            elif needs_matrix and has_plain_ends and is_jumper(matrix):
                sections = jumper_sections(matrix, voltages[pairing.near])
                needs_matrix = False
            else:
                sections = line_sections(matrix)
            self._add_rows(element, primitive, pairing, sections, is_rated=pairing is paired[0])
        if needs_matrix:
            self._add_matrix(primitive.rows, paired, primitive.admittance + grounding)

    def _add_rows(
        self, element: Element, primitive: Primitive, pairing: Pairing, sections: list[Section], is_rated: bool
    ) -> None:
        rating_ka = float(stated_ratings(element.rating_ka)) if is_rated else np.nan
        is_closed = self._nodes.is_closed(element, primitive.rows)
        for near, far, section in zip(pairing.near, pairing.far, sections, strict=True):
            row = {
                "id": pairing.id,
                "in_service": element.enabled,
                "from_bus": primitive.rows[near],
                "to_bus": primitive.rows[far],
                "from_closed": is_closed[near],
                "to_closed": is_closed[far],
                "from_rating_ka": rating_ka,
                "to_rating_ka": np.nan if element.kind in TRANSFORMERS else rating_ka,
            }
            self.branches.append(row | section._asdict())

    def _add_matrix(self, buses: Ints, paired: list[Pairing], matrix: Complexes) -> None:
        """Give each node's current to the first branch that ends there, and mark the ends that share it."""
        ends = [pair for pairing in paired for pair in zip(pairing.near, pairing.far, strict=True)]
        carrier = np.full(len(buses), NO_BRANCH)
        for branch, pair in enumerate(ends, self._first_of_last):
            for end, other in (pair, pair[::-1]):
                if carrier[end] == NO_BRANCH:
                    carrier[end] = branch
                else:
                    self.admittances.append({"branch": branch, "bus": buses[end], "other": buses[other], "value": 0j})
        self._add_admittances(carrier, buses, matrix)

    def add_regulator(self, regulator: Regulator) -> None:
        """Give the transformer that was added last its tap changer, which moves all its branches together."""
        first = self._first_of_last
        # A branch has its ratio at the from end. A tap at the to end also refers the pi section to the new voltage.
        referral = regulator.factors**2 if regulator.winding else 1.0
        for row, branch in enumerate(self.branches[first:], first):
            branch["tap"] = regulator.present
            at_positions = Taps.of(
                branch=row,
                position=regulator.positions,
                ratio=branch["ratio"] * (1 / regulator.factors if regulator.winding else regulator.factors),
                shift_degree=branch["shift_degree"],
                impedance=branch["impedance"] * referral,
                from_shunt=branch["from_shunt"] / referral,
                to_shunt=branch["to_shunt"] / referral,
                gang=first + 1 if len(self.branches) - first > 1 else -1,
            )
            self.taps.append(at_positions)

    def _add_admittances(self, branches: Ints, buses: Ints, matrix: Complexes) -> None:
        """Add a matrix's entries that are not zero. Each of its rows has one of these branches and buses."""
        for row, column in np.argwhere(matrix != 0):
            entry = {"branch": branches[row], "bus": buses[row], "other": buses[column], "value": matrix[row, column]}
            self.admittances.append(entry)
