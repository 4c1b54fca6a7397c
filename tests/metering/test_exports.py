"""Readings as SCADA systems and historians export them: tags, units, quality and signs."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.tables.inputs import Inputs
from reference import bundled, plain_engine

PLACE = ["kind", "location", "terminal", "phase"]
HEADER = "kind,location,terminal,phase,value,sigma"
TAGS = """tag,kind,location,terminal,phase,unit,scale,error_pct
VA,v,632,,1,,,0.3
Head MW,p,Line.650632,1,,MW,,3
SW,status,Line.671692,,,,,
"""
SERVICE = """
New Transformer.pole phases=1 windings=3 buses=[b.1 home.1.0 home.0.2] kvs=[6.35 0.12 0.12]
~ kvas=[25 25 25]
New Load.home phases=1 bus1=home.1.2 kv=0.24 kw=3
"""


@pytest.fixture(scope="module")
def estimator():
    return cosim.Estimator("ieee13")


@pytest.fixture(scope="module")
def clean():
    readings = cosim.measure("ieee13").readings
    return readings[readings["time"].isin(readings["time"].unique()[:4])].reset_index(drop=True)


def read(estimator, source, tags=None, window=None):
    inputs = Inputs()
    return estimator._read(inputs, source, tags, window)[1], " ".join(inputs.notes)


def one_value(estimator, write, row, columns="unit"):
    """After a plain reading, so that the table is never without one."""
    path = write("r.csv", f"{HEADER},{columns}\nv,650,,1,2.4,0.01,\n{row}\n")
    return read(estimator, path)[0].table().iloc[1]


def in_order(table):
    return table.sort_values(["time", *PLACE]).reset_index(drop=True)


def in_other_units(table, rng):
    """With the factors worked out by hand. Bus 634 is at 480 V, and the others at 4.16 kV."""
    table = table.assign(unit="", tag=table[PLACE].agg(":".join, axis=1).str.upper())
    for _, rows in table.groupby("tag"):
        kind, location = rows.iloc[0][["kind", "location"]]
        base = (0.48 if location == "634" else 4.16) / np.sqrt(3)
        choices = {
            "v": {"V": 1e3, "KV": 1, "p.u.": 1 / base, "120 V base": 120 / base, "%": 100 / base},
            "p": {"W": 1e3, "kw": 1, "MW": 1e-3},
            "q": {"VAr": 1e3, "kVAR": 1, "Mvar": 1e-3},
            "i": {"Amps": 1, "kA": 1e-3},
            "v_angle": {"°": 1, "rad": np.pi / 180},
            "tap": {"pu": 1, "position": 160},
        }.get(kind.removesuffix("_re").removesuffix("_im"), {"": 1})
        unit = str(rng.choice(list(choices)))
        table.loc[rows.index, "value"] -= unit == "position"
        table.loc[rows.index, ["value", "sigma"]] *= choices[unit]
        table.loc[rows.index, "unit"] = unit
    return table


@pytest.mark.parametrize("seed", range(4))
def test_one_set_of_readings_reads_the_same_in_every_form(estimator, clean, tmp_path, seed):
    rng = np.random.default_rng(seed)
    table = in_other_units(clean, rng)
    is_bad = (rng.random(len(table)) < 0.1) & table["sigma"].notna()
    wanted = in_order(clean[~is_bad])
    good, bad = [("Good", "Bad"), (192, 24), (0, 0x80000000), (True, False)][seed]
    marked = table.assign(value=table["value"].mask(is_bad, 0), quality=np.where(is_bad, bad, good))
    worded = table.assign(value=table["value"].astype(object).mask(is_bad, "I/O Timeout"))
    late = pd.to_timedelta(rng.integers(-4, 5, len(table)), unit="s")
    tags = table.drop_duplicates("tag")[["tag", *PLACE, "unit"]]
    of_tags = ["tag", "time", "value", "sigma"]
    forms = [
        (marked.drop(columns="tag"), None, None),
        (worded.drop(columns="tag").assign(time=table["time"] + late), None, "1min"),
        (marked[[*of_tags, "quality"]].sample(frac=1, random_state=seed), tags, None),
        (worded[[*of_tags, "unit"]], tags.drop(columns="unit"), None),
        (worded.pivot(index="time", columns="tag", values="value"), tags, None),
        (
            marked.assign(time=table["time"] + late)
            .pivot(index="time", columns="tag", values=["value", "quality"])
            .pipe(lambda w: w.set_axis([f"{tag} {part}" for part, tag in w.columns], axis=1)),
            tags.assign(tag=tags["tag"] + " value"),
            "1min",
        ),
    ]
    for form, tag_map, window in forms:
        is_wide = "value" not in form
        form.to_csv(tmp_path / "r.csv", index=is_wide)
        tag_map = tag_map.assign(error_pct=1) if is_wide else tag_map
        for source in (form, tmp_path / "r.csv"):
            snapshots, notes = read(estimator, source, tag_map, window)
            found = in_order(snapshots.table())
            if window:  # the next report is an hour away, but a bad one has ended the last
                assert "held" not in notes
            compared = ["time", *PLACE, "value"] + ["sigma"] * (not is_wide)
            pd.testing.assert_frame_equal(found[compared], wanted[compared], check_dtype=False)
            assert f"left out {is_bad.sum()} values" in notes


def test_an_export_of_a_plain_opendss_solve_gives_its_voltages(write, run, tmp_path):
    engine = plain_engine(bundled("ieee13")[0])
    truth = dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusMagPu(), strict=True))
    engine.Circuit.SetActiveBus("675")
    a, b, _ = np.array(engine.Bus.Voltages()).view(complex)
    engine.Circuit.SetActiveElement("Line.650632")
    tags = {
        "V1,v,650,,a,120V,": 120 * truth["650.1"],
        "V2,v,671,,b,pu,": truth["671.2"],
        "V3,v,675,,ab,120V,": 120 * abs(a - b) / 4160,
        "V4,v,675,,ab,V,35": abs(a - b) / 35,
        "P,p,Line.650632,1,,MW,": sum(engine.CktElement.Powers()[:6:2]) / 1000,
    }
    for number in (1, 2, 3):
        engine.Transformers.Name(f"reg{number}")
        engine.Transformers.Wdg(2)
        tags[f"T{number},tap,reg{number},,,position,"] = (
            round(160 * engine.Transformers.Tap()) - 160
        )
    write("tags.csv", "\n".join(["tag,kind,location,terminal,phase,unit,scale", *tags]))
    names, values = (tag.split(",")[0] for tag in tags), map(str, tags.values())
    write("wide.csv", f"{','.join(names)}\n{','.join(values)}\n")
    plan = "voltage,650,0.1\nvoltage,671,0.1\nvoltage,675,0.1\nflow,Line.650632,1"
    write("plan.csv", f"type,location,error_pct\n{plan}")
    assert run("estimate ieee13 wide.csv --tags tags.csv --meters plan.csv --out e")[0] == 0
    result = cosim.load(tmp_path / "e")
    found = {f"{row.bus}.{row.phase}": row.v_pu for row in result.state.itertuples()}
    assert found == pytest.approx(truth, abs=3e-3)
    assert result.residuals["value"][2] == pytest.approx(abs(a - b) / 1000)
    assert result.residuals["sigma"][2] == pytest.approx(abs(a - b) / 1000 * 0.001 / 3)
    assert set(result.summary["inputs"]) >= {"readings", "tags", "meters"}


def test_a_plan_gives_the_sigmas_that_measure_does_where_rows_have_none(clean):
    estimator = cosim.Estimator("ieee13", cosim.Meters("ieee13"))
    table = clean.assign(sigma=np.where(clean.index == 0, 0.5, np.nan))
    found = read(estimator, table)[0].table()
    # Those of measure are shares of the true values, which the readings miss by under 3 %.
    assert found["sigma"].tolist() == pytest.approx([0.5, *clean["sigma"][1:]], 0.03, nan_ok=True)
    table.loc[table.index[table["location"] == "611"], "location"] = "684"
    with pytest.raises(cosim.InputError, match="no meter of the plan reads v at 684"):
        read(estimator, table)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("p,Line.650632,1,1,1200,8,kvar", "'kvar' is not a unit of p, which takes W, kW or MW"),
        ("p,Line.650632,1,1,1200,8,kWh", "'kwh' is not a unit of p"),
        ("p,Line.650632,1,1,1.2,0.1,pu", "'pu' is not a unit of p"),
        ("v,632,,1,4.2,0.01,kV L-L", "must be a pair such as 12"),
        ("v,632,,12,2.4,0.01,kV LN", "the phase 12 is line to line"),
        ("v,632,,1,4200,10,V", "comes to 4.2 kV to ground"),
        ("v,632,,1,122,0.2,", "write 120V in a column 'unit'"),
        ("v,632,,1,122,0.2,V", "write 120V in a column 'unit'"),
        ("v,632,,1,2.44,0.01,V", "comes to 0.00244 kV"),
        ("tap,reg1,,,9,,", "give the unit 'position'"),
        ("tap,reg1,,,25,,position", "from neutral, -16 to 16"),
        ("tap,reg1,,,1.025,,position", "no position 1.025"),
        ("v,632,,1,2.4,,", "sigma is missing.*`meters`"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused_with_its_line(estimator, write, row, message):
    with pytest.raises(cosim.InputError, match=rf"r\.csv, line 3: .*{message}"):
        one_value(estimator, write, row)


@pytest.mark.parametrize("base", [0.208, 0.24])
def test_a_120_v_base_on_a_split_phase_service_is_its_own_volts(small, write, base):
    feeder = small(SERVICE)
    feeder.write_text(feeder.read_text().replace("[11 0.4]", f"[11 {base}]"))
    estimator = cosim.Estimator(feeder)

    def kv(*rows):
        path = write("r.csv", "\n".join([f"{HEADER},unit", *rows]))
        return read(estimator, path)[0].readings.values[0]

    found = kv("v,home,,1,118,1,120V", "v,home,,12,118,1,120V", "v,home,,12,236,1,V")
    assert found == pytest.approx([0.118, 0.236, 0.236], rel=1e-3)
    with pytest.raises(cosim.InputError, match="If these are volts, write V"):
        kv("v,home,,1,118,1,")
    with pytest.raises(cosim.InputError, match="a phase such as 12 is line to line"):
        kv("v,home,,1,236,1,V")
    if base == 0.24:
        with pytest.raises(cosim.InputError, match="could be 120 V, or the 139 V"):
            kv("v,home,,1,0.98,0.01,pu")


@pytest.mark.parametrize(
    ("column", "marks", "kept"),
    [
        ("quality", ["GOOD", "Good_Provisional", "OK", "", "Raw Good"], [1, 1, 1, 1, 1]),
        ("quality", ["Good (Not Limited)", "No Error", "Not OK"], [1, 1, 0]),
        ("quality", ["Good", "Questionable", "Substituted", "No Good Data"], [1, 0, 0, 0]),
        ("quality", ["Valid", "Invalid", "BadCommunicationError", "UNRELIABLE"], [1, 0, 0, 0]),
        ("quality", ["Good", "Not-OK", "Non-valid", "Last Good Value"], [1, 0, 0, 0]),
        ("quality", ["Good - Non-specific", "No-Good", "Sub-Normal"], [1, 0, 0]),
        ("quality", ["192", "0", "64", "216", "516"], [1, 0, 0, 0, 0]),
        ("quality", ["0", "0x80000000", "1083179008", "-2147483132"], [1, 0, 0, 0]),
        ("good", ["1", "0", "TRUE"], [1, 0, 1]),
        ("bad", ["0", "-246"], [1, 0]),
        ("questionable", ["False", "True"], [1, 0]),
        ("quality", ["0", "1"], "line 2: is the quality 0 good or bad.*name the column 'bad'"),
        ("quality", ["192", "1000"], "line 3: is the quality 1000 good or bad"),
        ("quality", ["Good", "Amber"], "line 3: is the quality 'amber' good or bad"),
        ("good", ["1", "192"], "line 3: good '192' is neither true nor false"),
    ],
)
def test_quality_marks(estimator, write, column, marks, kept):
    rows = [f"{time},v,632,,1,2.4,0.01,{mark}" for time, mark in enumerate(marks)]
    path = write("r.csv", "\n".join([f"time,{HEADER},{column}", *rows]))
    if isinstance(kept, str):
        with pytest.raises(cosim.InputError, match=kept):
            read(estimator, path)
    else:
        assert np.isfinite(read(estimator, path)[0].readings.values[:, 0]).tolist() == kept


def test_a_setting_may_be_a_word_or_entered_by_hand_and_a_bad_one_is_unknown(estimator, write):
    states = ["Closed,Good", "OPEN,Substituted", ",", "1,Bad", ",", "1,", "Comm Fail,"]
    rows = [f"2024-01-15 0{hour}:00,2.4,{state}" for hour, state in enumerate(states)]
    path = write("r.csv", "\n".join(["time,VA,SW,SW.Quality", *rows]))
    settings = read(estimator, path, write("tags.csv", TAGS))[0].settings
    np.testing.assert_array_equal(settings[:, 0], [1, 0, 0, np.nan, np.nan, 1, np.nan])


@pytest.mark.parametrize(
    "text",
    [
        "Timestamp,va,HEAD  MW,Oil\n2024-01-15 13:00,2.4,3,60",
        "Date,Time,VA,Head MW,Oil\n1/15/2024,1:00:00 PM,2.4,3,60",
        "t_stamp,VA,Head MW,Oil\n1705323600000,2.4,3,60",
        "Local,VA,Head MW,Oil\n,V,MW,%\n15-Jan-24 13:00:00,2400,3,60",
        "Point,Time,Value,Status\nVA,2024-01-15 13:00,2.4,OK\nHead MW,2024-01-15 13:00,9,OK\n"
        "Head MW,2024-01-15 13:00,3,OK\nOil,2024-01-15 13:00,60,OK",
    ],
)
def test_the_time_is_found_and_what_is_not_matched_is_named(estimator, write, text):
    snapshots, notes = read(estimator, write("r.csv", text), write("tags.csv", TAGS))
    assert snapshots.readings.times.tolist() == [pd.Timestamp("2024-01-15 13:00")]
    assert snapshots.readings.values[0] == pytest.approx([2.4, 3000])
    assert snapshots.readings.sigmas[0] == pytest.approx([0.0024, 30])
    assert "so they are not used: oil." in notes.lower()
    assert "r.csv: sw." in notes
    with pytest.raises(cosim.InputError, match=r"historian's export, give `tags`"):
        read(estimator, write("r.csv", text))


def test_a_long_table_s_time_may_be_called_a_timestamp(estimator, clean):
    snapshots, notes = read(estimator, clean.rename(columns={"time": "Timestamp"}))
    assert (snapshots.readings.times.tolist(), notes) == (clean["time"].unique().tolist(), "")


def test_a_column_is_passed_over_if_the_map_says_so_and_repeats_need_times(estimator, write):
    tags = write("tags.csv", f"{TAGS}Status,,,,,,,\n")
    snapshots, notes = read(estimator, write("r.csv", "VA,Status\n2.4,Running"), tags)
    assert snapshots.readings.values.tolist() == [[2.4]]
    assert "not used" not in notes
    with pytest.raises(cosim.InputError, match="needs a column 'time'"):
        read(estimator, write("r.csv", "tag,value\nVA,2.4\nVA,2.5"), tags)


def test_a_scale_replaces_the_export_s_own_unit(estimator, write):
    tags = write("tags.csv", TAGS.replace("MW,,3", ",1000,3"))
    path = write("r.csv", "tag,value,unit\nHead MW,3,MW")
    assert read(estimator, path, tags)[0].readings.values.tolist() == [[3000]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Head MW,p", "VA,p", "tags.csv, line 3: the tag 'va' is mapped twice"),
        ("MW,,3", "kV,,3", "tags.csv, line 3: 'kv' is not a unit of p"),
        ("MW,,3", "MW,0,3", "tags.csv, line 3: the scale of p cannot be 0"),
        ("MW,,3", "MW,,0", "tags.csv, line 3: error_pct must be above 0"),
        ("MW,,3", "MW,,", "r.csv, line 2: for the tag 'head mw', sigma is missing.*error_pct"),
        ("MW,,3", "MW,1000,3", r"r.csv, line 2: for the tag 'head mw', .*comes to 3e\+06 kW"),
        (",632,", ",6322,", "tags.csv, line 2: the feeder has no energised bus '6322'"),
    ],
)
def test_a_fault_of_a_tag_map_is_named(estimator, write, old, new, message):
    with pytest.raises(cosim.InputError, match=message):
        read(
            estimator,
            write("r.csv", "VA,Head MW\n2.4,3"),
            write("tags.csv", TAGS.replace(old, new)),
        )


def test_positive_loads_are_questioned_but_export_is_not(estimator, clean, small, write):
    def turned(kinds, buses):
        is_turned = clean["kind"].isin(kinds) & clean["location"].isin(buses)
        return clean.assign(value=clean["value"].mask(is_turned, -clean["value"]))

    assert not read(estimator, clean)[1]
    with pytest.raises(cosim.InputError, match=r"row \d+: p is positive at 646, 652.*consumption"):
        read(estimator, turned(["p", "q"], ["646", "652"]))
    # One reversed meter, and generation that the feeder lacks, can still be estimated.
    assert "p is positive at 652," in read(estimator, turned(["p", "q"], ["652"]))[1]
    assert "p is positive at 646, 652," in read(estimator, turned(["p"], ["646", "652"]))[1]
    plants = "\n".join(f"New Generator.{bus} bus1={bus} kv=11 kw=10" for bus in "ab")
    path = write("r.csv", f"{HEADER}\np,a,,,300,3\np,b,,,200,3")
    snapshots, notes = read(cosim.Estimator(small(plants)), path)
    assert (snapshots.readings.values.tolist(), notes) == ([[300, 200]], "")


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("has_tags", [True, False])
def test_the_two_passes_through_a_repeated_hour_never_mix(
    estimator, write, has_tags, minutes, step
):
    zoned = pd.date_range(
        "2024-11-03 00:00", "2024-11-03 03:00", freq=f"{minutes}min", tz="America/New_York"
    )
    clock, values = zoned.tz_localize(None), 2.4 + np.arange(len(zoned)) / 1000
    early = pd.to_timedelta(np.linspace(9, 0, len(zoned)).round() * has_tags, unit="s")
    place = {"tag": "VA"} if has_tags else {"kind": "v", "location": "632", "phase": "1"}
    table = pd.DataFrame({"time": clock + early, "value": values, "sigma": 0.01, **place})
    tags = write("tags.csv", TAGS) if has_tags else None
    snapshots, notes = read(estimator, table[::step], tags, "1min")
    assert snapshots.readings.values.tolist() == values[~clock.duplicated("last"), None].tolist()
    assert "the clock goes back an hour, to 2024-11-03 01:00" in notes


def test_a_second_meter_is_no_repeated_hour(estimator):
    times = pd.date_range("2024-11-03", periods=4, freq="h").repeat(2)
    table = pd.DataFrame({"time": times, "kind": "v", "location": "632", "phase": "1"})
    snapshots, notes = read(estimator, table.assign(value=2.4, sigma=0.01))
    assert (snapshots.readings.values.shape, notes) == ((4, 2), "")


@pytest.mark.parametrize(
    ("tag", "scale", "text"),
    [
        ("FDR7.MW", "", "FDR7.MW\n3"),
        ("MW_Road.kW", "", "MW_Road.kW\n3000"),
        ("FDR7.MW", "1000", "FDR7.MW\n3"),
        ("FDR7.MW", "", "tag,value,unit\nFDR7.MW,3000,kW"),
        ("FDR7 [MW]", "-1", "FDR7 [MW]\n-3"),
        ("FDR7", "", "FDR7 (MW)\n3"),
        ("FDR7", "", "FDR7.Value,FDR7.Quality\n3000,Good"),
        ("FDR7 (A)", "", "FDR7 (A)\n3000"),
        ("FDR7", "2", "tag,value,unit\nFDR7,1500,counts"),
    ],
)
def test_a_unit_in_a_heading_or_a_tag_s_name_counts(estimator, write, tag, scale, text):
    tags = write("tags.csv", TAGS.replace("Head MW", tag).replace("MW,,3", f",{scale},3"))
    assert read(estimator, write("r.csv", text), tags)[0].readings.values.tolist() == [[3000]]


@pytest.mark.parametrize("text", ["tag,value,unit\nHead MW,1.5,MW", "Head MW\n1.5"])
def test_a_scale_that_may_leave_megawatts_needs_a_unit(estimator, write, text):
    tags = write("tags.csv", TAGS.replace("MW,,3", ",2,3"))
    with pytest.raises(cosim.InputError, match="Is it still in 'mw' once scaled"):
        read(estimator, write("r.csv", text), tags)


@pytest.mark.parametrize("mark", [0, 1, "Not Substituted"])
def test_one_mark_on_every_row_is_good(estimator, clean, mark):
    assert len(read(estimator, clean.assign(quality=mark))[0].table()) == len(clean)


@pytest.mark.parametrize("last", ["", "Bad"])
def test_a_logger_s_mark_for_no_value_is_a_gap(estimator, write, last):
    path = write("r.csv", f"time,VA,Head MW\na,2.4,3\nb,2.4,-9999\nc,2.4,3\nd,2.4,{last}")
    snapshots, notes = read(estimator, path, write("tags.csv", TAGS))
    np.testing.assert_array_equal(snapshots.readings.values[:, 1], [3000, np.nan, 3000, np.nan])
    assert "given as -9999" in notes


@pytest.mark.parametrize("heading", ["Timestamp", "Hour"])
def test_days_and_hours_in_two_columns_stay_apart(estimator, write, heading):
    text = f"Date,{heading},VA\n2024-01-15,13:00,2.4\n2024-01-15,14:00,2.4\n2024-01-16,13:00,2.4"
    tags = write("tags.csv", TAGS)
    assert read(estimator, write("r.csv", text), tags)[0].readings.times.day.tolist() == [
        15,
        15,
        16,
    ]
    if heading == "Hour":
        with pytest.raises(cosim.InputError, match="which moment does 'hour' stand for"):
            read(estimator, write("r.csv", text.replace(":00", "")), tags)


def test_buses_that_export_by_day_and_draw_by_night_are_only_noted(estimator, write):
    rows = [
        f"2024-06-01 {hour:02}:00,p,{place},{90 if 6 <= hour < 20 else -60},1"
        for hour in range(24)
        for place in ("652,,1", "611,,3")
    ]
    path = write("r.csv", "\n".join([f"time,{HEADER}", *rows]))
    assert "p is positive at 652, 611" in read(estimator, path)[1]


def volts(estimator, write, text, tags=None):
    """Each snapshot's readings, by its time."""
    readings = read(estimator, write("r.csv", text), tags and write("tags.csv", tags))[0].readings
    return dict(zip(map(str, readings.times), readings.values.tolist(), strict=True))


