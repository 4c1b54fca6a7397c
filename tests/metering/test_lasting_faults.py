"""Faults that only the truth has, against OpenDSS driven by hand."""

import numpy as np
import pandas as pd
import pytest

import cosim
from reference import as_phasors, conductors, node_voltages, plain_engine

DEVICES = """
Edit Line.two bus1=r
New Transformer.reg buses=[a r] kvs=[11 11] kvas=[3000 3000] xhl=0.1
New RegControl.reg transformer=reg winding=2 ptratio=52.9 vreg=121 band=1
New Transformer.lv buses=[b low] kvs=[11 0.4] kvas=[500 500] xhl=4
New Capacitor.c bus1=b kv=11 kvar=300
"""
FIXED_TAP = "Edit RegControl.reg enabled=no\n"
HEAD = pd.DataFrame(
    {"type": ["voltage", "flow", "flow"], "location": ["b", "vsource.source", "line.two"]}
).assign(error_pct=1e-7)
KEYS = ["time", "kind", "location", "terminal", "phase"]


def plain_days(master, commands, history, times):
    """Yields the engine, solved at each of these hours of the history."""
    dss = plain_engine(master)
    dss.Text.Commands(commands)
    for time in times:
        shop_kw, shop_kvar, farm = history.loc[time]
        dss.Text.Command(f"edit load.shop kw={shop_kw} kvar={shop_kvar}")
        dss.Text.Command(f"edit load.farm kw={farm} kvar={farm * 150 / 400}")
        dss.Solution.Solve()
        yield dss


@pytest.fixture
def same_days(history):
    """Every day is alike, so the loads of a sampled day are known."""
    return pd.DataFrame(np.tile(history[:24], (70, 1)), history.index, history.columns)


UNBALANCED = "Edit Vsource.source enabled=no\n" + "".join(
    f"New Vsource.p{n} phases=1 bus1=src.{n} basekv={11 / 3**0.5} pu={1.02 * factor} "
    f"angle={angle} z1=[0 0.01] z0=[0 0.01]\n"
    for n, factor, angle in ((1, 1.02, 0), (2, 0.98, -120), (3, 1, 120))
)
SCALED = "BatchEdit Line..* r1={} x1={} r0={} x0={} c1=9 c0=5 units=km"


@pytest.mark.parametrize(
    ("fault", "extra", "commands"),
    [
        ("open:Capacitor.C", FIXED_TAP, "Edit Capacitor.c enabled=no"),
        ("open:two", FIXED_TAP, "Open Line.two 1"),
        ("tap:reg=1.025", "", FIXED_TAP + "Edit Transformer.reg wdg=2 tap=1.025"),
        ("TAP:transformer.lv = 0.95", FIXED_TAP, "Edit Transformer.lv wdg=2 tap=0.95"),
        ("impedance=10", FIXED_TAP, SCALED.format(0.44, 0.385, 0.77, 1.21)),
        ("impedance=-50", FIXED_TAP, SCALED.format(0.2, 0.175, 0.35, 0.55)),
        ("unbalance=2", FIXED_TAP, UNBALANCED),
    ],
    ids=lambda text: text[:22].split("\n")[0],
)
def test_the_truth_and_its_readings_are_those_of_opendss(small, same_days, fault, extra, commands):
    master = small(DEVICES + extra)
    result = cosim.measure(master, history=same_days, meters=HEAD, fault=fault, jobs=1)
    times = result.truth["time"].unique()
    assert len(times) == 24
    for time, dss in zip(times, plain_days(master, commands, same_days, times), strict=True):
        truth, wanted = as_phasors(result.truth[result.truth["time"] == time]), node_voltages(dss)
        assert set(truth.index) == set(wanted.index)
        assert np.abs(truth - wanted).max() < 1e-7
        read = result.readings.query("time == @time and kind == 'p'").groupby("location")["value"]
        for meter, line, sign in (("vsource.source", "line.one", -1), ("line.two", "line.two", 1)):
            kw = [sign * kva.real for end, *_, kva in conductors(dss, line) if end == 1]
            assert read.get_group(meter).tolist() == pytest.approx(kw, abs=1e-3)


