import csv
import gc
import io
from datetime import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tieline
from helpers import case, refusal, run
from tieline.launcher.session import divide
from tieline_core.formats import text
from tieline_core.formats.tables.table import csv_text

CLEAN = "id,type,element,side,value,sigma\nZürich,vm,1,,1.035,0.004\nm2,p_flow,12,from,-1234.25,1.5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER = "type,element,side,value,sigma"


@pytest.fixture
def read(tmp_path):
    def read(content, grid="case118", **settings):
        (tmp_path / "scan.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tieline.read_measurements(tmp_path / "scan.csv", case(grid), **settings)

    return read


def content_of(scan):
    return {name: np.asarray(column).tolist() for name, column in scan.columns().items()}


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", "\n\n,,,,,\n"),
        CLEAN.replace("\n", ",note\n"),
        CLEAN.replace("type", "TYPE").replace("p_flow", "P_Flow").replace("from", "From"),
        CLEAN.replace(",12,", ",12.0,").replace("-", "−"),
        CLEAN.replace("-1234.25", '"-1,234.25"'),
        "Export of 3 March, control centre north\n\n" + CLEAN,
        "sep=;\n" + EUROPEAN,
        EUROPEAN.replace("1234", "1.234"),
        EUROPEAN.replace("1234", "1\xa0234"),
    ],
)
def test_a_file_as_people_save_it_equals_the_clean_one(read, saved):
    assert content_of(read(saved)) == content_of(read(CLEAN))


def test_another_code_page_can_be_named(read):
    assert read(CLEAN.replace("Zürich", "Тверь").encode("cp1251"), encoding="cp1251").readings.id[0] == "Тверь"


def test_a_workbook_equals_the_clean_file(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("scan")
    sheet.append(["id", "type", "element", "side", "value", "sigma", "time"])
    sheet.append(["Zürich", "vm", 1, None, 1.035, 0.004, datetime(2026, 3, 4, 12)])
    sheet.append(["m2", "p_flow", 12.0, "from", -1234.25, 1.5, datetime(2026, 3, 4, 12)])
    book.save(tmp_path / "scan.xlsx")
    scan = tieline.read_measurements(tmp_path / "scan.xlsx", case("case118"))
    assert content_of(scan) == content_of(read(CLEAN)) | {"time": ["2026-03-04T12:00:00"] * 2}


def test_all_faulty_rows_are_named_at_once(read):
    rows = {
        "vm,999,,1,1": "no bus '999'",
        "p_flow,999,to,1,1": "no branch '999'",
        "vm,1,,high,1": "'high' is not a number",
        "vm,1,,1,-0.01": "negative",
        "volts,1,,1,1": "no type",
        "p_flow,1,,1,1": "side from or to",
        "vm,1,,1,02,0,01": "decimal comma",
        "vm,1,,1.0.2,1": "not a number",
        "vm,1,,inf,1": "finite",
        "vm,1": "2 cells",
    }
    lines = refusal(read, "\n".join([HEADER, *rows])).splitlines()
    for number, (line, cause) in enumerate(zip(lines, rows.values(), strict=True), 2):
        assert f"scan.csv, row {number}: " in line
        assert cause in line


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (HEADER, "no readings"),
        ("type,element,value\nvm,1,1", "missing sigma"),
        (f"{HEADER},value\nvm,1,,1,1,1", "twice"),
        (EUROPEAN.replace("-1234,25", "1.234"), "ambiguous"),
        (CLEAN.replace("m2", "Zürich"), "also in row 2"),
        (f"{HEADER},unit\nvm,1,,1,1,MW", "not in 'MW'"),
        (f"{HEADER},time\nvm,1,,1,1,03/04/2026 10:00", "--date-order"),
        (f"{HEADER},time\nvm,1,,1,1,2026-03-04T10:00Z\nvm,1,,1,1,2026-03-04T11:00", "time zone"),
        (f"{HEADER},time\nvm,1,,1,1,0\nvm,2,,1,1,", "row 3: the time '' is missing"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        (b"PK\x03\x04 cut off", "xlsx"),
    ],
)
def test_what_is_truly_unclear_is_refused(read, content, cause):
    assert cause in refusal(read, content)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(text.LARGEST_FILE + 1)
    assert "limit of 512 MiB" in refusal(tieline.read_measurements, tmp_path / "huge.csv", case("case14"))


@pytest.mark.parametrize(
    "spelt", ["2026-03-14 15:30:00", "14.03.2026 15:30", "3/14/2026 3:30 PM", "14/03/26 15:30", "14 Mar 2026 15:30"]
)
def test_usual_date_spellings(read, spelt):
    assert list(read(f"{HEADER},time\nvm,1,,1,1,{spelt}").time_labels.values()) == ["2026-03-14T15:30:00"]