def two_days(headings, time, has_tags):
    heading, place = ("VA", "{}") if has_tags else (HEADER, "v,632,,1,{},0.01")
    rows = [f"2024-01-{day},{time},{place.format(kv)}" for day, kv in ((15, 2.4), (16, 2.5))]
    return "\n".join([f"{headings},{heading}", *rows]), TAGS if has_tags else None


@pytest.mark.parametrize("has_tags", [True, False])
@pytest.mark.parametrize("time", ["13:00", "1:00 p.m.", "13:00:00 EST", "13:00:00+01:00"])
def test_the_same_time_of_two_dates_makes_two_snapshots(estimator, write, time, has_tags):
    found = volts(estimator, write, *two_days("Date,Time", time, has_tags))
    assert found == {"2024-01-15 13:00:00": [2.4], "2024-01-16 13:00:00": [2.5]}


@pytest.mark.parametrize(
    ("headings", "time", "has_tags", "message"),
    [
        ("Date,Time", "1300", True, "which moment does 'time' stand for"),
        ("Date,Time", "13", False, "which moment does 'time' stand for"),
        ("Date,Time", "59:58.0", True, "line 2: '59:58.0' is not a time"),
        ("Read at,Remark", "", False, "If the column 'read_at' holds the times"),
    ],
)
def test_times_that_cannot_be_read_are_not_merged(
    estimator, write, headings, time, has_tags, message
):
    with pytest.raises(cosim.InputError, match=message):
        volts(estimator, write, *two_days(headings, time, has_tags))


