"""Each capacity is held against plain OpenDSS runs of every hour."""

import numpy as np
import pandas as pd
import pytest

import cosim
from benchmarks.hosting_accuracy import BUS23, with_the_sun
from benchmarks.plain_hosting import PlainHosting

pytestmark = pytest.mark.xdist_group("hosting")  # one process compiles the linear model

LIMITS = {"vmin": 0.95, "vmax": 1.05}
REGULATOR = """
Edit Line.two bus1=r
New Transformer.reg buses=[a r] kvs=[11 11] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 ptratio=52.92 vreg=124 band=2
"""
BANK = """
New Capacitor.c bus1=b kv=11 kvar=200
New CapControl.c capacitor=c element=Line.two type=kvar onsetting=130 offsetting=-110
"""
BATTERY = """
New LoadShape.cycle npts=24 interval=1 mult=[0 0 0 0 0 0 0 0 -1 -1 -1 -1 -1 -1 -1 0 0 0 1 1 1 1 0 0]
New Storage.s bus1=b kv=11 kwrated=150 kwhrated=700 %stored=50 dispmode=follow yearly=cycle
"""
SERVICES = {
    "New Transformer.t buses=[b lv] conns=[delta delta] kvs=[11 0.4] kvas=[300 300] xhl=4": (
        "bus1=lv phases=3 conn=delta kv=0.4"
    ),
    "New Transformer.t phases=1 windings=3 buses=[b.2 lv.1.0 lv.0.2] kvs=[6.351 0.23 0.23] "
    "kvas=[50 50 50] xhl=2 xht=2 xlt=1.4": "bus1=lv.1.2 phases=2 kv=0.4",
    "New Line.t phases=1 bus1=b.3 bus2=lv.3 r1=1 x1=0.5 r0=1 x0=0.5 length=2": (
        "bus1=lv.3 phases=1 kv=6.351"
    ),
}


@pytest.fixture
def weeks(history):
    """Four weeks of both loads, and of a sun with passing weather."""
    table, rng = history[: 28 * 24].rename(columns={"farm": "farm_kw"}), np.random.default_rng(1)
    table = table.assign(farm_kvar=0.4 * table["farm_kw"]).add_prefix("load.")
    clear = np.maximum(np.sin((table.index.hour.to_numpy() - 5.5) / 13 * np.pi), 0)
    return table.assign(sun=clear * rng.uniform(0.4, 1, 28).repeat(24) * rng.uniform(0.8, 1, 672))


def both(master, table, bus, limits=LIMITS, connection="", **options):
    """Our row for the bus, and the plain runs of the same study."""
    found = cosim.hosting_capacity(
        master, history=table, series="sun", bus=bus, **limits, **options
    )
    plain = PlainHosting(
        master,
        None,
        table,
        (table["sun"] / table["sun"].max()).to_numpy(),
        tuple(limits.values()),
        is_load=options.get("plant") == "load",
        power_factor=options.get("power_factor", 1),
        volt_var=options.get("volt_var", False),
        connection=connection,
    )
    return found.buses.iloc[0], plain


def assert_is_the_edge(row, plain, hours=0):
    assert plain.takes(row["bus"], row["capacity_kw"], hours)
    assert not plain.takes(row["bus"], 1.02 * row["capacity_kw"], hours)


@pytest.mark.parametrize(
    ("extra", "options", "limit"),
    [
        ("", {}, ("overload", "line.two")),
        ("BatchEdit Line..* normamps=400", {}, ("overvoltage", "b")),
        (REGULATOR, {}, ("overvoltage", "b")),
        (REGULATOR + BANK, {}, ("overvoltage", "b")),
        (REGULATOR + BANK, {"hours": 6}, ("overvoltage", "b")),
        (REGULATOR, {"every_hour": True}, ("overvoltage", "b")),
        ("BatchEdit Line..* normamps=400", {"power_factor": -0.95}, ("overvoltage", "b")),
        ("BatchEdit Line..* normamps=400", {"volt_var": True}, ("overvoltage", "b")),
        ("BatchEdit Line..* normamps=400", {"plant": "load"}, ("undervoltage", "b")),
        (
            "BatchEdit Line..* normamps=99",
            {"plant": "load", "power_factor": 0.9},
            ("overload", "line.one"),
        ),
        (BATTERY + REGULATOR, {}, ("overvoltage", "b")),
    ],
)
def test_the_capacity_is_where_plain_runs_begin_to_fail(small, weeks, extra, options, limit):
    row, plain = both(small(extra), weeks, "B", **options)
    assert_is_the_edge(row, plain, options.get("hours", 0))
    assert (row["limited_by"], row["limited_at"]) == limit
    added = plain.added_hours("b", 1.011 * row["capacity_kw"] * plain.output)
    assert row["limited_on"] in weeks.index[added]


