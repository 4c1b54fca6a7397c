import numpy as np
import pandas as pd
import pytest

import cosim
from reference import (
    PUBLIC_FEEDERS,
    READING_COLUMNS,
    as_phasors,
    bundled,
    conductors,
    exact_readings,
    largest_error,
    node_voltages,
    plain_engine,
    solved_off_rating,
)

HEADER = "kind,location,terminal,phase,value,sigma\n"


def assert_exact_readings_return_the_truth(master, case=None):
    circuit = solved_off_rating(master, case)
    truth = node_voltages(circuit.engine)
    readings = exact_readings(circuit.engine, circuit.network.source.bus)
    result = cosim.estimate(master, readings, case=case, pseudo=False)
    assert np.abs(circuit.voltages - truth[circuit.network.nodes.names]).max() > 1e-4
    assert len(result.state) == len(truth)
    assert largest_error(result.state, truth) < 1e-6
    return circuit, result


@pytest.mark.parametrize(
    ("name", "case"),
    [("ieee13", None), *(("bus23", case) for case in (None, "capacitors", "regulator", "all"))],
)
def test_exact_readings_return_opendss_state_and_flows(name, case):
    circuit, result = assert_exact_readings_return_the_truth(*bundled(name, case))
    for flow in result.flows.itertuples():
        [(amps, kva)] = [
            (amps, kva)
            for terminal, _, phase, amps, kva in conductors(circuit.engine, flow.element)
            if (terminal, str(phase)) == (flow.terminal, str(flow.phase))
        ]
        assert (flow.p_kw, flow.q_kvar, flow.i_a) == pytest.approx(
            (kva.real, kva.imag, abs(amps)), abs=0.01
        )


@pytest.mark.public
@pytest.mark.parametrize("master", PUBLIC_FEEDERS)
def test_exact_readings_return_the_state_of_every_public_feeder(public, master):
    assert_exact_readings_return_the_truth(public / "feeders" / master)


def test_delta_split_phase_four_wire_and_meshed(small):
    extra = """
        New Line.loop bus1=b bus2=src linecode=wire length=12 units=km
        New Transformer.d buses=[a delta] conns=[delta delta] kvs=[11 0.4] kvas=[300 300]
        New Load.motor bus1=delta conn=delta kv=0.4 kw=100
        New Load.welder bus1=delta.1.2 phases=1 conn=delta kv=0.4 kw=30
        New Transformer.y buses=[b wye.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[200 200]
        New Reactor.earth phases=1 bus1=wye.4 r=5 x=0
        New Load.home phases=1 bus1=wye.1.4 kv=0.23 kw=20
        New Transformer.s phases=1 windings=3 buses=[b.2 split.1.0 split.0.2] kvs=[6.35 0.23 0.23]
        ~ kvas=[50 50 50]
        New Load.dryer phases=1 bus1=split.1.2 kv=0.46 kw=8
        New Load.lamp phases=1 bus1=split.2 kv=0.23 kw=2
    """
    assert_exact_readings_return_the_truth(small(extra))


def test_zero_injections_are_exact_under_noise():
    flows = cosim.estimate("ieee13", cosim.measure("ieee13").readings, jobs=1).flows
    into_684 = flows.query(
        "(element == 'line.671684' and terminal == 2) or "
        "(element in ('line.684611', 'line.684652') and terminal == 1)"
    )
    assert into_684.groupby(["time", "phase"])[["p_kw", "q_kvar"]].sum().abs().max().max() < 1e-5


def test_measure_then_estimate_through_files_with_moving_taps(tmp_path):
    cosim.measure("bus23", case="all", out=tmp_path / "m", report=False)
    readings, truth = tmp_path / "m/readings.csv", cosim.load(tmp_path / "m").truth
    options = {"case": "all", "pseudo_from": "history", "jobs": 1}
    result = cosim.estimate("bus23", readings, **options)
    assert list(result.state.columns) == [*truth.columns, "v_std_pu", "angle_std_deg"]
    errors = (result.state["v_pu"] - truth["v_pu"]) / result.state["v_std_pu"]
    assert result.state["v_std_pu"].max() < 0.002
    assert errors.abs().max() < 4.5
    untapped = pd.read_csv(readings, dtype=str).query("kind != 'tap'")
    found = cosim.estimate("bus23", untapped, **options)
    assert ((found.state["v_pu"] - truth["v_pu"]) / found.state["v_std_pu"]).abs().max() < 4.5
    assert any("No setting is reported" in note for note in found.notes)


