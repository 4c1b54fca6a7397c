"""Readings are the same, and so are the complaints, whatever form their table has."""

import hashlib

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.metering import arrays
from cosim.metering.noise import meter_sigmas
from cosim.metering.readings import OPTIONAL, REQUIRED
from cosim.metering.snapshots import carried_forward
from cosim.tables import reader as tables
from cosim.tables.bulk import plain_csv
from cosim.tables.inputs import Inputs

LABELS = ["kind", "location", "terminal", "phase"]
PLAIN = """time,kind,location,terminal,phase,value,sigma
2024-01-01 13:00,v,632,,1,2.452,0.008
2024-01-01 13:00,P,Line.650632,1,a,1251.5,8
2024-01-01 12:00,v,632,,1,2.44,0.007
2024-01-01T12:00:00,v,632,,1,2.43,0.006
2024-01-01 12:00,p,650632,,1,,
2024-01-01 12:00,tap,Transformer.reg1,2,,1.0625,
"""


@pytest.fixture(scope="module")
def estimator():
    return cosim.Estimator("ieee13")


@pytest.fixture(scope="module")
def long():
    """More rows than count as short, out of order and with some left out."""
    table = cosim.measure("ieee13").readings.sample(frac=0.95, random_state=0)
    return table.reset_index(drop=True)


def read(estimator, source):
    return estimator._read(Inputs(), source)[1]


def outcome(estimator, source):
    inputs = Inputs()
    try:
        snapshots = estimator._read(inputs, source)[1]
    except cosim.InputError as error:
        return str(error)
    return snapshots.table().to_csv(), snapshots.refusals, inputs.notes, inputs.checksums


def test_spellings_are_joined_and_a_second_meter_gets_its_own_channel(estimator, write):
    snapshots = read(estimator, write("r.csv", PLAIN))
    readings = snapshots.readings
    assert readings.times.hour.tolist() == [12, 13]
    assert [each.location for each in readings.channels] == ["632", "line.650632", "632"]
    np.testing.assert_array_equal(readings.values, [[2.44, np.nan, 2.43], [2.452, 1251.5, np.nan]])
    assert readings.rows.tolist() == [[2, 4, 3], [0, 1, -1]]
    assert snapshots.settings.tolist() == [[1.0625], [1.0625]]


@pytest.mark.parametrize(
    ("old", "new", "is_plain"),
    [
        ("", "", True),
        ("\n", "\r\n", True),
        (",", ";", True),
        ("time", "\ufeffTime", True),
        (",632", ", 632 ", True),
        (",632", ',"632"', True),
        ("1.0625,\n", "1.0625,\n\n,,,,,,\n", True),
        ("1.0625,\n", "1.0625,NA", True),
        ("1.0625", "3", True),
        ("0.007", "0", True),
        ("650632,,", "650633,,", True),
        ("650632,,", "650632,x,", True),
        ("T12", "T25", True),
        ("2024-01-01T", "2024-02-30T", True),
        ("1251.5", "1251500", True),
        ("\n", "\r\r\n", False),
        (",632", ', "632"', False),
        (",632", ",632\u200b", True),
        (",P,", ',"P\n",', False),
        ("time", "Readings\ntime", True),
        ("0.008\n", "0.008\n\n", True),
        ("0.008\n", "0.008\n# a comment,,,,,,\n", True),
        ("sigma\n", "sigma\n,,,,,kV,kV\n", True),
        ("1.0625,\n", "1.0625,\nTotal,,,,,5,5\n", True),
        ("2024-01-01T12:00:00", "", True),
        ("2.44", "1e999", False),
        ("2.44", "x", True),
        ("1251.5", '"1,251.5"', True),
        ("650632,,", '650632,"1,0",', True),
    ],
)
def test_arrow_reads_a_file_as_the_reader_of_any_text_does(
    estimator, write, monkeypatch, old, new, is_plain
):
    path = write("r.csv", PLAIN.replace(old, new))
    assert (plain_csv(path, REQUIRED) is not None) == is_plain
    found = outcome(estimator, path)
    monkeypatch.setattr(tables, "plain_csv", lambda *_: None)
    assert found == outcome(estimator, path)