@pytest.mark.parametrize(("service", "connection"), SERVICES.items())
def test_the_plant_takes_the_phases_of_its_bus(small, weeks, service, connection):
    assert_is_the_edge(*both(small(service), weeks, "lv", connection=connection))


@pytest.mark.parametrize(("case", "bus"), [("regulator", "15"), ("all", "23")])
def test_a_year_of_bus23_needs_few_hours(case, bus):
    file = BUS23 / "cases" / f"{case}.dss"
    table = with_the_sun("bus23", file, slice(None))
    row = cosim.hosting_capacity("bus23", case=case, bus=bus, vmin=0.9).buses.iloc[0]
    sun = (table["sun"] / table["sun"].max()).to_numpy()
    plain = PlainHosting(BUS23 / "master.dss", file, table, sun, (0.9, 1.05))
    assert_is_the_edge(row, plain)
    if case == "regulator":  # the plain curtailment puts back taps, but no banks
        assert plain.lost_pct(bus, row["curtailed_2pct_kw"]) == pytest.approx(2, rel=0.1)
    assert row["solved_hours"] < 400


def test_a_flexible_plant_loses_the_energy_that_its_column_says(small, weeks):
    row, plain = both(small(), weeks, "b")
    for pct in (1, 2, 5):
        # A tenth of the loss is about 1 % of the size.
        assert plain.lost_pct("b", row[f"curtailed_{pct}pct_kw"]) == pytest.approx(pct, rel=0.1)


@pytest.mark.parametrize("plant", ["pv", "load"])
def test_the_conventional_figure_is_for_full_output_in_one_hour(small, weeks, plant):
    row, plain = both(small("BatchEdit Line..* normamps=400"), weeks, "b", plant=plant)
    demand = weeks["load.shop_kw"] + weeks["load.farm_kw"]
    hour = demand.argmax() if plant == "load" else demand.argmin()
    kw = row["conventional_kw"] * (np.arange(len(weeks)) == hour)
    assert (plain.added_hours("b", kw), plain.added_hours("b", 1.01 * kw)) == ([], [hour])


def test_a_violation_that_the_plant_relieves_is_not_charged(small, weeks):
    row, plain = both(small(), weeks, "b", {"vmin": 1.005, "vmax": 1.05})
    assert np.min(next(plain.run("", np.zeros(1)))[:9]) < 1.02
    assert row["capacity_kw"] > 1000
    assert_is_the_edge(row, plain)


def test_a_bus_that_takes_nothing_and_one_that_nothing_limits_say_so(small, weeks, tmp_path):
    found = cosim.hosting_capacity(
        small("BatchEdit Line..* normamps=400"),
        history=weeks,
        series="sun",
        plant="load",
        vmin=1.005,
        bus="src,b",
        max_kw=900,
    )
    rows = found.buses.set_index("bus")
    assert rows["capacity_kw"].to_dict() == {"src": 900, "b": 0}
    assert rows["limited_by"].to_dict() == {"src": "no limit", "b": "undervoltage"}
    assert rows.loc["b", "violated_before"]
    assert found.summary["cases"]["base"]["hours_before"]["undervoltage"] > 0
    page = (found.save(tmp_path / "out") / "report.html").read_text("utf-8")
    for text in (str(found), page, str(cosim.load(tmp_path / "out"))):
        assert "No plant fits at bus b." in text
        assert "Nothing limits the plant at bus src, up to the largest size tried, 900 kW" in text
    assert next(iter(found.figures())) == "map"


def test_a_positive_sequence_model_gives_the_size_of_all_three_phases(write, small, weeks):
    one_phase = (
        "New Circuit.p bus1=src phases=1 basekv=6.351 pu=1.02 r1=0 x1=0.01 r0=0 x0=0.01\n"
        "New Line.one bus1=src bus2=a phases=1 r1=1.6 x1=1.4 r0=1.6 x0=1.4 normamps=60\n"
        "New Load.shop bus1=a phases=1 kv=6.351 kw=0.001\n"
        "Set CktModel=Positive VoltageBases=[11]\nCalcVoltageBases"
    )
    found = cosim.hosting_capacity(
        write("p.dss", one_phase), history=weeks[["sun"]], series="sun", bus="a", vmax=1.1
    )
    assert found.buses["capacity_kw"][0] == pytest.approx(3 * 60 * 6.351 * 1.035, rel=0.01)


