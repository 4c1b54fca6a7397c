"""Controllers in Python, against the same logic in a plain OpenDSS loop."""

import math
from itertools import cycle

import numpy as np
import pandas as pd
import pytest

import cosim
from reference import plain_engine

BANK = "New Capacitor.c bus1=b kv=11 kvar=[200 200] numsteps=2 states=[0 0]"
BANK_CONTROL = "New CapControl.c capacitor=c element=Line.one type=current ctratio=1 "
BANK_CONTROL += "onsetting=50 offsetting=35"
REGULATOR = (
    "Edit Line.two bus1=r\nNew Transformer.reg buses=[a r] kvs=[11 11] kvas=[3000 3000] xhl=0.1"
)
RELAY = "New RegControl.reg transformer=reg winding=2 ptratio=52.9 vreg=124 band=1"
LINE_OHMS, TAP_STEP, BASE_VOLTS = 2 + 1.75j, 0.00625, 11000 / 3**0.5
DAY = pd.date_range("2021-03-01", periods=24, freq="h")
SUN = np.maximum(np.sin((np.arange(24) - 5) / 14 * np.pi), 0).round(3)
SHAPE = f"New LoadShape.sun npts=24 mult=[{' '.join(map(str, SUN))}]"


def bank_logic(kvar, steps):
    return min(steps + 1, 2) if kvar > 220 else max(steps - 1, 0) if kvar < -10 else steps


def ldc_logic(volts, amps, tap):
    error = 1.0 - abs(volts - LINE_OHMS * amps) / BASE_VOLTS
    return float(np.clip(tap + np.sign(error) * TAP_STEP, 0.9, 1.1)) if abs(error) > 0.004 else tap


def bank(step):
    kvar = step.flows.loc[("line.one", 1), "q_kvar"].sum()
    step.set("Capacitor.c", steps=bank_logic(kvar, step.settings["capacitor.c"]))


def regulator(step):
    volts = BASE_VOLTS * step.v_pu["r.1"] * np.exp(1j * np.radians(step.angle_deg["r.1"]))
    flow = step.flows.loc["line.two", 1, 1]
    amps = flow["i_a"] * np.exp(1j * np.radians(flow["angle_deg"]))
    step.set("Transformer.reg", tap=ldc_logic(volts, amps, step.settings["transformer.reg"]))


def plain_loop(master, history, controllers):
    """Each hour's loss, bank steps and tap."""
    engine, rows = plain_engine(master), []
    engine.Capacitors.Name("c")
    engine.Transformers.Name("reg")
    engine.Transformers.Wdg(2)
    settings = sum(engine.Capacitors.States()), engine.Transformers.Tap()
    for hour in history.itertuples():
        engine.Text.Command(f"Edit Load.shop kw={hour.shop_kw} kvar={hour.shop_kvar}")
        engine.Text.Command(f"Edit Load.farm kw={hour.farm} kvar={hour.farm * 150 / 400}")
        while True:
            engine.Solution.Solve()
            engine.Circuit.SetActiveElement("Line.one")
            kvar = engine.CktElement.TotalPowers()[1]
            engine.Circuit.SetActiveElement("Line.two")
            volts, amps = (
                complex(*each[:2])
                for each in (engine.CktElement.Voltages(), engine.CktElement.Currents())
            )
            wanted = (
                bank_logic(kvar, settings[0]) if bank in controllers else settings[0],
                ldc_logic(volts, amps, settings[1]) if regulator in controllers else settings[1],
            )
            if wanted == settings:
                break
            settings = steps, tap = wanted
            engine.Text.Command(f"Edit Capacitor.c states=[{int(steps > 0)} {int(steps > 1)}]")
            engine.Text.Command(f"Edit Transformer.reg wdg=2 tap={tap}")
        rows.append((engine.Circuit.Losses()[0] / 1000, *settings))
    return np.transpose(rows)


