"""Units, ends of intervals, registers, irregular rows and gaps, through the public calls."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim import InputError
from cosim.bundled import YEAR

KWH = 714
"""Two weeks of 2 kW, with 5 kW from 18:00 to 19:00."""


def house(minutes=60, days=14, start="2023-05-01"):
    times = pd.date_range(start, periods=days * 1440 // minutes, freq=f"{minutes}min")
    return pd.Series(np.where(times.hour == 18, 5.0, 2.0), times.rename("time"))


def inspected(source, **options):
    result = cosim.inspect(history=source, **options)
    return result.series.set_index("series"), " ".join(result.notes)


def assert_is_the_house(source, **options):
    series, notes = inspected(source, **options)
    [row] = series.to_dict("records")
    assert (row["energy_kwh"], row["peak"]) == pytest.approx((KWH, 5))
    assert row["peak_time"].hour == 18
    return row, notes


def hourly(source, **options):
    return cosim.inspect(history=source, **options).calendar.set_index("time")["value"]


@pytest.mark.parametrize(
    ("heading", "name", "per_kw"),
    [
        ("Active energy Wh (A)", "active energy (a)", 250),
        ("shop_Wh", "shop", 250),
        ("ShopUsageKwh", "shopusage", 0.25),
        ("kWhShop", "shop", 0.25),
        ("Load [MW] - north", "load north", 0.001),
        ("FDR7.MW", "fdr7", 0.001),
        ("FDR7MW", "fdr7", 0.001),
        ("AEP_mw", "aep", 0.001),
        ("Facility [J](TimeStep)", "facility (timestep)", 900_000),
        ("Shop (Kilowatt-hours)", "shop", 0.25),
        ("shop megawatts", "shop", 0.001),
        ("shop [kWh/h]", "shop", 1),
        ("Power W", "power", 1000),
        ("watt_street", "watt_street", 1),
        ("pv_2MW", "pv_2mw", 1),
        ("BMW plant", "bmw plant", 1),
        ("feeder_w", "feeder_w", 1),
        ("Parkway (north)", "parkway (north)", 1),
        ("whiteside", "whiteside", 1),
        ("lamps", "lamps", 1),
    ],
)
def test_a_unit_anywhere_in_a_heading_and_nowhere_in_a_name(heading, name, per_kw):
    frame = (house(15) * per_kw).to_frame(heading)
    assert_is_the_house(frame)
    assert inspected(frame)[0].index.tolist() == [name]


@pytest.mark.parametrize(
    ("head", "per_kw"),
    [
        ("Unit: Wh\n\n", 250),
        ("Einheit;kWh\nVon;01.05.2023\nBis;14.05.2023\nErstellt;01.06.2023\n", 0.25),
        ("Consumption report (MWh)\n", 0.00025),
        ("Contracted power: 9 MW\n", 1),
        ("# Units: shop in W, temperature in C\n", 1000),
    ],
)
def test_a_unit_in_the_margins(write, head, per_kw):
    text = (house(15) * per_kw).rename("shop").to_csv(sep=";")
    assert_is_the_house(write("h.csv", head + text))


def test_a_column_of_units_and_the_rows_of_gas_beside_it(write):
    rows = pd.DataFrame({"TYPE": "Electric usage", "USAGE": house(15) / 4, "UNITS": "kWh"})
    assert_is_the_house(write("h.csv", rows.assign(COST="$0.12", NOTES="").to_csv()))
    gas = rows.assign(TYPE="Natural gas usage", UNITS="therms")
    series, _ = inspected(pd.concat([rows, gas]))
    assert series["energy_kwh"].dropna().tolist() == [KWH]


def test_a_unit_that_changes_midway():
    rows = pd.DataFrame({"meter": "a", "value": house(30) / 2, "unit": "kWh"})
    assert_is_the_house(
        pd.concat([rows[:300], rows[300:].assign(value=rows["value"] * 1000, unit="Wh")])
    )


@pytest.mark.parametrize(
    ("active", "reactive", "per_kvar"),
    [
        ("FDR7.MW", "FDR7.MVAR", 1),
        ("Active power (kW)", "Reactive power (Mvar)", 1),
        ("P [MW]", "Q [MVAr]", 1),
    ],
)
def test_reactive_power_finds_its_partner(active, reactive, per_kvar):
    frame = pd.DataFrame({active: house() / (1000 if "MW" in active else 1), reactive: 0.001})
    drawn = cosim.sample(history=frame, weeks=1).series
    assert drawn["history_mean"].tolist() == pytest.approx([KWH / 336, per_kvar])
    assert drawn["column"][1].endswith("_kvar")


@pytest.mark.parametrize(
    "frame",
    [
        (house(30) / 2).to_frame("Consumption"),
        (house(30) / 2).to_frame("value").assign(meter="m1"),
        (1200 + house().cumsum() - house()).to_frame("house"),
    ],
)
def test_what_may_be_energy_is_asked_about_until_a_unit_is_given(frame):
    with pytest.raises(InputError, match=r'states no unit.*`unit="kWh"`'):
        cosim.sample(history=frame)
    series, notes = inspected(frame)
    assert series["energy_kwh"].isna().all()
    assert "states no unit" in notes
    assert_is_the_house(frame, unit="kwh")


def test_a_plain_name_is_in_kw_as_ever_and_the_option_is_for_columns_with_no_unit():
    frame = pd.DataFrame({"shop": house(15), "farm [kW]": house(15)})
    series, notes = inspected(frame)
    assert series["energy_kwh"].tolist() == [KWH, KWH]
    assert "taken as kW" in notes
    assert inspected(frame, unit="MW")[0]["energy_kwh"].tolist() == [1000 * KWH, KWH]
    with pytest.raises(InputError, match="`unit` 'kg' must be W, kW"):
        inspected(frame, unit="kg")


def test_amps_are_never_kw():
    frame = pd.DataFrame({"head (kA)": house() / 1000, "a (A)": 1.0, "a (B)": 1.0})
    series, _ = inspected(frame)
    assert series["peak_unit"].tolist() == ["A", "kW", "kW"]
    assert series["peak"].iloc[0] == pytest.approx(5)
    assert "is in amps, not kW" in " ".join(cosim.sample(history=frame, weeks=1).notes)


def test_ends_by_the_option_and_a_heading_that_its_times_contradict():
    late = house().shift(1, "h")
    assert_is_the_house(late.to_frame("a").iloc[:], stamps="end")
    assert hourly(late.to_frame("a"), stamps="start").idxmax().hour == 19
    contradicted = house().rename_axis("Hour Ending").to_frame("a")
    with pytest.raises(InputError, match=r'`stamps="start"` or `stamps="end"`'):
        inspected(contradicted)
    assert_is_the_house(contradicted, stamps="start")


def test_a_year_of_utc_in_local_time_is_not_taken_for_ends():
    assert (
        hourly(house(start="2023-01-02").tz_localize("UTC").tz_convert("CET")).idxmax().hour == 19
    )


@pytest.mark.parametrize("lag", ["10min", "30min", "59min", "3599s", "2s"])
def test_a_steady_lag_within_the_hour_is_dropped(lag):
    assert_is_the_house(house().shift(freq=lag).to_frame("a [kWh]"))


@pytest.mark.parametrize("value", [np.nan, 0.0, 1.0])
@pytest.mark.parametrize("at", ["12:32", "12:45", "12:30:20"])
def test_a_stray_row_does_not_shorten_an_interval(value, at):
    energy = house(30) / 2
    energy[pd.Timestamp(f"2023-05-03 {at}")] = value
    assert_is_the_house(energy.to_frame("a [kWh]"))


@settings(max_examples=15)
@given(st.integers(0, 1000), st.booleans(), st.booleans())
def test_irregular_rows_are_weighted_by_time(seed, is_energy, are_ends):
    """Against the same power written out second by second."""
    rng = np.random.default_rng(seed)
    edges = np.unique([0, *rng.integers(1, 2 * 86400, 300), 2 * 86400])
    kw, lengths = rng.uniform(0, 9, len(edges) - 1), np.diff(edges)
    times = pd.Timestamp("2023-05-01") + pd.to_timedelta(edges[1:] if are_ends else edges[:-1], "s")
    frame = pd.DataFrame({"a kWh": kw * lengths / 3600} if is_energy else {"a": kw}, times)
    found = hourly(frame, stamps="end" if are_ends else "start").to_numpy()
    wanted = np.repeat(kw, lengths).reshape(48, -1).mean(axis=1)
    np.testing.assert_allclose(found[2:-2], wanted[2:-2])


def test_rows_logged_on_change_hold_through_the_night_and_a_bad_status_ends_that(write):
    changes = house(15)[house(15).diff() != 0].astype(object)
    changes[pd.Timestamp("2023-05-14 23:45")] = 2.0
    _, notes = assert_is_the_house(changes.astype(float).to_frame("a"))
    assert "holds until the next" in notes
    changes[pd.Timestamp("2023-05-03 12:00")] = "Bad Input"
    row, _ = assert_is_the_house(write("h.csv", changes.sort_index().rename("a").to_csv()))
    assert row["filled_pct"] == pytest.approx(100 * 6 / 336)


def test_days_of_daily_readings_amid_hourly_ones_are_no_spikes():
    energy = house(days=28)
    daily = energy["2023-05-15":].resample("D").sum()
    _, notes = assert_is_the_house(pd.concat([energy[:"2023-05-14"], daily]).to_frame("a kWh"))
    assert "do not fit the time step" in notes


@pytest.mark.parametrize(
    "fault", ["zero", "zeros", "spike", "empty", "absent", "new meter", "16 bits"]
)
@pytest.mark.parametrize("minutes", [60, 15])
def test_a_register_is_differenced_through_its_faults(fault, minutes):
    energy = house(minutes) * minutes / 60
    count = 65_300 + energy.cumsum() - energy
    night, evening = (
        slice("2023-05-05 03:00", "2023-05-05 03:00"),
        slice("2023-05-05 12:00", "2023-05-06 02:00"),
    )
    if fault in ("zero", "spike"):
        count[night] = 0 if fault == "zero" else 9e7
    elif fault in ("zeros", "empty", "absent"):
        count[evening] = 0 if fault == "zeros" else np.nan
    elif fault == "new meter":
        count[night.start :] -= 65_000
    else:
        count %= 2**16
    row, _ = assert_is_the_house((count.dropna() if fault == "absent" else count).to_frame("a kWh"))
    assert row["unit"] == "kWh register"


def test_a_dropout_keeps_the_energy_that_the_register_counted():
    energy = house()
    energy["2023-05-05 12:00":"2023-05-05 23:00"] *= 3
    count = 1000 + energy.cumsum() - energy
    count["2023-05-05 13:00":"2023-05-05 23:00"] = np.nan
    np.testing.assert_allclose(hourly(count.to_frame("a kWh")), energy)


def test_a_net_register_runs_backwards_at_noon():
    energy = house() - 4 * house().index.hour.isin(range(10, 15))
    found = hourly((20_000 + energy.cumsum() - energy).to_frame("a kWh"))
    np.testing.assert_allclose(found, energy)


@pytest.mark.parametrize("heading", ["kWh", "Register reading (kWh)"])
def test_a_register_that_stands_still_is_known_by_the_others(heading):
    rare = 1.0 * (house().index.day_of_week == 0) * (house().index.hour == 9)
    energies = pd.DataFrame({"a": house(), "vacant": 0.0, "rare": rare})
    counts = 45_210 + energies.cumsum() - energies
    series, _ = inspected(counts.reset_index().melt("time", var_name="meter", value_name=heading))
    assert series["energy_kwh"].tolist() == [KWH, 0, 2]


def test_an_idle_export_register_and_a_net_one_near_balance():
    count = 30_000 + house().cumsum() - house()
    assert_is_the_house(pd.DataFrame({"1.8.0 (kWh)": count, "2.8.0 (kWh)": 3.2}))
    energy = house() - 51 / 5 * house().index.hour.isin(range(10, 15))
    found = hourly((30_000 + energy.cumsum() - energy).to_frame("a kWh"))
    np.testing.assert_allclose(found, energy)
    assert "'register' in the heading" in inspected((0 * count + 45_210).to_frame("a kWh"))[1]


@pytest.mark.parametrize("is_pv", [False, True])
def test_a_register_that_starts_again_each_day(is_pv):
    energy = house() * (house().index.hour.isin(range(12, 20)) if is_pv else 1)
    count = energy.groupby(energy.index.date).cumsum() - energy
    np.testing.assert_allclose(hourly(count.to_frame("a kWh")), energy)


def test_a_register_has_no_spike_when_the_clocks_go_back():
    times = pd.date_range("2024-11-01", periods=97, freq="h", tz="US/Eastern").tz_localize(None)
    count = pd.DataFrame({"a kWh": 500 + 2.0 * np.arange(97)}, times)
    np.testing.assert_allclose(hourly(count), 2)


def test_a_meter_that_writes_no_row_while_idle_gets_no_energy_then():
    charging = house()[house().index.hour.isin([1, 2])]
    rows = [
        each.to_frame("kWh").assign(meter=name) for name, each in (("a", house()), ("ev", charging))
    ]
    series, notes = inspected(pd.concat(rows))
    assert series["energy_kwh"].tolist() == [KWH, 56]
    assert "taken as 0: ev" in notes


@pytest.mark.parametrize("meters", [["m"], ["m", "n"]])
@pytest.mark.parametrize("further", ["Consumption (kWh)", "Net (kWh)"])
def test_a_third_column_is_not_added_to_the_import(meters, further):
    columns = {"Import (kWh)": house() + 1, "Export (kWh)": 1.0}
    columns[further] = house() + 7 * (further != "Net (kWh)")
    series, _ = inspected(pd.concat(pd.DataFrame(columns).assign(meter=m) for m in meters))
    assert series["energy_kwh"]["n" if meters[1:] else "net"] == KWH


@pytest.mark.parametrize(
    "columns",
    [
        ["pod_a", "house_id"],
        ["number one", "quality_foods"],
        ["rec_center", "del_center"],
        ["import_kw", "export_kw"],
    ],
)
def test_columns_of_whole_kw_stay_series_whatever_they_are_called(columns):
    kw = np.random.default_rng(0).integers(50, 150, (336, 2))
    drawn = cosim.sample(history=pd.DataFrame(kw, house().index, columns), weeks=1).series
    assert drawn.set_index("column")["history_mean"][columns].tolist() == pytest.approx(kw.mean(0))


def test_n_for_normal_is_no_null():
    assert_is_the_house(house().to_frame("a").assign(status=["E", *["N"] * 335]))


def test_no_real_load_or_plant_is_taken_for_a_register():
    year = pd.read_csv(YEAR, index_col=0, parse_dates=True).filter(regex="_kw$|pv|wind")
    energy = year.rename(columns=lambda name: name.removesuffix("_kw") + " kWh")
    for frame in (energy, energy[:48], energy + 500, energy[:500].resample("min").interpolate()):
        assert not inspected(frame)[0]["unit"].str.contains("register").any()


def test_an_export_that_begins_with_its_panels_or_lists_no_zeros():
    taken = house().to_frame("kWh").assign(meter="m", channel="Import")
    given_back = taken.assign(channel="Export", kWh=1.0)["2023-05-08":]
    for rows in (given_back, given_back.between_time("10:00", "14:00")):
        series, _ = inspected(pd.concat([taken, rows]))
        assert series["energy_kwh"].tolist() == [KWH - len(rows)]
        assert series["filled_pct"].tolist() == [0]


def test_rows_of_bad_quality_are_gaps():
    rows = house().to_frame("a").assign(Quality="Good")
    rows.iloc[30] = 0.0, "Bad"
    assert "marks the quality of 1 value as bad" in assert_is_the_house(rows)[1]


def test_an_unknown_quality_mark_is_counted_in_a_note():
    rows = house().to_frame("a").assign(Quality="A")
    rows.iloc[30], rows.iloc[31, 1] = (0.0, "No Read"), "E"
    assert "does not know" not in assert_is_the_house(rows)[1]
    rows.iloc[40:43, 1] = "M"
    assert "are used as good: 'm' (3 rows)." in assert_is_the_house(rows)[1]


def test_a_note_says_which_of_two_columns_names_the_series():
    homes = [{"Service Point": f"SP{n}", "Meter Number": f"M{n}"} for n in (1, 2)]
    rows = pd.concat(house().to_frame("kW").assign(**home) for home in homes)
    series, notes = inspected(rows)
    assert series.index.tolist() == ["sp1", "sp2"]
    assert "from the column 'Service Point', and not from 'Meter Number'" in notes


def test_a_step_that_overrules_uneven_times_of_day_is_noted(write):
    path = write("h.csv", "time,pv\n" + "".join(f"{hour:02}:00,1\n" for hour in range(6, 21)) * 10)
    notes = inspected(path, start="2024-01-01", step="1h")[1]
    assert "06:00 does not come 3600 s after 20:00" in notes


def test_a_mistyped_number_is_no_status(write):
    text = house().rename("a").to_csv().replace("03:00:00,2.0", "03:00:00,2.O", 1)
    with pytest.raises(InputError, match=r"line 5: a '2\.O' is not a number"):
        inspected(write("h.csv", text))


def test_gaps_are_filled_better_with_the_other_meters_and_no_day_is_lost():
    """Forty homes share a weather that changes from day to day."""
    rng = np.random.default_rng(0)
    usual = house(days=120)
    weather = np.repeat(rng.uniform(0.5, 1.5, 120), 24)
    truth = pd.DataFrame(
        np.outer(usual * weather, rng.uniform(1, 3, 40)) * rng.normal(1, 0.05, (len(usual), 40)),
        usual.index,
    ).add_prefix("m")
    holed = truth.copy()
    for meter in range(40):
        for first in rng.integers(0, len(usual) - 30, 4):
            holed.iloc[first : first + rng.integers(6, 30), meter] = np.nan
    result = cosim.inspect(history=holed)
    assert result.summary["history"]["days"] == 120
    np.testing.assert_allclose(result.series["filled_pct"], 100 * holed.isna().mean())
    np.testing.assert_allclose(result.series["energy_kwh"], truth.sum(), rtol=0.003)
    name = result.calendar["series"].iloc[-1]
    together = result.calendar.query("series == @name").set_index("time")["value"]
    errors = [
        (found / truth[name] - 1)[holed[name].isna()].pow(2).mean() ** 0.5
        for found in (together, hourly(holed[[name]]).reindex(usual.index))
    ]
    assert errors[0] < min(0.1, errors[1] / 2)


def test_a_weekend_s_gap_is_filled_from_weekends_and_a_night_stays_dark():
    office = house(days=28).where(lambda kw: kw.index.day_of_week < 5, 0.5)
    truth = pd.DataFrame({"office": office, "pv": 1.0 * office.index.hour.isin(range(8, 17))})
    holed = truth.copy()
    holed.loc["2023-05-13":"2023-05-14", "office"] = holed.loc["2023-05-20", "pv"] = np.nan
    calendar = cosim.inspect(history=holed).calendar
    found = calendar.pivot(index="time", columns="series", values="value")
    np.testing.assert_allclose(found, truth, atol=0.15)
    np.testing.assert_array_equal(found["pv"] == 0, truth["pv"] == 0)


def seasons(start, end):
    times = pd.date_range(start, end, freq="h", inclusive="left")
    return pd.DataFrame({"shop": 300 + 200 * np.cos(2 * np.pi * times.day_of_year / 365)}, times)


def test_a_column_that_drives_nothing_drops_no_day(small):
    frame = seasons("2023", "2024").assign(spare=lambda f: f["shop"].where(f.index.month > 3))
    assert len(cosim.Sampler(small(), history=frame).history) == 8760
    assert (
        len(cosim.Sampler(small(), history=frame.rename(columns={"spare": "farm"})).history)
        == 275 * 24
    )


def test_a_winter_that_is_there_twice_counts_once():
    frame = seasons("2021", "2023")
    frame = frame[(frame.index.year == 2021) | frame.index.month.isin([1, 2, 11, 12])]
    result = cosim.sample(history=frame, weeks=1)
    assert result.summary["history"]["days"] == 365
    assert result.series["history_mean"][0] == pytest.approx(300)
    assert any("120 earlier days" in note for note in result.notes)


def by_day(series, headings):
    rows = pd.DataFrame(series.to_numpy().reshape(14, -1), columns=headings)
    return rows.assign(date=series.index.normalize().unique())


HOUR_ENDS = [f"{hour:02}:00" for hour in range(1, 25)]


def test_a_row_a_day_has_a_quality_for_the_day():
    rows = by_day(house(), HOUR_ENDS).assign(meter="a", quality="A")
    other = rows.assign(meter="b")
    rows.loc[3, HOUR_ENDS], rows.loc[3, "quality"] = 0.0, "N"
    series, _ = inspected(pd.concat([rows, other]))
    assert series["energy_kwh"].tolist() == pytest.approx([KWH, KWH])
    assert series["filled_pct"].tolist() == pytest.approx([100 / 14, 0])


@pytest.mark.parametrize(("value", "mark"), [("h{}", "status_{}"), ("{}:00", "{}:00 quality")])
@pytest.mark.parametrize("is_apart", [False, True])
def test_a_row_a_day_has_a_quality_for_each_interval(value, mark, is_apart):
    hours, columns = by_day(house(), range(1, 25)), {}
    for hour in range(1, 25):
        columns |= {value.format(hour): hours[hour], mark.format(hour): "good"}
    rows = pd.DataFrame({"date": hours["date"]} | columns)
    rows.loc[3, [value.format(5), mark.format(5)]] = 0.0, "bad"
    if is_apart:
        rows = rows[[*rows.columns[1::2], *rows.columns[::2]]]
    assert assert_is_the_house(rows)[0]["filled_pct"] == pytest.approx(100 / 336)


@pytest.mark.parametrize(
    "columns",
    [
        ["b status", "b", "a status", "a"],
        ["a", "b", "a status", "b status"],
        ["a", "a status", "b"],
        ["a status", "b status", "a", "b"],
    ],
)
def test_a_quality_belongs_to_the_column_that_it_is_named_after(columns):
    rows = pd.DataFrame({"a": house(), "b": house(), "a status": "Good", "b status": "Good"})
    rows.loc["2023-05-02 06:00", ["a", "a status"]] = 0.0, "Bad"
    series = inspected(rows[columns])[0].sort_index()
    assert series["energy_kwh"].tolist() == [KWH, KWH]
    assert series["filled_pct"].tolist() == pytest.approx([100 / 336, 0])


def test_several_qualities_may_stand_before_the_value():
    rows = pd.DataFrame({"status": "Active", "quality": "Good", "kWh": house()})
    rows.iloc[30] = "Active", "Bad", 0.0
    assert_is_the_house(rows)


@pytest.mark.parametrize("mark", ["Comm Fail", "I/O Timeout", "Not Connected"])
def test_a_historian_s_words_for_bad_quality(mark):
    rows = house().to_frame("a").assign(Quality="No error")
    rows.iloc[30], rows.iloc[18] = (0.0, mark), (5.0, "Estimated (missing read)")
    assert_is_the_house(rows)


@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_the_register_of_hour_1_is_read_at_its_end(layout):
    count = 5000 + house().cumsum()
    rows = pd.DataFrame({"date": count.index.date, "hour": count.index.hour + 1, "kWh": count})
    rows = by_day(count, HOUR_ENDS) if layout == "columns" else rows.reset_index(drop=True)
    assert_is_the_house(rows, unit="kWh")


def test_a_meter_that_wakes_within_an_hour_gets_only_the_energy_that_it_listed():
    charging = (0 * house(15) + 7 / 4).between_time("18:45", "21:00")
    rows = [(house(15) / 4).to_frame("kWh").assign(meter="a"), charging.to_frame("kWh")]
    series, _ = inspected(pd.concat(rows).fillna({"meter": "ev"}))
    assert series["energy_kwh"].tolist() == pytest.approx([KWH, charging.sum()])
    assert series["filled_pct"].tolist() == pytest.approx([0, 0])


def test_a_demand_beside_the_energies_is_not_their_net():
    columns = {"Delivered kWh": house() + 1, "Received kWh": 1.0, "Demand kW": 2 * house()}
    series, notes = inspected(pd.concat(pd.DataFrame(columns).assign(meter=m) for m in "mn"))
    assert series["energy_kwh"].tolist() == [KWH, KWH]
    assert "same flow: Demand kW" in notes


def test_the_contracted_kw_are_not_the_unit_of_the_table(write):
    path = write("h.csv", "Contracted power (kW),9\n\n" + (house(15) / 4).rename("Usage").to_csv())
    assert_is_the_house(path, unit="kWh")
    assert "states no unit" in inspected(path)[1]


def test_a_few_stray_kvar_do_not_remove_the_kw():
    frame = pd.DataFrame({"a_kw": house(), "a_kvar": house()[:3], "b_kw": house()})
    series, notes = inspected(frame)
    assert series["energy_kwh"].to_dict() == {"a": KWH, "b": KWH}
    assert "the kvar of a" in notes


@pytest.mark.parametrize("minutes", [15, 60])
def test_times_of_day_say_when_the_first_day_begins(write, minutes):
    kw = house(minutes, days=15, start="2023-04-30")["2023-04-30 09:00":]
    path = write("h.csv", kw.rename("a").to_csv(date_format="%H:%M"))
    assert_is_the_house(path, start="2023-04-30")


def test_hours_with_no_date_must_not_skip_one(write):
    path = write("h.csv", house().drop(house().index[99]).rename("a").to_csv(date_format="%H:%M"))
    with pytest.raises(InputError, match="line 101: 04:00 does not come 3600 s after 02:00"):
        inspected(path, start="2023-05-01")
