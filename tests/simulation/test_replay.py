import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.bundled import YEAR
from reference import bundled, plain_engine


def totals(result, case="base"):
    return {name: figure["total"] for name, figure in result.summary["cases"][case].items()}


def plain_loop(case, year, assignment):
    """What anyone would write: set each load, solve, read."""
    dss = plain_engine(*bundled("bus23", case), tolerance=1e-7)
    rows, states = [], []
    for _, hour in year.iterrows():
        for element, series, scale, q_scale in assignment.itertuples(index=False):
            kw, kvar = hour[f"{series}_kw"] * scale, hour[f"{series}_kvar"] * q_scale
            dss.Text.Command(f"edit {element} kw={kw} kvar={kvar}")
        if case == "all":
            dss.Text.Command(f"edit generator.wind kw={hour['wind_kw']} pf=1")
            dss.Text.Command(
                f"edit pvsystem.pv irradiance={hour['pv_kw'] / 1000} %cutin=0 %cutout=0"
            )
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        v = np.reshape(dss.Circuit.AllBusMagPu(), (-1, 3))
        outside = np.maximum(np.maximum(0.975 - v, v - 1.05), 0).max(axis=1)
        rows.append((dss.Circuit.Losses()[0] / 1e6, outside.sum(), -dss.Circuit.TotalPower()[0]))
        states.append(
            [c.TapNumber() for c in dss.RegControls] + [c.States()[0] for c in dss.Capacitors]
        )
    moves = np.abs(np.diff(np.reshape(states, (len(year), -1)), axis=0)).sum(axis=0)
    regulators = dss.RegControls.Count()
    loss, violation, supply = np.transpose(rows)
    return {
        "loss_mwh": pytest.approx(loss.sum(), rel=1e-5),
        "violation_pu_h": pytest.approx(violation.sum(), rel=1e-4),
        "violation_hours": np.count_nonzero(violation),
        "peak_demand_kw": pytest.approx(supply.max(), rel=1e-5),
        "tap_operations": moves[:regulators].sum(),
        "capacitor_switchings": moves[regulators:].sum(),
    }


@pytest.mark.parametrize("case", [None, "capacitors", "regulator", "all"])
def test_replay_equals_a_plain_opendss_loop(case):
    month = pd.read_csv(YEAR, index_col="time", parse_dates=True).loc["2016-03"]
    loads = pd.read_csv(bundled("bus23")[0].with_name("assignment.csv"))
    generation = pd.DataFrame([("pv", "pv", 1.5), ("wind", "wind", 1.0)], columns=loads.columns[:3])
    assign = pd.concat([loads, generation]) if case == "all" else loads
    result = cosim.replay("bus23", case=case or "base", history=month, assign=assign, jobs=1)
    found, expected = totals(result, case or "base"), plain_loop(case, month, loads)
    assert {name: found[name] for name in expected} == expected