def test_cases_and_samples_do_not_depend_on_the_workers(small, write):
    master = small(REGULATOR)
    lower = write("lower.dss", "RegControl.reg.vreg=122")
    options = {"case": ["base", lower], "bus": "b", "samples": 2, **LIMITS}
    one, two = (cosim.hosting_capacity(master, jobs=jobs, **options) for jobs in (1, 2))
    for name in ("buses", "samples"):
        pd.testing.assert_frame_equal(one.tables[name], two.tables[name], check_exact=True)
    base, case = one.buses.to_dict("records")
    assert case["gain_kw"] == case["capacity_kw"] - base["capacity_kw"] > 0 == base["gain_kw"]
    years = one.samples.query("case == 'base'")["capacity_kw"]
    assert (base["sampled_min_kw"], base["sampled_max_kw"]) == (years.min(), years.max())
    assert 0.7 < years.min() / base["capacity_kw"] < years.max() / base["capacity_kw"] < 1.3


def test_volt_var_is_refused_where_no_control_acts(small, weeks):
    with pytest.raises(cosim.InputError, match="ControlMode=Off"):
        cosim.hosting_capacity(small("Set ControlMode=Off"), history=weeks, volt_var=True)


def test_an_inverter_whose_set_point_drifts_is_run_through_every_hour(small, weeks):
    master = small(
        "BatchEdit Line..* normamps=400\n"
        "New PVSystem.p bus1=b kv=11 pmpp=500 kva=700\nNew ExpControl.e vreg=1 slope=20"
    )
    assert_is_the_edge(*both(master, weeks[: 7 * 24], "b"))


def test_a_flexible_size_that_reaches_the_largest_tried_says_so(small, weeks):
    options = {"history": weeks, "series": "sun", "bus": "b", **LIMITS}
    free = cosim.hosting_capacity(small(), **options).buses.iloc[0]
    top_kw = round((free["curtailed_1pct_kw"] + free["curtailed_2pct_kw"]) / 2)
    found = cosim.hosting_capacity(small(), max_kw=top_kw, **options)
    row = found.buses.iloc[0]
    assert row["curtailed_1pct_kw"] == pytest.approx(free["curtailed_1pct_kw"], rel=0.01)
    assert row["curtailed_2pct_kw"] == row["curtailed_5pct_kw"] == top_kw
    assert f"over {top_kw:,}" in str(found)


@pytest.mark.parametrize("bus", [15, [15], np.array([15]), pd.Series(["15"]), range(15, 16)])
def test_buses_may_be_numbers_or_a_column_of_a_table(small, weeks, bus):
    master = small("New Line.spur bus1=b bus2=15")
    found = cosim.hosting_capacity(master, history=weeks[:48], series="sun", bus=bus)
    assert found.buses["bus"].tolist() == ["15"]


def test_capacities_that_are_all_zero_are_not_plotted_along_the_feeder(small, weeks):
    found = cosim.hosting_capacity(small(), history=weeks, plant="load", vmin=1.015, bus="a,b")
    assert found.buses["capacity_kw"].tolist() == [0, 0]
    assert "capacity_along_feeder" not in found.figures()


def test_samples_need_a_history_with_every_season(small, weeks):
    with pytest.raises(cosim.InputError, match="whole years, and a history of 28 days"):
        cosim.hosting_capacity(small(), history=weeks, samples=2)


def test_an_interrupted_run_resumes_to_the_same(small, weeks, tmp_path, monkeypatch):
    from cosim.hosting import bus_search

    options = {"history": weeks, "series": "sun", "jobs": 1, "report": False, **LIMITS}
    master, search, searched = small(REGULATOR), bus_search.search_bus, []
    whole = cosim.hosting_capacity(master, **options)

    def stops_at_the_third(trials, shortlist, *rest):
        searched.append(shortlist.site.bus)
        if len(searched) == 3:
            raise KeyboardInterrupt
        return search(trials, shortlist, *rest)

    monkeypatch.setattr(bus_search, "search_bus", stops_at_the_third)
    with pytest.raises(KeyboardInterrupt):
        cosim.hosting_capacity(master, out=tmp_path / "out", **options)
    resumed = cosim.hosting_capacity(master, out=tmp_path / "out", resume=True, **options)
    assert len(searched) == len(whole.buses) + 1
    pd.testing.assert_frame_equal(resumed.buses, whole.buses, check_exact=True)


