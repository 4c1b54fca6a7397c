import numpy as np
import pandas as pd
import pytest

import cosim
from reference import READING_COLUMNS, as_phasors, bundled


def plan(*groups):
    rows = [(meter, place, error) for meter, places, error in groups for place in places]
    return pd.DataFrame(rows, columns=["type", "location", "error_pct"])


def redundant_plan(feeder):
    inspected = cosim.inspect(feeder)
    buses, elements = inspected.buses["bus"], inspected.branches["element"]
    return plan(
        ("voltage", buses[::2], 1),
        ("flow", elements[elements.str.startswith("line.")], 2),
        ("injection", inspected.elements["bus"].unique(), 2),
        ("pmu", buses[2::8], 0.5),
    )


def noon(table):
    return table[table["time"].dt.hour == 12].reset_index(drop=True)


def rmse(result, truth):
    assert result.summary["failed"] == 0
    return np.sqrt(np.mean((result.state["v_pu"] - truth["v_pu"]) ** 2))


@pytest.fixture(params=["ieee13", pytest.param("ieee123", marks=pytest.mark.public)])
def feeder_and_days(request):
    if request.param == "ieee13":
        return "ieee13", 2
    return request.getfixturevalue("public") / "feeders/ieee123/IEEE123Master.dss", 1


@pytest.mark.parametrize("kind", ["offset", "reversed"])
def test_mcc_with_a_tenth_of_the_readings_wrong(feeder_and_days, kind):
    feeder, days = feeder_and_days
    options = {"gross_rate": 0.1, "gross_kind": kind, "days": days, "jobs": 1}
    measured = cosim.measure(feeder, meters=redundant_plan(feeder), **options)
    readings = measured.readings
    is_gross = readings["value"].isin(measured.gross_errors["value"])
    assert is_gross[readings["sigma"].notna()].mean() == pytest.approx(0.1, abs=0.015)
    good, mcc, plain = (
        cosim.estimate(feeder, given, method=method, jobs=1)
        for given, method in ((readings[~is_gross], "wls"), (readings, "mcc"), (readings, "wls"))
    )
    assert rmse(mcc, measured.truth) < 2 * rmse(good, measured.truth)
    assert rmse(plain, measured.truth) > 4 * rmse(good, measured.truth)


def test_mcc_on_clean_readings(feeder_and_days):
    feeder, days = feeder_and_days
    result = cosim.validate(feeder, meters=redundant_plan(feeder), method=["wls", "mcc"], days=days)
    wls, mcc = result.summary["methods"].values()
    assert mcc["v_rmse_pu"] < 1.1 * wls["v_rmse_pu"]
    assert mcc["false_alarm_rate"] < 0.001


@pytest.mark.parametrize("method", ["mcc", "wls-lnr"])
@pytest.mark.parametrize("factor", [-1, 3])
def test_an_accurate_meter_among_pseudo_readings_does_not_hide_its_error(method, factor):
    meters = plan(("voltage", ["1"], 0.5), ("flow", ["line.l1_2", "line.l8_9", "line.l8_16"], 0.5))
    measured = cosim.measure("bus23", meters=meters)
    readings, truth = noon(measured.readings), noon(measured.truth)
    is_bad = (
        (readings["location"] == "line.l8_16")
        & (readings["kind"] == "p")
        & (readings["phase"] == "2")
    )
    readings.loc[is_bad, "value"] *= factor
    dragged = cosim.estimate("bus23", readings, rho=1e-9)  # loads that stray apart give way to it
    raw = (dragged.residuals["value"] - dragged.residuals["estimate"]) / dragged.residuals["sigma"]
    assert raw.abs().max() < 3
    result = cosim.estimate("bus23", readings, method=method)
    assert result.residuals["rejected"].tolist() == is_bad.tolist()
    assert abs(result.residuals["normalized"][is_bad].item()) > 5
    assert rmse(result, truth) < rmse(dragged, truth) / 3


@pytest.mark.parametrize("method", ["mcc", "wls-lnr"])
def test_ratings_do_not_outvote_good_meters_at_night(method):
    readings = cosim.measure("ieee13").readings
    result = cosim.estimate("ieee13", readings[readings["time"].dt.hour == 3], method=method)
    assert result.summary["rejected"] == 0


def test_the_fixed_kernel_judges_raw_per_unit_residuals():
    readings = noon(cosim.measure("ieee13", meters=redundant_plan("ieee13")).readings)
    is_flow = (readings["location"] == "line.632670") & (readings["kind"] == "p")
    large, small = readings.index[is_flow][:2]
    readings.loc[[large, small], "value"] += [500, 30]  # 0.5 pu and 0.03 pu
    for kernel, expected in ((0.05, [large]), (None, [large, small])):
        residuals = cosim.estimate("ieee13", readings, method="mcc", kernel=kernel).residuals
        assert residuals.index[residuals["rejected"]].tolist() == expected