@pytest.mark.parametrize("controllers", [[bank], [regulator], [bank, regulator]])
def test_losses_and_counts_are_those_of_a_plain_loop(small, history, controllers):
    master, history = small(f"{BANK}\n{REGULATOR}"), history[: 14 * 24]
    losses, steps, taps = plain_loop(master, history, controllers)
    result = cosim.replay(master, history=history, controllers=controllers)
    totals = {name: each["total"] for name, each in result.summary["cases"]["base"].items()}
    switchings, operations = (
        np.abs(np.diff(steps)).sum(),
        round(np.abs(np.diff(taps)).sum() / TAP_STEP),
    )
    assert result.hourly["loss_kw"].to_numpy() == pytest.approx(losses, rel=1e-4)
    assert (totals["capacitor_switchings"], totals["tap_operations"]) == (switchings, operations)
    assert (switchings > 10, operations > 10) == (bank in controllers, regulator in controllers)
    assert result.regulators["tap_operations"].tolist() == [operations] * (regulator in controllers)
    assert len(result.tap_hours) == 24 * len(result.regulators)


def test_a_setting_takes_its_device_from_opendss_and_holds(small, history):
    def once(step):
        if step.time == history.index[30]:
            step.set("reg", tap=0.975)
            step.set("c", closed=True)

    feeder = cosim.Feeder(small("\n".join([BANK, BANK_CONTROL, REGULATOR, RELAY])))
    free, held = (
        pd.DataFrame(
            step.settings for step in cosim.Simulation(feeder, controllers=each).run(history[:96])
        )
        for each in (None, once)
    )
    assert (free[30:].nunique() > 1).all() and free[:30].equals(held[:30])
    assert held[30:].drop_duplicates().to_dict("records") == [
        {"transformer.reg": 0.975, "capacitor.c": 2}
    ]


PV = "New PVSystem.x bus1=b kv=11 pmpp=900 kva=1000 yearly=sun %cutin=0 %cutout=0"
OTHER_PV = PV.replace("x bus1=b", "y bus1=a")
CURVES = (
    "New XYCurve.vv npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[0.4 0.4 -0.4 -0.4]\n"
    "New XYCurve.vw npts=4 xarray=[0.5 0.97 1.07 1.5] yarray=[1 1 0 0]"
)
VOLT_VAR = "New InvControl.i mode=voltvar vvc_curve1=vv deltaq_factor=0.5 "
VOLT_VAR += "varchangetolerance=1e-5 voltagechangetolerance=1e-6"
VOLT_WATT = "New InvControl.i mode=voltwatt voltwatt_curve=vw deltap_factor=0.4"
BATTERY = "New Storage.x bus1=b kv=11 kwrated=200 kva=250 kwhrated=900 %stored=60 %idlingkw=0"
SHAVER = "New StorageController.s element=Line.one modedis=peakshave kwtarget=900 "
SHAVER += "modecharge=peakshavelow kwtargetlow=100"
TWO_PVS = f"{OTHER_PV}\n{PV.replace('.x', '.z')}"
THREE_BATTERIES = "\n".join([*(BATTERY.replace(".x", f".{name}") for name in "xyz"), SHAVER])
GENERATOR = "New Generator.x bus1=b kv=11 kw=500 pf=0.95 yearly=sun"