def test_pseudo_readings_come_from_ratings_and_give_way_to_real_ones(small):
    rows = [("v", "src", None, 1, 6.478, 0.01)]
    rows += [(k, "a", None, p, v, 1) for p in (1, 2, 3) for k, v in (("p", -100), ("q", -30))]
    result = cosim.estimate(small(), pd.DataFrame(rows, columns=READING_COLUMNS), pseudo_error=30)
    pseudo = result.pseudo_readings
    assert set(pseudo["location"]) == {"load.farm"}
    assert pseudo["value"].tolist() == pytest.approx([400 / 3, 50] * 3)
    assert pseudo["sigma"].tolist() == pytest.approx([40 / 3, 5] * 3)


def test_current_magnitudes_line_voltages_and_totals_suffice(small):
    dss = plain_engine(small("Edit Load.shop kw=350 kvar=90\nEdit Load.farm kw=520 kvar=195"))
    truth = node_voltages(dss)
    rows = [
        ("v", bus, None, name, abs(truth[f"{bus}.{i}"] - truth[f"{bus}.{j}"]) * 11 / 3**0.5, 1e-4)
        for bus in "ab"
        for name, i, j in (("ab", 1, 2), ("23", 2, 3), ("3-1", 3, 1))
    ]
    for line in ("line.one", "line.two"):
        sending = [each for each in conductors(dss, line) if each[0] == 1]
        rows += [("i", line, 1, phase, abs(amps), 0.001) for _, _, phase, amps, _ in sending]
        rows.append(("q", line, 1, None, sum(each[4] for each in sending).imag, 0.01))
    result = cosim.estimate(small(), pd.DataFrame(rows, columns=READING_COLUMNS), pseudo=False)
    assert largest_error(result.state, truth) < 1e-6


def test_polar_current_phasors_find_a_reversed_flow(small):
    extra = "New Generator.g bus1=b kv=11 kw={} pf=1"
    dss = plain_engine(small(extra.format(1500)))
    truth = node_voltages(dss)
    rows = [("v", "src", None, 1, abs(truth["src.1"]) * 11 / 3**0.5, 1e-4)]
    for line in ("line.one", "line.two"):
        for terminal, _, phase, amps, _ in conductors(dss, line):
            rows.append(("i", line, terminal, phase, abs(amps), 0.01))
            rows.append(("i_angle", line, terminal, phase, np.angle(amps, deg=True) % 360, 0.01))
    readings = pd.DataFrame(rows, columns=READING_COLUMNS)
    assert (
        largest_error(cosim.estimate(small(extra.format(1)), readings, pseudo=False).state, truth)
        < 1e-6
    )


def test_readings_prevail_over_a_balanced_source(write):
    """Two further sources, behind no impedance to speak of, hold phases 2 and 3 off balance."""
    master = bundled("ieee13")[0]
    unbalance = "\n".join(
        f"New Vsource.{n} phases=1 bus1=650.{n} basekv=2.4018 pu={pu} angle={angle} z1=[0 1e-4]"
        for n, pu, angle in ((2, 0.96, -120), (3, 1.04, 123))
    )
    dss = plain_engine(master, write("unbalanced.dss", unbalance))
    truth = node_voltages(dss)
    readings = exact_readings(dss, "650").query("location != '650' or kind == 'v'")
    result = cosim.estimate("ieee13", readings)
    assert abs(abs(truth["650.2"]) - abs(truth["650.3"])) > 0.03
    assert result.snapshots["source_released"].all()
    # The prior draws the source towards balance, but by less than the deviations that it states.
    found, state = as_phasors(result.state), result.state
    assert (np.abs(found.abs() - truth[found.index].abs()).to_numpy() < state["v_std_pu"] / 2).all()
    assert (
        np.abs(np.angle(found / truth[found.index], deg=True)) < state["angle_std_deg"] / 2
    ).all()


