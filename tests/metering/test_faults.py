"""What `measure` and `validate` do to readings on purpose, and how `validate` scores it."""

import numpy as np
import pandas as pd
import pytest

import cosim


def measure(**options):
    readings = cosim.measure("bus23", case="regulator", days=2, jobs=1, **options).readings
    return readings.set_index(["time", "kind", "location", "terminal", "phase"])


@pytest.fixture(scope="module")
def clean():
    return measure()


def changed(readings, clean):
    differs = readings["value"] != clean["value"]
    return readings[differs], clean[differs]


def test_an_offset_is_so_many_sigmas_in_so_many_readings(clean):
    wrong, right = changed(measure(gross_count=3, gross_size=15), clean)
    assert (wrong.groupby("time").size() == 3).all()
    shifts = ((wrong["value"] - right["value"]) / right["sigma"]).round(6)
    assert set(shifts) == {-15, 15}


def test_a_reversal_turns_both_halves_of_a_pair(clean):
    wrong, right = changed(measure(gross_count=1, gross_kind="reversed"), clean)
    assert (wrong["value"] == -right["value"]).all()
    pairs = wrong.reset_index().groupby("time")["kind"].agg(tuple)
    assert set(pairs) == {("p", "q"), ("i_re", "i_im")}


def test_a_stuck_meter_repeats_itself_all_day(clean):
    wrong, _ = changed(measure(gross_count=2, gross_kind="stuck"), clean)
    by_day = wrong.reset_index().groupby(
        [pd.Grouper(key="time", freq="D"), "kind", "location", "phase"]
    )
    assert by_day["value"].agg(["size", "nunique"]).to_numpy().tolist() == [[23, 1]] * 4


def test_dropouts_and_stale_taps(clean):
    assert len(measure(dropout=0.2).dropna()) / len(clean.dropna()) == pytest.approx(0.8, abs=0.02)
    reported, actual = (
        table.xs(("tap", "transformer.reg_a"), level=["kind", "location"])["value"].to_numpy()[:24]
        for table in (measure(stale_taps=0.5), clean)
    )
    is_late = reported != actual
    assert is_late.any()
    assert (reported[1:] == reported[:-1])[is_late[1:]].all()


def test_stale_taps_and_dropouts_cost_accuracy():
    clean, stale, sparse = (
        cosim.validate("bus23", case="regulator", days=2, **faults).summary["methods"]["wls"]
        for faults in ({}, {"stale_taps": 0.7}, {"dropout": 0.6})
    )
    assert stale["v_rmse_pu"] > clean["v_rmse_pu"]
    assert 0 < stale["changes_found"] < stale["taps_exact"] < clean["taps_exact"] == 1
    assert sparse["v_std_pu"] > 1.3 * clean["v_std_pu"]


def test_detection_and_false_alarms_equal_a_count_by_hand():
    faults = {"gross_rate": 0.1, "days": 1, "jobs": 1}
    scores = cosim.validate("ieee13", method="mcc", pseudo_from="ratings", **faults).summary[
        "methods"
    ]["mcc"]
    measured = cosim.measure("ieee13", **faults)
    residuals = cosim.estimate("ieee13", measured.readings, method="mcc", jobs=1).residuals
    is_gross = residuals["value"].round(6).isin(measured.gross_errors["value"].round(6))
    assert scores["gross_errors"] == is_gross.sum()
    assert scores["detection_rate"] == pytest.approx(residuals["rejected"][is_gross].mean())
    assert scores["false_alarm_rate"] == pytest.approx(residuals["rejected"][~is_gross].mean())


def test_snapshots_that_fail_are_counted_and_left_out(small):
    meters = pd.DataFrame({"type": ["voltage"], "location": "b", "phase": 1, "error_pct": 1})
    result = cosim.validate(small(), meters=meters, dropout=0.3, days=1)
    failed = result.snapshots.query("not converged")
    assert result.summary["methods"]["wls"]["failed"] == len(failed) > 0
    assert failed["v_rmse_pu"].isna().all()
    assert any(f"failed on {len(failed)} snapshots" in note for note in result.notes)


def test_a_users_estimator_sees_the_same_readings_and_is_scored_alike():
    flat = cosim.inspect("ieee13").voltages

    def ours_again(readings):
        assert readings["is_pseudo"].any()
        return cosim.estimate(
            "ieee13", readings, pseudo=False, source_unbalance=0, jobs=1, quiet=True
        ).state

    def rated(readings):
        if readings["time"].iloc[0].hour == 5:
            raise ValueError("too early")
        return flat.iloc[::-1]

    result = cosim.validate("ieee13", method=["wls", ours_again, rated], days=2, jobs=2)
    wls, again, constant = result.summary["methods"].values()
    for figure in ("v_rmse_pu", "angle_rmse_deg", "coverage95"):
        assert again[figure] == pytest.approx(wls[figure], rel=1e-4)
    assert constant["v_rmse_pu"] > 5 * wls["v_rmse_pu"]
    assert (constant["failed"], constant["coverage95"]) == (2, None)
    assert any("ValueError: too early" in note for note in result.notes)
    assert result.summary["options"]["method"] == ["wls", "ours_again", "rated"]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda state: np.ones(38), "must return a DataFrame"),
        (lambda state: state[1:], r"each of 650\.1"),
    ],
)
def test_a_malformed_answer_is_refused(answer, message):
    state = cosim.inspect("ieee13").voltages
    with pytest.raises(cosim.InputError, match=message):
        cosim.validate("ieee13", method=lambda readings: answer(state), days=1)
