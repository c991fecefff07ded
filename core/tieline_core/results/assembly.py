"""Joining the parties' outcomes into that of the grid."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tieline_core.arrays import Floats, Ints, positions
from tieline_core.errors import EstimationError, listing
from tieline_core.estimation.outcome import Outcome
from tieline_core.grid.part import Part
from tieline_core.measurements.meters import TABLE_OF
from tieline_core.measurements.readings import Measurements
from tieline_core.model.network import Network
from tieline_core.running.distribution import Placement
from tieline_core.running.party import Failure


class Assembly:
    """`entire` is what the result covers: the whole grid, or in a deployment one area's part."""

    def __init__(self, entire: Part, parts: list[Part]) -> None:
        self.entire, self.parts = entire, parts
        self._own = [np.flatnonzero(part.own) for part in parts]
        self._buses = [self.rows(part, "buses", own) for part, own in zip(parts, self._own, strict=True)]

    @cached_property
    def network(self) -> Network:
        return Network(self.entire)

    @cached_property
    def _pairs(self) -> list[tuple[Ints, Ints]]:
        """For each part: the pairs that it speaks for, there and here."""
        if len(self.parts) == 1:
            return [(np.arange(len(self.network.keys)),) * 2]
        networks = [Network(part) for part in self.parts]
        spoken = [np.flatnonzero(np.append(n.part.own, n.owned[n.node_count :])) for n in networks]
        return [(at, positions(n.keys[at], self.network.keys)) for n, at in zip(networks, spoken, strict=True)]

    def rows(self, part: Part, table: str, rows: Ints) -> Ints:
        return np.searchsorted(self.entire.rows[table], part.rows[table][rows])

    def voltages(self, outcomes: list[Outcome], half: int) -> Floats:
        """By bus, NaN where not estimated. Quick, since most callers want no more."""
        voltages = np.full(len(self.entire.nodes), np.nan)
        for outcome, own, buses in zip(outcomes, self._own, self._buses, strict=True):
            voltages[buses] = outcome.state[half::2][own]
            if len(outcome.frames):
                voltages[buses[outcome.frames[own] != 0]] = np.nan
        voltages[~self.entire.nodes.alive] = np.nan
        return voltages

    def merged(self, outcomes: list[Outcome], placement: Placement) -> Outcome:
        """With pairs in the order of `network`, and meters in that of the scan."""
        size, first = len(self.network.keys), outcomes[0]

        def by_pair(arrays: list[Floats], width: int) -> Floats:
            if not any(len(array) for array in arrays):
                return arrays[0]
            joined = np.zeros((size, width), dtype=arrays[0].dtype)
            for array, (there, here) in zip(arrays, self._pairs, strict=True):
                there, here = there[there < len(array) // width], here[there < len(array) // width]
                joined[here] = array.reshape(-1, width)[there]
            return joined.ravel()

        def by_meter(arrays: list[Floats]) -> Floats:
            joined = np.concatenate(arrays)
            return joined[placement.slots] if len(joined) else joined

        proposals = []
        for part, outcome in zip(self.parts, outcomes, strict=True):
            rows = outcome.proposals.reshape(-1, outcome.proposal_width).copy()
            for number, table in enumerate(("buses", "branches")):
                chosen = TABLE_OF[rows[:, 0]] == number
                rows[chosen, 1] = self.rows(part, table, rows[chosen, 1])
            proposals.append(rows.ravel())
        extras = first.extras | {
            name: by_pair([o.extras[name] for o in outcomes], width)
            for name, width in (("forecast", 2), ("bridged", 1))
            if name in first.extras
        }
        extras["summary"] = _joined([outcome.extras.get("summary", {}) for outcome in outcomes])
        return replace(
            first,
            extras=extras,
            state=by_pair([o.state for o in outcomes], 2),
            variances=by_pair([o.variances for o in outcomes], 2),
            frames=by_pair([o.frames for o in outcomes], 1),
            islands=by_pair([o.islands for o in outcomes], 1),
            verdicts=by_meter([o.verdicts for o in outcomes]),
            normalized=by_meter([o.normalized for o in outcomes]),
            proposals=np.concatenate(proposals),
            warnings=list(dict.fromkeys(warning for outcome in outcomes for warning in outcome.warnings)),
        )

    def error(self, failures: list[Failure], scan: Measurements, placement: Placement) -> EstimationError:
        """One error that names what each party blames."""
        grid, named = self.entire.grid, []
        blamed = {
            table: np.unique(
                np.concatenate(
                    [self.rows(p, table, f.culprits[table]) for p, f in zip(self.parts, failures, strict=True)]
                )
            )
            for table in ("buses", "branches")
        }
        slots = np.concatenate(
            [f.culprits["meters"] + first for f, first in zip(failures, placement.bounds, strict=False)]
        )
        for noun, names in (
            ("bus", grid.bus_names(blamed["buses"])),
            ("branch", grid.branches.id[blamed["branches"]].tolist()),
            ("reading", scan.describe(np.flatnonzero(np.isin(placement.slots, slots)))),
        ):
            named += [f"{noun} {listing(names)}"] if names else []
        return failures[0].error(failures[0].message + (f". Look at {'; '.join(named)}" if named else ""))


def _joined(summaries: list[dict[str, Any]]) -> dict[str, Any]:
    """Lists of branches are joined. Of anything else, the first that says something stands."""
    joined = {name: value for summary in summaries[::-1] for name, value in summary.items() if value}
    for name in joined:
        if name.endswith("_branches"):
            joined[name] = list(dict.fromkeys(one for summary in summaries for one in summary[name]))
    return summaries[0] | joined
