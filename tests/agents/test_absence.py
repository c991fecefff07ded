"""Any set of parties can estimate without the rest, and what they call `ok` is right."""

import itertools

import numpy as np
import pytest

from helpers import simulated
from tieline.deployment.folders import shares_of
from tieline.launcher.session import divide
from tieline_agents.area_estimator import AreaEstimator
from tieline_agents.config import Config
from tieline_coordinator.scheduler import Scheduler
from tieline_coordinator.service import CoordinatorRole
from tieline_core.grid.division import cut
from tieline_core.methods.table import COUPLINGS
from tieline_core.running.wiring import party_graph
from tieline_protocol.capabilities import ALL_CAPABILITIES, Capability, ticket_with
from tieline_protocol.heartbeat import PartyStatus


def run_plan(plan, members, shares):
    """Run a plan in this process, and return the result of each member that has readings."""
    works = {}
    for name in plan.seats:
        works[name] = members[name].begin(plan, shares[name]) if name in shares else members[name].begin(plan)
    holders = [name for name in works if name in shares]
    while True:
        for work in works.values():
            work.task.advance()
        if all(works[name].task.done for name in holders):
            break
        messages = [message for work in works.values() for message in work.queue.outbox]
        assert messages
        for work in works.values():
            work.queue.outbox.clear()
        for message in messages:
            works[message.recipient].queue.deliver(message)
    results = {name: members[name].result(works[name].task.result, {}) for name in holders}
    for work in works.values():
        work.task.abandon()
    return results


def results_without(away, graph, configs, members, shares, capabilities):
    """The results of all the plans that the parties who are there issue."""
    ready = {"ticket": ticket_with(capabilities, 1), "pending": [0.0], "due": [0.0], "settled": True}
    statuses = {
        name: PartyStatus(hears=graph[name], ties=members[name].ties, **ready) for name in graph if name not in away
    }
    results = {}
    for name in statuses:
        plan = Scheduler(configs[name]).next_plan(statuses, None)
        if plan is not None:
            results |= run_plan(plan, members, shares)
    return results


CASES = [
    ("case118", 6, "robust", "full"),
    ("case118", 5, "wls", "sparse"),
    ("three118", "grid", "exponential", "full"),
    ("hybrid33", 3, "robust", "full"),
    ("case39", 3, "track", "full"),
    ("case33bw", 3, "linear-wlav", "full"),
    ("case33bw", 3, "socp", "full"),
]


@pytest.mark.parametrize(
    ("name", "areas", "method", "metering", "coupling"), [(*one, c) for one in CASES for c in COUPLINGS[one[2]]]
)
def test_exact_readings_give_the_truth_wherever_a_bus_is_ok(name, areas, method, metering, coupling):
    grid, scan, truth = simulated(name, noise=False, metering=metering)
    division = divide(grid, areas, coupling)
    parts = {part.name: part for part in cut(grid, division)[1]}
    graph = party_graph([*parts.values()], coupling)
    shares = shares_of(scan.at(0), division, [*parts.values()])
    common = {"grid_digest": "", "parties": [*graph], "with_readings": [*parts]}
    options = {"method": method, "coupling": coupling}
    configs = {party: Config(name=party, options=options, **common) for party in graph}
    members = {
        party: AreaEstimator(config, parts[party], {}) if party in parts else CoordinatorRole(config)
        for party, config in configs.items()
    }
    seen = []
    absences = [(), *itertools.combinations(graph, 1), *list(itertools.combinations(graph, 2))[1::3]]
    # Every third team has the capabilities of the first release.
    releases = itertools.cycle([ALL_CAPABILITIES, ALL_CAPABILITIES, Capability(0)])
    for away, capabilities in zip(absences, releases, strict=False):
        results = results_without(away, graph, configs, members, shares, capabilities)
        assert results.keys() == parts.keys() - set(away)
        for party, result in results.items():
            assert result.status == ("partial" if set(away) & set(parts) or "coordinator" in away else "ok")
            tables = result.tables
            rows = parts[party].rows["buses"]
            ok = (tables.bus_status == "ok") & tables.own
            assert set(tables.bus_status[tables.own]) <= {"ok", "lost"}
            assert np.abs(tables.state[: len(rows)] - truth.tables.state[rows])[ok].max(initial=0) < 1e-6, (away, party)
            seen += ok[tables.own].tolist()
    assert np.mean(seen) > 0.8
