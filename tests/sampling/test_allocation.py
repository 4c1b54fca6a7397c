"""A head's series is judged by a plain OpenDSS loop, which sets the loads and reads the head."""

import re
from io import StringIO

import numpy as np
import opendssdirect
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim.engines.opendss.engine import directory_kept

DAY = pd.date_range("2021-03-01", periods=24, freq="h")
SWING = 0.7 + 0.3 * np.sin(np.arange(24) / 24 * 2 * np.pi)
SUN = np.maximum(np.sin((np.arange(24) - 6) / 12 * np.pi), 0)
UNBALANCE = 1 + 0.1 * np.sin(np.arange(24)[:, None] / 3 + [0, 2, 4])

MIXED = """\
New Circuit.mixed bus1=hv basekv=69 pu=1.02 mvasc3=900 mvasc1=900
New Transformer.sub buses=[hv mv] conns=[delta wye] kvs=[69 12.47] kvas=[5000 5000] xhl=7 %r=0.4
New RegControl.ltc transformer=sub winding=2 vreg=122 band=2 ptratio=60
New LineCode.w nphases=3 units=km r1=0.3 x1=0.4 r0=0.7 x0=1.2 c1=9 c0=5
New Line.head bus1=mv bus2=a linecode=w length=3 units=km
New Line.far bus1=b bus2=a linecode=w length=4 units=km
New Capacitor.bank bus1=b kv=12.47 kvar=300
New CapControl.bank capacitor=bank element=line.head type=current ctratio=1 on=85 off=60
New Load.motor bus1=a kv=12.47 kw=500 kvar=250 conn=delta
New Load.ab bus1=a.1.2 phases=1 kv=12.47 kw=300 kvar=90 conn=delta model=2
New Load.c bus1=a.3 phases=1 kv=7.2 kw=350 kvar=100 model=5
New Transformer.pole phases=1 windings=3 buses=[a.2 s.1.0 s.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[400 400 400] xhl=2 xht=2 xlt=1.4
New Load.leg bus1=s.1 phases=1 kv=0.12 kw=100 pf=0.95
New Load.range bus1=s.1.2 phases=1 kv=0.24 kw=150 pf=0.98
New Transformer.pad buses=[b lv] conns=[delta wye] kvs=[12.47 0.48] kvas=[1500 1500] xhl=4
New Load.one bus1=lv.1 phases=1 kv=0.277 kw=300 pf=0.9
New Load.two bus1=lv.2 phases=1 kv=0.277 kw=250 pf=0.9
New Load.three bus1=lv.3 phases=1 kv=0.277 kw=200 pf=0.9
Set VoltageBases=[69 12.47 0.48 0.208]
CalcVoltageBases
"""
RATED = {"motor": 500, "ab": 300, "c": 350, "leg": 100, "range": 150}
RATED |= {"one": 300, "two": 250, "three": 200}


@pytest.fixture(scope="module")
def plain():
    """For a table of powers: each hour's kVA and amps by phase, at one terminal of an element."""
    with directory_kept():
        dss = opendssdirect.NewContext()

    def solve(master, powers, element="vsource.source", terminal=1):
        with directory_kept():
            dss.Text.Command("clear")
            dss.Text.Command(f'redirect "{master}"')
        dss.Text.Command("set tolerance=1e-7 maxiterations=200 maxcontroliter=100")
        dss.Solution.Solve()
        kva, amps = [], []
        for _, row in powers.iterrows():
            for name in (column[:-3] for column in powers if column.endswith("_kw")):
                dss.Text.Command(f"edit {name} kw={row[name + '_kw']} kvar={row[name + '_kvar']}")
            dss.Solution.Solve()
            dss.Circuit.SetActiveElement(element)
            first = (terminal - 1) * dss.CktElement.NumConductors()
            kva.append(np.array(dss.CktElement.Powers()).view(complex)[first : first + 3])
            amps.append(dss.CktElement.CurrentsMagAng()[::2][first : first + 3])
        return np.array(kva) * (-1 if element.startswith("vsource") else 1), np.array(amps)

    return solve


@pytest.fixture
def mixed(write):
    return write("mixed.dss", MIXED)


def rows(text, heading="element,series,phase,unit"):
    return pd.read_csv(StringIO(f"{heading}\n{text}"))


def allocated(feeder, history, assign):
    sampler = cosim.Sampler(feeder, history=pd.DataFrame(history, DAY), assign=assign)
    return sampler.history, " ".join(sampler.notes)


def within(expected):
    return pytest.approx(np.asarray(expected), rel=0.01)


