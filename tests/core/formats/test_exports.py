"""Readings as control rooms export them: other names, qualities, tags, and stamps that differ."""

import io
import os
import subprocess
import tracemalloc
from dataclasses import astuple

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tieline
from helpers import case, cli, command, distance, make_grid, refusal, run, simulated, summary_in
from released.support import renew_keys_and_ports
from tieline_core.formats.tables.measurement_file import read_measurement_file
from tieline_core.formats.tables.measurement_rows import TableOptions
from tieline_core.formats.tables.table import MOST_ROWS
from tieline_core.formats.tables.tag_draft import draft_map
from tieline_core.formats.tables.tag_guesses import TagGuesser

GRID = make_grid(
    ["Plant", "Town", "Old-Mill"],
    [
        ("Plant", "Town", 0.01, 0.05, {"id": "L1"}),
        ("Town", "Plant", 0.02, 0.08, {"id": "L2"}),
        ("Town", "Old-Mill", 0.01, 0.05, {"id": "L3"}),
    ],
    loads=[{"bus": "Town", "p_mw": 40, "q_mvar": 10}, {"bus": "Old-Mill", "p_mw": 20, "q_mvar": 5}],
)
HEADER = "type,element,side,value,sigma"
MAP = """tag,type,element,side,unit,sigma,scale,offset
U1,vm,Plant,,kV,0.5,0.1,100
P2,p_inj,Town,,,2%,-1,
CB,status,L1,,,,,-1
SPARE,ignore,,,,,,
"""