@pytest.mark.parametrize(
    ("written", "setting", "as_if_written"),
    [
        (
            "New Load.x bus1=b kv=11 kw=500 pf=0.9 yearly=sun",
            {"kw": 120},
            "New Load.x bus1=b kv=11 kw=120 pf=0.9",
        ),
        (
            "New Load.x bus1=b kv=11 kw=50 status=fixed\nSet LoadMult=0.5",
            {"kw": 120, "kvar": -30},
            "New Load.x bus1=b kv=11 kw=120 kvar=-30 status=fixed\nSet LoadMult=0.5",
        ),
        (
            f"{GENERATOR}\nSet GenMult=0.5",
            {"kw": 120, "kvar": 80},
            "New Generator.x bus1=b kv=11 kw=120 kvar=80",
        ),
        (GENERATOR, {"kvar": 0}, f"{GENERATOR} pf=1"),
        (PV, {"kvar": -200}, f"{PV} kvar=-200"),
        (PV, {"kw": 450}, f"{PV} %pmpp=50"),
        (f"{PV} pf=0.95", {"kw": math.inf}, f"{PV} pf=0.95"),
        (f"{PV}\n{VOLT_VAR}", {"kvar": 100}, f"{PV} kvar=100"),
        (f"{PV}\n{VOLT_WATT}", {"kvar": 100}, f"{PV} kvar=100"),
        (
            f"{PV}\nNew ExpControl.e vreg=1 slope=20 deltaq_factor=0.3",
            {"kvar": 100},
            f"{PV} kvar=100",
        ),
        (
            f"{PV}\n{OTHER_PV}\n{VOLT_VAR}",
            {"kvar": 100},
            f"{PV} kvar=100\n{OTHER_PV}\n{VOLT_VAR} derlist=[PVSystem.y]",
        ),
        *(
            (
                f"{PV}\n{TWO_PVS}\n{control}",
                {"kvar": 100},
                f"{PV} kvar=100\n{TWO_PVS}\n{control} derlist=[PVSystem.y PVSystem.z]",
            )
            for control in (
                VOLT_VAR,
                "New ExpControl.e vreg=1 slope=20 deltaq_factor=0.3 vregtau=0",
            )
        ),
        (BATTERY, {"kw": 70, "kvar": 40}, f"{BATTERY} dispmode=external kw=70 kvar=40"),
        (f"{BATTERY}\n{SHAVER}", {"kw": -70}, f"{BATTERY} dispmode=external kw=-70"),
    ],
)
def test_a_power_that_is_set_acts_as_if_the_files_gave_it(small, written, setting, as_if_written):
    preamble = f"{SHAPE}\n{CURVES}\nSet MaxControlIter=300\n"
    simulation = cosim.Simulation(
        small(preamble + written), controllers=lambda step: step.set("x", **setting)
    )
    engine = plain_engine(small(preamble + as_if_written))
    engine.Text.Command("Set mode=yearly number=1 stepsize=1h")
    for step in simulation.run(pd.DataFrame(index=DAY - pd.Timedelta(days=59))):
        engine.Solution.Solve()
        assert step.loss_kw == pytest.approx(engine.Circuit.Losses()[0] / 1000, rel=2e-4), step.time
        assert step.v_pu["b.1"] == pytest.approx(engine.Circuit.AllBusMagPu()[-3], abs=1e-5)


@pytest.mark.parametrize("fleet", ["", "elementlist=[y x z] weights=[1 2 3]"])
def test_the_other_batteries_of_a_controller_go_on_shaving_the_peak(small, fleet):
    simulation = cosim.Simulation(
        small(f"{THREE_BATTERIES} {fleet}"), controllers=lambda step: step.set("x", kw=0)
    )
    for step in list(simulation.run(pd.DataFrame(index=DAY[:4])))[1:]:
        assert step.powers.loc["storage.x", "p_kw"] == pytest.approx(0, abs=1e-3)
        assert step.source_kw == pytest.approx(900, rel=0.01)  # its band is 2 % wide


def test_a_power_that_is_set_overrules_a_series_but_only_its_own_part(small, history):
    def shed(step):
        step.set("farm", kw=np.where(True, 100, 0))
        step.set("shop", kvar=0)

    for step in cosim.Simulation(small(), controllers=shed).run(history[:5]):
        wanted = [[history["shop_kw"][step.time], 0], [100, 37.5]]
        assert step.powers.loc[["load.shop", "load.farm"]].to_numpy() == pytest.approx(
            np.array(wanted), abs=1e-4
        )


