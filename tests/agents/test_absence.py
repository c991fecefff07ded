"""Any set of parties can estimate without the rest, and what they call `ok` is right."""

import itertools

import numpy as np
import pytest

from helpers import simulated
from tieline.deployment.folders import shares_of
from tieline.launcher.session import divide
from tieline_agents.area_estimator import AreaEstimator
from tieline_agents.config import Config
from tieline_coordinator.scheduler import next_plan
from tieline_core.grid.division import cut
from tieline_core.methods.table import COUPLINGS
from tieline_core.running.wiring import party_graph
from tieline_protocol.heartbeat import PartyStatus


def results_without(away, graph, desks, shares):
    """Each team's plan, run in this process."""
    ties = {name: sorted(set(d.part.sharing.partner.tolist())) if d.part else [] for name, d in desks.items()}
    standings = {
        name: PartyStatus(ticket=1, hears=graph[name], ties=ties[name], pending=[0.0], due=[0.0], settled=True)
        for name in graph
        if name not in away
    }
    for plan in filter(None, [next_plan(desks[name]._config, standings, None) for name in standings]):
        tasks = {name: desks[name].begin(plan, shares.get(name)) for name in plan.seats}
        while sum(not task.advance() and name in shares for name, task in tasks.items()):
            letters = [letter for name in tasks for letter in desks[name].party.queue.outbox]
            assert letters
            for name in tasks:
                desks[name].party.queue.outbox.clear()
            for letter in letters:
                desks[letter.recipient].party.queue.deliver(letter)
        yield from ((name, desks[name].result(tasks[name].result, {})) for name in tasks if name in shares)
        for task in tasks.values():
            task.abandon()


CASES = [
    ("case118", 6, "robust", "full"), ("case118", 5, "wls", "sparse"), ("three118", "grid", "exponential", "full"),
    ("hybrid33", 3, "robust", "full"), ("case39", 3, "track", "full"), ("case33bw", 3, "linear-wlav", "full"),
    ("case33bw", 3, "socp", "full"),
]  # fmt: skip


@pytest.mark.parametrize(
    ("name", "areas", "method", "metering", "coupling"), [(*one, c) for one in CASES for c in COUPLINGS[one[2]]]
)
def test_exact_readings_give_the_truth_wherever_a_bus_is_ok(name, areas, method, metering, coupling):
    grid, scan, truth = simulated(name, noise=False, metering=metering)
    division = divide(grid, areas, coupling)
    parts = {part.name: part for part in cut(grid, division)[1]}
    graph, shares = party_graph([*parts.values()], coupling), shares_of(scan.at(0), division, [*parts.values()])
    common = {"grid_digest": "", "parties": [*graph], "with_readings": [*parts]}
    options = {"method": method, "coupling": coupling}
    desks = {
        party: AreaEstimator(Config(name=party, options=options, **common), parts.get(party), {}) for party in graph
    }
    seen = []
    for away in [(), *itertools.combinations(graph, 1), *list(itertools.combinations(graph, 2))[1::3]]:
        results = dict(results_without(away, graph, desks, shares))
        assert results.keys() == parts.keys() - set(away)
        for party, result in results.items():
            assert result.status == ("partial" if set(away) & set(parts) or "coordinator" in away else "ok")
            tables, rows = result.tables, parts[party].rows["buses"]
            ok = (tables.bus_status == "ok") & tables.own
            assert set(tables.bus_status[tables.own]) <= {"ok", "lost"}
            assert np.abs(tables.state[: len(rows)] - truth.tables.state[rows])[ok].max(initial=0) < 1e-6, (away, party)
            seen += ok[tables.own].tolist()
    assert np.mean(seen) > 0.8


def test_a_due_scan_waits_for_a_party_that_has_not_seen_its_inbox():
    config = Config(name="a", grid_digest="", parties=["a", "b"], with_readings=["a", "b"], options={})
    mine = PartyStatus(ticket=1, hears=["b"], pending=[5.0], due=[5.0])
    assert next_plan(config, {"a": mine, "b": PartyStatus(ticket=1, hears=["a"], unlisted=[0.0, 9.0])}, None) is None
    assert next_plan(config, {"a": mine, "b": PartyStatus(ticket=1, hears=["a"])}, None).absent == ["b"]