@pytest.fixture
def read(tmp_path):
    def read(content, grid=GRID, points=None, **options):
        (tmp_path / "scan.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        if points:
            (tmp_path / "map.csv").write_text(points)
            options["points"] = tmp_path / "map.csv"
        return tieline.read_measurements(tmp_path / "scan.csv", grid, **options)

    return read


def rows_of(scan, *names):
    columns = scan.columns()
    return list(zip(*(columns[name].tolist() for name in names), strict=True))


def said(scan):
    return "\n".join(scan.warnings)


@pytest.mark.parametrize("time", ["Timestamp", "Date Time", "time (UTC)", "SourceTimestamp", "date"])
def test_usual_other_names_are_our_columns(read, time):
    rows = "\nvm,Plant,,112,1,kV,2026-03-04T12:00\nvm,Plant,,113,1,kV,2026-03-04T12:05"
    other = read(f"Measurement Type,Element ID,End,Reading,Std_Dev,Units,{time}{rows}")
    names = ("type", "element", "value", "sigma", "unit", "time")
    assert rows_of(other, *names) == rows_of(read(f"{HEADER},unit,time{rows}"), *names)
    assert other.warnings == ()


def test_each_column_that_is_not_used_is_named_once(read):
    scan = read(f"{HEADER},time,timestamp,multiplier,empty,\nvm,Plant,,1,1,0,5,10,,x\nvm,Town,,1,1,0,6,10,,")
    (warning,) = scan.warnings
    assert warning.endswith("the column 'timestamp', 'multiplier', 'number 10' is not used")


def test_the_readings_in_a_grid_file_have_the_same_names_and_warning():
    entry = {"type": "vm", "element": 1, "value": 1, "std_dev": "1%", "gain": 2}
    readings = make_grid([1, 2], [(1, 2, 0, 0.1)], measurements=[entry]).readings
    assert (readings.sigmas.tolist(), readings.warnings) == ([0.01], ("test.json: the column 'gain' is not used",))


def test_a_column_that_only_has_the_name_of_ours_is_not_used(read):
    rows = "vm,Plant,1,1,12:15,PI,ABC,0.9,x\nvm,Town,1,1,12:15,PI,ABC,0.8,y"
    scan = read(f"type,element,value,sigma,end,data source,phases,quality,status\n{rows}")
    assert scan.values.tolist() == [1, 1]
    assert "the column 'end', 'phases', 'data source', 'status' is not used" in said(scan)


@pytest.mark.parametrize(
    "faulty",
    ['vm,Town,,"1,1,{}', "vm,Town,,1,1,7", "vm,Town", "vm,Nowhere,,1,1,{}", "tap,L1,,3,,{}", "vm,Town,,1,-1,{}"],
)
@pytest.mark.parametrize("rows_after", [1, 30])
def test_where_rows_are_skipped_a_faulty_one_costs_no_other(tmp_path, faulty, rows_after):
    rows = ["vm,Plant,,0.5,1,{}", faulty, *(f"vm,Plant,,{number},1,{{}}" for number in range(rows_after))]
    (tmp_path / "scan.csv").write_text("\n".join([f"{HEADER},time", *rows]).replace("{}", "2026-03-04T12:00"))
    scan = read_measurement_file(tmp_path / "scan.csv", GRID, TableOptions(skips_faulty_rows=True))
    assert scan.values.tolist() == [0.5, *range(rows_after)]
    (warning,) = scan.warnings
    assert "row 3 is left out" in warning


@pytest.mark.parametrize(
    ("start", "step", "cause"), [(46095.6458333333, 1 / 288, "day numbers"), (1772625600000, 500, "milliseconds")]
)
def test_a_scan_period_is_not_applied_to_times_that_seem_to_be_no_seconds(read, start, step, cause):
    rows = "".join(f"\nvm,{bus},,1,1,{start + at * step}" for at, bus in enumerate(["Plant", "Town", "Plant"]))
    assert cause in refusal(read, f"{HEADER},time{rows}", scan_period_seconds=300)


def test_the_hour_that_comes_twice_is_refused_under_a_scan_period(read):
    stamps = ("00:00:01", "01:00:02", "02:00:01", "02:00:03", "03:00:02")
    rows = "".join(f"\nvm,Plant,,1,1,2026-10-25 {stamp}" for stamp in stamps)
    assert "row 4: its scan period" in refusal(read, f"{HEADER},time{rows}", scan_period_seconds=3600)


def test_stamps_of_one_scan_under_another_name_leave_it_one_scan(read):
    scan = read(f"{HEADER},timestamp\nvm,Plant,,1,1,0.1\nvm,Town,,1,1,0.3")
    assert (len(list(scan.scans())), "one scan" in said(scan)) == (1, True)


@pytest.mark.parametrize(
    ("cells", "label"),
    [
        ("14.03.2026,9:05", "2026-03-14T09:05:00"),
        ("2026-03-14T00:00:00,09:05:01.5", "2026-03-14T09:05:01.5"),
        ("3/14/2026,9:05 PM", "2026-03-14T21:05:00"),
        ("2026-03-31,24:00", "2026-04-01T00:00:00"),
    ],
)
def test_date_and_time_may_be_two_columns(read, cells, label):
    assert list(read(f"{HEADER},Date,Time\nvm,Plant,,1,1,{cells}").time_labels.values()) == [label]


def test_days_are_not_merged_where_the_time_is_a_number(read):
    rows = "vm,Plant,,1,1,2026-03-04,1200\nvm,Plant,,1,1,2026-03-05,1200"
    assert "row 3: the time '1200' also stands beside another date" in refusal(read, f"{HEADER},date,time\n{rows}")


@pytest.mark.parametrize(
    ("heading", "cells", "options", "is_doubtful"),
    [
        ("quality", "Good Good_LocalOverride Bad_CommFailure", {}, False),
        ("Quality", "192 216 64", {}, False),
        ("quality", "0 0 128", {}, True),
        ("quality", "good ok Frozen", {}, True),
        ("quality", "7 8 0", {"good_quality": ["7", "8"]}, False),
        ("Status", "OK OK Invalid", {}, False),
        ("quality", "good - GoodNoData", {}, False),
        ("StatusCode", "0 0 2147483648", {}, True),
        ("valid", "1 TRUE 0", {}, False),
        ("Questionable", "False 0 True", {}, False),
    ],
)
def test_a_bad_quality_leaves_its_row_out(read, heading, cells, options, is_doubtful):
    rows = "".join(f"\nvm,Plant,,1.0{at},1,{cell}" for at, cell in enumerate(cells.split()))
    scan = read(f"{HEADER},{heading}{rows}", **options)
    assert np.isnan(scan.values).tolist() == [False, False, True]
    assert "1 reading of bad quality, so left out: row 4" in said(scan)
    assert ("--good-quality" in said(scan)) == is_doubtful


@pytest.mark.parametrize(
    "word", ["NaN", "n/a", "#N/A", "Bad", "Bad Input", "I/O Timeout", "No Data", "NULL", "-", "#DIV/0!"]
)
def test_a_word_for_no_value_is_a_missing_reading(read, word):
    scan = read(f"{HEADER}\nvm,Plant,,1.5,1\nvm,Town,,{word},1\np_inj,Town,,{word},{word}")
    np.testing.assert_array_equal(scan.values, [1.5, np.nan, np.nan])
    assert said(scan).endswith("2 readings with no number for a value, so left out: row 3, 4")


@pytest.mark.parametrize(
    ("cells", "place"),
    [
        ("L2,Plant,,,", ("L2", "to")),
        (",,Plant,Town,2", ("L2", "to")),
        (",to,Plant,Town,2", ("L2", "from")),
        (",Town,Plant,Town,L1", ("L1", "to")),
        (",,Old-Mill,Town,", ("L3", "to")),
        ("Old-Mill-Town,from,,,", ("L3", "to")),
        ("plant - town (2),,,,", ("L2", "to")),
    ],
)
def test_a_branch_by_its_buses_and_a_side_by_its_bus(read, cells, place):
    scan = read(f"type,element,side,from_bus,to_bus,circuit,value,sigma\np_flow,{cells},1,1")
    assert (rows_of(scan, "element", "side"), scan.warnings) == ([place], ())


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("p_flow,Plant-Town,from", "parallel branches; give the circuit 1 (branch L1), 2 (branch L2)"),
        ("p_flow,Plant-Town-3,from", "no circuit '3'"),
        ("p_flow,Plant-Old-Mill,from", "no branch between"),
        ("p_flow,L3,Plant", "or the bus Town or Old-Mill, not 'Plant'"),
        ("ratio,Old-Mill-Town,", "in the grid's order"),
    ],
)
def test_a_branch_that_its_buses_leave_open_is_refused(read, row, cause):
    assert cause in refusal(read, f"{HEADER}\n{row},1,1")


