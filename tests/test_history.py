import numpy as np
import pandas as pd
import pytest

from cosim import InputError
from cosim.bundled import YEAR
from cosim.sampling.joining import build_history
from cosim.tables.table import read_table


def build(*sources, reactive=(), **options):
    tables, kvar = ([read_table(s, "history") for s in group] for group in (sources, reactive))
    return build_history(tables, kvar, **options)


def ramp(start="2021-03-01", days=3, freq="h", name="a", **options):
    end = pd.Timestamp(start) + pd.Timedelta(days=days)
    times = pd.date_range(start, end, freq=freq, inclusive="left", **options)
    return pd.DataFrame({name: np.arange(len(times), dtype=float)}, index=times)


def test_the_bundled_year_is_whole_distinct_and_small():
    history, notes = build(YEAR)
    assert (len(history.days), history.is_paired.sum(), notes) == (366, 22, [])
    assert {"pv", "wind"} < set(history.names)
    correlations = np.corrcoef(history.power.real.reshape(8784, -1).T) - np.eye(24)
    assert correlations.max() < 0.99
    assert not history.power[:, :3, history.index["pv"]].any()
    assert YEAR.stat().st_size < 2_000_000


def test_columns_pair_by_suffix(history):
    built, _ = build(history)
    assert (built.names, built.is_paired.tolist()) == (("shop", "farm"), [True, False])
    assert built.power[1, 2, 0] == complex(*history.iloc[26, :2])


def test_a_reactive_file_with_no_time_column(write):
    active, reactive = write("p.csv", "671\n" + "2\n" * 96), write("q.csv", "671\n" + "1\n" * 96)
    built, _ = build(active, reactive=[reactive], start="2020-05-04", step="30min")
    assert built.days.strftime("%F").tolist() == ["2020-05-04", "2020-05-05"]
    assert built.names == ("671",)
    assert (built.power == 2 + 1j).all()
    with pytest.raises(InputError, match=r"p\.csv has no time column.*--start"):
        build(active)


@pytest.mark.parametrize(("freq", "per_hour"), [("30min", 2), ("15min", 4)])
def test_shorter_steps_are_averaged(freq, per_hour):
    built, notes = build(ramp(freq=freq))
    assert built.power.ravel().tolist() == list(per_hour * np.arange(72) + (per_hour - 1) / 2)
    assert "averaged to hours" in notes[0]


def test_files_are_joined_on_time():
    built, notes = build(ramp(days=4), ramp("2021-03-03", days=5, freq="30min", name="b"))
    assert built.days.strftime("%d").tolist() == ["03", "04"]
    assert built.power[0, 0].tolist() == [48, 0.5]
    assert "2021-03-03 to 2021-03-04" in notes[-1]
    with pytest.raises(InputError, match="share no day"):
        build(ramp(), ramp("2022-01-01", name="b"))


def test_files_in_different_zones_meet_at_the_same_instant():
    local = ramp(days=4, tz="Europe/Berlin")
    built, _ = build(local, local.tz_convert("UTC").rename(columns={"a": "b"}))
    assert built.power[0, 0, 0] == 0
    assert np.array_equal(built.power[..., 0], built.power[..., 1])


@pytest.mark.parametrize(
    ("start", "around", "note"),
    [("2021-03-27", [25, 25.5, 26], "1 missing hour"), ("2021-10-30", [25, 26.5, 28], "repeats")],
)
def test_daylight_saving_jumps_keep_the_wall_clock(start, around, note):
    built, notes = build(ramp(start, tz="Europe/Berlin").tz_localize(None))
    assert built.power[1, 1:4, 0].tolist() == around
    assert note in notes[0]


def test_short_gaps_are_filled_and_days_with_long_ones_named():
    frame = ramp()
    frame.iloc[5:8] = frame.iloc[30:34] = np.nan
    built, notes = build(frame)
    assert built.power.ravel().tolist() == [*range(24), *range(48, 72)]
    assert "3 missing hours" in notes[0]
    assert "1 day (2021-03-02)" in notes[1]


def test_date_and_time_in_two_columns(write):
    rows = "".join(f"13/03/2021,{hour}:00,{hour}\n" for hour in range(24))
    built, _ = build(write("h.csv", "Date,Time,a\n" + rows))
    assert built.power.ravel().tolist() == list(range(24))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (ramp(days=30, freq="D"), "a row every 24 hours"),
        (pd.concat([ramp(), ramp() + 1]), "row 73.*twice"),
        (ramp(name="a_kvar"), "kvar but no kW"),
        (ramp().assign(b=np.nan), "'b' is empty"),
        (ramp().head(9), "no day has all"),
    ],
)
def test_a_history_that_cannot_be_used_says_why(frame, message):
    with pytest.raises(InputError, match=message):
        build(frame)


@pytest.mark.parametrize("heading", ["Shop {}", "shop ({})", "SHOP [{}]", "shop-{}"])
def test_units_in_headings_and_a_column_of_remarks(heading):
    active, reactive = heading.format("kW"), heading.format("kvar")
    built, notes = build(ramp(name=reactive).assign(**{active: 2.0, "remarks": "checked"}))
    assert (built.names, built.power[0, 3, 0]) == (("shop",), 2 + 3j)
    assert list(built.as_columns(built.power)) == [reactive, active]
    assert "no numbers: remarks" in notes[0]


def test_a_spreadsheets_serial_dates(write):
    rows = "".join(f"{44266 + hour / 24:.8f},{hour}\n" for hour in range(24))
    built, _ = build(write("h.csv", "time,a\n" + rows))
    assert (built.days[0], built.power.ravel().tolist()) == (
        pd.Timestamp("2021-03-11"),
        [*range(24)],
    )


def test_joining_a_file_with_a_zone_to_one_without_is_noted():
    _, notes = build(ramp(tz="UTC"), ramp(name="b"))
    assert "no time zone of its own" in notes[0]


def test_a_loggers_marker_is_a_gap_but_a_real_export_is_not():
    frame = ramp().assign(exports=-990.0)
    frame.iloc[10] = -999
    built, notes = build(frame)
    assert built.power[0, 10].tolist() == [10, -999]
    assert "row 11: -999 is taken for a gap" in notes[0]