@pytest.mark.parametrize("values", ["[1 0.95]", "[6.4 6] useactual=yes"])
def test_an_unbalanced_source_follows_its_shape(small, same_days, values):
    shape = f"New LoadShape.v npts=2 interval=1 mult={values}\nEdit Vsource.source yearly=v"
    sound, faulty = (
        cosim.measure(small(shape), history=same_days, fault=fault, jobs=1)
        .truth.query("bus == 'src'")["v_pu"]
        .to_numpy()
        for fault in (None, "unbalance=2")
    )
    assert np.ptp(sound) > 0.04
    assert faulty / sound == pytest.approx(np.tile([1.02, 0.98, 1], 24), abs=1e-5)


def test_what_is_held_is_not_reported_and_no_controller_moves_it():
    def operate(step):
        step.set("reg1", tap=1.05)
        step.set("cap2", closed=step.time.hour < 12)
        step.set("line.684652", closed=step.time.hour < 6)

    faults = ["tap:reg1=1.0125", "open:cap1", "open:671692"]
    result = cosim.measure("ieee13", fault=faults, controllers=[operate], jobs=1)
    assert list(result.true_settings) == ["time", "element", "kind", "value"]
    true = result.true_settings.groupby(["element", "kind"])["value"].agg(list)
    assert true["transformer.reg1", "tap"] == [1.0125] * 24
    assert true["capacitor.cap1", "steps"] == true["line.671692", "status"] == [0] * 24
    assert true["capacitor.cap2", "steps"] == [1] * 12 + [0] * 12
    assert true["line.684652", "status"] == [1] * 6 + [0] * 18
    reported = result.readings[result.readings["sigma"].isna()].groupby("location")["value"]
    assert not {"transformer.reg1", "capacitor.cap1", "line.671692"} & set(reported.groups)
    assert reported.agg(list)["transformer.reg2"] == true["transformer.reg2", "tap"]
    assert (result.truth.query("bus in ('692', '675')")["v_pu"] == 0).all()


def test_without_settings_all_else_is_the_same():
    told, untold = (cosim.measure("ieee13", fault=f, jobs=1) for f in (None, "no-settings"))
    assert untold.readings.equals(told.readings.dropna(subset="sigma").reset_index(drop=True))
    assert untold.true_settings.equals(told.true_settings)


@pytest.mark.parametrize(
    "source",
    [
        "PVSystem.pv pmpp=2000 kva=2000",
        "Generator.wind kw=2000",
        "Storage.battery kwrated=350 kwhrated=2000 state=discharging",
    ],
)
def test_generation_behind_an_open_line_trips(small, source):
    master = small(f"New Line.spur bus1=b bus2=c linecode=wire\nNew {source} bus1=c kv=11")
    result = cosim.measure(master, fault="open:spur", jobs=1)
    assert result.summary["failed_hours"] == 0
    assert (result.truth.query("bus == 'c'")["v_pu"] == 0).all()


def test_a_controller_can_read_meters_on_the_faulty_feeder():
    meters = cosim.Meters("ieee13")
    faults = ["unbalance=1", "impedance=5"]
    result = cosim.measure("ieee13", fault=faults, controllers=[meters.read], jobs=1)
    assert result.summary["snapshots"] == 24
    assert result.layout.equals(cosim.measure("ieee13", jobs=1).layout)


def test_miswired_meters():
    faults = ["bias:675=2", "reversed:xfm1", "phase:line.650632", "bias:632=-3"]
    sound, faulty = (cosim.measure("ieee13", fault=fault, jobs=1) for fault in (None, faults))
    wanted = sound.readings.copy()
    kind, location = wanted["kind"], wanted["location"]
    wanted.loc[location == "675", "value"] *= 1.02
    is_power = kind.isin(["p", "q"])
    wanted.loc[is_power & (location == "transformer.xfm1"), "value"] *= -1
    at_632 = ("line.650632", "2"), ("line.632670", "1"), ("line.632633", "1"), ("line.632645", "1")
    is_pmu = pd.MultiIndex.from_frame(wanted[["location", "terminal"]]).isin(at_632)
    wanted.loc[is_pmu | ((location == "632") & (kind == "v")), "value"] *= 0.97
    head = is_power & (location == "line.650632")
    wanted.loc[head, "phase"] = wanted.loc[head, "phase"].replace({"1": "2", "2": "1"})
    found, wanted = (t.set_index(KEYS).sort_index() for t in (faulty.readings, wanted))
    pd.testing.assert_frame_equal(found, wanted, rtol=1e-12)
    changed = faulty.readings[faulty.readings["value"] != sound.readings["value"]]
    assert faulty.gross_errors[KEYS].equals(changed[KEYS].reset_index(drop=True))
    assert faulty.truth.equals(sound.truth)


