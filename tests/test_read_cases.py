import numpy as np
import pandas as pd
import pytest

import menjax as mj


def read(tmp_path, text, **options):
    (path := tmp_path / "cases.csv").write_text(text)
    return mj.read_cases(path, **options).table


def test_blanks_and_gaps_stay_missing(tmp_path):
    table = read(tmp_path, "Date,Cases\n2020-01-27,4\n2020-01-06,0\n2020-01-13,\n")
    np.testing.assert_array_equal(table["cases"], [0, np.nan, np.nan, 4])
    assert table["end"].iloc[-1] == pd.Timestamp("2020-02-02")


def test_months_have_their_own_lengths(tmp_path):
    assert read(tmp_path, "month,cases\n2020-01,1\n2020-02,2\n")["end"].dt.day.tolist() == [31, 29]


def test_filters_and_a_date_range(shared):
    table = mj.read_cases(
        shared / "data" / "belt_weekly.csv", where={"country": "Niger"}, start="2009-01-01", end="2009-12-31"
    ).table
    assert (table["cases"].count(), table["cases"].sum()) == (19, 9986)


@pytest.mark.parametrize("row", ["2020-01-20,-1", "2020-01-20,1.5", "2020-01-13,5", "soon,1"])
def test_a_bad_row_is_named(tmp_path, row):
    with pytest.raises(mj.InputError, match=r"[Rr]ows? .*4"):
        read(tmp_path, f"date,cases\n2020-01-06,1\n2020-01-13,2\n{row}\n")