def test_every_table_agrees_with_the_hourly_record(small, history, tmp_path):
    extra = """
        New PVSystem.pv bus1=b kv=11 pmpp=1500 kva=1200 pf=1 vmaxpu=1.5
        New Generator.g bus1=a kv=11 kw=10 kvar=-5 vmaxpu=1.5
        New Capacitor.c bus1=a kv=11 kvar=100
        New CapControl.c capacitor=c element=Line.one type=current ctratio=1 on=45 off=25
    """
    sun = 1500 * np.maximum(np.sin((history.index.hour - 6) / 12 * np.pi), 0)
    history = history.assign(pv=sun, shop_kw=history["shop_kw"][::-1].to_numpy() * 1.2)
    result = cosim.replay(small(extra), history=history, vmax=1.03, record=True, out=tmp_path / "r")
    total = totals(result)

    v = result.voltages.groupby(["time", "bus"])["v_pu"]
    for side, distance in (("under", 1 - v.min()), ("over", v.max() - 1.03)):
        outside = distance.clip(lower=0).reset_index(name="size").eval("out = size > 0")
        outside["hour"] = outside["time"].dt.hour
        assert outside["out"].any()
        assert total[f"{side}voltage_hours"] == outside.groupby("time")["out"].any().sum()
        for table, keys in (("buses", ["bus"]), ("bus_hours", ["bus", "hour"])):
            ours = result.tables[table].set_index(keys)
            theirs = outside.groupby(keys)[["size", "out"]].sum().loc[ours.index]
            assert ours[f"{side}voltage_pu_h"].to_numpy() == pytest.approx(
                theirs["size"].to_numpy()
            )
            assert ours[f"{side}voltage_hours"].tolist() == theirs["out"].tolist()
    lowest = v.min().groupby("bus").quantile(0.05)[result.buses["bus"]].to_numpy()
    assert result.buses["v_low_p5_pu"].to_numpy() == pytest.approx(lowest, abs=0.0025)

    amps = (
        result.currents.query("element == 'line.one' and terminal == 1")
        .groupby("time")["i_a"]
        .max()
    )
    line = result.branches.set_index("element").loc["line.one"]
    assert line["overload_hours"] == (amps > 60).sum() > 0
    assert line["peak_loading_pct"] == pytest.approx(100 * amps.max() / 60)

    kw = result.powers.pivot(index="time", columns="element", values="p_kw")
    assert total["reverse_flow_hours"] == (kw["vsource.source"] < 0).sum() > 0
    assert total["reverse_flow_mwh"] == pytest.approx(
        -kw["vsource.source"].clip(upper=0).sum() / 1e3
    )
    assert total["loss_mwh"] == pytest.approx(kw.sum().sum() / 1000, rel=1e-3)
    assert total["der_curtailed_mwh"] == pytest.approx(
        np.maximum(sun - 1200, 0).to_numpy().sum() / 1e3, rel=1e-4
    )
    assert total["der_absorbed_mvarh"] == pytest.approx(5 * len(history) / 1000, rel=1e-3)

    closed = result.devices.set_index("time")["setting"]
    assert total["capacitor_switchings"] == closed.diff().abs().sum() > 0
    duty = closed.groupby(closed.index.hour).mean().to_numpy()
    assert result.capacitor_hours["on_probability"].to_numpy() == pytest.approx(duty)


def test_tap_boxes_and_time_at_the_limit(tmp_path):
    result = cosim.replay("bus23", case="regulator", record=True, out=tmp_path, report=False)
    taps = result.devices.query("element == 'transformer.reg_a'").set_index("time")["position"]
    assert result.regulators["hours_at_limit"].iloc[0] == (taps == 16).sum() > 0
    for table, period in (
        (result.tap_hours, taps.index.hour),
        (result.tap_weekdays, taps.index.day_of_week),
    ):
        boxes = table.query("element == 'transformer.reg_a'").filter(like="tap_").to_numpy()
        shares = [0, 0.25, 0.5, 0.75, 1]
        expected = [np.quantile(g, shares, method="inverted_cdf") for _, g in taps.groupby(period)]
        assert np.array_equal(boxes, expected)


def test_a_weekday_that_was_not_run_has_no_taps():
    result = cosim.replay("ieee13", typical_days=1)
    medians = result.tap_weekdays.query("element == 'transformer.reg1'")["tap_median"]
    assert medians.notna().sum() == 1
    assert medians.min() >= result.tap_hours["tap_min"].min() > 0
    assert result.tap_hours["tap_median"].dtype == int


def test_typical_days_are_exact_when_days_repeat(small, history):
    three_kinds = history.iloc[:72].to_numpy().reshape(3, 24, -1)[[0, 1, 1, 2, 1, 0, 1]]
    week = pd.DataFrame(three_kinds.reshape(168, -1), history.index[:168], history.columns)
    whole, typical = (
        cosim.replay(small(), history=week, typical_days=k, jobs=1) for k in (None, 3)
    )
    assert typical.hourly["weight"].iloc[::24].tolist() == [2, 4, 1]
    for name in ("loss_mwh", "violation_pu_h"):
        assert totals(typical)[name] == pytest.approx(totals(whole)[name], rel=1e-4)
    with pytest.raises(cosim.InputError, match="from 1 to the history's 7 days"):
        cosim.replay(small(), history=week, typical_days=8)