def test_exchanged_phases_between_lines(small):
    delta = "New Transformer.t buses=[b d] conns=[delta delta] kvs=[11 0.4] kvas=[500 500]"
    plan = pd.DataFrame({"type": ["pmu"], "location": "d", "error_pct": 1e-7})
    options = {"meters": plan, "fault": ["phase:d", "unbalance=3"], "jobs": 1}
    result = cosim.measure(small(delta), **options)
    v = as_phasors(result.truth.query("time == time.min()")) * 0.4 / 3**0.5
    read = result.readings.query("time == time.min()").groupby("kind")["value"].agg(list)
    wanted = [v["d.2"] - v["d.1"], v["d.1"] - v["d.3"], v["d.3"] - v["d.2"]]
    assert read["v"] * np.exp(1j * np.radians(read["v_angle"])) == pytest.approx(wanted)


def test_a_miswired_meter_counts_towards_detection():
    result = cosim.validate("ieee13", method="mcc", fault="reversed:xfm1", days=1, jobs=1)
    assert result.summary["methods"]["mcc"]["gross_errors"] == 6 * 24
    assert result.summary["methods"]["mcc"]["detection_rate"] > 0.9


@pytest.mark.filterwarnings("error")
def test_no_angle_is_judged_at_zero_volts_and_a_forecast_does_not_know():
    rated = cosim.inspect("ieee13").voltages

    def constant(readings):
        assert readings.query("location == 'load.675a' and kind == 'p'")["value"].item() > 10
        return rated

    options = {"fault": "open:671692", "days": 1, "jobs": 1}
    result = cosim.validate("ieee13", method=constant, **options)
    truth = cosim.measure("ieee13", **options).truth
    off = (truth["angle_deg"] - np.tile(rated["angle_deg"], 24))[truth["v_pu"] > 0]
    scores = result.summary["methods"]["constant"]
    assert scores["failed"] == 0
    assert scores["angle_rmse_deg"] == pytest.approx(np.sqrt((off**2).mean()))
    assert scores["v_max_error_pu"] > 0.9


def test_any_number_of_jobs_gives_one_result_without_gaps():
    faults = ["open:684652", "tap:reg2=1", "impedance=1", "unbalance=1", "bias:611=2"]
    one, two = (
        cosim.validate("ieee13", fault=faults, pseudo_from="history", days=2, jobs=jobs)
        for jobs in (1, 2)
    )
    assert one.nodes.equals(two.nodes)
    assert one.nodes[one.nodes.isna().any(axis=1)]["bus"].tolist() == ["652"]  # it has no angle
    assert one.snapshots["time"].is_monotonic_increasing


@pytest.mark.parametrize(
    ("fault", "options", "message"),
    [
        ("opne:cap1", {}, "Did you mean 'open'. The forms are no-settings, open:"),
        ("open:cap11", {}, "no energised line or capacitor 'cap11'. Did you mean 'cap1'"),
        ("open:reg1", {}, "no energised line or capacitor"),
        ('open:cap1" enabled', {}, "no energised line or capacitor"),
        ("open", {}, "write it as open:"),
        ("no-settings=1", {}, "write it as no-settings"),
        ("tap:reg1=5", {}, "not a tap number"),
        ("tap:reg1=nan", {}, "must be a number"),
        ("impedance=ten", {}, "'ten' is not a number"),
        ("impedance=-100", {}, "above -100"),
        ("bias:675=nan", {}, "above -100"),
        ("bias:680=2", {}, "no meter at '680'"),
        ("reversed:675", {}, "reads no power"),
        ("phase:611", {}, "two phases"),
        (["reversed:xfm1", "reversed:Transformer.xfm1"], {}, "twice for transformer.xfm1"),
        (3, {}, "not text"),
        ("unbalance=1", {"balanced": True}, "`balanced` or `droop`"),
        ("unbalance=1", {"droop": "ieee13"}, "`balanced` or `droop`"),
        ("open:650632", {"droop": "ieee13"}, "cannot split the island"),
    ],
)
def test_a_bad_fault_is_explained(fault, options, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.measure("ieee13", fault=fault, **options)


def test_a_name_that_fits_two_needs_its_class(small):
    with pytest.raises(cosim.InputError, match=r"could be line\.two, capacitor\.two"):
        cosim.measure(small("New Capacitor.two bus1=b kv=11 kvar=100"), fault="open:two")
