"""Every layout gives back the history that was written in it."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim.tables import reader as tables
from history_layouts import LAYOUTS, green_button, long, nem12


def history(seed=0, minutes=30, days=4, meters=2, start="2023-05-11"):
    """Four decimals survive every layout's arithmetic."""
    times = pd.date_range(start, periods=days * 1440 // minutes, freq=f"{minutes}min")
    kw = np.random.default_rng(seed).integers(1, 2000, (len(times), meters)) * 0.0036
    return pd.DataFrame(kw, times, [f"site{number}" for number in range(meters)])


def hours(source, **options):
    """Through the public call, whose calendar has every hour of up to four series."""
    result = cosim.inspect(history=source, **options)
    return result.calendar.pivot(index="time", columns="series", values="value"), result


def assert_reads_back(source, kw, **options):
    found, result = hours(source, **options)
    wanted = kw.resample("h").mean()
    assert found.index.tolist() == wanted.index.tolist()
    np.testing.assert_allclose(found, wanted, atol=1e-7)
    assert list(found) == list(kw) or kw.shape[1] == 1
    assert result.series["peak_unit"].eq("kW").all()
    assert not result.series["filled_pct"].any()


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=4)
@given(
    seed=st.integers(0, 1000),
    minutes=st.sampled_from([60, 30, 15]),
    days=st.integers(3, 4),
    meters=st.integers(1, 3),
    start=st.sampled_from(["2023-05-11", "2021-12-29", "2024-02-26"]),
)
def test_one_history_in_every_layout(tmp_path_factory, layout, seed, minutes, days, meters, start):
    kw = history(seed, minutes, days, meters, start)
    path = tmp_path_factory.mktemp("layout") / "export.csv"
    path.write_text(LAYOUTS[layout](kw))
    assert_reads_back(path, kw)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_large_file_is_read_by_arrow_as_a_small_one_is(write, monkeypatch, layout):
    path = write("export.csv", LAYOUTS[layout](kw := history(days=6)))
    small = cosim.inspect(history=path)
    monkeypatch.setattr(tables, "BULK_BYTES", 0)
    large = cosim.inspect(history=path)
    assert (large.notes, large.summary["inputs"]) == (small.notes, small.summary["inputs"])
    pd.testing.assert_frame_equal(large.series, small.series)
    assert_reads_back(path, kw)


@pytest.mark.parametrize("order", ["meter", "time"])
@pytest.mark.parametrize("kind", [str, "category", "int64"])
def test_long_frames_and_parquet_keep_numbers_of_eighteen_digits(tmp_path, order, kind):
    kw = history().set_axis(["541448800000000001", "541448800000000002"], axis=1)
    rows = kw.rename_axis("time").reset_index().melt("time", var_name="meter", value_name="kW")
    rows = rows.astype({"meter": kind}).sort_values(order, kind="stable")
    rows.to_parquet(tmp_path / "h.parquet")
    assert_reads_back(rows, kw)
    assert_reads_back(tmp_path / "h.parquet", kw)


@pytest.mark.parametrize("heading", ["meter", "bus", "ID"])
def test_meters_that_are_small_numbers(write, heading):
    kw = history().set_axis(["007", "12"], axis=1)
    assert_reads_back(write("h.csv", long(kw).replace("meter", heading)), kw)


def test_meters_of_different_steps_share_a_file(write):
    fine, coarse = history(minutes=15, meters=1), history(1, 60, meters=1).add_prefix("z")
    text = long(fine) + long(coarse).partition("\n")[2]
    assert_reads_back(write("h.csv", text), fine.resample("h").mean().join(coarse))


def test_a_meter_that_was_replaced_is_one_series(write):
    kw = history(meters=1)
    text = long(kw[:100]) + long(kw[100:].add_prefix("new")).partition("\n")[2]
    assert_reads_back(write("h.csv", text), kw)


def test_a_file_for_each_month_is_one_history(write):
    kw = history(days=9)
    parts = [write(f"{n}.csv", long(kw[144 * n : 144 * (n + 1)])) for n in (2, 0, 1)]
    assert_reads_back(parts, kw)


def test_packed_files(tmp_path):
    kw = history()
    (tmp_path / "h.csv.gz").write_bytes(gzip.compress(long(kw).encode()))
    with zipfile.ZipFile(tmp_path / "nem.zip", "w") as archive:
        archive.writestr("NEM12#1#MDP#RETAILER.csv", nem12(kw))
    assert_reads_back(tmp_path / "h.csv.gz", kw)
    assert_reads_back(tmp_path / "nem.zip", kw)
    (tmp_path / "cut.gz").write_bytes(gzip.compress(long(kw).encode())[:200])
    with pytest.raises(cosim.InputError, match=r"cut\.gz cannot be unpacked"):
        hours(tmp_path / "cut.gz")


