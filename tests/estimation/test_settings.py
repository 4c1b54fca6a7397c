"""Taps, banks and switches that are not reported, or wrongly, against a plain OpenDSS loop."""

import numpy as np
import pandas as pd
import pytest

import cosim
from plain_meters import PlainFeeder, off_their_ratings, record
from reference import bundled, exact_readings, largest_error, node_voltages, solved_off_rating

IEEE13 = bundled("ieee13")[0]
HEAD = [("voltage", "650", 1), ("flow", "line.650632", 2)]
TAP = 0.00625
METHODS = ["wls", "wls-lnr", "mcc"]


def day(meters, *edits, hours=24, master=IEEE13, **options):
    feeder = PlainFeeder(master, *edits)
    return record(feeder, off_their_ratings(feeder, hours, **options), meters)


def with_rows(readings, *rows):
    """Each row is a time, a kind, a location and a value."""
    added = pd.DataFrame(rows, columns=["time", "kind", "location", "value"])
    return pd.concat([readings, added], ignore_index=True)


def setting(result, element):
    return result.settings.set_index("element").loc[[element]]


@pytest.mark.parametrize("method", METHODS)
def test_taps_are_found_from_a_voltage_meter_behind_them(method):
    truth = day([*HEAD, ("voltage", "rg60", 1)])
    result = cosim.estimate(IEEE13, truth.meters_alone, method=method)
    assert truth.settings["tap"].nunique().min() > 2
    assert (truth.setting_errors(result, "tap").abs() < 1.5 * TAP).to_numpy().mean() >= 0.9
    assert truth.coverage(result) >= 0.88
    assert result.summary["rejected"] == 0
    assert list(result.settings) == ["time", "element", "kind", "value", "reported", "probability"]
    assert any("No setting is reported for transformer.reg1" in note for note in result.notes)


def test_what_the_meters_cannot_decide_widens_the_deviations():
    truth = day(HEAD, hours=12)
    told, untold = (cosim.estimate(IEEE13, each) for each in (truth.readings, truth.meters_alone))
    behind = [truth.errors(each, "v_std_pu")["632.1"].mean() for each in (told, untold)]
    assert 1.3 * behind[0] < behind[1] < 0.008  # the band is 0.017 pu wide
    assert truth.coverage(untold) >= 0.88
    assert setting(untold, "transformer.reg1")["probability"].max() < 0.7


def test_exact_readings_return_the_taps_and_banks_too():
    circuit = solved_off_rating(*bundled("bus23", "all"))
    readings = exact_readings(circuit.engine, "1")
    voltages = node_voltages(circuit.engine)
    behind = [("v", "6", None, n, abs(voltages[f"6.{n}"]) * 13.8 / 3**0.5, 1e-5) for n in (1, 2, 3)]
    meters = pd.concat(
        [
            readings.dropna(subset="sigma"),
            pd.DataFrame(behind, columns=readings.columns).drop(columns="terminal"),
        ]
    )
    result = cosim.estimate("bus23", meters, case="all", pseudo=False)
    true = readings[readings["sigma"].isna()].set_index("location")["value"]
    assert result.settings.set_index("element")["value"][true.index].tolist() == pytest.approx(
        true.tolist()
    )
    assert largest_error(result.state, voltages) < 1e-6


def test_a_regulator_at_the_end_of_its_range_is_not_taken_to_be_in_its_band(write):
    case = write("high.dss", "BatchEdit RegControl..* vreg=135")
    truth = day(HEAD, f'redirect "{case}"', hours=4)
    result = cosim.estimate(IEEE13, truth.meters_alone, case=case)
    assert (truth.setting_errors(result, "tap").abs() < 1e-9).all(axis=None)
    assert truth.rmse(result) < 0.005