def test_a_date_alone_is_a_time_unless_hours_stand_beside_it(estimator, write):
    text, _ = two_days("Date,Hour", "13", False)
    assert list(volts(estimator, write, text).values()) == [[2.4], [2.5]]
    with pytest.raises(cosim.InputError, match="If the column 'hour' holds the times"):
        volts(estimator, write, text.replace("16,13", "15,14"))


@pytest.mark.parametrize("time", ["2024011513", "1705323600.0", "1705323600000000000"])
def test_a_time_of_digits_is_a_date_or_unix_time(estimator, write, time):
    assert volts(estimator, write, f"time,VA\n{time},2.4", TAGS) == {"2024-01-15 13:00:00": [2.4]}


def test_snapshots_may_be_named_like_the_rows_of_a_footer(estimator, write):
    rows = "noon,v,632,,1,2.4,0.01\nMin,v,632,,1,2.5,0.01\nMax,v,632,,1,2.3,0.01\nTotal,,,,,7.2,"
    found = volts(estimator, write, f"time,{HEADER}\n{rows}")
    assert found == {"noon": [2.4], "min": [2.5], "max": [2.3]}


@pytest.mark.parametrize("value", ["60", "2 of 3 fans"])
def test_a_tag_that_is_not_in_the_map_makes_no_snapshot(estimator, write, value):
    text = f"tag,time,value\nOil,2024-01-15 12:30,{value}\nVA,2024-01-15 13:00,2.4"
    assert volts(estimator, write, text, TAGS) == {"2024-01-15 13:00:00": [2.4]}
    with pytest.raises(cosim.InputError, match="line 3: for the tag 'va'"):
        volts(estimator, write, text.replace("2.4", "2400"), TAGS)


