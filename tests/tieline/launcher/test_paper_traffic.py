"""Who talks to whom under each paper's scheme, and what travels, from a recording of the live sockets."""

import os
from contextlib import closing
from functools import partial

import numpy as np
import pytest

from helpers import simulated
from tieline.launcher.session import Session, real_team
from tieline_core.grid.keys import Kind, kinds_of
from tieline_core.methods.options import Options
from tieline_sims.bench.relay import Relay
from tieline_sims.studies.tracking_grids import SYSTEMS
from tieline_sims.studies.tracking_series import simulate
from wire import messages_in


class Recording:
    """Two scans on real processes. `first` and `next` hold (sender, recipient, message), in the order of the rounds."""

    def __init__(self, scans, areas, method, coupling=""):
        grid = scans[0].grid
        options = Options(method, coupling, variant="paper", zero_injection="none")
        with (
            closing(Relay(record=True)) as relay,
            Session(grid, areas, options, partial(real_team, reroute=relay.reroute)) as session,
        ):
            self.result = [session.estimate(scan) for scan in scans][-1]
            pids = set(session.team.pids.values())
            assert len(pids - {os.getpid()}) == len(session.team.pids)
        assert self.result.status == "ok"
        sent = [(*link, message) for link, data in relay.recorded.items() for message, _ in messages_in(data)]
        sent = sorted((one for one in sent if one[2].kind != "hello"), key=lambda one: one[2].round)
        last_scan = max(message.scan for *_, message in sent)
        self.first = [one for one in sent if one[2].scan < last_scan]
        self.next = [one for one in sent if one[2].scan == last_scan]
        self.links = {frozenset(one[:2]) for one in sent}
        area = np.array(session.division.names)[session.division.of_bus]
        closed = grid.branches.take(grid.branches.in_service)
        ends = [(closed.from_bus, closed.to_bus), (grid.converters.bus, grid.converters.dc_bus)]
        pairs = {frozenset(pair) for near, far in ends for pair in zip(area[near], area[far], strict=True)}
        self.neighbours = {pair for pair in pairs if len(pair) == 2}

    def of_kind(self, kind):
        return [one for one in self.next if one[2].kind == kind]

    def kinds(self):
        return {message.kind for *_, message in self.next}

    def kinds_between(self, kind):
        """Those of all messages from the first round that has this kind to the last."""
        rounds = [message.round for *_, message in self.of_kind(kind)]
        return {message.kind for *_, message in self.next if rounds[0] <= message.round <= rounds[-1]}

    def rounds_with_a_matrix(self):
        return sorted({message.round for *_, message in self.next if "matrix" in message.body})


def twice(name):
    return [simulated(name)[1]] * 2


@pytest.mark.parametrize("method", ["bilinear", "exponential"])
def test_zhangs_areas_and_links_exchange_pcc_voltages_and_dc_powers(method):
    recording = Recording(twice("three118"), "grid", method)
    assert len(recording.links) == 3
    assert all("coordinator" in link for link in recording.links)
    assert recording.kinds() == {"dc_power", "solve", "pcc_voltage", "total"}
    solved = {message.body.get("system") for *_, message in recording.of_kind("solve")} - {None}
    patterns = [message.body for *_, message in recording.first if message.kind == "pattern"]
    keys = np.concatenate([body["keys"] for body in patterns if body.get("system") in solved])
    assert set(kinds_of(keys)) == {Kind.BUS, Kind.PRODUCT}, "the boundary is that of the AC ties alone"

    voltages = recording.of_kind("pcc_voltage")
    powers = recording.of_kind("dc_power")
    assert {recipient for _, recipient, _ in voltages} == {sender for sender, *_ in powers} == {"coordinator"}
    result = recording.result
    at_pcc = result.buses.set_index("bus").vm_pu[[26, 103, 150, 330]]
    last_voltages = np.concatenate([message.body["vector"] for *_, message in voltages[-3:]])
    assert sorted(last_voltages) == pytest.approx(sorted(at_pcc), abs=1e-12)
    drawn = result.converters[["p_mw", "q_mvar"]].to_numpy().ravel() / 100
    last_powers = np.concatenate([message.body["vector"] for *_, message in powers[-3:]])
    assert sorted(np.abs(last_powers)) == pytest.approx(sorted(np.abs(drawn)), abs=1e-5)

    end_of_first_pass = voltages[0][2].round
    assert max(recording.rounds_with_a_matrix()) < end_of_first_pass < recording.of_kind("solve")[-1][2].round
    assert len(recording.rounds_with_a_matrix()) == 2 or method == "exponential"