def test_a_battery_is_charged_by_the_power_that_a_controller_settles_on(small):
    def cycle(step):
        step.set("x", kw=200 if step.time.hour % 2 else -200)

    # Half an hour's worth is left: enough only if each hour's first solve takes none of it.
    master = small(f"{BATTERY} kwhrated=400 %stored=25 %reserve=0 %effcharge=100 %effdischarge=100")
    steps = cosim.Simulation(master, controllers=cycle).run(pd.DataFrame(index=DAY))
    assert [step.powers.loc["storage.x", "p_kw"] for step in steps] == pytest.approx(
        [-200, 200] * 12, abs=0.01
    )


def test_switches_change_the_flows_as_in_opendss(small, history):
    master = small("New Line.tie bus1=src bus2=b linecode=wire length=3 units=km\nOpen Line.tie 2")

    def states(hour):
        return {"tie": hour % 4 in (1, 2), "two": hour % 4 < 2}

    def switch(step):
        for line, is_closed in states(step.time.hour).items():
            step.set(f"Line.{line}", closed=is_closed)

    hourly = cosim.replay(master, history=history[:48], controllers=[switch]).hourly
    engine = plain_engine(master)
    for hour, ours in zip(history[:48].itertuples(), hourly.itertuples(), strict=True):
        engine.Text.Command(f"Edit Load.shop kw={hour.shop_kw} kvar={hour.shop_kvar}")
        engine.Text.Command(f"Edit Load.farm kw={hour.farm} kvar={hour.farm * 150 / 400}")
        for (line, is_closed), end in zip(states(hour.Index.hour).items(), (2, 1), strict=True):
            engine.Text.Command(f"{'Close' if is_closed else 'Open'} Line.{line} {end}")
        engine.Solution.Solve()
        assert ours.loss_kw == pytest.approx(engine.Circuit.Losses()[0] / 1000, rel=1e-4)
        assert ours.v_min_pu == pytest.approx(min(engine.Circuit.AllBusMagPu()), abs=1e-5)
    measured = cosim.measure(master, history=history, controllers=[switch])
    found = cosim.estimate(master, measured.readings, history=history)
    both = found.settings.merge(measured.true_settings, on=["time", "element"])
    assert (both["reported"] == both["value_y"]).all() and set(both["value_x"]) == {0, 1}
    assert (found.state["v_pu"] - measured.truth["v_pu"]).abs().max() < 0.015


def test_controllers_that_never_settle_fail_their_hour_and_no_other(small, history):
    def on(step):
        step.set("c", steps=2 * (step.time.hour == 5))

    def off(step):
        step.set("c", steps=0)

    options = {"history": history[:48], "feeder": small(BANK)}
    result, plain = cosim.replay(controllers=[off, on], **options), cosim.replay(**options)
    assert result.failures["hour"].tolist() == [5, 5]
    assert any("2 hours" in note and "kept changing" in note for note in result.notes)
    expected = plain.hourly["loss_kw"].mask(plain.hourly["time"].dt.hour == 5)
    assert result.hourly["loss_kw"].tolist() == pytest.approx(
        expected.tolist(), rel=1e-4, nan_ok=True
    )
    with pytest.raises(cosim.ConvergenceError, match=r"kept changing.*dead band"):
        cosim.replay(controllers=[lambda step: step.set("c", steps=1), off], **options)


def test_a_setting_that_cannot_be_solved_is_forgotten(small, history):
    def overload(step):
        if step.time == history.index[3]:
            step.set("farm", kw=9e4)

    options = {"history": history[:24], "feeder": small("Edit Load.farm vminpu=0 vlowpu=0")}
    ours, plain = (
        cosim.replay(controllers=each, **options).hourly["loss_kw"] for each in (overload, None)
    )
    assert ours.isna().tolist() == [hour == 3 for hour in range(24)]
    assert ours.drop(3).tolist() == pytest.approx(plain.drop(3).tolist(), rel=1e-4)