def by_phase(element, unit=""):
    return rows("\n".join(f"{element},i{phase},{phase},{unit}" for phase in "abc"))


def phases(values, suffix=""):
    return {f"i{phase}{suffix}": each for phase, each in zip("abc", values.T, strict=True)}


def test_loads_share_the_head_by_rating_and_keep_their_power_factors(mixed, plain):
    powers, notes = allocated(mixed, {"head": 2200 * SWING}, rows("source,head"))
    assert plain(mixed, powers)[0].sum(axis=1).real == within(2200 * SWING)
    for name, kw in RATED.items():
        assert np.allclose(powers[f"load.{name}_kw"] / kw, powers["load.motor_kw"] / 500)
    assert np.allclose(powers["load.ab_kvar"], 0.3 * powers["load.ab_kw"])
    assert re.search(r"vsource.source is within 0\.\d+ % of its series in all 24 hours", notes)


def test_kvar_are_matched_through_a_switching_bank(mixed, plain):
    history = {"h_kw": 2200 * SWING, "h_kvar": 900 * SWING - 100}
    kva = plain(mixed, allocated(mixed, history, rows("Line.head,h"))[0], "line.head")[0].sum(1)
    assert kva.real == within(history["h_kw"])
    assert kva.imag == within(history["h_kvar"])


@pytest.mark.parametrize(
    ("element", "terminal", "unit", "size"),
    [
        ("vsource.source", 1, "A", 18),
        ("line.head", 1, "kW", 700),
        ("line.head", 1, "kVA", 700),
        ("line.far", 2, "A", 42),
        ("transformer.sub", 1, "kW", 700),
    ],
)
def test_phases_are_matched_through_any_winding(mixed, plain, element, terminal, unit, size):
    wanted = size * SWING[:, None] * UNBALANCE
    powers, _ = allocated(mixed, phases(wanted), by_phase(element, unit))
    kva, amps = plain(mixed, powers, element, terminal)
    assert {"A": amps, "kW": kva.real, "kVA": abs(kva)}[unit] == within(wanted)


def test_kw_and_kvar_are_matched_on_every_phase(mixed, plain):
    truth = {f"load.{name}_kw": kw * SWING for name, kw in RATED.items()}
    ratios = [0.5, 0.3, 100 / 350, *np.tan(np.arccos([0.95, 0.98, 0.9, 0.9, 0.9]))]
    truth |= {f"load.{n}_kvar": r * RATED[n] * SWING for n, r in zip(RATED, ratios, strict=True)}
    kva = plain(mixed, pd.DataFrame(truth), "line.head")[0]
    history = phases(kva.real, "_kw") | phases(kva.imag, "_kvar")
    powers, _ = allocated(mixed, history, by_phase("line.head"))
    found = plain(mixed, powers, "line.head")[0]
    assert found.real == within(kva.real)
    assert found.imag == within(kva.imag)
    assert powers.filter(regex="_kw$").sum(axis=1).to_numpy() == within(sum(RATED.values()) * SWING)


def test_one_phase_alone_sets_all_the_loads(mixed, plain):
    powers, notes = allocated(mixed, {"i": 90 * SWING}, rows("head,i,2,A"))
    assert plain(mixed, powers, "line.head")[1][:, 1] == within(90 * SWING)
    assert "that have no series follow" in notes


def test_nested_heads_and_a_load_with_its_own_meter(mixed, plain):
    history = {"all": 2200 * SWING, "far": 25 + 10 * SUN, "motor": 400 * SWING[::-1]}
    powers, _ = allocated(mixed, history, rows("source,all\nLine.far,far,,A"))
    assert powers["load.motor_kw"].to_numpy() == pytest.approx(history["motor"])
    assert plain(mixed, powers)[0].sum(axis=1).real == within(history["all"])
    assert plain(mixed, powers, "line.far", 2)[1].mean(axis=1) == within(history["far"])


@settings(max_examples=8)
@given(seed=st.integers(0, 2**32), unit=st.sampled_from(["kW", "kVA", "A"]))
def test_any_demand_is_recovered_from_its_head(small, plain, seed, unit):
    rng = np.random.default_rng(seed)
    feeder = small(
        f"Edit Load.farm model={rng.choice([1, 2, 5])}\nSet LoadMult={rng.uniform(1, 2)}"
    )
    level = rng.uniform(0.1, 1.5, 24)
    ratings = {"shop_kw": 600, "shop_kvar": 200, "farm_kw": 400, "farm_kvar": 150}
    truth = pd.DataFrame({f"load.{name}": kw * level for name, kw in ratings.items()})
    kva, amps = plain(feeder, truth)
    head = {"kW": kva.sum(axis=1).real, "kVA": abs(kva.sum(axis=1)), "A": amps.mean(axis=1)}[unit]
    powers, _ = allocated(feeder, {"h": head}, rows(f"source,h,,{unit}"))
    assert powers[truth.columns].to_numpy() == within(truth)


