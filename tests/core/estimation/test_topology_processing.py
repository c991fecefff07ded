"""The areas' topology, found from boundary facts, against that of the whole grid in one place."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import case, chain, changed, distance, exact_scan, make_scan, run, simulated, statuses
from tieline.launcher.session import Session, divide
from tieline_core.couplings.message_queue import Task
from tieline_core.estimation.topology_processing import process_topology
from tieline_core.grid.absence import Roster
from tieline_core.grid.division import cut, split
from tieline_core.grid.part import switched_whole
from tieline_core.grid.supply import Voltmeters
from tieline_core.methods.options import Options
from tieline_core.running.team import InProcessTeam


def processed(parts, switching, voltmeters, coupling, tap=list):
    team = InProcessTeam(parts, Options(coupling=coupling), tap)
    roster = Roster.complete([part.name for part in parts])
    tasks = []
    for part in parts:
        rows = part.rows["buses"]
        own = Voltmeters(voltmeters.live[rows] * part.own, voltmeters.dead[rows] * part.own)
        exchange = team.parties[part.name].exchange
        tasks.append(Task(process_topology(part.equipment, part.equipment.own_share(switching), own, exchange, roster)))
    serving = [Task(party.exchange.serve()) for party in team.parties.values() if party.part is None]
    while True:
        for task in (*tasks, *serving):
            task.advance()
        if all(task.done for task in tasks):
            break
        team._deliver_messages()
    for task in serving:
        task.abandon()
    return [task.result for task in tasks]


def random_state(normal, random):
    def kept(closed, share):
        return closed & (random.random(len(closed)) > share)

    share = random.choice([0.02, 0.1, 0.3])
    return replace(
        normal,
        from_closed=kept(normal.from_closed, share),
        to_closed=kept(normal.to_closed, share),
        ratio=normal.ratio * random.choice([1, 1.02], len(normal.ratio)),
        converter_on=kept(normal.converter_on, 0.3),
        link_on=kept(normal.link_on, 0.3),
    )


@pytest.mark.parametrize(
    ("name", "areas", "coupling"),
    [
        ("case118", 4, "coordinator"),
        ("case33bw", 5, "tree"),
        ("acdc33", 4, "tree"),
        ("three118", 3, "coordinator"),
        ("three118", 5, "tree"),
    ],
)
def test_areas_find_the_topology_of_the_whole_grid(name, areas, coupling):
    grid = case(name)
    division = divide(grid, areas, coupling)
    entire, parts = cut(grid, division)
    random = np.random.default_rng(1)
    sourceless_live = 0
    for _ in range(15):
        switching = random_state(entire.equipment.normal_state, random)
        voltmeters = Voltmeters(*(random.random((2, len(grid.buses))) < 0.15).astype(float))
        central = switched_whole(entire.equipment, switching, voltmeters)
        sourceless_live += (central.nodes.alive & ~central.nodes.supplied).sum()
        found = processed(parts, switching, voltmeters, coupling)
        for part, expected in zip(found, split(central, division), strict=True):
            for column in ("alive", "supplied", "passive", "reference", "angle_degree"):
                assert np.array_equal(getattr(part.nodes, column), getattr(expected.nodes, column)), column
            for table in ("ports", "sharing"):
                for column, values in getattr(expected, table).columns().items():
                    assert getattr(getattr(part, table), column).tolist() == values.tolist(), (table, column)
            assert not part.configuration.switching.changes_from(switching.take(part.rows)).keys() - {"shunt"}
            pairs = set(zip(part.nodes.island.tolist(), expected.nodes.island.tolist(), strict=True))
            assert len(pairs) == len(set(part.nodes.island.tolist())) == len(set(expected.nodes.island.tolist()))
    assert sourceless_live


def test_switching_inside_an_area_changes_no_message():
    grid = case("case118")
    entire, parts = cut(grid, divide(grid, 3, "coordinator"))
    normal = entire.equipment.normal_state

    def messages(switching):
        seen = []

        def listen(sent):
            seen.extend((m.sender, {name: value.tolist() for name, value in m.body.items()}) for m in sent)
            return sent

        processed(parts, switching, Voltmeters.unread(118), "coordinator", listen)
        return seen

    # These cut off bus 117, which goes dead, and bus 87, whose generator then carries an island.
    rows = [grid.lookups["branches"].find(name) for name in ("184", "134")]
    assert grid.buses.id[grid.branches.to_bus[rows]].tolist() == [117, 87]
    switched = normal.with_values("from_closed", rows, False).with_values("ratio", 7, 1.05)
    assert messages(switched) == messages(normal)
    tie = parts[0].rows["branches"][parts[0].equipment.ties[0]]
    assert messages(normal.with_values("to_closed", tie, False)) != messages(normal)


def cut_off(grid, branch):
    return changed(grid, "branches", in_service=np.arange(len(grid.branches)) != branch)


@pytest.mark.parametrize("areas", [1, [0, 0, 0, 1, 1], [0, 0, 1, 1, 1], [0, 1, 0, 1, 2]])
def test_an_island_without_a_source_is_estimated_while_it_reads_a_voltage(areas):
    loads = [{"bus": bus, "p_mw": 10, "q_mvar": 3} for bus in (2, 3, 4, 5)]
    unknown_machine = [{"bus": 3, "p_mw": 30, "vm_pu": 1.01}]
    real = cut_off(chain(5, loads=loads, generators=unknown_machine), 1)
    given = cut_off(chain(5, loads=loads), 1)
    meters = " ".join(f"vm,{bus} p_inj,{bus} q_inj,{bus}" for bus in range(1, 6))
    scan, truth = exact_scan(real, meters)
    result = run(given, replace(scan, grid=given), areas)
    assert result.status == "ok"
    assert distance(result, truth) < 1e-8
    assert "angles taken from bus 3" in " ".join(result.summary["warnings"])


@pytest.mark.parametrize("areas", [1, [0, 0, 0, 1, 1]])
def test_one_frozen_voltmeter_does_not_revive_a_dead_section(areas):
    grid = cut_off(chain(5), 1)
    text = "vm,1,,1,0.01 p_inj,2,,-10,1 q_inj,2,,-3,1 vm,3,,1,0.01 vm,4,,0,0.01 vm,5,,0,0.01"
    result = run(grid, make_scan(grid, text), areas)
    assert statuses(result) == ["ok", "ok", *["deenergised"] * 3]
    assert "leaves without supply reads a voltage" in " ".join(result.summary["warnings"])


@pytest.mark.parametrize("method", ["robust", "bilinear", "linear-wlav"])
def test_processing_the_topology_of_an_unswitched_grid_changes_no_estimate(method):
    grid, scan, _ = simulated("case33bw", pmu_share=0.1)
    with Session(grid, 3, Options(method), InProcessTeam) as session:
        session.team.switch(
            [party.part.equipment.normal_state for party in session.team.parties.values() if party.part]
        )
        result = session.estimate(scan)
        assert session.team.parties["area-1"].part.configuration.shared_island_count == 1
    expected = run(grid, scan, 3, method=method)
    assert distance(result, expected) < 1e-10
    assert result.summary["degrees_of_freedom"] == expected.summary["degrees_of_freedom"]