@pytest.mark.parametrize("options", [{"seed": 4}, {"stratified": True, "correlation": "space"}])
def test_a_worst_day_replays_exactly(options):
    assessed = cosim.assess("bus23", case="voltvar", samples=12, jobs=1, **options)
    worst = assessed.worst_days.iloc[0]
    assert worst["violation_pu_h"] == assessed.worst_days["violation_pu_h"].max()
    day = f"{worst['sample']}:{worst['day']}"
    again = totals(cosim.replay("bus23", case="voltvar", sampled_day=day, **options), "voltvar")
    assert again["violation_pu_h"] == pytest.approx(worst["violation_pu_h"], rel=1e-9)
    assert 1000 * again["loss_mwh"] == pytest.approx(worst["loss_kwh"], rel=1e-9)


def test_failed_hours_are_counted_listed_and_kept_out(small, history):
    feeder, days = small("BatchEdit Load..* vminpu=0 vlowpu=0"), history.iloc[:48].copy()
    clean = cosim.replay(feeder, history=days, jobs=1)
    days.loc["2021-03-02 05:00":"2021-03-02 06:00", "farm"] = 19_000
    result = cosim.replay(feeder, history=days, jobs=1)
    assert result.failures[["date", "hour"]].astype(str).to_numpy().tolist() == [
        ["2021-03-02", "5"],
        ["2021-03-02", "6"],
    ]
    assert totals(result)["failed_hours"] == 2
    assert any("2 hours of the case base failed" in note for note in result.notes)
    others = clean.hourly["loss_kw"].drop([29, 30]).sum() / 1000
    assert totals(result)["loss_mwh"] == pytest.approx(others, rel=1e-5)
    with pytest.raises(cosim.ConvergenceError, match="no hour could be solved"):
        cosim.replay(feeder, history=days.assign(farm=19_000), jobs=1)


def test_an_hour_that_needs_more_iterations_is_retried(small, history, monkeypatch):
    days = history.iloc[:24] * np.where(np.arange(24) == 9, 6, 1)[:, None]
    patient = totals(cosim.replay(small(), history=days, jobs=1))
    monkeypatch.setattr("cosim.engines.opendss.solving.MAX_ITERATIONS", 1)
    hasty = totals(cosim.replay(small("Set MaxIterations=5"), history=days, jobs=1))
    assert hasty["failed_hours"] == 0
    assert hasty["loss_mwh"] == pytest.approx(patient["loss_mwh"], rel=1e-5)


def test_a_bank_with_one_phase_open_stays_so(small, history):
    feeder = small("New Capacitor.c bus1=b kv=11 kvar=900\nOpen Capacitor.c 1 1")
    result = cosim.replay(feeder, history=history.iloc[:24].assign(farm=400)[["farm"]], jobs=1)
    expected = plain_engine(feeder).Circuit.Losses()[0] / 1000
    assert result.hourly["loss_kw"].to_numpy() == pytest.approx(expected, rel=1e-4)


def test_the_sources_own_shape_follows_the_dates(small, history, write):
    write("pu.csv", "1\n" * 24 * 100 + "0.9\n" * 24 * 265)  # it steps down on 11 April
    feeder = small("New Loadshape.s npts=8760 mult=(file=pu.csv)\nEdit Vsource.source yearly=s")
    with_a_gap = history.drop(history.loc["2021-03-10":"2021-03-19"].index)
    hourly = cosim.replay(feeder, history=with_a_gap, jobs=1).hourly
    assert hourly.loc[hourly["v_max_pu"] < 0.95, "time"].min() == pd.Timestamp("2021-04-11")
    weeks = cosim.assess(feeder, history=history, samples=60, jobs=1).samples
    assert (weeks["v_max_pu"] < 0.95).mean() == pytest.approx(265 / 365, abs=0.15)