@pytest.mark.parametrize(
    ("written", "element", "quantity", "values"),
    [
        (f"{REGULATOR}\n{RELAY}", "reg", "tap", (1, 1.05)),
        (f"{BANK}\n{BANK_CONTROL}", "c", "steps", (1, 2)),
        (f"{PV}\n{TWO_PVS}\n{VOLT_VAR}", "x", "kvar", (0, 50)),
        (f"{PV} pf=0.9", "x", "kvar", (0, 50)),
        (f"{PV} kvar=-90", "x", "kvar", (0, 50)),
        (PV, "x", "kw", (0, 50)),
        (GENERATOR, "x", "kw", (0, 50)),
    ],
)
def test_an_element_goes_back_to_its_control_if_the_step_that_took_it_fails(
    small, history, written, element, quantity, values
):
    turns = cycle(values)

    def hunt(step):
        if step.time == history.index[2]:
            step.set(element, **{quantity: next(turns)})

    options = {"history": history[:48], "feeder": small(f"{SHAPE}\n{CURVES}\n{written}")}
    ours, plain = (cosim.replay(controllers=c, **options).hourly["loss_kw"] for c in (hunt, None))
    assert ours.isna().tolist() == [hour == 2 for hour in range(48)]
    assert ours[8:].tolist() == pytest.approx(plain[8:].tolist(), rel=1e-3)


def test_a_switch_cannot_be_closed_onto_what_the_files_leave_dead(small):
    run = cosim.Simulation(small("Open Line.two 1")).run(pd.DataFrame(index=DAY))
    with pytest.raises(cosim.InputError, match="leave bus b without supply"):
        next(run).set("two", closed=True)


@pytest.mark.slow
def test_a_tap_that_is_set_is_recorded_reported_and_estimated_with(small, history, tmp_path):
    options = {
        "feeder": small(f"{BANK}\n{REGULATOR}"),
        "history": history,
        "controllers": [regulator],
    }
    recorded = cosim.replay(typical_days=2, record=True, out=tmp_path / "out", **options).devices
    assert recorded.query("element == 'transformer.reg'")["position"].nunique() > 1
    assert cosim.measure(**options).readings.query("kind == 'tap'")["value"].nunique() > 1
    assert (
        cosim.validate(days=1, known_source=True, **options).summary["methods"]["wls"][
            "v_max_error_pu"
        ]
        < 0.003
    )


@pytest.mark.slow
def test_an_island_obeys_controllers_too(write):
    def open_the_bank(step):
        step.set("cap1", steps=0)

    case = write("open.dss", "Solve\nSet ControlMode=off\nEdit Capacitor.cap1 states=[0]")
    ours = cosim.measure("ieee13", droop="ieee13", controllers=[open_the_bank])
    theirs = cosim.measure("ieee13", droop="ieee13", case=case)
    assert ours.truth["v_pu"].to_numpy() == pytest.approx(theirs.truth["v_pu"].to_numpy(), abs=1e-7)


@pytest.mark.parametrize(
    ("element", "setting", "message"),
    [
        ("capacitor.cc", {"steps": 1}, "Did you mean 'capacitor.c'"),
        ("RegControl.reg", {"tap": 1}, "not its control"),
        ("c", {}, "Give c a setting"),
        ("c", {"tap": 1}, "capacitor.c takes steps or closed, not tap"),
        ("c", {"steps": 3}, "from 0 to 2"),
        ("c", {"steps": 0.5}, "number of closed steps"),
        ("reg", {"tap": 4}, "from 0.9 to 1.1, not a tap number"),
        ("reg", {"tap": 1, "winding": 3}, "no winding 3"),
        ("farm", {"kw": math.nan}, "must be a number, not nan"),
        ("farm", {"kw": "1\nClear"}, "must be a number"),
        ("line.one", {"closed": 2}, "True or False"),
    ],
)
def test_a_bad_setting_is_refused(small, element, setting, message):
    step = next(
        cosim.Simulation(small(f"{BANK}\n{REGULATOR}\n{RELAY}")).run(pd.DataFrame(index=DAY))
    )
    with pytest.raises(cosim.InputError, match=message):
        step.set(element, **setting)
