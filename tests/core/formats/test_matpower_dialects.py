"""What MatACDC, PowerModelsACDC and other programs add to a MATPOWER case."""

import numpy as np
import pytest
from pypower.api import ppoption, runpf

import tieline
from helpers import changed, cli, distance, phasors, refusal, run, shared_data
from matpower_cases import AC, GIVING, HOLDING, NEXT_LINE, hybrid, read, recovered_truth, same_tables, table
from tieline_core.errors import PowerFlowError
from tieline_core.formats.matpower.matlab import read_matlab

LCC = {"islcc": 1}
GENERATOR_HEADING = "gen_bus pgdcset vgdc mBase gen_status pmax pmin control_type droop_const"


@pytest.mark.parametrize(
    "heading",
    [
        "",
        "f_bus t_bus pst_r pst_x pst_b rate_a rate_b rate_c angle pst_status angmin angmax",
        "f_bus, t_bus, br_r, br_x, br_b, rateA, rateB, rateC, angle, br_status, angmin, angmax",
    ],
)
def test_a_phase_shifter_on_a_border_is_pypowers_shifted_branch(tmp_path, heading):
    rows = [(2, 3, 0.001, 0.05, 0.01, 120, 0, 0, -4, 1, -30, 30), (2, 4, 0.001, 0.05, 0, 120, 0, 0, 9, 0, -30, 30)]
    grid = read(tmp_path, AC + table("pst", rows, heading))
    tables = {name: read_matlab(AC, "ours").table(name) for name in ("bus", "gen", "branch")}
    tables["branch"] = np.vstack([tables["branch"], [2, 3, 0.001, 0.05, 0.01, 0, 0, 0, 0, -4, 1, -360, 360]])
    solved, _ = runpf(tables | {"version": "2", "baseMVA": 100.0}, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    theirs = solved["bus"][:, 7] * np.exp(1j * np.radians(solved["bus"][:, 8]))
    assert phasors(recovered_truth(grid)) == pytest.approx(theirs, abs=1e-8)
    assert (grid.branches.id.tolist(), grid.branches.from_rating_mva[3], grid.warnings) == ([1, 2, 3, 4, 5], 120, ())


@pytest.mark.parametrize(
    ("added", "cause"),
    [
        (table("pst", [(2, 9, 0, 0.1, 0, 0, 0, 0, 0, 1)]), "there is no bus 9"),
        (table("pst", [(2, 2, 0, 0.1, 0, 0, 0, 0, 0, 1)]), "branch 4 starts and ends at the same bus"),
        (table("pst", [(2, 3, 0, 0.1, 0, 0, 0, 0, 0, "'on'")]), "the status is nan"),
        (table("gendc", [(7, 10, 1, 100, 1, 50, 0, 1, 0)]), "there is no DC bus 7"),
    ],
)
def test_a_faulty_row_of_an_added_table_is_named(tmp_path, added, cause):
    assert f"line {NEXT_LINE + 1}: {cause}" in refusal(read, tmp_path, AC + added)


@pytest.mark.parametrize("heading", ["", GENERATOR_HEADING])
def test_a_dc_generator_is_a_negative_load(tmp_path, heading):
    rows = [(3, 35, 1, 100, 1, 50, 0, 1, 0), (2, 99, 1, 100, 0, 50, 0, 1, 0)]
    grid = read(tmp_path, hybrid() + table("gendc", rows, heading))
    as_load = recovered_truth(read(tmp_path, hybrid(loads=(0, 0, -35))))
    assert distance(recovered_truth(grid), as_load) < 1e-10
    assert grid.warnings == ()


def test_a_dc_generator_may_hold_the_voltage(tmp_path):
    grid = read(tmp_path, hybrid([{"P_g": 10}, GIVING]) + table("gendc", [(3, 0, 1.02, 100, 1, 50, 0, 2, 0)]))
    truth = recovered_truth(grid)
    assert truth.dc_buses.vm_pu[2] == pytest.approx(1.02)
    assert truth.converters.p_mw.tolist() == pytest.approx([-10, -25])


@pytest.mark.parametrize(("bus", "control", "reason"), [(3, 3, "droop"), (1, 2, "a converter holds")])
def test_a_dc_generator_whose_control_is_not_followed_is_named(tmp_path, bus, control, reason):
    grid = read(tmp_path, hybrid() + table("gendc", [(bus, 5, 1.02, 100, 1, 50, 0, control, 0.1)]))
    assert reason in grid.warnings[0]
    assert recovered_truth(grid).dc_buses.vm_pu[0] == pytest.approx(1)


@pytest.mark.parametrize("headed", [True, False])
def test_tables_in_braces_are_read(tmp_path, headed):
    text = hybrid() + table("dcline", [(2, 4, 1, 5, *[0] * 13)])
    text = text if headed else text.replace("%column_names%", "%")
    braced = read(tmp_path, text.replace("[", "{").replace("]", "}"))
    assert same_tables(braced, read(tmp_path, text))
    assert (len(braced.converters), len(braced.generators), braced.warnings) == (2, 3, ())


def test_a_table_in_braces_may_have_a_column_of_names(tmp_path):
    added = "%column_names% name f_bus t_bus br_r br_x\nmpc.pst = {'Mill; east' 2 3 0.001 0.05};"
    assert read(tmp_path, AC + added).branches.impedance[3] == 0.001 + 0.05j


@pytest.mark.parametrize("value", ["{1 2 3; 4 5}", "{[1 2 3]}", "'busdc.csv'", "{'a'; 'b'}"])
def test_a_needed_table_that_is_no_table_is_refused(tmp_path, value):
    assert f"line {NEXT_LINE}: busdc is no table of numbers" in refusal(read, tmp_path, f"{AC}mpc.busdc = {value};")


@pytest.mark.parametrize(
    ("added", "name"),
    [
        ("mpc.sssc = [2 3 0 0.1];", "sssc"),
        ("mpc.storage = {3 0 0 'north'};", "storage"),
        ("mpc.shuntdc = [1 0.5];", "shuntdc"),
        ("mpc.dc.busdc = [1 1 0 1 200 1.1 0.9 0];", "dc.busdc"),
        ("mpc.dcbus = [9 1 0 1 200 1.1 0.9 0];", "dcbus"),
        ("%column_names% f_bus t_bus kind\nmpc.booster = [2 3 1];", "booster"),
        ("%column_names% bus p_mw\nmpc.electrolyser = {2 30};", "electrolyser"),
    ],
)
def test_a_table_of_other_elements_is_refused(tmp_path, added, name):
    text = hybrid() + added
    assert f"line {text.count(chr(10)) + 1}: the table '{name}' holds elements" in refusal(read, tmp_path, text)


@pytest.mark.parametrize(
    "added",
    [
        "mpc.booster = [2 3 0 0.1];",
        "mpc.booster = {2 3 'on'};",
        "mpc.booster = {[2 3], {0.1}};",
        "mpc.booster = [2 3 'x'];",
        "mpc.booster = [2 3]';",
        "mpc.more.booster = [2 3 0 0.1];",
        "mpc.booster.x = 0.1;",
        "mpc.fuel_cell = [2 30];",
        "busdc = [1 1 0 1 200 1.1 0.9 0];",
        "other.branch = [2 3 0 0.1];",
    ],
)
def test_any_other_table_is_named_in_a_warning(tmp_path, added):
    (warning,) = read(tmp_path, AC + added).warnings
    assert f"{added.split()[0]} (line {NEXT_LINE})" in warning


def test_harmless_tables_pass_without_a_word(tmp_path):
    added = """
        mpc.version = '2'; mpc.gencost = [2 0 0 2 1 0]; mpc.bus_name = {'a'; 'b'; 'c'; 'd'}; mpc.genfuel = {'coal'};
        mpc.bus_coords = [1 50.1 4.2]; mpc.reserves.zones = [1 1]; mpc.areas = [1 1; 2 3]; mpc.year = 2030;
        mpc.storage = []; mpc.svc = {}; factors = [1 1]; mpc.bus(1:2, 3) = mpc.bus(1:2, 3) .* factors';
        %column_names% f_bus t_bus br_r br_x br_status construction_cost
        mpc.ne_branch = [2 3 0.01 0.1 1 40];
        mpc.convdc_ne = [1 2 1 1]; mpc.branch_currents = [100; 100; 100]; mpc.order.ext.bus = [1 3 0];
    """
    grid = read(tmp_path, AC + added)
    assert same_tables(grid, read(tmp_path, AC))
    assert grid.warnings == ()


def test_columns_that_are_not_known_are_named(tmp_path):
    assert "Gdc" in read(tmp_path, hybrid([HOLDING | {"Gdc": 0.1}, GIVING | {"Gdc": 0}])).warnings[0]
    assert "after the first 21" in read(tmp_path, AC.replace("360;", "360" + " 1" * 12 + ";")).warnings[0]


def test_a_converter_on_one_pole_is_refused(tmp_path):
    both_poles = {"conv_confi": 2, "connect_at": 0}
    assert read(tmp_path, hybrid([HOLDING | both_poles, GIVING | both_poles])).warnings == ()
    text = hybrid([HOLDING | both_poles, GIVING | {"conv_confi": 1, "connect_at": 2}])
    assert "line 23: it works on one pole alone" in refusal(read, tmp_path, text)


def test_a_back_to_back_station_with_a_placeholder_for_its_line(tmp_path):
    grid = read(tmp_path, hybrid([HOLDING, GIVING | {"busdc_i": 1}], [(1, 2, 0.05, 0)], [0]))
    assert "DC line 1 is left out" in grid.warnings[0]
    assert recovered_truth(grid).converters.p_mw[1] == pytest.approx(-25)


def test_the_largest_converter_holds_a_dc_voltage_that_none_does(tmp_path):
    ordered = [{"P_g": -20}, GIVING | {"Pacmax": 90}, {"Pacmax": 500, "status": 0}]
    truth = recovered_truth(read(tmp_path, hybrid([ordered[0], ordered[1] | HOLDING, ordered[2]])))
    assert distance(recovered_truth(read(tmp_path, hybrid(ordered))), truth) < 1e-10
    assert "converter 2 holds DC bus 2 at 1 pu" in cli("simulate", "c.m", "--out", "s.csv", cwd=tmp_path).stderr


def test_the_converter_that_is_made_to_hold_the_voltage_has_a_source_behind_it(tmp_path):
    text = hybrid([GIVING | {"Pacmax": 900}, {}]).replace("0.03 0 0 0 0 0 1", "0.03 0 0 0 0 0 0")
    assert read(tmp_path, text).converters.dc_control.tolist() == ["power", "voltage"]


def test_each_dc_grid_of_a_published_case_gets_a_holder(tmp_path):
    text = (shared_data("acdc") / "case24_3zones_acdc.m").read_text() + "\nmpc.convdc(:, 3) = 1;"
    grid = read(tmp_path, text)
    assert len(grid.warnings) == (grid.converters.dc_control == "voltage").sum() == 2
    scan, truth = tieline.simulate(grid, noise=False)
    assert distance(run(grid, scan), truth) < 1e-7


def test_the_simulator_says_how_to_mend_a_dc_grid(tmp_path):
    loose = changed(read(tmp_path, hybrid()), "converters", dc_control=np.array(["power"] * 2))
    assert "bus DC 1, DC 2, DC 3. Set the dc_control" in refusal(tieline.simulate, loose)
    twice = read(tmp_path, hybrid([HOLDING, GIVING | HOLDING | {"busdc_i": 3}], [(1, 3, 0, 1), (3, 2, 0.05, 1)]))
    assert "converter 1 and converter 2 each hold the voltage of bus DC 1, DC 3" in refusal(tieline.simulate, twice)


def test_of_two_converters_at_one_ac_bus_the_first_holds_its_voltage(tmp_path):
    at_bus_3 = GIVING | {"type_ac": 2, "Vtar": 1.01, "Q_g": 4}
    truth = recovered_truth(read(tmp_path, hybrid([HOLDING, at_bus_3, at_bus_3])))
    assert (truth.vm[2], truth.converters.q_mvar[2]) == pytest.approx((1.01, -4))


def test_a_power_flow_without_a_first_step_names_a_bus(tmp_path):
    cancelling = "mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1; 2 3 0 0.1 0 0 0 0 0 0 1; 3 4 0 0.5 0 0 0 0 0 0 1"
    grid = read(tmp_path, f"{AC}{cancelling}; 3 4 0 -0.5 0 0 0 0 0 0 1];")
    with pytest.raises(PowerFlowError, match=r"at bus \d"):
        tieline.simulate(grid)


@pytest.mark.parametrize(
    ("first", "second", "ends", "ordered_mw", "held"),
    [
        (HOLDING, GIVING, [2, 3], (1, -25), 0),
        ({"P_g": -25}, GIVING | HOLDING, [2, 3], (0, 25), 1),
        (HOLDING, GIVING | {"P_g": -25}, [3, 2], (0, 25), 1),
    ],
)
def test_two_lccs_become_a_link_that_meets_the_files_orders(tmp_path, first, second, ends, ordered_mw, held):
    grid = read(tmp_path, hybrid([first | LCC, second | LCC]))
    links = grid.links
    assert grid.buses.id[[links.rectifier_bus[0], links.inverter_bus[0]]].tolist() == ends
    assert (len(grid.buses), len(grid.branches), len(grid.converters), links.base_kv[0]) == (4, 3, 0, 400)
    assert "become link 1" in grid.warnings[0]
    stations = recovered_truth(grid).converters
    assert (stations.p_mw[ordered_mw[0]], stations.vm_dc_pu[held]) == pytest.approx((ordered_mw[1], 1))
    # PowerModelsACDC's law of a DC line: P = poles · V (V - V') / r.
    sending, receiving = stations.vm_dc_pu
    assert stations.p_mw[0] / 100 == pytest.approx(2 * sending * (sending - receiving) / 0.08)
    assert (stations.q_mvar > 0).all()


@pytest.mark.parametrize(
    ("lines", "r_pu", "in_service"),
    [
        ([(1, 2, 0.06, 1), (1, 2, 0.03, 1), (1, 2, 0.01, 0)], 0.01, True),
        ([(1, 3, 0, 1), (3, 2, 0.04, 1)], 0.02, True),
        ([(1, 2, 0, 1)], 0, True),
        ([(1, 2, 0.04, 0)], 0.02, False),
    ],
)
def test_a_links_resistance_is_that_between_its_stations(tmp_path, lines, r_pu, in_service):
    links = read(tmp_path, hybrid([HOLDING | LCC, GIVING | LCC], lines)).links
    assert (links.r_pu[0], links.in_service[0]) == (pytest.approx(r_pu), in_service)


def test_a_link_beside_a_vsc_grid_leaves_its_ids_alone(tmp_path):
    vscs = [HOLDING | {"busdc_i": 3, "busac_i": 1}, {"busdc_i": 4, "busac_i": 4, "P_g": 10}]
    lccs = [HOLDING | LCC, GIVING | LCC | {"P_g": 0, "bf": 0.1, "filter": 1}]
    grid = read(tmp_path, hybrid(lccs + vscs, [(1, 2, 0.04, 1), (3, 4, 0.02, 1)], [0] * 4))
    assert (grid.converters.id.tolist(), grid.buses.id[4:].tolist(), grid.branches.id[3]) == ([3, 4], [3, 4], 2)
    assert grid.buses.shunt[2] == 0.1j
    assert "has no order of power, so it is taken to draw 8 MW" in grid.warnings[0]
    recovered_truth(grid)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (hybrid([HOLDING | LCC, GIVING]), "also has the VSC 2"),
        (hybrid([HOLDING | LCC, GIVING | LCC, GIVING | LCC | {"busdc_i": 3}]), "has 3 terminals"),
        (hybrid([HOLDING | LCC, GIVING | LCC], loads=(0, 0, 5)), "also has a DC load"),
    ],
    ids=["mixed", "three", "loaded"],
)
def test_other_lcc_grids_are_refused_by_name(tmp_path, text, cause):
    assert f"line 22: converter 1 is an LCC whose DC grid {cause}" in refusal(read, tmp_path, text)
