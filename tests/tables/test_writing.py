import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosim.tables.stored import TableFile
from cosim.tables.writing import TableWriter, column_types, timespec_of, write_table


def read_back(frame, path):
    write_table(frame, path)
    if path.suffix == ".csv":
        return TableFile(path, column_types(frame)).whole()
    return TableFile(path, rows=len(frame)).whole()


@pytest.mark.parametrize("file", ["t.csv", "t.parquet"])
@given(data=st.data())
def test_any_table_reads_back_exactly(tmp_path, file, data):
    rows = data.draw(st.integers(0, 5))

    def column(cells, dtype):
        return pd.Series(data.draw(st.lists(cells, min_size=rows, max_size=rows)), dtype=dtype)

    ticks = column(st.integers(0, 10**6), int) * data.draw(st.sampled_from([1, 10**6, 10**12]))
    frame = pd.DataFrame(
        {
            '=a,"b\n': column(st.text("'=-a0é,\" \n\r", max_size=4), object),
            "x": column(st.floats(), float),
            "n": column(st.integers(-(2**63), 2**63 - 1), int),
            "is": column(st.booleans(), bool),
            "time": pd.to_datetime(ticks, utc=data.draw(st.booleans()) and rows > 0),
        }
    )
    for table in (frame, frame.iloc[:, :1], frame[["x"]]):
        pd.testing.assert_frame_equal(read_back(table, tmp_path / file), table, check_exact=True)


def test_the_text_is_as_pandas_writes_it(tmp_path):
    frame = pd.DataFrame(
        {
            "date": pd.to_datetime(["2020-01-01", "2020-01-02", None]),
            "time": pd.date_range("2020", periods=3, freq="20ms"),
            "utc": pd.date_range("2020", periods=3, freq="D", tz="UTC"),
            "name": ["a", "", 'b,"c'],
            "whole": [2.0, -0.0, np.nan],
            "other": [0.1, np.inf, 1e22],
            "count": [1, 2, 3],
            "is": [True, False, True],
        }
    )
    write_table(frame, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == frame.to_csv(index=False, lineterminator="\n")


@pytest.mark.parametrize("step", ["h", "20ms"])
def test_times_have_one_form_in_every_part(tmp_path, step):
    frame = pd.DataFrame({"time": pd.date_range("2020", periods=3, freq=step)})
    with TableWriter(tmp_path / "t.csv", {"time": timespec_of(pd.Index(frame["time"]))}) as writer:
        writer.write(frame[:1])
        writer.write(frame[1:])
    assert (tmp_path / "t.csv").read_text() == frame.to_csv(index=False, lineterminator="\n")
