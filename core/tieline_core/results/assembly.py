"""Joining the parties' outcomes into that of the grid."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tieline_core.arrays import Floats, Ints, positions
from tieline_core.errors import EstimationError, listing
from tieline_core.estimation.outcome import IGNORED, NO_RESIDUAL, Outcome
from tieline_core.grid.corrections import SHUNT, ModelErrors
from tieline_core.grid.part import Part
from tieline_core.measurements.meters import TABLE_OF, TABLES
from tieline_core.measurements.readings import OWN_SIGNS, Measurements
from tieline_core.model.network import Network
from tieline_core.results.likely_causes import unit_causes
from tieline_core.running.distribution import NO_METER, Placement
from tieline_core.running.party import Failure


class _PairMap(NamedTuple):
    """The pairs that one part speaks for."""

    in_part: Ints
    in_entire: Ints


class Assembly:
    """Knows where each part's buses, pairs and elements stand in what the result covers.

    That is `entire`: the whole grid, or in a deployment one area's part. Outcomes come in the order of `parts`,
    of which only the equipment counts. So a switching needs a new `entire`, and no new parts.
    """

    def __init__(self, entire: Part, parts: list[Part]) -> None:
        self.entire = entire
        self.parts = parts
        self._own_buses = [np.flatnonzero(part.own) for part in parts]
        self._entire_buses = [self.rows(part, "buses", own) for part, own in zip(parts, self._own_buses, strict=True)]

    @cached_property
    def network(self) -> Network:
        """The network of `entire`."""
        return Network(self.entire)

    def rows(self, part: Part, table: str, rows: Ints) -> Ints:
        """Where these rows of one part's table stand in that table of `entire`."""
        return np.searchsorted(self.entire.rows[table], part.rows[table][rows])

    def voltages(self, outcomes: list[Outcome], half: int) -> Floats:
        """By bus: the angle (half 0) or the magnitude (half 1), or NaN where it is not estimated.

        This is quick, since it builds no network, and most callers want no more.
        """
        voltages = np.full(len(self.entire.nodes), np.nan)
        for outcome, own, buses in zip(outcomes, self._own_buses, self._entire_buses, strict=True):
            voltages[buses] = outcome.state[half::2][own]
            if len(outcome.frames):
                voltages[buses[outcome.frames[own] != 0]] = np.nan
        voltages[~self.entire.nodes.alive] = np.nan
        return voltages

    def merged(self, outcomes: list[Outcome], placement: Placement) -> Outcome:
        """One outcome for all parts, with pairs in the order of `network` and meters in that of the scan.

        What the parties agree on, such as the objective, is taken from the first.
        """
        first = outcomes[0]
        maps = [self._pair_map(number, outcome) for number, outcome in enumerate(outcomes)]
        proposals = [self._proposals(part, outcome) for part, outcome in zip(self.parts, outcomes, strict=True)]
        warnings = [warning for outcome in outcomes for warning in outcome.warnings]
        return replace(
            first,
            summary=_joined_summaries([outcome.summary for outcome in outcomes]),
            forecast=self._by_pair([outcome.forecast for outcome in outcomes], 2, maps),
            bridged=self._by_pair([outcome.bridged for outcome in outcomes], 1, maps),
            state=self._by_pair([outcome.state for outcome in outcomes], 2, maps),
            variances=self._by_pair([outcome.variances for outcome in outcomes], 2, maps),
            frames=self._by_pair([outcome.frames for outcome in outcomes], 1, maps),
            islands=self._by_pair([outcome.islands for outcome in outcomes], 1, maps),
            balanced=self._by_pair([outcome.balanced for outcome in outcomes], 1, maps),
            suspect=self._by_pair([outcome.suspect for outcome in outcomes], 1, maps),
            model_errors=self.model_errors(outcomes).columns(),
            ambiguous=_ambiguous_readings(outcomes, placement),
            verdicts=_by_meter([outcome.verdicts for outcome in outcomes], placement, IGNORED),
            normalized=_by_meter([outcome.normalized for outcome in outcomes], placement, NO_RESIDUAL),
            proposals=np.concatenate(proposals),
            warnings=list(dict.fromkeys(warnings)),
        )

    def model_errors(self, outcomes: list[Outcome]) -> ModelErrors:
        """All parties' faults of the model, with the rows of `entire`. Those on a tie line come twice."""
        joined = ModelErrors.of()
        for part, outcome in zip(self.parts, outcomes, strict=True):
            errors = ModelErrors.of(**outcome.model_errors)
            rows = errors.row.copy()
            for table, chosen in (("buses", errors.setting == SHUNT), ("branches", errors.setting != SHUNT)):
                rows[chosen] = self.rows(part, table, rows[chosen])
            joined = joined.followed_by(replace(errors, row=rows))
        return joined

    def error(self, failures: list[Failure], scan: Measurements, placement: Placement) -> EstimationError:
        """The first party's error, with a message that names what any party blames."""
        grid = self.entire.grid
        first_slots = zip(failures, placement.bounds, strict=False)
        slots = np.concatenate([failure.culprits["meters"] + first for failure, first in first_slots])
        blamed = {
            "bus": grid.bus_names(self._blamed(failures, "buses")),
            "branch": grid.branches.id[self._blamed(failures, "branches")].tolist(),
            "reading": scan.describe(np.flatnonzero(np.isin(placement.slots, slots))),
        }
        named = [f"{noun} {listing(names)}" for noun, names in blamed.items() if names]
        # An area holds numbers alone, and so knows neither the file's convention nor its units.
        message = failures[0].message.replace(OWN_SIGNS, scan.sign_convention)
        if named:
            message += f". Look at {'; '.join(named)}"
        for cause in unit_causes(scan, np.ones(len(scan), dtype=bool)):
            message += f". A likely cause: {cause}"
        return failures[0].error(message)

    def _pair_map(self, number: int, outcome: Outcome) -> _PairMap:
        if len(self.parts) == 1 and len(outcome.state) == 2 * len(self.network.keys):
            every = np.arange(len(self.network.keys))
            return _PairMap(every, every)
        nodes = self.network.node_count
        owned = np.flatnonzero(outcome.owns_flow)
        flows = nodes + positions(outcome.flow_keys[owned], self.network.keys[nodes:])
        in_part = np.append(self._own_buses[number], len(self.parts[number].own) + owned)
        return _PairMap(in_part, np.append(self._entire_buses[number], flows))

    def _by_pair(self, arrays: list[Floats], width: int, maps: list[_PairMap]) -> Floats:
        """Join the parts' flat arrays of `width` numbers a pair. Pairs beyond the end of an array get zeros."""
        if not any(len(array) for array in arrays):
            return arrays[0]
        joined = np.zeros((len(self.network.keys), width), dtype=max(arrays, key=len).dtype)
        for array, pairs in zip(arrays, maps, strict=True):
            given = pairs.in_part < len(array) // width
            joined[pairs.in_entire[given]] = array.reshape(-1, width)[pairs.in_part[given]]
        return joined.ravel()

    def _proposals(self, part: Part, outcome: Outcome) -> Ints:
        """One part's candidates for new meters, with their elements as rows of `entire`."""
        candidates = outcome.proposals.reshape(-1, outcome.proposal_width).copy()
        types = candidates[:, 0]
        elements = candidates[:, 1]  # a view
        for table in ("buses", "branches"):
            chosen = TABLE_OF[types] == TABLES.index(table)
            elements[chosen] = self.rows(part, table, elements[chosen])
        return candidates.ravel()

    def _blamed(self, failures: list[Failure], table: str) -> Ints:
        """The rows of a table of `entire` that any party blames."""
        by_part = zip(self.parts, failures, strict=True)
        return np.unique(np.concatenate([self.rows(part, table, failure.culprits[table]) for part, failure in by_part]))


