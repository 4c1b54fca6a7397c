"""Habits of real feeders that once gave a wrong year or a refusal, each against OpenDSS itself."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.engines.opendss import feeding, stepping, switches
from cosim.engines.opendss.properties import enabled
from property_trials import DAY, OTHER, SUN, points
from reference import plain_engine, plain_year

SHAPES = f"""
    New LoadShape.day npts=24 mult={points(DAY)}
    New LoadShape.kw npts=24 mult={points(500 * OTHER)} useactual=yes
    New LoadShape.quarters npts=96 minterval=15 mult={points(np.resize([1, 0.2, -0.7, 0], 96))}
"""
TIE = "New Line.tie bus1=src bus2=b linecode=wire length=2 units=km\n"
OPEN_TIE = TIE + "Open Line.tie 1"
TWO_DAYS = pd.date_range("2018-01-01", periods=48, freq="h")


def replayed(feeder, **options):
    result = cosim.replay(feeder, jobs=1, **options)
    totals = {name: each["total"] for name, each in result.summary["cases"]["base"].items()}
    return totals, " ".join(result.notes)


def series(**days):
    return pd.DataFrame({name: np.tile(day, 2) for name, day in days.items()}, TWO_DAYS)


def loss_kw(*files):
    return plain_engine(*files, tolerance=1e-6).Circuit.Losses()[0] / 1000


@pytest.mark.parametrize(
    ("extra", "how"),
    [
        ("BatchEdit Load..* daily=day yearly=day", {}),
        ("Edit Load.shop duty=day\nEdit Load.farm daily=day", {"mode": "duty"}),
        ("Edit Load.shop duty=day status=exempt\nSet LoadMult=1.3", {"mode": "duty"}),
        ("Edit Load.shop yearly=day status=exempt\nSet LoadMult=1.3", {}),
        ("Edit Load.shop yearly=kw\nSet LoadMult=0.5", {}),
        ("Edit Load.shop yearly=kw kw=600 kvar=300", {}),
        ("Edit Load.shop yearly=day\nSet Year=4 %growth=5", {}),
        ("Edit Load.shop yearly=day\nSet LoadModel=admittance", {}),
        ("Edit Load.shop yearly=day\nSet CktModel=positive", {}),
        ("Edit Load.shop yearly=day\nSolve\nMakePosSeq", {}),
        ("Edit Load.shop yearly=day\nNew Generator.g bus1=b kv=11 kw=90 daily=day", {}),
        ("Edit Load.shop yearly=day\nEdit Load.farm yearly=quarters", {"steps": 4}),
        ("New LoadShape.odd npts=5 mult=[1 .3 .5 .9 .2]\nEdit Load.shop yearly=odd", {}),
        (
            "New LoadShape.s npts=7 interval=24 mult=[1 .3 .9 .2 .7 .4 .5]\nLoad.shop.yearly=s",
            {},
        ),
        ("New LoadShape.s npts=3 interval=8 mult=[.2 1 .5]\nEdit Load.shop yearly=s", {}),
    ],
)
def test_a_year_on_the_feeders_own_shapes(small, extra, how):
    feeder = small(SHAPES + extra)
    result, expected = cosim.replay(feeder, jobs=1), plain_year(feeder, **how)
    for column in ("loss_kw", "source_kw", "source_kvar"):
        assert result.hourly[column].to_numpy() == pytest.approx(expected[column], abs=0.02)
    assert result.hourly["v_min_pu"].to_numpy() == pytest.approx(expected["v_min_pu"], abs=1e-5)
    if "steps" not in how:
        sampled = cosim.assess(feeder, samples=8, jobs=1).summary["cases"]["base"]["loss_mwh"]
        assert sampled["mean"] == pytest.approx(expected["loss_kw"].sum() / 1000, rel=0.005)


def test_weeks_that_repeat_count_their_switching_too(small, tmp_path):
    bank = """
        BatchEdit Load..* yearly=day
        New Capacitor.c bus1=b kv=11 kvar=100
        New CapControl.c capacitor=c element=Line.two type=current ctratio=1 on=17 off=12
    """
    feeder = small(SHAPES + bank)
    every_hour = replayed(feeder, record=True, out=tmp_path / "out", report=False)[0]
    assert replayed(feeder)[0] == pytest.approx(every_hour, rel=1e-6)
    assert every_hour["capacitor_switchings"] == 2 * 365


def test_a_battery_follows_every_quarter_of_an_hour(small, tmp_path):
    battery = "New Storage.s bus1=b kv=11 kwrated=90 kwhrated=9000 dispmode=follow daily=quarters"
    feeder, history = small(SHAPES + battery), series(shop=np.full(24, 600.0))
    result = cosim.replay(feeder, history=history, record=True, out=tmp_path / "out", report=False)
    assert result.hourly["source_kw"].to_numpy() == pytest.approx(
        plain_year(feeder, hours=48, steps=4)["source_kw"], abs=0.02
    )
    given = result.powers.query("element == 'storage.s'").set_index("time")["p_kw"]
    assert given["2018-01-01 05:00":"2018-01-01 05:30"].tolist() == pytest.approx(
        [90, 18, -63], 0.01
    )
    assert any("solved in 4 steps" in note for note in result.notes)
    assert cosim.validate(feeder, days=1, jobs=1).summary["snapshots"] == 24


@pytest.mark.parametrize(
    ("extra", "study", "words"),
    [
        (
            "Edit Load.shop yearly=day duty=kw",
            cosim.replay,
            "not follow the duty shape of load.shop",
        ),
        ("Edit Load.shop duty=day daily=kw", cosim.replay, "mode does not follow the daily shape"),
        ("Edit Load.shop daily=day", cosim.replay, "daily shapes do not cover a year"),
        ("Edit Line.two normamps=0", cosim.inspect, "not checked for overloads: line.two"),
        (
            "New LoadShape.cloud npts=3 sinterval=1 mult=[1 .2 1]\nEdit Load.shop duty=cloud",
            cosim.replay,
            "duty shapes do not cover a year",
        ),
        (
            "Edit Load.shop yearly=quarters",
            lambda feeder: cosim.assess(feeder, samples=1),
            "averaged to hours: quarters",
        ),
        ("Solve mode=daily\nCapacity", cosim.inspect, "by itself: set mode, capacity"),
        ("New LineCode.spare nphases=1 rmatrix=[1.5|0.3]", cosim.inspect, "size: linecode.spare"),
    ],
)
def test_departures_are_noted(small, extra, study, words):
    assert words in " ".join(study(small(SHAPES + extra)).notes)


@pytest.mark.parametrize(
    ("extra", "twin"),
    [
        (TIE + "New SwtControl.c switchedobj=Line.tie action=close\n~ action=open", OPEN_TIE),
        (TIE + "New SwtControl.c switchedobj=Line.tie action=open\n~ action=close\nSolve", TIE),
        *(
            (f"{TIE}New {kind}.p monitoredobj=Line.tie\n{solve}\nOpen Line.tie 1", OPEN_TIE)
            for kind in ("Fuse", "Recloser", "Relay")
            for solve in ("", "Solve")
        ),
        (TIE + "New Fuse.p monitoredobj=Line.tie ratedcurrent=1", TIE),
        ("New Load.x bus1=b kv=11 kw=300 yearly=day\nOpen Load.x 1", ""),
        ("New Generator.x bus1=b kv=11 kw=300\nOpen Generator.x 1", ""),
        ("New PVSystem.x bus1=b kv=11\nOpen PVSystem.x 1", ""),
        ("New Vsource.x bus1=b basekv=11\nOpen Vsource.x 1", ""),
    ],
)
def test_switches_stay_as_the_files_leave_them(small, write, extra, twin):
    shaped = SHAPES + "Edit Load.farm yearly=day\n"
    expected = plain_year(small(shaped + twin), hours=24)["loss_kw"].sum() * 0.365
    at_rating = loss_kw(small(shaped + twin))
    as_a_case = cosim.inspect(small(shaped), case=write("case.dss", extra))
    assert as_a_case.summary["loss_kw"] == pytest.approx(at_rating, rel=1e-5)
    assert names_the_last_element(extra, as_a_case.notes)
    assert replayed(small(shaped + extra))[0]["loss_mwh"] == pytest.approx(expected, rel=1e-5)


def names_the_last_element(extra, notes):
    element = [line for line in extra.lower().splitlines() if line.startswith("new ")][-1].split()[
        1
    ]
    return any(element in note for note in notes)


@pytest.mark.parametrize(
    "extra",
    [
        "New LoadShape.cloud npts=3 minterval=1 mult=[1 .2 1]\nEdit Load.farm daily=day duty=cloud",
        "New LoadShape.half npts=1 mult=[.5]\nEdit Load.farm yearly=half duty=day",
    ],
)
def test_a_duty_shape_does_not_displace_a_year(small, extra):
    feeder = small(SHAPES + extra)
    result = cosim.replay(feeder, history=series(shop=np.full(24, 600.0)))
    expected = plain_year(feeder, hours=48)["source_kw"]
    assert result.hourly["source_kw"].to_numpy() == pytest.approx(expected, abs=0.02)
    assert any("not follow the duty shape of load.farm" in note for note in result.notes)


def test_a_sampled_week_begins_with_the_battery_s_charge(small, history):
    battery = "New Storage.s bus1=b kv=11 kwrated=100 kwhrated=1000 %reserve=0 state=discharging"
    feeder = small(battery + " %effdischarge=100 %idlingkw=0")
    energy = cosim.assess(feeder, history=history, samples=1).summary["cases"]["base"]
    assert 0.89 < energy["der_energy_mwh"]["mean"] / 53 < 1.01  # MWh on each Monday


def test_a_dispatched_generator_takes_no_series(small):
    feeder = small("New Generator.g bus1=b kv=11 kw=50\nNew GenDispatcher.d element=Line.one")
    with pytest.raises(cosim.InputError, match=r"both set the power of generator\.g"):
        cosim.replay(feeder, history=series(g=50 * DAY))


def test_elements_of_one_name_are_refused_by_it(small):
    with pytest.raises(cosim.InputError, match=r"several elements are named load\.farm"):
        cosim.inspect(small("Set AllowDuplicates=yes\nNew Load.farm bus1=a kv=11"))


def test_a_load_with_one_phase_open_is_refused_by_name(small):
    with pytest.raises(cosim.InputError, match=r"load\.farm is open on only some"):
        cosim.inspect(small("Open Load.farm 1 2"))


@pytest.mark.parametrize(
    ("written", "driven"),
    [
        ("New Load.x bus1=b kv=11 kw=0 pf=0.9", "kw=300"),
        ("New Generator.x bus1=b kv=11 kw=0 pf=-0.9", "kw=300 pf=-0.9"),
        ("New PVSystem.x bus1=b kv=11 pmpp=300 kva=300 irradiance=0 %pmpp=80", "irradiance=1"),
        (
            """New PVSystem.x bus1=b kv=11 pmpp=300 kva=300 irradiance=0
            New XYCurve.vw npts=4 xarray=[0.5 0.98 1.02 1.5] yarray=[1 1 0 0]
            New InvControl.i mode=voltwatt voltwatt_curve=vw voltwattyaxis=pctpmpppu
            ~ activepchangetolerance=1e-4""",
            "irradiance=1",
        ),
    ],
)
def test_a_series_drives_an_element_that_is_rated_nothing(small, write, written, driven):
    feeder, element, sun = small(written), written.split()[1], SUN.round(4)
    always_on = "%cutin=0 %cutout=0" * element.startswith("PV")
    edit = f"Edit {element} {driven} {always_on} yearly=sun"
    case = write("plain.dss", f"New LoadShape.sun npts=24 mult={points(sun)}\n{edit}")
    result, expected = (
        cosim.replay(feeder, history=series(x=300 * sun)),
        plain_year(feeder, case, hours=48),
    )
    for column in ("source_kw", "source_kvar"):
        assert result.hourly[column].to_numpy() == pytest.approx(expected[column], abs=0.5)
    assert "rating of 0 kW gives nothing" in replayed(feeder, typical_days=1)[1] or "Gen" in element


def test_a_driven_inverter_still_goes_off_at_night(small):
    feeder = small("New PVSystem.x bus1=b kv=11 pmpp=300 kva=400 kvar=100 varfollowinverter=yes")
    totals, _ = replayed(feeder, history=series(x=300 * SUN))
    assert totals["der_injected_mvarh"] == pytest.approx(0.2 * np.count_nonzero(SUN), rel=1e-3)


@pytest.mark.parametrize("command", ["Estimate", "AllocateLoads\nCalcVoltageBases"])
def test_loads_are_allocated(write, small, command):
    metered = "New Load.x bus1=b kv=11 xfkva=500\nNew EnergyMeter.m Line.one peakcurrent=[90 90 90]"
    master = small(metered).read_text() + "Solve\n"
    expected = loss_kw(write("twin.dss", master + "AllocateLoads\nBuildY"))
    found = cosim.inspect(write("master.dss", master + command)).summary["loss_kw"]
    assert found == pytest.approx(expected, rel=1e-4)
    assert found > 1.3 * loss_kw(small(metered))


@pytest.mark.parametrize("is_first", [True, False])
def test_a_stray_delta_load_is_named(small, write, is_first):
    stray, (circuit, *rest) = (
        "New Load.x bus1=spur.2.3 phases=1 conn=delta",
        small().read_text().splitlines(),
    )
    lines = [circuit, stray, *rest] if is_first else [circuit, *rest[:-2], stray, *rest[-2:]]
    feeder = write("stray.dss", "\n".join([*lines, "Solve"]))
    summary = cosim.inspect(feeder).summary
    assert summary["dead_nodes"] == ["spur.2", "spur.3"]
    assert any("on dead nodes: load.x" in note for note in summary["notes"])
    assert summary["loss_kw"] == pytest.approx(loss_kw(small()), rel=1e-5)


def test_an_unconnected_source_is_named(small, write):
    adrift = write("adrift.dss", small().read_text().replace("small bus1=src", "small"))
    with pytest.raises(cosim.InputError, match=r"to vsource\.source at the bus sourcebus"):
        cosim.inspect(adrift)
    summary = cosim.inspect(small("New Vsource.spare bus1=nowhere basekv=11")).summary
    assert any("on dead nodes: vsource.spare" in note for note in summary["notes"])


FLOATING = """
    New LineCode.lv nphases=3 r1=0.2 x1=0.07 r0=0.6 x0=0.1 b1=0.0001 b0=0.0001 units=km
    New Transformer.pole phases=1 windings=3 buses=[b.1.2 p.1.0 p.0.2] kvs=[11 0.23 0.23]
    ~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
    New Line.drop bus1=p bus2=q linecode=lv length=15 units=m
    New Load.home phases=1 bus1=q.1 kv=0.23 kw=2