def test_phasor_readings_may_be_on_another_angle_reference():
    readings = cosim.measure("ieee13").readings.query(
        "time == time.min() and kind not in ('i_re', 'i_im')"
    )
    turned = readings.assign(value=readings["value"] + 137 * (readings["kind"] == "v_angle"))
    plain, shifted = (
        as_phasors(cosim.estimate("ieee13", each, pseudo_from="history").state)
        for each in (readings, turned)
    )
    assert np.abs(shifted - plain * np.exp(1j * np.radians(137))).max() < 0.005


def test_a_known_source_needs_no_voltage_reading(small, write):
    readings = write("r.csv", HEADER + "p,line.one,1,,1020,5")
    with pytest.raises(cosim.UnobservableError, match="`known_source`"):
        cosim.estimate(small(), readings)
    state = cosim.estimate(small(), readings, known_source=True).state
    assert state["v_pu"].iloc[0] == pytest.approx(1.02, abs=1e-4)


def test_an_unobservable_estimate_names_the_blind_nodes(small, write):
    rows = "".join(
        f"{k},line.one,1,{p},{v},1\n" for p in "abc" for k, v in (("p", 340), ("q", 120))
    )
    with pytest.raises(cosim.UnobservableError, match=r"3 nodes unobservable: b\.1, b\.2, b\.3\."):
        cosim.estimate(
            small(), write("r.csv", HEADER + "v,src,,1,6.47,0.01\n" + rows), pseudo=False
        )


def test_one_bad_snapshot_does_not_lose_the_others():
    readings = cosim.measure("ieee13").readings
    times = readings["time"].unique()
    whole = cosim.estimate("ieee13", readings, jobs=1)
    readings.loc[(readings["time"] == times[3]) & (readings["kind"] == "v"), "value"] = np.nan
    readings.loc[(readings["time"] == times[5]) & (readings["kind"] == "p"), "value"] *= 1e12
    result = cosim.estimate("ieee13", readings, jobs=1)
    assert np.flatnonzero(~result.snapshots["converged"]).tolist() == [3, 5]
    assert any("no estimate for 2 snapshots" in note for note in result.notes)
    others = whole.state[~whole.state["time"].isin(times[[3, 5]])].reset_index(drop=True)
    pd.testing.assert_frame_equal(result.state, others)


def test_two_meters_on_one_quantity_are_averaged(small, write):
    result = cosim.estimate(small(), write("r.csv", HEADER + "v,a,,1,6.30,0.01\nv,A,,a,6.35,0.02"))
    assert result.residuals["estimate"].tolist() == pytest.approx([6.31, 6.31], abs=1e-4)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("v,632,,1,2.4,0", "sigma is 0"),
        ("v,632,,1,2.4,-1", "sigma is -1"),
        ("p,632,,1,2.4,", "sigma is missing"),
        ("v,6322,,1,2.4,0.01", "no energised bus '6322'. Did you mean '632'"),
        ("p,line.65063,1,1,900,9", r"Did you mean 'line\.650632'"),
        ("v,611,,1,2.4,0.01", r"611 has no phase 1 here, only \[3\]"),
        ("v,632,,,2.4,0.01", "needs a phase"),
        ("i,line.650632,3,1,500,5", "no terminal 3"),
        ("volts,632,,1,2.4,0.01", "no kind of reading 'volts'"),
        ("v,632,,1,2450,10", "not in kV"),
        ("v,632,,1,1.02,0.01", "not in kV"),
        ("v,632,,1,4.2,0.01", "not in kV"),
        ("p,line.650632,1,1,1250000,9000", "not in kW"),
        ("v_angle,632,,2,-2.1,0.01\nv_angle,632,,3,2.1,0.01", "not in degrees"),
        ("tap,reg1,2,,9,", "not a tap number"),
        ("steps,capacitor.cap1,,,2,", "from 0 to 1"),
        ("tap,line.650632,2,,1,", "no transformer"),
    ],
)
def test_a_bad_reading_is_refused_by_line_and_cause(write, row, message):
    readings = write("r.csv", f"{HEADER}v,650,,1,2.4,0.01\n{row}")
    with pytest.raises(cosim.InputError, match=rf"r\.csv, line 3: .*{message}"):
        cosim.estimate("ieee13", readings)


