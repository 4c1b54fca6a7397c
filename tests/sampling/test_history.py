import numpy as np
import pandas as pd
import pytest

from cosim import InputError
from cosim.bundled import YEAR
from cosim.options.sampling import HistoryFiles
from cosim.sampling.exports.reading import read_survey
from cosim.tables.inputs import Inputs


def build(*sources, reactive=(), **options):
    inputs = Inputs()
    survey = read_survey(inputs, HistoryFiles(history=sources, reactive=reactive, **options))
    return survey.history, inputs.notes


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
    with pytest.raises(InputError, match=r"p\.csv has no time column.*`start`"):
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


def test_short_gaps_are_filled_and_days_with_little_in_them_named():
    frame = ramp()
    frame.iloc[5:8] = frame.iloc[30:44] = np.nan
    built, notes = build(frame)
    assert built.power.ravel().tolist() == [*range(24), *range(48, 72)]
    assert "1 day (2021-03-02)" in notes[0]
    assert "3 missing hours" in notes[1]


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
        (ramp().assign(a=np.nan), "times but no series"),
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


def test_utc_and_an_unstated_zone_are_joined_only_once_that_is_given():
    utc, local = ramp(days=4, tz="UTC"), ramp(days=4, name="b")
    with pytest.raises(InputError, match=r"is in UTC.*states no time zone.*`timezone`"):
        build(utc, local)
    for zone, hours in (("europe/rome", 1), ("UTC-5", -5), ("+03:00", 3), ("UTC", 0)):
        built, _ = build(utc, local, timezone=zone)
        assert built.power[1, 12, 1] - built.power[1, 12, 0] == hours
    with pytest.raises(InputError, match="Europe/Rome"):
        build(utc, local, timezone="Europe/Roma")


def test_a_file_that_keeps_standard_time_beside_one_that_does_not_is_questioned():
    _, notes = build(ramp("2021-03-27", tz="Europe/Berlin"), ramp("2021-03-27", name="b"))
    assert any("an hour apart in summer" in note for note in notes)


def ninja(mangled=False):
    """In the layout of Renewables.ninja. The power is the UTC hour of the day."""
    times = pd.date_range("2019-10-25", periods=96, freq="h", tz="UTC")
    rows = [
        f"{t:%Y-%m-%d %H:%M},{t.tz_convert('Europe/Paris'):%Y-%m-%d %H:%M},{t.hour},9"
        for t in times
    ]
    head = "# Renewables.ninja\n# Units: time in UTC, local_time in Europe/Paris, electricity in kW"
    rows[0] = ("x" if mangled else "") + rows[0]
    return "\n".join([head, "time,local_time,electricity,temperature", *rows])


def pvgis():
    """In the layout of PVGIS. The power is 1,000 W times the UTC hour of the day."""
    times = pd.date_range("2019-10-25 00:10", periods=96, freq="h")
    head = "Latitude (decimal degrees):\t45.0\nLongitude (decimal degrees):\t5.0\n\nSlope: 30 deg."
    rows = [f"{t:%Y%m%d:%H%M},{1000.0 * t.hour},1.0,2.0,3.0,4.0,0.0" for t in times]
    foot = "\nP: PV system power (W)\nT2m: air temperature\n\nPVGIS (c) European Union, 2001-2024"
    return "\n".join([head, "time,P,G(i),H_sun,T2m,WS10m,Int", *rows, foot])


@pytest.mark.parametrize("mangled", [False, True])
def test_pvgis_in_utc_and_watts_meets_ninja_in_local_time(write, mangled):
    built, _ = build(write("roof.csv", pvgis()), write("wind.csv", ninja(mangled)))
    roof, wind = (built.power[..., built.index[built.aliases[n]]].real for n in ("roof", "wind"))
    assert np.allclose(roof, wind)
    assert (roof[0, 12], roof[-1, 12]) == (10, 11)  # summer time ends between the two


@pytest.mark.parametrize(("minutes", "mark"), [(1, ","), (15, "."), (60, ",")])
def test_load_profile_generator_s_energy_per_step_is_power(write, minutes, mark):
    times = pd.date_range("2017-12-30", "2018-01-01", freq=f"{minutes}min", inclusive="left")
    rows = [
        f"{n};{t:%d.%m.%Y %H:%M};" + f"{(1 + t.hour) * minutes / 60:.9f}".replace(".", mark)
        for n, t in enumerate(times)
    ]
    text = "\r\n".join(["Electricity.Timestep;Time;Sum [kWh]", *rows])
    built, _ = build(write("a/Sum.csv", text), write("b/Sum.csv", text))
    assert built.names == ("a.sum", "b.sum")
    assert np.allclose(built.power[1, :, 0], np.arange(1, 25))