"""


@pytest.mark.parametrize(
    ("extra", "named"),
    [
        (FLOATING, "p.3"),
        (
            "Edit Line.one bus1=h\nNew Line.bar bus1=src bus2=h r1=0 x1=1e-12 r0=0 x0=1e-12",
            "line.bar",
        ),
        (
            "Edit Line.one bus1=h\nNew Line.bar bus1=src bus2=h length=1e-14\nNew Fuse.f Line.two",
            "line.bar",
        ),
        ("Edit Line.one bus1=h\nNew Reactor.bar bus1=src bus2=h r=1e-11 x=1e-11", "reactor.bar"),
        ("New Load.star bus1=b.1.2.3.4 kv=11 kw=90 model=2", "b.4"),
        ("Set CktModel=positive", "positive-sequence"),
        ("Solve\nMakePosSeq", "positive-sequence"),
    ],
)
def test_what_opendss_takes_is_solved_and_estimated(small, extra, named):
    feeder = small(extra)
    summary = cosim.inspect(feeder).summary
    twin = small() if "bar" in named else feeder  # whose busbar's loss is rounding
    expected = plain_engine(twin, tolerance=1e-4).Circuit.Losses()[0] / 1000
    assert summary["loss_kw"] == pytest.approx(expected, rel=1e-3)
    assert named in " ".join(summary["notes"])
    scores = cosim.validate(small(extra), days=1, jobs=1).summary["methods"]["wls"]
    assert (scores["failed"], scores["v_rmse_pu"] < 0.005) == (0, True)


def test_admittance_loads_take_no_series(small):
    with pytest.raises(cosim.InputError, match=r"Admittance, so no series can drive load\.shop"):
        cosim.replay(small("Set LoadModel=admittance"), history=series(shop=600 * DAY))


@pytest.mark.parametrize(
    ("line", "rests_on_the_default"),
    [
        ("switch=yes", True),
        ("linecode=bare", True),
        ("linecode=bare normamps=400", False),
        ("linecode=bare normamps=400 emergamps=600", False),
        ("linecode=bare\nBatchEdit Line.x$ normamps=400", False),
        ("like=twin bus2=c", True),
        ("linecode=rated", False),
    ],
)
def test_an_overload_at_the_default_rating_says_so(small, line, rests_on_the_default):
    feeder = small(f"""
        New LineCode.bare r1=0.1 x1=0.1
        New LineCode.rated r1=0.1 x1=0.1 normamps=400
        New Line.twin bus1=src bus2=d linecode=bare
        New Line.x bus1=src bus2=c {line}
        New Load.works bus1=c kv=11 kw=9000 pf=1
    """)
    for result in (cosim.inspect(feeder), cosim.replay(feeder, history=series(shop=600 * DAY))):
        notes = [note for note in result.notes if "default rating of 400 A" in note]
        assert ["line.x" in note for note in notes] == [True] * rests_on_the_default


def test_every_winding_is_rated(small):
    feeder = small("""
        New Transformer.t windings=3 buses=[a m n] conns=[wye wye delta] kvs=[11 0.4 0.4]
        ~ kvas=[1000 1000 100] xhl=5 xht=5 xlt=5
        New Load.n bus1=n kv=0.4 kw=250 pf=1 conn=delta
    """)
    dss = plain_engine(feeder)
    dss.Circuit.SetActiveElement("transformer.t")
    amps = dss.CktElement.CurrentsMagAng()[16]  # of terminal 3
    loading = cosim.inspect(feeder).branches.set_index("element")["loading_pct"]
    assert loading["transformer.t"] == pytest.approx(100 * amps / (110 / 0.4 / 3**0.5), rel=1e-6)


def test_an_edit_that_moves_the_snapshot_is_an_error(small, history, monkeypatch):
    attach = feeding.Feed.attach

    def careless(feed):
        attach(feed)
        feed._circuit.engine.Text.Command("edit load.farm kvar=0")

    monkeypatch.setattr(feeding.Feed, "attach", careless)
    with pytest.raises(cosim.StudyError, match=r"edits change the voltage by .* at node b\."):
        cosim.replay(small(), history=history.iloc[:24], jobs=1)


def test_holding_the_protection_carelessly_is_an_error(small, monkeypatch):
    def careless(engine, *kinds):
        names = [each.name for each in enabled(engine, *kinds)]
        for name in names:
            engine.Text.Command(f"edit {name} enabled=no")
        return names

    monkeypatch.setattr(switches, "hold", careless)
    with pytest.raises(cosim.StudyError, match="edits change the voltage"):
        cosim.inspect(small(TIE + "New Recloser.p monitoredobj=Line.tie\nOpen Line.tie 1"))


@pytest.mark.parametrize("study", [cosim.replay, cosim.assess, cosim.validate])
def test_a_stale_network_is_an_error(small, history, monkeypatch, study):
    steps = stepping.Stepper.steps

    def behind_our_back(stepper, *given, **options):
        stepper.circuit.engine.Text.Command("open line.tie 1")
        return steps(stepper, *given, **options)

    monkeypatch.setattr(stepping.Stepper, "steps", behind_our_back)
    with pytest.raises(cosim.StudyError, match="kW of loss, and OpenDSS"):
        study(small(TIE), history=history, jobs=1)


def test_numba_does_without_a_cache(tmp_path):
    """As on a read-only install with no home. Its locators are told to find no folder."""
    program = tmp_path / "program.py"
    program.write_text(
        "from numba.core import caching\n"
        "caching.CacheImpl._locator_classes = []\n"
        "from cosim.compiled import compiled\n"
        "@compiled\ndef twice(x): return 2 * x\n"
        "print(twice(4))"
    )
    done = subprocess.run([sys.executable, program], capture_output=True, text=True, env=os.environ)
    assert (done.stdout, done.stderr) == ("8\n", "")