def test_megawatts_are_refused_but_one_wild_value_is_only_bad_data():
    readings = cosim.measure("ieee13").readings
    first = readings[readings["time"] == readings["time"].min()]
    with pytest.raises(cosim.InputError, match="not in kW"):
        cosim.estimate(
            "ieee13",
            first.assign(value=first["value"] / np.where(first["kind"].isin(["p", "q"]), 1e3, 1)),
        )
    sagged = first.assign(value=first["value"] * np.where(first.index == 0, 0.3, 1))
    assert cosim.estimate("ieee13", sagged, method="mcc").residuals["rejected"][0]
    readings.loc[readings.index[readings["kind"] == "tap"][7], "value"] = 0
    [problem] = cosim.estimate("ieee13", readings, jobs=1).snapshots.query("not converged")[
        "problem"
    ]
    assert "cannot be at 0" in problem


def test_flows_of_both_signs_are_not_taken_for_megawatts(small, write):
    rows = "v,src,,1,6.478,0.01\np,line.one,1,,502,5\np,line.two,1,,-196,5"
    assert cosim.estimate(small(), write("r.csv", HEADER + rows)).summary["failed"] == 0


def test_pseudo_readings_follow_the_load_multiplier(small, history, write):
    feeder = small("Edit Load.farm status=fixed\nSet LoadMult=0.5")
    readings = write("r.csv", f"time,{HEADER}2021-03-02 00:00,v,src,,1,6.478,0.01")

    def guessed(**options):
        pseudo = cosim.estimate(feeder, readings, **options).pseudo_readings.query("kind == 'p'")
        return pseudo.groupby("location")["value"].sum().to_dict()

    assert guessed() == pytest.approx({"load.shop": 300, "load.farm": 400})
    assert guessed(history=history[["shop_kw"]] * 0 + 500)["load.shop"] == pytest.approx(250)


def test_the_hour_that_the_clock_repeats_gives_two_snapshots(small, write, tmp_path):
    rows = "".join(f"2021-10-31 02:00+0{zone}:00,v,src,,1,6.478,0.01\n" for zone in (2, 1))
    cosim.estimate(small(), write("r.csv", f"time,{HEADER}{rows}"), out=tmp_path / "e")
    times = cosim.load(tmp_path / "e").snapshots["time"]
    assert times.tolist() == [pd.Timestamp(f"2021-10-31 0{hour}:00Z") for hour in (0, 1)]


def test_an_autotransformer_with_a_regulator(small, history):
    extra = """
        New AutoTrans.t phases=3 windings=2 buses=[b c] conns=[s w] kvs=[11 6.6] kvas=[3000 3000]
        New RegControl.t transformer=t winding=2 vreg=122 band=1 ptratio=31.75
        New Load.works bus1=c kv=6.6 kw=700
    """
    feeder = small(extra)
    feeder.write_text(feeder.read_text().replace("[11 0.4]", "[11 6.6]"))
    _, result = assert_exact_readings_return_the_truth(feeder)
    assert result.flows.query("element == 'autotrans.t'")["p_kw"].sum() == pytest.approx(0, abs=5)
    hourly = cosim.replay(feeder, history=history.iloc[:48], jobs=1).hourly
    drawn = history.iloc[:48].eval("shop_kw + farm").to_numpy() + 700
    assert (hourly["source_kw"] - hourly["loss_kw"]).to_numpy() == pytest.approx(drawn, abs=0.1)


def test_an_element_that_is_read_wrongly_is_an_error(small, monkeypatch):
    monkeypatch.setattr("cosim.engines.opendss.connectivity.INJECTOR_KINDS", ("vsource", "load"))
    with pytest.raises(cosim.StudyError, match=r"cannot reproduce.*node b\."):
        cosim.inspect(small("New Isource.i bus1=b amps=10"))