def test_a_circuit_of_psse_is_its_own_and_not_a_count(read):
    grid = make_grid([1, 2], [(1, 2, 0, 0.1, {"id": "1_2_2"}), (2, 1, 0, 0.1, {"id": "2_1_1"})])
    scan = read("type,from,to,ckt,value,sigma\np_flow,1,2,1,5,1\nvm,2,,,1,1", grid)
    assert rows_of(scan, "element", "side") == [("2_1_1", "to"), ("2", "")]


def test_a_sigma_in_percent_has_a_floor(read):
    rows = "p_inj;Town;;-40;2 %;\np_inj;Town;;0;2%;\np_inj;Town;;0;1,5%;0,3\np_inj;Town;;0;0;"
    scan = read(f"{HEADER.replace(',', ';')};sigma_floor\n{rows}")
    assert scan.sigmas == pytest.approx([0.8, 0.02, 0.3, 0])
    assert read("type,element,value,sigma [%]\nvm,Plant,1.1,1").sigmas == pytest.approx([0.011])


@pytest.mark.parametrize(
    "export",
    [
        "time,tag,value\n0,U1,120\n0,P2,40\n0,CB,2\n0,SPARE,1\n9,U1,130\n9,P2,50\n9,CB,1",
        "Tag Name;TimeStamp;Value;Status\nu1;0;120,0;Good\nU1;9;130;Good\nP2;0;40;\nP2;9;50;\nCB;0;ON;\nCB;9;open;",
        "time,U1,P2,CB,SPARE\n0,120,40,2,1\n9,130,50,1,",
        ",U1.Value,U1.Quality,P2,CB\n,,,MW,\n0,120,Good,40,2\n9,130,Good,50,1",
    ],
)
def test_long_and_wide_tables_are_the_same_readings(read, export):
    scan = read(export, points=MAP)
    assert sorted(rows_of(scan, "time", "id", "type", "value", "unit")) == [
        ("0", "CB", "status", 1, ""),
        ("0", "P2", "p_inj", -40, "MW"),
        ("0", "U1", "vm", 112, "kV"),
        ("9", "CB", "status", 0, ""),
        ("9", "P2", "p_inj", -50, "MW"),
        ("9", "U1", "vm", 113, "kV"),
    ]
    assert sorted(scan.sigmas) == pytest.approx([0, 0, 0.5, 0.5, 0.8, 1])
    assert scan.warnings == ()


