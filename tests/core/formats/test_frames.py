"""A DataFrame goes through the same checks as a file."""

import numpy as np
import pandas as pd
import pytest

import tieline
from helpers import case, refusal


def frame_with(index=None, **columns):
    usual = {"type": ["vm", "p_flow"], "element": [1, 12], "side": [None, "from"], "value": [1.0, 2.0], "sigma": 0.5}
    return pd.DataFrame(usual | columns, index=index)


def read(frame, **settings):
    return tieline.read_measurements(frame, case("case118"), **settings)


def content_of(scan):
    return {name: np.asarray(column).tolist() for name, column in scan.columns().items()}


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, pd.DataFrame.convert_dtypes, lambda f: f.astype(object)])
def test_a_frame_equals_its_file_to_the_last_digit(tmp_path, convert):
    frame = frame_with(value=[0.1 + 0.2, -1 / 3], note="ignored").rename(columns={"type": " Type"})
    frame.to_csv(tmp_path / "scan.csv", index=False)
    scan = read(convert(frame))
    assert content_of(scan) == content_of(tieline.read_measurements(tmp_path / "scan.csv", case("case118")))
    assert scan.values.tolist() == [0.1 + 0.2, -1 / 3]


def test_missing_entries_are_empty_cells():
    scan = read(frame_with(index=["a", "b"], value=[np.nan, 2.0], sigma=[1.0, None], time=pd.NaT))
    assert np.isnan(scan.values[0])
    assert scan.sigmas[1] == np.inf
    assert scan.warnings == ("the DataFrame: no sigma, so left out: row b",)


def test_an_empty_row_is_skipped_and_whole_floats_are_ids():
    frame = frame_with(id=[7, 8]).reindex([0, 5, 1])
    assert frame["id"].dtype == float
    assert read(frame).readings.id.tolist() == ["7", "8"]


@pytest.mark.parametrize(("zone", "label"), [(None, "2026-03-04T12:00:00"), ("UTC", "2026-03-04T12:00:00+00:00")])
def test_datetimes_are_times_in_a_column_or_in_the_index(zone, label):
    frame = frame_with(time=pd.Timestamp("2026-03-04 12:00", tz=zone))
    assert list(read(frame).time_labels.values()) == [label]
    assert list(read(frame.set_index("time")).time_labels.values()) == [label]


def test_dates_as_text_take_a_date_order():
    scan = read(frame_with(time="03/04/2026"), date_order="day-first")
    assert list(scan.time_labels.values()) == ["2026-04-03T00:00:00"]


def test_a_decimal_comma_in_text_does_not_change_a_column_of_floats():
    scan = read(frame_with(value=["1,02", "1.234,5"], sigma=1.125))
    assert scan.values.tolist() == [1.02, 1234.5]
    assert scan.sigmas.tolist() == [1.125, 1.125]


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (frame_with(index=["a", "b"], element=[1, 999]), "the DataFrame, row b: case118 has no branch '999'"),
        (frame_with(value=["high", 1.0]), "row 0: the value 'high' is not a number"),
        (frame_with(index=[10, 20], id="x"), "row 20: the id 'x' is also in row 10"),
        (frame_with(value=np.inf), "not a finite number"),
        (frame_with().drop(columns="sigma"), "missing sigma"),
        (frame_with(Value=1), "'value' is there twice"),
        (frame_with().iloc[:0], "no readings"),
    ],
)
def test_faults_name_the_label_of_the_row(frame, cause):
    assert cause in refusal(read, frame)