def test_a_report_is_carried_forward_until_it_changes():
    truth = day(HEAD, hours=12)
    readings = truth.readings
    is_repeat = readings["sigma"].isna() & readings.groupby("location")["value"].diff().eq(0)
    assert is_repeat.sum() > 20
    every, on_change = (cosim.estimate(IEEE13, each) for each in (readings, readings[~is_repeat]))
    pd.testing.assert_frame_equal(on_change.state, every.state)
    pd.testing.assert_frame_equal(on_change.settings, every.settings)


@pytest.mark.parametrize("method", METHODS)
def test_one_wrong_report_is_preferred_to_several_wrong_meters(method):
    truth = day([*HEAD, ("voltage", "632", 1), ("voltage", "675", 1)], hours=4)
    readings = truth.readings.copy()
    readings.loc[readings["location"] == "transformer.reg1", "value"] -= 7 * TAP
    result = cosim.estimate(IEEE13, readings, method=method)
    assert result.summary["rejected"] == 0
    assert truth.setting_errors(result, "tap").abs().max(axis=None) < 1.5 * TAP
    assert any("reported setting of transformer.reg1. " in note for note in result.notes)


@pytest.mark.parametrize("method", METHODS)
def test_one_wrong_meter_does_not_move_a_tap(method):
    truth = day([*HEAD, ("voltage", "632", 1)], hours=4)
    readings = truth.readings.copy()
    is_bad = (readings["location"] == "632") & (readings["phase"] == 1).fillna(False)
    readings.loc[is_bad, "value"] *= 0.93
    result = cosim.estimate(IEEE13, readings, method=method)
    assert (truth.setting_errors(result, "tap") == 0).all(axis=None)
    assert result.summary["rejected"] == 4 * (method != "wls")


def test_an_open_bank_is_found_and_a_closed_one_left_alone():
    meters = [*HEAD, ("flow", "line.692675", 2)]
    for edits in (["open capacitor.cap1 1"], []):
        truth = day(meters, *edits)
        readings = truth.readings.query("kind != 'steps'")
        result = cosim.estimate(IEEE13, readings)
        assert (truth.setting_errors(result, "steps") == 0).all(axis=None)
        assert any("capacitor.cap1 is open" in note for note in result.notes) == bool(edits)


@pytest.fixture(scope="module")
def outage():
    meters = [*HEAD, ("voltage", "671", 1), ("voltage", "692", 1), ("voltage", "675", 1)]
    return day(meters, "open line.671692 1", hours=3)


def assert_is_out(truth, result):
    assert (result.state.query("bus in ('692', '675')")["v_pu"] == 0).sum() == 6 * len(truth.v_pu)
    assert truth.errors(result).abs().max(axis=None) < 0.015
    assert (setting(result, "line.671692")["value"] == 0).all()
    assert result.summary["rejected"] == 0


@pytest.mark.parametrize("method", METHODS)
def test_an_open_switch_is_found_from_a_voltage_behind_it(outage, method):
    assert_is_out(outage, cosim.estimate(IEEE13, outage.readings, method=method))


def test_an_open_switch_is_found_from_a_flow_behind_it_and_against_its_report(outage):
    by_flow = day([*HEAD, ("flow", "line.692675", 2)], "open line.671692 1", hours=3)
    assert_is_out(by_flow, cosim.estimate(IEEE13, by_flow.readings))
    closed = with_rows(outage.readings, (outage.v_pu.index[0], "status", "671692", 1))
    result = cosim.estimate(IEEE13, closed)
    assert_is_out(outage, result)
    assert any("contradict the reported setting of line.671692" in note for note in result.notes)


@pytest.mark.parametrize("edit", ["open line.671692 1", "disable line.671692"])
def test_readings_on_a_section_that_the_case_leaves_dead(outage, write, edit):
    case = write("open.dss", edit)
    assert_is_out(outage, cosim.estimate(IEEE13, outage.readings, case=case))
    whole = day(HEAD, hours=2)
    closed = with_rows(whole.readings, (whole.v_pu.index[1], "status", "line.671692", 1))
    v_pu = cosim.Estimator(cosim.Feeder(IEEE13, case=case))(closed).v_pu["675.1"]
    assert v_pu.iloc[1] == pytest.approx(whole.v_pu["675.1"].iloc[1], abs=0.015)