def _by_meter(arrays: list[Floats], placement: Placement, of_switching: float) -> Floats:
    """Join the parts' arrays by meter into one in the order of the scan. Switching readings get `of_switching`."""
    joined = np.concatenate(arrays)
    if len(joined) < placement.bounds[-1]:
        return joined  # it was not computed
    is_meter = placement.slots != NO_METER
    by_reading = np.full(len(is_meter), of_switching)
    by_reading[is_meter] = joined[placement.slots[is_meter]]
    return by_reading


def _ambiguous_readings(outcomes: list[Outcome], placement: Placement) -> Ints:
    """Join the parts' meters that tie with others, each with its position in the scan in place of its meter."""
    by_part = zip(outcomes, placement.bounds, strict=False)
    groups, slots = np.concatenate(
        [outcome.ambiguous.reshape(-1, 2) + np.array([0, first]) for outcome, first in by_part]
    ).T
    if not len(slots):
        return slots
    readings = np.flatnonzero(placement.slots != NO_METER)
    return np.column_stack([groups, readings[positions(slots, placement.slots[readings])]]).ravel()


def _joined_summaries(summaries: list[dict[str, Any]]) -> dict[str, Any]:
    """Join the keys that the parties' methods add to the summary.

    Lists of branches are joined. Of anything else, the first value that says something stands.
    """
    said = {}
    for summary in reversed(summaries):
        said.update({name: value for name, value in summary.items() if value})
    for name in said:
        if name.endswith("_branches"):
            branches = [branch for summary in summaries for branch in summary[name]]
            said[name] = list(dict.fromkeys(branches))
    return summaries[0] | said