def test_every_type_of_label_gives_the_rows_that_were_written(estimator, long, tmp_path):
    long.to_parquet(tmp_path / "r.parquet")
    long.to_csv(tmp_path / "r.csv", index=False)
    wanted = long.dropna(subset="sigma")
    for source in (
        long,
        long.astype(dict.fromkeys(["time", *LABELS], "category")),
        long.astype(dict.fromkeys(LABELS, "string[pyarrow]")),
        long.astype({"time": str}),
        long.assign(location=long["location"].str.upper()),
        long.assign(
            terminal=pd.to_numeric(long["terminal"]), phase=long["phase"].replace({"": None})
        ),
        long.set_index("time"),
        tmp_path / "r.parquet",
        tmp_path / "r.csv",
    ):
        found = read(estimator, source).table().dropna(subset="sigma")
        both = wanted.merge(found, on=["time", *LABELS, "value", "sigma"])
        assert len(both) == len(wanted) == len(found)


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize(
    ("column", "cells", "message"),
    [
        ("location", ["zz", "aa"], "no energised.* 'zz'"),
        ("terminal", ["y", "x"], "terminal 'y' is not a number"),
        ("time", ["soon", "soon"], "'soon' is not a date"),
        ("time", [None, None], "the time is missing"),
    ],
)
def test_the_first_bad_row_is_named(estimator, long, kind, column, cells, message):
    table = long.astype({column: object})
    table.loc[[1500, 1900], column] = cells
    with pytest.raises(cosim.InputError, match=f"row 1501: .*{message}"):
        read(estimator, table.astype({column: kind}))


@pytest.mark.parametrize("rows", [1, 50, None])
def test_a_checksum_is_that_of_pandas_own_hashes(long, rows):
    table = long.iloc[:rows].astype({"kind": "category"}).assign(is_pseudo=False)
    table["phase"] = table["phase"].replace({"1": None})
    hashes = pd.util.hash_pandas_object(table, index=False).to_numpy().tobytes()
    wanted = hashlib.sha256(repr(list(table.columns)).encode() + hashes).hexdigest()
    assert tables.read_table(table, "readings", REQUIRED, OPTIONAL).checksum == wanted


def test_a_control_loop_s_table_may_change_between_calls(estimator, long):
    table = long[(long["time"] == long["time"][0]) & (long["kind"] == "v")].copy()
    first, values = read(estimator, table).readings, table["value"].tolist()
    table.loc[table.index[0], ["location", "phase", "value"]] = "680", "2", 2.4
    assert read(estimator, table).readings.channels[0] == ("v", "680", 0, "2")
    assert first.values[0].tolist() == values
    table.loc[table.index[1], "value"] *= 1000
    with pytest.raises(cosim.InputError, match=r"row 2: .* not in kV"):
        read(estimator, table)


def test_arrays_get_the_plan_s_sigmas_snapshot_by_snapshot(monkeypatch):
    meters = cosim.Meters("ieee13")
    model, rng = meters._model, np.random.default_rng(0)
    given = np.full((7, len(meters.channels)), np.nan)
    values = given[:, : len(model.channels)]
    values[:] = np.where(rng.random(values.shape) < 0.1, np.nan, rng.normal(0, 99, values.shape))
    monkeypatch.setattr(arrays, "_VALUES_AT_ONCE", 3 * len(model.channels))
    found = arrays.snapshots_of_arrays(meters, meters._metered, given, None, None).readings.sigmas
    wanted = [meter_sigmas(model, meters._plan, np.nan_to_num(r)) for r in values / model.units]
    np.testing.assert_array_equal(found, wanted * model.units)


def test_a_report_holds_until_the_next():
    settings = np.array([[np.nan, 1], [2, np.nan], [np.nan, np.nan], [3, 4]])
    np.testing.assert_array_equal(carried_forward(settings), [[np.nan, 1], [2, 1], [2, 1], [3, 4]])