def test_nem12_has_kvar_and_null_intervals(write):
    ones, zeros = ",".join(["1"] * 48), ",".join(["1"] * 46 + ["0"] * 2)
    text = "\n".join(
        [
            "100,NEM12,202306010900,MDP,RETAILER",
            *(
                "200,NMI1,E1Q1,1,E1,N1,7,KWH,30,",
                f"300,20230501,{zeros},V",
                "400,1,46,A",
                "400,47,48,N",
            ),
            *("200,NMI1,E1Q1,2,Q1,,7,VARH,30,", f"300,20230501,{ones},A", "900"),
        ]
    )
    [row] = cosim.inspect(history=write("h.csv", text)).series.to_dict("records")
    assert (row["series"], row["energy_kwh"], row["has_kvar"]) == ("nmi1", 48, True)
    assert row["filled_pct"] == pytest.approx(100 / 24)
    with pytest.raises(cosim.InputError, match="line 3: this record should have 96 numbers"):
        hours(write("h.csv", text.replace("KWH,30", "KWH,15")))


@pytest.mark.parametrize("start", ["2023-03-10", "2023-11-03"])
def test_green_button_follows_its_own_rules_of_daylight_saving(write, start):
    first = pd.Timestamp(start)
    times = pd.date_range(first, first + pd.Timedelta(days=5), freq="h", tz="America/Chicago")[:-1]
    kw = pd.DataFrame({"home": 1.0 + times.hour}, times)
    found, _ = hours(write("h.xml", green_button(kw, -6, 1)))
    np.testing.assert_allclose(found["home"], np.tile(1 + np.arange(24), 5))


@pytest.mark.parametrize("start", ["2023-03-24", "2023-10-27"])
@pytest.mark.parametrize("form", ["periods", "columns", "zone names", "zone column", "register"])
def test_days_of_23_and_25_hours_keep_the_wall_clock(write, start, form):
    first = pd.Timestamp(start)
    times = pd.date_range(first, first + pd.Timedelta(days=5), freq="h", tz="Europe/Madrid")[:-1]
    rows = pd.DataFrame({"date": times.date, "kWh": 1.0 + times.hour % 12})
    rows["hour"] = 1 + rows.groupby("date").cumcount()
    if form == "columns":
        rows = rows.pivot(index="date", columns="hour", values="kWh").add_prefix("h").reset_index()
    elif form == "zone column":
        rows = rows[["kWh"]].assign(time=times.tz_localize(None), tz=times.strftime("%Z"))
    elif form != "periods":
        rows = rows[["kWh"]].assign(time=times.strftime("%Y-%m-%d %H:%M %Z"))
    if form == "register":
        rows["kWh"] = rows["kWh"].cumsum() - rows["kWh"] + 500
    found, _ = hours(write("h.csv", rows.to_csv(index=False)))
    np.testing.assert_allclose(found.iloc[:-1, 0], np.tile(1 + np.arange(12), 10)[:-1])


def test_files_for_each_month_join_a_file_for_the_whole_time(write):
    kw = history(days=9)
    months = [write(f"{n}.csv", kw["site0"][144 * n : 144 * (n + 1)].to_csv()) for n in range(3)]
    assert_reads_back([*months, write("other.csv", kw["site1"].to_csv())], kw)


@pytest.mark.parametrize("order", [1, -1])
def test_files_for_each_month_keep_their_own_summer_time(order):
    times = pd.date_range("2023-03-18", "2023-04-04", freq="h", tz="Europe/Rome")[:-1]
    kw = pd.DataFrame({"home": 1.0 + times.hour}, times)
    found, _ = hours([kw[:"2023-03-22"], kw["2023-03-23":"2023-03-29"], kw["2023-03-30":]][::order])
    np.testing.assert_allclose(found["home"], np.tile(1 + np.arange(24), 17))


@pytest.mark.parametrize("days", [1, 10])
def test_green_button_s_totals_are_no_intervals(write, days):
    kw = history(days=10, meters=1)
    totals = "".join(
        f"<IntervalReading><timePeriod><duration>{86400 * days}</duration><start>"
        f"{time.timestamp():.0f}</start></timePeriod><value>900000000</value></IntervalReading>"
        for time in kw.index[:: 48 * days]
    )
    text = green_button(kw).replace("</IntervalBlock>", f"{totals}</IntervalBlock>", 1)
    assert_reads_back(write("h.xml", text), kw)


@pytest.mark.parametrize(
    ("heading", "stamps", "peak"),
    [("Hour", None, 13), ("Hour", "start", 13), ("Hour", "end", 12), ("Hour Ending", None, 12)],
)
def test_the_hours_of_daylight_alone_are_clock_hours(heading, stamps, peak):
    times = pd.date_range("2024-01-01", periods=24 * 7, freq="h")
    rows = pd.DataFrame({"Date": times.date, heading: times.hour, "kWh": 8 - abs(times.hour - 13)})
    found, result = hours(rows[rows["kWh"] > 0], stamps=stamps)
    assert found.iloc[:, 0].idxmax().hour == peak
    assert any("6 is read as 06:00" in note for note in result.notes) == (heading == "Hour")