def test_the_plant_s_series_counts_as_used_in_any_unit(small, weeks):
    table = weeks.rename(columns={"sun": "Irradiance [W/m2]"})
    ours, plain = (
        cosim.hosting_capacity(small(), history=each, series=name, bus="b", **LIMITS)
        for each, name in ((table, "Irradiance [W/m2]"), (weeks, "sun"))
    )
    assert ours.buses["capacity_kw"][0] == pytest.approx(plain.buses["capacity_kw"][0])
    assert not [note for note in ours.summary["notes"] if "not used" in note]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--bus 99", "--bus '99' is not a bus of the feeder"),
        ("--bus 15.2", "give '15'"),
        ("--bus ,", "--bus names no bus"),
        ("--series sunn", "--series 'sunn' is not a series of the history"),
        ("--hours -1", "--hours"),
        ("--hours 8784", "--hours 8784 is not less than"),
        ("--plant coal", "pv"),
        ("--power-factor 0", "--power-factor"),
        ("--power-factor 0.9 --volt-var", "not both"),
        ("--plant load --volt-var", "not for a load"),
        ("--max-kw 0", "--max-kw"),
        ("--vmin 1.1", "Give --vmin below --vmax"),
        ("--samples 1", "--samples"),
    ],
)
def test_a_bad_option_is_refused(run, arguments, message):
    status, _, errors = run(f"hosting-capacity bus23 --case base {arguments}")
    assert status
    assert message in " ".join(errors.split())


def test_a_feeder_that_asks_for_newton_s_method_has_the_same_capacity(small, weeks):
    usual, newton = (
        cosim.hosting_capacity(
            small(f"Set Algorithm={name}"), history=weeks, series="sun", bus="a,b", jobs=1, **LIMITS
        ).buses["capacity_kw"]
        for name in ("normal", "newton")
    )
    assert newton.tolist() == pytest.approx(usual.tolist(), rel=0.005)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_hours_with_no_solution_may_be_among_those_allowed(small, weeks):
    options = {"plant": "load", "hours": 10, "vmin": 0.5, "bus": "b", "jobs": 1}
    master = small("BatchEdit Line..* normamps=9000")
    found = cosim.hosting_capacity(master, history=weeks[:72], series="sun", **options)
    assert 5_000 < found.buses["capacity_kw"][0] < 20_000


def test_a_plant_may_not_be_allowed_all_the_hours_in_which_it_runs(small, weeks):
    days = weeks[:48].assign(sun=np.tile([0] * 8 + [1] * 8 + [0] * 8, 2))
    with pytest.raises(cosim.InputError, match="the 16 hours in which the plant runs"):
        cosim.hosting_capacity(small(), history=days, series="sun", hours=16)


def test_default_ratings_are_named_once_for_all_cases(small, weeks, write):
    master = small("New Line.x bus1=src bus2=x length=0.1\nNew Line.y bus1=src bus2=y length=0.1")
    weak = write("weak.dss", "Line.y.length=100")
    found = cosim.hosting_capacity(
        master, case=["base", weak], history=weeks[:48], series="sun", bus="x,y", jobs=1, **LIMITS
    )
    assert found.buses["limited_by"].tolist() == ["overload"] * 3 + ["overvoltage"]
    [note] = [note for note in found.summary["notes"] if "default rating" in note]
    assert "line.x, line.y" in note


@pytest.mark.parametrize(
    ("name", "bus", "failing_kw"), [("capacitors", "15", 2500), ("regulator", "13", 5300)]
)
def test_a_close_call_that_the_linear_model_gets_wrong_does_not_decide(name, bus, failing_kw):
    """The model closes the bank c8 in error at 2,150 kW, and misses a tap change at 5,600 kW."""
    case = BUS23 / f"cases/{name}.dss"
    table, limits = with_the_sun("bus23", case, slice(None)), {"vmin": 0.9, "vmax": 1.05}
    found = cosim.hosting_capacity(
        "bus23", case=case, history=table, series="sun", bus=bus, jobs=1, **limits
    )
    output = (table["sun"] / table["sun"].max()).to_numpy()
    plain = PlainHosting(BUS23 / "master.dss", case, table, output, tuple(limits.values()))
    [kw] = found.buses["capacity_kw"]
    assert 0.97 * failing_kw < kw < failing_kw
    assert plain.takes(bus, kw)
    assert not plain.takes(bus, failing_kw)


def test_the_bundled_pv_has_the_size_of_its_peak_in_the_whole_year(small, weeks):
    year = cosim.Sampler(cosim.Feeder("bus23", case="all")).history["pvsystem.pv_kw"]
    winter = weeks[:168].set_axis(year["2016-01-04":"2016-01-10"].index)
    winter["sun"] = year / year.max()
    bundled, own = (
        cosim.hosting_capacity(small(), history=winter, bus="b", series=series, **LIMITS).buses
        for series in (None, "sun")
    )
    assert winter["sun"].max() < 0.6
    in_winter = bundled["capacity_kw"][0] * winter["sun"].max()
    assert in_winter == pytest.approx(own["capacity_kw"][0], rel=0.01)