def test_units_come_to_the_same(read):
    rows = "vm,1,,138,1,kV vm,1,,1,1,pu p_inj,1,,1e5,1,kW q_inj,1,,100,1,MVAr va,1,,1,1,rad i_mag,1,to,418.3698,1,A"
    scan = read("\n".join([f"{HEADER},unit", *rows.split()]))
    assert scan.values * scan.readings.scale == pytest.approx(1)


def test_without_base_voltages_only_kv_and_ka_are_refused(read):
    message = refusal(read, f"{HEADER},unit\nvm,1,,1,1,\nvm,1,,1,1,kV\ni_mag,1,to,1,1,\ni_mag,1,to,1,1,pu", "case14")
    assert [line.split(", ")[1][:5] for line in message.splitlines()] == ["row 3", "row 4"]


def test_ids_stay_text_in_a_spreadsheet(read, tmp_path):
    scan = read(f'id,{HEADER}\n=1+1,vm,69,,1,0.1\n@SUM(A1),vm,69,,1,0.1\n"-x,y",vm,69,,1,0.1')
    tieline.write_results(run(scan.grid, scan), tmp_path / "out", report=False)
    written = (tmp_path / "out" / "measurements.csv").read_text()
    assert [row["id"] for row in csv.DictReader(written.splitlines())] == ["'=1+1", "'@SUM(A1)", "'-x,y"]
    assert read(written).readings.id.tolist() == scan.readings.id.tolist()


def test_area_files(tmp_path):
    rows = [f"{bus};{'Nord' if bus < 6 else 'Süd'}" for bus in range(1, 15)]
    (tmp_path / "a.csv").write_text("\n".join(["Zones", "Bus;Area", *rows]), encoding="utf-16")
    division = divide(case("case14"), tmp_path / "a.csv", "coordinator")
    assert (division.names, np.bincount(division.of_bus).tolist()) == (("Nord", "Süd"), [5, 9])
    (tmp_path / "a.csv").write_text("\n".join(["bus;area", *rows[:-1], "99;Nord", "1;Süd"]))
    message = refusal(divide, case("case14"), tmp_path / "a.csv", "coordinator")
    for cause in ("row 15: case14 has no bus '99'", "row 16: bus 1 is already in area Nord", "no area for bus 14"):
        assert cause in message


@pytest.mark.parametrize("typed", ["Süd\xa0Ost", "Süd  Ost", "Süd\tOst", "Su\u0308d Ost", "SÜD OST"])
def test_area_names_that_look_alike_are_one_area(tmp_path, typed):
    names = ["Nord"] * 5 + ["Süd Ost"] * 8 + [typed]
    rows = "".join(f"{bus},{name}\n" for bus, name in enumerate(names, 1))
    (tmp_path / "a.csv").write_text(f"bus,area\n{rows}", encoding="utf-8")
    assert divide(case("case14"), tmp_path / "a.csv", "coordinator").names == ("Nord", "Süd Ost")


def test_a_stray_byte_does_not_garble_the_rest_of_a_utf8_file(read):
    scan = read(CLEAN.encode() + "Liège,vm,2,,1,1\n".encode("cp1252"))
    assert (scan.readings.id.tolist(), scan.warnings) == (["Zürich", "m2", "Liège"], ())


@pytest.mark.parametrize(("name", "encoding"), [("Тверь", "cp1251"), ("华北电网", "gbk"), ("서울", "cp949")])
def test_a_wrong_guess_of_the_code_page_is_not_silent(read, tmp_path, name, encoding):
    content = CLEAN.replace("Zürich", name).encode(encoding)
    assert "--encoding" in read(content).warnings[0]
    assert not read(content, encoding=encoding).warnings
    (tmp_path / "a.csv").write_text("bus,area\n" + "".join(f"{bus},{name}\n" for bus in range(1, 15)), encoding)
    assert "--encoding" in refusal(divide, case("case14"), tmp_path / "a.csv", "coordinator")
    assert divide(case("case14"), tmp_path / "a.csv", "coordinator", encoding).names == (name,)


@pytest.mark.parametrize(("time", "warned"), [("46095.6458333333", True), ("46095.02", False), ("0.33333333", False)])
def test_dates_that_lost_their_format_get_a_warning(read, time, warned):
    assert ("day numbers" in "".join(read(f"{HEADER},time\nvm,1,,1,1,{time}").warnings)) == warned


def test_a_refused_file_leaves_garbage_collection_on(read):
    refusal(read, HEADER)
    assert gc.isenabled()


@given(st.lists(st.tuples(st.floats(), st.text('a,"\n é'), st.integers(-9, 9)), max_size=6))
def test_the_csv_module_reads_back_what_is_written(rows):
    numbers, texts, counts = ([row[at] for row in rows] for at in range(3))
    written = csv_text({"a,b": np.array(numbers, float), "text": np.array(texts, str), "count": np.array(counts, int)})
    header, *read = csv.reader(io.StringIO(written, newline=""))
    assert header == ["a,b", "text", "count"]
    np.testing.assert_array_equal([float(row[0] or "nan") for row in read], numbers)
    assert [(row[1], int(row[2])) for row in read] == [row[1:] for row in rows]