@pytest.mark.parametrize(
    "text",
    [
        "time,VA,SW\n,Volts,State\n2024-01-15 13:00,2400,1",
        "time,VA,SW\nUnit,120V,\n2024-01-15 13:00,119.911,1",
        "tag,time,value\n,,V\nVA,2024-01-15 13:00,2400",
    ],
)
def test_a_row_of_units_under_the_headings_is_read(estimator, write, text):
    [found] = volts(estimator, write, text, TAGS).values()
    assert found == pytest.approx([2.4], rel=1e-4)


def test_rows_that_repeat_without_a_time_are_said_to_form_one_snapshot(estimator, clean):
    scenarios = clean.query("kind == 'v'").rename(columns={"time": "scenario"})
    scenarios["scenario"] = "case " + scenarios["scenario"].dt.hour.astype(str)
    assert "they all form one snapshot" in read(estimator, scenarios)[1]
    one = clean[clean["time"] == clean["time"].min()].drop(columns="time")
    assert "one snapshot" not in read(estimator, one)[1]


def test_the_angles_of_a_dead_section_are_not_taken_for_radians(write):
    rows = [f"v,650,,{phase},2.4,0.01" for phase in "123"]
    rows += [f"v,671,,{phase},0,0.01\nv_angle,671,,{phase},0.01,0.1" for phase in "123"]
    path = write("r.csv", "\n".join([HEADER, *rows, "status,Line.650632,,,0,"]))
    state = cosim.estimate("ieee13", path).state.groupby("bus")["v_pu"].max()
    assert (state["671"], state["650"]) == (0, pytest.approx(1, abs=0.01))