def test_what_an_export_and_its_map_do_not_share_is_named(read):
    scan = read("time,U1,U1 quality,X9\n0,120,Bad,1", points=MAP)
    for part in ("left out: tag 'X9'", "no reading of tag P2, CB", "bad quality, so left out: U1 in row 2"):
        assert part in said(scan)


@pytest.mark.parametrize(
    ("export", "points", "cause"),
    [
        ("time,tag,value\n0,U1,1", None, "give their map with --points"),
        ("time,U1,P2\n0,1,4x", MAP, "scan.csv, row 2: tag 'P2': the value '4x' is not a number"),
        ("time,U1,P2\n0,1", MAP, "2 cells"),
        ("time,tag,value\n0,X,1", MAP, "none of its tags"),
        ("time,tag,value\n0,U1,1\n0,U1,2", MAP, "also in row 2"),
        ("tag,value,unit\nP2,1,kW", MAP.replace(",,,2%", ",,MW,2%"), "its unit is kW"),
        ("tag,value,unit\nP2,1,MWh", MAP.replace(",,,2%", ",,MW,2%"), "not in 'MWh'"),
        ("tag,value,unit\nP2,1,kilowatts", MAP.replace("2%,-1", "2%,-1.02"), "must give the unit"),
        ("tag,value\nU1,1", MAP + "U1,vm,Town,,,1,,", "map.csv, row 6: the tag 'U1' is also in row 2"),
        ("tag,value\nU1,1", MAP + "U2,vm,Nowhere,,,1,,", "map.csv, row 6: test has no bus"),
        ("tag,value\nU1,1", MAP + "U2,vm,Town,,,1,0,", "the scale 0"),
    ],
)
def test_faults_of_tags_name_the_file_and_the_row(read, export, points, cause):
    assert cause in refusal(read, export, points=points)


def test_parquet_and_frames_equal_the_text(read, tmp_path):
    frame = pd.DataFrame({"U1": [120.0, 130.0], "P2": [0.1 + 0.2, np.nan], "CB": [2, 1]})
    frame.index = pd.date_range("2026-03-04", periods=2, freq="min", tz="Europe/Oslo")
    expected = rows_of(read(frame.to_csv(), points=MAP), "id", "value", "time")
    frame.to_parquet(tmp_path / "wide.parquet")
    for source in (frame, tmp_path / "wide.parquet"):
        scan = tieline.read_measurements(source, GRID, points=pd.read_csv(io.StringIO(MAP)))
        assert rows_of(scan, "id", "value", "time") == expected
    assert "Parquet" in refusal(read, (tmp_path / "wide.parquet").read_bytes()[:-9])


def test_a_scan_period_takes_each_meters_nearest_reading(read):
    stamps = {"11:59:58": 1.01, "12:00:00.5": "Bad", "12:00:09": 1.03, "12:04:59.9": 1.04}
    rows = "".join(f"\nvm,Plant,,{value},1,2026-03-04 {stamp}+01:00" for stamp, value in stamps.items())
    scan = read(f"{HEADER},time{rows}", scan_period_seconds=300)
    assert rows_of(scan, "value", "time") == [(1.01, "2026-03-04T12:00:00+01:00"), (1.04, "2026-03-04T12:05:00+01:00")]
    assert "2 readings are left out" in said(scan)