@pytest.mark.parametrize("rho", [0, 0.95])
def test_a_normalised_residual_squared_is_what_its_removal_saves(rho):
    """That identity is the test's meaning, and fails under correlation for r / √Ω."""
    readings = noon(cosim.measure("ieee13", rho=rho).readings)
    options = {"rho": rho, "pseudo_from": "history"}
    whole = cosim.estimate("ieee13", readings, **options)
    for row in readings.index[readings["location"] == "line.650632"][-3:]:
        rest = cosim.estimate("ieee13", readings.drop(row), **options)
        saved = whole.summary["objective_mean"] - rest.summary["objective_mean"]
        assert whole.residuals["normalized"][row] ** 2 == pytest.approx(saved, abs=0.01)


@pytest.mark.parametrize("loads", [2, 30])
def test_that_holds_for_a_meter_on_loads_that_nothing_tells_apart(small, history, loads):
    feeder = small("".join(f"New Load.x{n} bus1=b kv=11 kw=0.2 kvar=0.1\n" for n in range(loads)))
    meters = plan(("voltage", ["src"], 1), ("flow", ["line.two"], 1), ("injection", ["b"], 0.1))
    readings = noon(cosim.measure(feeder, meters=meters, history=history).readings)
    whole = cosim.estimate(feeder, readings)
    row = readings.index[readings["location"] == "b"][2]
    without = readings.assign(sigma=readings["sigma"].where(readings.index != row, 1e4))
    saved = (
        whole.summary["objective_mean"] - cosim.estimate(feeder, without).summary["objective_mean"]
    )
    assert whole.residuals["normalized"][row] ** 2 == pytest.approx(saved, abs=0.01)
    assert saved > 0.05


def test_lnr_finds_single_errors_under_correlation_and_rarely_accuses():
    options = {"meters": redundant_plan("ieee13"), "method": "wls-lnr", "rho": 0.9}
    faulty = cosim.validate("ieee13", gross_count=1, days=3, **options).summary["methods"][
        "wls-lnr"
    ]
    assert faulty["gross_errors"] == 72
    assert faulty["detection_rate"] > 0.9
    clean = cosim.validate("ieee13", days=7, **options).snapshots
    assert (clean["rejected"] > 0).mean() < 0.03


def test_a_critical_reading_is_never_removed(small):
    readings = pd.DataFrame([("v", "b", None, 1, 5.2, 0.001)], columns=READING_COLUMNS)
    for method in ("wls-lnr", "mcc"):
        [reading] = cosim.estimate(small(), readings, method=method).residuals.itertuples()
        assert (reading.rejected, np.isnan(reading.normalized)) == (False, True)
        assert reading.estimate == pytest.approx(5.2)


@pytest.fixture(scope="module")
def ieee30_with_pmus():
    scada = pd.read_csv(bundled("ieee30")[0].with_name("meters.csv"), dtype={"location": str})
    meters = pd.concat([scada, plan(("pmu", ["6", "10", "15", "25"], 0.1))])
    return cosim.measure("ieee30", meters=meters, balanced=True).readings.dropna(subset="sigma")


def test_phase_finds_five_errors_in_one_pass_and_accuses_no_good_reading(ieee30_with_pmus):
    readings = ieee30_with_pmus.copy()
    bad = ["p line.l2_6", "q line.l6_8", "p line.l10_21", "p line.l12_15", "v 8"]
    is_bad = (readings["kind"] + " " + readings["location"]).isin(bad)
    readings.loc[is_bad, "value"] += 20 * readings.loc[is_bad, "sigma"]
    assert is_bad.sum() == 5 * 24
    result = cosim.estimate("ieee30", readings, balanced=True, method="phase", pseudo=False, jobs=1)
    assert result.residuals["rejected"].tolist() == is_bad.tolist()


def test_phase_checks_the_pmus_against_scada(ieee30_with_pmus):
    readings = noon(ieee30_with_pmus)
    is_bad = (readings["kind"] == "i_re") & (readings["location"] == "line.l2_6")
    readings.loc[is_bad, "value"] *= -1
    result = cosim.estimate("ieee30", readings, balanced=True, method="phase", pseudo=False)
    assert result.residuals["rejected"].tolist() == is_bad.tolist()
    with pytest.raises(cosim.InputError, match="needs phasor readings"):
        cosim.validate("ieee30", method="phase", balanced=True, days=1)


def test_phase_works_on_an_unbalanced_feeder():
    measured = cosim.measure("ieee13")
    readings = noon(measured.readings)
    is_bad = (readings["location"] == "line.650632") & (readings["kind"] == "q")
    readings.loc[is_bad, "value"] *= -1
    result = cosim.estimate("ieee13", readings, method="phase")
    assert result.residuals["rejected"].tolist() == is_bad[readings["sigma"].notna()].tolist()
    assert np.abs(as_phasors(result.state) - as_phasors(noon(measured.truth))).max() < 0.003
