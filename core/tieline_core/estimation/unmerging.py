"""From an estimate on merged nodes back to every bus and switch. `model.merging` says what is merged.

A bus has the voltage of its root. A switch that has gone carries what the buses beyond it draw, as seen from the root.
One that closed a loop is given no flow, so that the sums at all buses are right, and every switch of that loop is
marked as unknown.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, sum_by
from tieline_core.estimation.observability import UNKNOWN, Observability, computable
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.solver import Solver
from tieline_core.estimation.switch_flows import loose_switches, undetermined, unmeasured_injections
from tieline_core.grid.forests import Forest
from tieline_core.measurements.meters import Meters
from tieline_core.model import terminals
from tieline_core.model.equations import NetworkEquations, RowList
from tieline_core.model.merging import Merging
from tieline_core.model.network import Network


@dataclass(frozen=True)
class _Unknowns:
    """What one observability of the merged part leaves open in the original, as `Outcome` has it."""

    observability: Observability
    frames: Ints
    balanced: Bools


class Unmerging:
    """Turns what a solver on a merged part finds into the terms of the original part."""

    def __init__(self, merging: Merging, solver: Solver) -> None:
        self._merging = merging
        self._solver = solver
        network = Network(merging.original)
        merged = solver.network
        nodes = network.node_count
        self._node_count = nodes
        self._flow_keys = network.keys[nodes:]
        self._owns_flow = network.owned[nodes:]
        self._pair_of_switch = np.full(network.branch_count, -1)
        """By original branch: the pair of its flow, or -1."""
        self._pair_of_switch[network.switches] = network.switch_pairs

        device_pairs = np.arange(nodes + len(network.switches), len(network.keys))
        staying = self._pair_of_switch[merging.branches[merged.switches]]
        self.original_pair = np.concatenate([merging.buses, staying, device_pairs])
        """By merged pair: the same pair in the original part."""
        self.merged_pair = np.full(len(network.keys), -1)
        """By original pair: the merged pair that has its values, or -1 for the flow of a switch that has gone."""
        self.merged_pair[self.original_pair] = np.arange(len(merged.keys))
        self.merged_pair[:nodes] = merging.merged_bus

        self._lay_out_trees()
        self._lay_out_branch_ends()
        self._unknowns: _Unknowns | None = None

    def outcome(self, merged: Outcome) -> Outcome:
        """The outcome for the original part. The variance of a flow that has no pair of its own is left at 0."""
        unknowns = self._unknowns_now()
        candidates = merged.proposals.reshape(-1, merged.proposal_width).copy()
        proposed = Meters.of(type=candidates[:, 0], element=candidates[:, 1])
        candidates[:, 1] = self._merging.on_original_rows(proposed).element
        return replace(
            merged,
            state=self.state(merged.state.reshape(-1, 2)).ravel(),
            flow_keys=self._flow_keys,
            owns_flow=self._owns_flow,
            frames=unknowns.frames,
            balanced=unknowns.balanced,
            islands=merged.islands[self._merging.merged_bus] if len(merged.islands) else merged.islands,
            proposals=candidates.ravel(),
            variances=self.spread(merged.variances.reshape(-1, 2)).ravel(),
            forecast=self.state(merged.forecast.reshape(-1, 2)).ravel(),
            bridged=self.spread(merged.bridged),
        )

    def spread(self, by_merged_pair: Floats) -> Floats:
        """The same by original pair, with zeros for the switches that have gone. An empty array stays empty."""
        if not len(by_merged_pair):
            return by_merged_pair
        with_zeros = np.concatenate([by_merged_pair, np.zeros_like(by_merged_pair[:1])])
        return with_zeros.take(self.merged_pair, axis=0)

    def state(self, merged_state: Floats) -> Floats:
        """A state of the merged part as one of the original, with the flows of all its switches."""
        state = self.spread(merged_state)
        if not len(state):
            return state
        powers = self._ends.values(merged_state).reshape(2, -1)
        drawn = sum_by(self._end_buses, powers[0] + 1j * powers[1], self._node_count)
        drawn[self._shunted] += self._shunts.conj() * state[self._shunted, 1] ** 2
        flows = self._forest.outward_flows(drawn) * self._tree_signs
        state.view(complex)[self._tree_pairs, 0] = flows
        return state

    def _lay_out_trees(self) -> None:
        merging = self._merging
        branches = merging.original.grid.branches
        live = merging.tree_switches[self._pair_of_switch[merging.tree_switches] >= 0]
        self._forest = Forest.of(merging.root, branches.from_bus[live], branches.to_bus[live])
        in_order = live[self._forest.edges]
        self._tree_pairs = self._pair_of_switch[in_order]
        self._tree_signs = np.where(branches.from_bus[in_order] == self._forest.inner, 1.0, -1.0)
        """A switch's pair is what enters at its from end."""
        shunts = merging.original.grid.buses.shunt
        self._shunted = np.flatnonzero(shunts)
        self._shunts = shunts[self._shunted]

    def _lay_out_branch_ends(self) -> None:
        """Set up the equations of the powers that leave the buses that have gone. A root's are not needed."""
        merging = self._merging
        merged = self._solver.network
        branches = merging.original.grid.branches
        end_buses = np.array([branches.from_bus[merging.branches], branches.to_bus[merging.branches]])
        sides, rows = np.nonzero(merged.closed & (merging.root[end_buses] != end_buses))
        self._end_buses = end_buses[sides, rows]
        listed = RowList(merged)
        listed.add(terminals.P, merged.end(rows, sides))
        listed.add(terminals.Q, merged.end(rows, sides))
        self._ends = NetworkEquations(listed)

    def _unknowns_now(self) -> _Unknowns:
        observability = self._solver.observability
        if self._unknowns is None or self._unknowns.observability is not observability:
            self._unknowns = self._find_unknowns(observability)
        return self._unknowns

    def _find_unknowns(self, observability: Observability) -> _Unknowns:
        merging = self._merging
        model = self._solver.model
        branches = merging.original.grid.branches
        is_unmetered = np.zeros(len(branches), dtype=bool)
        is_unmetered[merging.ideal_switches] = True
        is_unmetered[merging.branches[loose_switches(model, observability)]] = True
        switches = np.flatnonzero(is_unmetered & (self._pair_of_switch >= 0))
        from_bus = branches.from_bus[switches]
        left_open = undetermined(from_bus, branches.to_bus[switches], self._unmeasured_injections(observability))
        if not observability.missing and not left_open.flows.any():
            return _Unknowns(observability, np.empty(0, dtype=np.int64), np.empty(0, dtype=bool))
        frames = self.spread(observability.frames)
        frames[self._pair_of_switch[switches[left_open.flows | (frames[from_bus] == UNKNOWN)]]] = UNKNOWN
        return _Unknowns(observability, frames, ~left_open.injections)

    def _unmeasured_injections(self, observability: Observability) -> Bools:
        """By original node, for P and for Q. What a bus sends into a line to an unobservable one counts as such."""
        merging = self._merging
        network = self._solver.network
        unmeasured = np.repeat(~merging.is_held_at_zero[:, None], 2, axis=1)
        unmeasured[merging.buses] = unmeasured_injections(self._solver.model, observability.rows)
        if observability.missing:
            frames = observability.frames.copy()
            frames[network.switch_pairs] = 0
            is_known = computable(self._ends, frames)[: len(self._end_buses)]
            unmeasured[self._end_buses[~is_known]] = True
        return unmeasured