def test_amps_follow_the_flow_when_it_reverses(small, plain):
    feeder = small("New Generator.sun bus1=b kv=11 kw=2000 pf=1")
    ratings = {"shop_kw": 600, "shop_kvar": 200, "farm_kw": 400, "farm_kvar": 150}
    truth = pd.DataFrame({f"load.{name}": 0.7 * kw for name, kw in ratings.items()}, DAY)
    truth = truth.assign(**{"generator.sun_kw": 1300 * SUN, "generator.sun_kvar": 0})
    kva, amps = plain(feeder, truth)
    assert kva.sum(axis=1).real.min() < -500
    history = {"i": amps.mean(axis=1), "sun": 1300 * SUN}
    powers, notes = allocated(feeder, history, rows("source,i,,A"))
    assert plain(feeder, powers)[1].mean(axis=1) == within(history["i"])
    assert powers["load.shop_kw"].to_numpy()[10:15] == within(np.full(5, 420))
    assert "two demands would fit" in notes


def test_hours_below_a_banks_floor_are_counted(small, plain):
    feeder = small("New Capacitor.c bus1=b kv=11 kvar=600")
    wanted = np.where(np.arange(24) < 3, 5, 50.0)
    powers, notes = allocated(feeder, {"i": wanted}, rows("source,i,,A"))
    amps = plain(feeder, powers)[1].mean(axis=1)
    assert amps[3:] == within(wanted[3:])
    assert "by over 1 % in 3 hours (2021-03-01 00:00, 2021-03-01 01:00" in notes
    worst = float(re.search(r"The worst is \+([\d.]+) %", notes)[1])
    assert worst == pytest.approx(100 * (amps[:3].max() / 5 - 1), abs=0.2)


def test_an_hour_that_the_feeder_cannot_carry_is_shown_and_spoils_no_other(small):
    feeder = small("BatchEdit Load..* vminpu=0 vlowpu=0")
    history = pd.DataFrame({"h": np.where(np.arange(24) == 5, 9e4, 900 * SWING)}, DAY)
    result = cosim.replay(feeder, history=history, assign=rows("source,h"), jobs=1)
    assert result.hourly["source_kw"].drop(5).to_numpy() == within(history["h"].drop(DAY[5]))
    assert "in 1 hour (2021-03-01 05:00)" in " ".join(result.notes)


def test_a_dead_meter_a_turned_sign_and_a_name_for_amps_are_pointed_out(small):
    def notes(values, name="h", unit=""):
        history = pd.DataFrame({"time": pd.date_range("2021-03-01", periods=24, freq="h")})
        assign = rows(f"source,{name},,{unit}")
        result = cosim.replay(small(), history=history.assign(**{name: values}), assign=assign)
        return " ".join(result.notes)

    swing = np.linspace(300, 500, 24)
    assert "reads exactly 0 in 5 hours" in notes(swing * (np.arange(24) > 4))
    assert "give it a scale of -1" in notes(-swing)
    assert "(A at 11 kV" in notes(swing / 20, "FDR7.IA", "A")
    with pytest.raises(cosim.InputError, match=r"is 'fdr7\.ia' in amps"):
        notes(swing / 20, "FDR7.IA")


def test_what_was_assumed_is_noted(small):
    feeder = small("New PVSystem.roof bus1=b kv=11 pmpp=80 kva=90")
    history = {"h": np.where(np.arange(24) == 12, -200, 500.0)}
    _, notes = allocated(feeder, history, rows("source,h"))
    assert "pvsystem.roof would give 80 kW day and night" in notes
    assert "negative in 1 hour (2021-03-01 12:00)" in notes