def test_a_meter_that_has_died_opens_no_switch():
    truth = day([*HEAD, ("flow", "line.692675", 2), ("voltage", "675", 1)], hours=2)
    readings = truth.readings.copy()
    readings.loc[readings["location"] == "675", "value"] = 0
    result = cosim.estimate(IEEE13, readings)
    assert result.residuals.query("rejected")["location"].tolist() == ["675"] * 6
    assert truth.errors(result).abs().max(axis=None) < 0.015


def test_a_flow_meter_that_has_died_opens_no_switch_while_the_load_is_still_seen():
    meters = [
        *HEAD,
        ("flow", "line.670671", 1),
        ("flow", "line.632645", 1),
        ("flow", "line.671692", 2),
    ]
    readings = day(meters, hours=2, levels=(0.9, 1)).readings
    readings.loc[readings["location"] == "line.671692", "value"] = 0
    result = cosim.estimate(IEEE13, readings)
    assert result.state["v_pu"].min() > 0.9
    assert set(result.residuals.query("rejected")["location"]) == {"line.671692"}


def test_a_fuse_that_has_blown_on_one_phase_leaves_that_phase_in_doubt():
    truth = day(
        [*HEAD, ("voltage", "671", 1), ("voltage", "675", 1)], "open line.692675 1 1", hours=1
    )
    result = cosim.estimate(IEEE13, truth.readings)
    deviations = truth.errors(result, "v_std_pu").iloc[0]
    assert list(deviations.index[deviations > 0.5]) == ["675.1", "692.1"]
    assert any("If a fuse has blown" in note for note in result.notes)


def test_angles_on_a_dead_section_do_not_turn_the_source():
    meters = [*HEAD, *(("phasor", bus, 0.5) for bus in ("632", "675", "692"))]
    truth = day(meters, "open line.671692 1", hours=3)
    result = cosim.estimate(IEEE13, truth.meters_alone)
    assert_is_out(truth, result)
    assert not result.snapshots["source_released"].any()


def test_a_tap_with_no_voltage_read_ahead_of_it_is_said_to_be_undecided():
    truth = day([("voltage", "632", 1), ("flow", "line.650632", 2)], hours=2)
    result = cosim.estimate(IEEE13, truth.meters_alone)
    assert result.settings.query("kind == 'tap'")["value"].between(0.96, 1.04).all()
    assert any("cannot determine the tap" in note for note in result.notes)


def test_a_line_that_is_no_switch_may_be_open_and_what_lies_between_is_in_doubt():
    truth = day([*HEAD, ("voltage", "675", 1)], "open line.692675 1", hours=5)
    result = cosim.estimate(IEEE13, truth.readings)
    assert truth.errors(result)["675.1"].abs().max() < 1e-6
    is_in_doubt = truth.errors(result, "v_std_pu")["692.1"] > 0.1
    assert (is_in_doubt | (truth.errors(result)["692.1"].abs() < 0.02)).all()
    assert is_in_doubt.all()


TIE = "New Line.sw_tie bus1=src bus2=b linecode=wire length=2 units=km\n{}"


@pytest.mark.parametrize(("written", "true"), [("open", "close"), ("close", "open")])
def test_a_tie_changes_the_flows_by_its_status_or_by_the_meters(small, written, true):
    master = small(TIE.format(f"{written} line.sw_tie 1"))
    meters = [("voltage", "src", 0.3), ("flow", "line.one", 1), ("flow", "line.two", 1)]
    truth = day(
        [*meters, ("flow", "line.sw_tie", 1)], f"{true} line.sw_tie 1", hours=2, master=master
    )
    told = with_rows(
        truth.readings, (truth.v_pu.index[0], "status", "sw_tie", 1.0 * (true == "close"))
    )
    for readings in (told, truth.readings):
        result = cosim.estimate(master, readings)
        assert (setting(result, "line.sw_tie")["value"] == (true == "close")).all()
        assert truth.errors(result).abs().max(axis=None) < 0.004