@pytest.mark.parametrize(("name", "areas", "method"), [("case14", 3, "bilinear"), ("acdc33", "grid", "lagrangian")])
def test_kongs_areas_hear_their_neighbours_only_and_form_no_sum(name, areas, method):
    recording = Recording(twice(name), areas, method, "admm")
    assert recording.links == recording.neighbours
    assert recording.rounds_with_a_matrix() == []
    assert recording.kinds_between("copies") == {"copies", "penalty"}, "both stages, and no total between them"
    copies = recording.of_kind("copies")
    assert {tuple(message.body) for *_, message in copies} == {("vector", "maxima")}
    iterations = sum(recording.result.summary["admm_iterations"])
    assert len(copies) == 2 * len(recording.links) * iterations


def test_suns_areas_pass_theta_between_neighbours_as_often_as_the_diameter():
    _, samples = simulate("case39", 0, 2)
    system = SYSTEMS["case39"]
    recording = Recording([sample.scan for sample in samples], system.division, "track")
    assert recording.links == recording.neighbours
    assert recording.kinds() == {"total", "edge", "theta", "estimate"}
    assert recording.kinds_between("theta") == {"theta"}
    thetas = recording.of_kind("theta")
    assert len(thetas) == 2 * len(recording.links) * system.diameter
    branches = samples[0].scan.grid.branches
    tie_count = (system.division.of_bus[branches.from_bus] != system.division.of_bus[branches.to_bus]).sum()
    assert sum(len(message.body["vector"]) for *_, message in recording.of_kind("edge")) == 2 * tie_count
    assert sum(len(message.body["vector"]) for *_, message in thetas) == 2 * tie_count * 2 * system.diameter


@pytest.mark.parametrize(("name", "areas", "method"), [("case33bw", 2, "socp"), ("acdc33", "grid", "linear-wlav")])
def test_lius_and_huangs_areas_share_boundary_values_and_no_matrix(name, areas, method):
    recording = Recording(twice(name), areas, method)
    assert recording.links == recording.neighbours
    assert recording.rounds_with_a_matrix() == []
    assert recording.kinds() - {"gather", "rank"} == {"share", "total"}
    assert recording.result.summary["iterations"] == 1


def test_huangs_regions_exchange_only_the_converters_powers():
    recording = Recording(twice("acdc33"), "grid", "linear-wlav")
    rounds = [message.round for *_, message in recording.next]
    shares = [one for one in recording.of_kind("share") if 20 < one[2].round < max(rounds) - 20]
    # A converter's AC bus is shared too, in messages of its own. Its voltage is in no other program, and stays 0.
    assert {len(message.body["vector"]) for *_, message in shares} == {2}
    powers = [one for one in shares if one[2].body["vector"].any()]
    assert len(powers) == len(shares) // 2 > 0
    assert all((sender == "ac") != (recipient == "ac") for sender, recipient, _ in powers)


def test_the_reweighted_baseline_sends_new_equivalents_at_each_iteration():
    recording = Recording(twice("case33bw"), 2, "irls-wlav")
    assert all("coordinator" in link for link in recording.links)
    assert len(recording.rounds_with_a_matrix()) == 1 + recording.result.summary["iterations"]