@pytest.mark.parametrize(
    "extra",
    [
        "New Loadshape.s npts=3 minterval=30 mult=[0.2 0.9 0.5]\nEdit Load.farm yearly=s",
        "New Loadshape.s npts=2 mult=[0.2 0.9]\nBatchEdit Load..* yearly=s",
        "New Loadshape.s npts=4 minterval=30 mult=[1 1 -1 0.5]\n"
        "New Storage.s bus1=b kv=11 kwrated=100 kwhrated=300 dispmode=follow yearly=s",
        "New PVSystem.p bus1=b kv=11 pmpp=300 kva=400\n"
        "New XYCurve.v npts=4 xarray=[0.5 0.97 1.03 1.5] yarray=[1 1 -1 -1]\n"
        "New InvControl.v mode=voltvar vvc_curve1=v",
    ],
    ids=["half hours", "every load shaped", "battery", "volt-var"],
)
def test_a_replay_gives_the_head_back(small, extra):
    history = pd.DataFrame({"h": 900 * SWING}, DAY)
    result = cosim.replay(small(extra), history=history, assign=rows("source,h"), jobs=1)
    errors = 100 * abs(result.hourly["source_kw"].to_numpy() / history["h"].to_numpy() - 1)
    told = float(re.search(r"within ([\d.]+) % of its series in all", " ".join(result.notes))[1])
    assert told - 0.011 < errors.max() <= told + 0.001 < 1


def test_cases_get_the_same_loads_and_the_mapping_reads_back(small, write, tmp_path):
    cases = ["base", write("thick.dss", "Edit Line.one length=1")]
    options = {"case": cases, "history": pd.DataFrame({"h": 900 * SWING}, DAY), "jobs": 1}
    out, feeder = tmp_path / "out", small()
    first = cosim.replay(feeder, assign=rows("source,h,,kVA"), out=out, report=False, **options)
    base, thick = (hours for _, hours in first.hourly.groupby("case"))
    assert (thick["loss_kw"].to_numpy() < base["loss_kw"].to_numpy()).all()
    delivered = [(each["source_kw"] - each["loss_kw"]).to_numpy() for each in (base, thick)]
    assert delivered[0] == pytest.approx(delivered[1], abs=0.05)
    assert first.assignment[["element", "series"]].to_numpy().tolist() == [["vsource.source", "h"]]
    again = cosim.replay(feeder, assign=out / "assignment.csv", **options)
    assert again.summary["cases"] == first.summary["cases"]


def test_draws_have_the_heads_energy_and_the_feeder_is_left_alone(small, history):
    feeder, head = cosim.Feeder(small()), history[["farm"]].set_axis(["h"], axis=1).iloc[:336] * 3
    before = feeder._circuit.engine.Circuit.AllBusVolts()
    result = cosim.assess(feeder, history=head, assign=rows("source,h"), samples=4, jobs=1)
    mwh = result.summary["cases"]["base"]["import_mwh"]["mean"]
    assert mwh == pytest.approx(head["h"].mean() * 8.76, rel=0.05)
    cosim.Sampler(feeder, history=head.iloc[:24], assign=rows("source,h"))
    assert np.array_equal(feeder._circuit.engine.Circuit.AllBusVolts(), before)


@pytest.mark.parametrize(
    ("extra", "text", "message"),
    [
        ("New Line.tie bus1=src bus2=b", "Line.one,h", r"row 1: line\.one .* part of a loop"),
        ("New Line.twin bus1=a bus2=b", "Line.two,h", r"line\.two is in parallel with line\.twin"),
        ("New Vsource.far bus1=b basekv=11", "source,h", r"shares its loads with vsource\.far"),
        ("", "source,h\nLine.one,h", r"no load is left to take the series of vsource\.source"),
        ("", "source,h\nsource,h", r"row 2: vsource\.source is assigned 'h' a second time"),
        ("", "source,h\nsource,big,a", "row 2: .* both a total and a series by phase"),
        ("", "source,h,n", "the phase 'n' is not 1, 2, 3"),
        ("New Line.tap phases=1 bus1=b.2 bus2=c.2", "Line.tap,h,a", r"line\.tap has no phase 1"),
        ("", "Line.onee,h", r"Did you mean 'line\.one'"),
        ("", "source,back,,A", "'back' is negative at 2021-03-01 00:00"),
        ("", "source,big", "Is the series 'big' in kW"),
        ("", "shop,h,,A\nshop,big", "amps can be matched only at a source"),
    ],
)
def test_a_head_that_has_no_meaning_is_refused(small, extra, text, message):
    with pytest.raises(cosim.InputError, match=message):
        allocated(small(extra), {"h": SWING, "back": -SWING, "big": 9e5 * SWING}, rows(text))


def test_ieee_123_by_phase_in_amps(public, plain):
    master, wanted = public / "feeders/ieee123/IEEE123Master.dss", 450 * SWING[:, None] * UNBALANCE
    powers, _ = allocated(master, phases(wanted), by_phase("Line.l115", "A"))
    assert plain(master, powers, "line.l115")[1] == within(wanted)