def test_a_status_is_closed_or_open(outage):
    with pytest.raises(cosim.InputError, match="1 for closed or 0 for open"):
        cosim.estimate(
            IEEE13, with_rows(outage.readings, (outage.v_pu.index[0], "status", "671692", 2))
        )


def test_validate_scores_the_settings_as_a_count_by_hand_does():
    options = {"fault": ["no-settings", "open:cap1"], "days": 1}
    result = cosim.validate("ieee13", pseudo_from="history", **options)
    measured = cosim.measure("ieee13", **options)
    found = cosim.estimate("ieee13", measured.readings, pseudo_from="history").settings
    both = found.merge(measured.true_settings, on=["time", "element", "kind"])
    is_right = (both["value_x"] - both["value_y"]).abs() < 1e-9
    scores = result.summary["methods"]["wls"]
    assert scores["taps_exact"] == pytest.approx(is_right[both["kind"] == "tap"].mean())
    assert (scores["changes_found"], scores["false_changes"]) == (1, 0)
    by_device = result.settings.set_index("element")["exact"]
    assert is_right.groupby(both["element"]).mean().to_dict() == pytest.approx(
        by_device.drop("line.671692").to_dict()
    )


@pytest.mark.public
@pytest.mark.parametrize(
    ("master", "head", "behind"),
    [
        ("ieee34/ieee34Mod1.dss", ("800", "line.l1"), ["814r", "852r"]),
        ("ieee123/IEEE123Master.dss", ("150", "line.l115"), ["150r", "9r", "25r", "160r"]),
    ],
)
def test_regulators_in_series(public, master, head, behind):
    """`benchmarks/trust.py` has this at full length, and with each method."""
    master = public / "feeders" / master
    meters = [("flow", head[1], 2), *(("voltage", bus, 1) for bus in (head[0], *behind))]
    truth = day(meters, hours=18, master=master)
    result = cosim.estimate(master, truth.meters_alone)
    assert np.mean(truth.setting_errors(result, "tap").abs().to_numpy() < 1.5 * TAP) >= 0.9
    assert truth.coverage(result) >= 0.88


def with_a_tie(small, written, *states):
    """Bus b is seen only through the tie. Each state is that of one hour."""
    master = small(TIE.format(f"{written} line.sw_tie 1"))
    meters = [("voltage", "src", 0.3), ("flow", "line.one", 1), ("flow", "line.sw_tie", 1)]
    hours = []
    for hour, state in enumerate(states):
        edit = f"{'close' if state else 'open'} line.sw_tie 1"
        truth = day(meters, edit, hours=len(states), master=master)
        time = truth.v_pu.index[hour]
        rows = truth.readings[truth.readings["time"] == time]
        hours.append(with_rows(rows, (time, "status", "sw_tie", state)))
    return master, pd.concat(hours, ignore_index=True)


@pytest.mark.parametrize("written", ["open", "close"])
@pytest.mark.parametrize("states", [(0, 1), (1, 0)])
def test_what_only_a_tie_makes_observable_is_estimated_while_it_is_closed(small, written, states):
    result = cosim.estimate(*with_a_tie(small, written, *states), pseudo=False)
    assert result.snapshots["observable"].tolist() == list(map(bool, states))
    assert result.settings["value"].tolist() == [1]


def test_an_unobservable_topology_gives_way_only_to_one_that_a_meter_shows(small):
    master, readings = with_a_tie(small, "open", 1, 1, 0)
    result = cosim.estimate(master, readings.query("kind != 'status'"), pseudo=False)
    assert result.snapshots["observable"].tolist() == [True, True, False]
    assert result.settings["value"].tolist() == [1, 1]
    assert result.settings["probability"].min() > 0.99
    behind = day([("voltage", "675", 1)], hours=1)
    told = with_rows(behind.readings, (behind.v_pu.index[0], "status", "671692", 0))
    assert setting(cosim.estimate(IEEE13, told), "line.671692")["value"].item() == 1