@pytest.mark.parametrize(
    ("head", "kw"),
    [
        ("time,x [W]", 0.002),
        ("time,x_MW", 2000),
        ("time,x\n,MW", 2000),
        ("time,x (Wh)", 0.004),
        ("time,x [kWh/30min]", 4),
        ("time,kWh x", 4),
        ("time,x (Watts)", 0.002),
        ("time,x\nunit,KWH", 4),
    ],
)
def test_a_stated_unit_is_converted(write, head, kw):
    rows = "".join(f"\n{time},2" for time in ramp(freq="30min").index)
    built, notes = build(write("h.csv", head + rows))
    assert (built.names, built.power.max()) == (("x",), pytest.approx(kw))
    assert any("converted" in note for note in notes)


def test_a_meter_s_register_is_not_taken_for_energy_per_step():
    assert np.allclose(build(ramp(name="a [kWh]"))[0].power, 1)


@pytest.mark.public
@pytest.mark.parametrize("pattern", ["ninja_pv_44*", "ninja_pv_52*", "Timeseries*"])
def test_public_downloads_peak_near_local_noon(public, pattern):
    [path] = (public / "histories").glob(pattern)
    built, _ = build(path, timezone="Europe/Paris" if "Time" in pattern else None)
    power = built.power[..., 0].real
    assert len(built.days) >= 364
    assert power.mean(axis=0).argmax() in (11, 12, 13)
    assert "44" in pattern or 0.5 < power.max() < 1  # of 1 kWp


def test_a_loggers_marker_is_a_gap_but_a_real_export_is_not():
    frame = ramp().assign(exports=-990.0)
    frame.iloc[10] = -999
    built, notes = build(frame)
    assert built.power[0, 10].tolist() == [10, -999]
    assert "row 11: -999 looks like a code for a missing value" in notes[0]


def test_four_years_and_an_empty_column():
    built, notes = build(ramp(days=1461).assign(spare=np.nan))
    assert (built.names, len(built.days)) == (("a",), 1461)
    assert "no numbers: spare" in notes[0]


def test_serial_dates_in_both_of_a_download_s_time_columns(write):
    rows = "".join(f"{44266 + h / 24:.8f},{44266 + (h + 1) / 24:.8f},{h}\n" for h in range(-1, 23))
    built, _ = build(write("h.csv", "time,local_time,electricity\n" + rows))
    assert built.power.ravel().tolist() == [*range(-1, 23)]


@pytest.mark.parametrize(
    ("head", "row", "foot", "shift"),
    [
        ("# time,a", "%Y-%m-%d %H:%M,{}", "", 0),
        ("#,time,a", "7,%Y-%m-%d %H:%M,{}", "", 0),
        ("date,hour,a", "%Y-%m-%d,{0},{0}", "", 0),
        ("Datum;Von;Bis;a", "%d.%m.%Y;%H:00;%H:59;{}", "", 0),
        ("time,a,t\n,kW,°C", "%Y-%m-%d %H:%M,{},9", "\nTotal,1,1\nMax,2,2\nMin,0,0", 0),
        ("Date,Time (UTC),a", "%Y-%m-%d,%H:%M,{}", "", 2),
        ("TimeUTC,a", "%Y-%m-%d %H:%M,{}", "", 2),
        ("time,a\nUTC,kW", "%Y-%m-%d %H:%M,{}", "", 2),
        ("# Time zone: UTC\ntime,a", "%Y-%m-%d %H:%M,{}", "", 2),
        ("time (GMT + 2),a", "%Y-%m-%d %H:%M,{}", "", 0),
        ("time (UTC−5),a", "%Y-%m-%d %H:%M,{}", "", 7),
    ],
)
def test_exports_in_their_several_layouts(write, head, row, foot, shift):
    rows = "".join("\n" + time.strftime(row).format(time.hour) for time in ramp("2021-03-15").index)
    built, _ = build(write("h.csv", head + rows + foot), timezone="UTC+2")
    assert (built.names[0], built.power[1, 12, 0]) == ("a", 12 - shift)


def test_energy_follows_a_change_of_step():
    hourly, finer = ramp(name="a [kWh]"), ramp("2021-03-04", freq="15min", name="a [kWh]")
    built, _ = build(pd.concat([0 * hourly + 100, (0 * finer + 25).drop(finer.index[50])]))
    assert np.allclose(built.power, 100)


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,b\n0,1\n1,1\n,\n3,1", "line 5: a row before"), ("2021-03-01 00:00,3\n" * 3, "headings")],
)
def test_rows_that_would_be_misplaced_are_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        build(write("h.csv", text), start="2021-03-01")


def test_a_short_file_of_another_series_is_no_later_month_of_the_first():
    loads = ramp(days=14).assign(b=1.0)
    built, notes = build(loads, ramp(days=5, name="sun"))
    assert len(built.days) == 5
    assert not any("follow each other" in note for note in notes)