@pytest.mark.parametrize(("stamp", "closed"), [(0.9, [False, False]), (100, [True, False])])
def test_a_breaker_that_opens_well_after_a_scan_is_closed_in_it(read, stamp, closed):
    rows = [f"{meter},{time}" for time in (0.2, 300.4) for meter in ("vm,Plant,,1,0.01", "p_inj,Town,,-40,1")]
    scan = read("\n".join([f"{HEADER},time", *rows, f"status,L1,,open,,{stamp}"]), scan_period_seconds=300)
    series = tieline.estimate(GRID, scan, pseudo=0.3)
    assert [bool(result.branches.from_closed[0]) for result in series] == closed


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.sampled_from([0.02, 1, 300]), st.integers(0, 2**16))
def test_jittered_tags_give_the_estimate_of_the_clean_table(period, seed):
    grid, scan, _ = simulated("case14")
    random = np.random.default_rng(seed)
    table = pd.DataFrame(scan.columns()).rename(columns={"id": "tag"})
    table["scale"] = random.choice([-1, 0.5, 1000], len(table))
    export = table[["tag"]].assign(value=table.pop("value") / table["scale"])
    export["time"] = (1_700_000_000 // period + random.uniform(-0.4, 0.4, len(table))) * period
    read = tieline.read_measurements(export.sample(frac=1), grid, points=table, scan_period_seconds=period)
    assert (read.warnings, len(read.time_labels)) == ((), 1)
    assert distance(run(grid, read), run(grid, scan)) < 1e-10


def test_stamps_that_differ_are_named_as_the_cause(tmp_path):
    grid, scan, _ = simulated("case14")
    table = pd.DataFrame(scan.columns())[:20]
    table = pd.concat([table.assign(time=start + np.arange(20) / 50) for start in (0, 300)])
    series = tieline.estimate(grid, tieline.read_measurements(table, grid))
    for message in (series.summary["message"], series[0].summary["message"]):
        assert "0 and 0.02" in message
        assert "--scan-period SECONDS, perhaps 300" in message
        assert "would help" not in message


@pytest.mark.parametrize("areas", [1, 2])
@pytest.mark.parametrize(
    ("types", "factor", "cause"),
    [
        ("vm", 345, ", as a live bus has 0.3 to 2. If it is in kV, say so in the column `unit`"),
        ("vm", 0.15, "was set aside: 0.1"),
        ("p_inj q_inj p_flow q_flow", 1000, "1e+03 times the grid's nominal power"),
    ],
)
def test_a_wrong_unit_is_named_as_the_cause(types, factor, cause, areas):
    grid, scan, _ = simulated("case39")
    is_wrong = np.isin(scan.columns()["type"], types.split())
    factors = np.where(is_wrong, factor, 1)
    summary = run(grid, scan.with_values(scan.values * factors, scan.sigmas * factors), areas).summary
    assert cause in " ".join([summary["message"], *summary.get("warnings", [])])
    assert "would help" not in summary["message"]


@pytest.mark.parametrize(("method", "areas"), [("robust", 1), ("robust", 2), ("wls", 1)])
def test_reversed_injections_are_named_where_no_flow_shows_them(method, areas):
    grid, scan, _ = simulated("case14")
    types = scan.columns()["type"]
    at_buses = np.isin(types, ["vm", "p_inj", "q_inj"])
    result = run(
        grid, scan.with_values(np.where(types == "vm", 1, -1) * scan.values).take(at_buses), areas, method=method
    )
    assert result.status != "ok"
    assert "opposite sign" in result.summary["message"]


def test_a_workbooks_percent_format_makes_a_sigma_a_percentage(tmp_path):
    book = openpyxl.Workbook()
    for row in (HEADER.split(","), ["p_inj", "Town", None, 40, 0.02], ["vm", "Town", None, 1.02, 0.004]):
        book.active.append(row)
    for cell in ("E2", "D3"):
        book.active[cell].number_format = "0.0%"
    book.save(tmp_path / "scan.xlsx")
    scan = tieline.read_measurements(tmp_path / "scan.xlsx", GRID)
    assert (scan.values.tolist(), scan.sigmas.tolist()) == ([40, 1.02], pytest.approx([0.8, 0.004]))


def test_scans_that_are_read_midway_are_not_mixed(read):
    rows = "".join(
        f"\nvm,{bus},,1,1,{60 * scan + at}" for scan in range(6) for bus, at in (("Plant", 29), ("Town", 31))
    )
    assert "--scan-period 30" in refusal(read, f"{HEADER},time{rows}", scan_period_seconds=60)
    assert len(read(f"{HEADER},time{rows}", scan_period_seconds=30).time_labels) == 6
    assert "stands for none" in refusal(
        read, f"{HEADER},time\nvm,Town,,1,1,9999-12-31 23:59:59", scan_period_seconds=60
    )


def test_numbers_in_a_tag_are_two_buses_before_they_are_a_branch_and_never_a_generators():
    guesser = TagGuesser(case("case14"), [])
    assert astuple(guesser.guess("LINE_1_2.MW"))[:3] == ("p_flow", "1", "from")
    assert astuple(guesser.guess("LINE4_BUS2.MW"))[:3] == ("p_flow", "4", "from")
    with pytest.raises(ValueError, match="'1'"):
        guesser.guess("BUS2.GEN1.MW")
    with pytest.raises(ValueError, match="'vsc'"):
        guesser.guess("VSC1.MW")


def test_a_draft_places_only_what_has_one_reading(tmp_path):
    placed = {
        "SCADA.Plant.110kV.U": (112, "vm,Plant,,kV,"),
        "TOWN_LOAD_MW": (41, "p_inj,Town,,MW,-1"),
        "town/load/q": (-3, "q_inj,Town,,Mvar,-1"),
        "Old Mill:Town:P": (-20, "p_flow,L3,to,MW,"),
        "Plant_Town_2_MVAR": (5, "q_flow,L2,to,Mvar,"),
        "Town.L1.Amps": (200, "i_mag,L1,to,A,"),
        "L2 p_flow from": (1, "p_flow,L2,from,MW,"),
        "L3.CB": (1, "status,L3,,,"),
    }
    unplaced = {
        "Plant_Town_MW": "may be",
        "L1.MW": "which end",
        "Town.7.MW": "'7'",
        "Town.MW.Setpoint": "'setpoint'",
        "Town.Temp": "no quantity",
        "L1.Earth_Switch.Status": "'earth'",
        "Town.Boiler.MW": "'boiler'",
        "Town.Xfmr.MW": "'xfmr'",
        "Plant.Gen.MW": "another tag",
        "Plant.P": "another tag",
        "L1.Tap": "no tap changer",
        "Harbour.MW": "no bus or branch",
    }
    values = {tag: value for tag, (value, _) in placed.items()} | dict.fromkeys(unplaced, 1)
    pd.DataFrame(values, index=pd.Index([0], name="time")).to_csv(tmp_path / "wide.csv")
    rows = {row.tag: row for row in draft_map(tmp_path / "wide.csv", GRID)}
    for tag, (_, cells) in placed.items():
        assert ",".join(getattr(rows[tag], name) for name in ("type", "element", "side", "unit", "scale")) == cells
    for tag, reason in unplaced.items():
        assert (rows[tag].type, reason in rows[tag].note) == ("", True), rows[tag]


@pytest.mark.parametrize(
    ("header", "row", "count", "cause"),
    [
        (HEADER, "a,1\n", MOST_ROWS + 1, "limit of 10,000,000 rows"),
        ("time,U1,P2,CB", "1,2,3,4\n", MOST_ROWS // 3 + 1, "limit of 10,000,000 readings"),
        (HEADER, ",", 5 * MOST_ROWS, "a line is longer"),
    ],
)
def test_a_table_past_a_limit_is_refused_before_it_is_held(read, header, row, count, cause):
    content = f"{header}\n".encode() + row.encode() * count
    tracemalloc.start()
    message = refusal(read, content, points=MAP)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert cause in message
    assert peak < 60e6


@pytest.mark.parametrize("encoding", ["utf-32", "utf-32-le", "utf-32-be", "utf-16-be", "cp1251"])
def test_an_encoding_is_for_the_files_that_can_have_it(read, tmp_path, encoding):
    tieline.write_grid(make_grid(["Тверь", 2], [("Тверь", 2, 0, 0.1)]), tmp_path / "grid.json")
    named = encoding.removesuffix("-le").removesuffix("-be")
    grid = tieline.read_grid(tmp_path / "grid.json", encoding=named)
    assert len(read(f"{HEADER}\nvm,Тверь,,1,1".encode(encoding), grid, encoding=named)) == 1
    assert len(tieline.read_grid("case14", encoding=named).buses) == len(case("case14").buses)


def test_names_work_in_an_ascii_locale_and_control_characters_stay_off_the_terminal(tmp_path):
    _, scan, _ = simulated("case14")
    table = pd.DataFrame(scan.columns())
    table.loc[3, ["id", "value"]] = ["Zürich\x1b[2J\x9b\nerror: x", 1.5]
    table.to_csv(tmp_path / "scan.csv", index=False)
    areas = "".join(f"{bus},{'Süd' if bus > 5 else '北'}\n" for bus in range(1, 15))
    (tmp_path / "a.csv").write_text(f"bus,area\n{areas}", encoding="utf-8")
    environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    for name, more in (("split", ["--host", "Süd=127.0.0.1"]), ("estimate", [])):
        words = command(name, "case14", "scan.csv", "--areas", "a.csv", "--out", name, *more)
        done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, timeout=120)
        assert done.returncode == 0, done.stderr
    assert rb"1 rejected: Z\xfcrich\x1b[2J\x9b\nerror: x" in done.stdout
    assert {area["name"] for area in summary_in(tmp_path / "estimate")["areas"]} == {"Süd", "北"}


def test_a_service_reads_its_own_tags_and_a_faulty_row_costs_that_row(tmp_path):
    grid, scan, _ = simulated("case14")
    table = pd.DataFrame(scan.columns()).rename(columns={"id": "tag"})
    table.drop(columns="value").to_csv(tmp_path / "map.csv", index=False)
    options = ("--areas", 2, "--coupling", "tree", "--points", "map.csv", "--scan-period", 60)
    cli("split", "case14", *options, "--out", "site", cwd=tmp_path)
    renew_keys_and_ports(tmp_path / "site")
    folders = sorted((tmp_path / "site").glob("area-*"))
    tags = [pd.read_csv(folder / "points.csv")["tag"] for folder in folders]
    assert sorted(pd.concat(tags)) == sorted(table["tag"])

    export = table[["tag", "value"]].astype(object).assign(time=120 + np.arange(len(table)) / 100)
    export.loc[20, "value"] = "1.2.3"
    for folder, own in zip(folders, tags, strict=True):
        export[export["tag"].isin(own)].to_csv(folder / "inbox" / "export.csv", index=False)
    agents = [subprocess.Popen(command("agent", folder, "--once"), stderr=subprocess.DEVNULL) for folder in folders]
    try:
        assert [agent.wait(120) for agent in agents] == [0, 0]
    finally:
        for agent in agents:
            agent.kill()
    buses = pd.concat(pd.read_csv(folder / "results" / "120" / "buses.csv") for folder in folders).sort_values("bus")
    assert buses["vm_pu"].to_numpy() == pytest.approx(run(grid, scan.take(np.arange(len(scan)) != 20)).vm, abs=1e-7)
    warnings = [warning for folder in folders for warning in summary_in(folder / "results" / "120")["warnings"]]
    assert sum("is left out: tag 'm21': the value '1.2.3' is not a number" in warning for warning in warnings) == 1
