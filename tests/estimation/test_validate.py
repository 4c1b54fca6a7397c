import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cosim

PLAN = ["type", "location", "terminal", "error_pct"]


@pytest.mark.parametrize(
    ("feeder", "options"), [("bus23", {"case": "all"}), ("ieee13", {"rho": 0.9})]
)
def test_the_objective_follows_chi_squared_and_intervals_cover(feeder, options):
    result = cosim.validate(feeder, days=35, **options)
    scores, snapshots = result.summary["methods"]["wls"], result.snapshots
    assert scores["failed"] == 0
    [freedom] = set(snapshots["freedom"])
    assert stats.kstest(snapshots["objective"], stats.chi2(freedom).cdf).pvalue > 0.01
    assert 0.93 <= scores["coverage95"] <= 0.97
    assert 0.93 <= scores["angle_coverage95"] <= 0.97
    assert scores["v_rmse_pu"] == pytest.approx(scores["v_std_pu"], rel=0.07)


def test_one_worker_and_two_give_the_same_result():
    options = {"case": "all", "days": 3, "gross_rate": 0.02, "dropout": 0.05, "stale_taps": 0.1}
    for study in (cosim.validate, cosim.measure):
        one, two = (study("bus23", jobs=jobs, **options) for jobs in (1, 2))
        assert one.summary.get("methods") == two.summary.get("methods")
        for name, table in one.tables.items():
            pd.testing.assert_frame_equal(table, two.tables[name], check_exact=True)


def test_scores_equal_those_of_measure_and_estimate_by_hand():
    options = {"case": "all", "jobs": 1}
    result = cosim.validate("bus23", days=1, pseudo_from="history", **options)
    measured = cosim.measure("bus23", **options)
    state = cosim.estimate("bus23", measured.readings, pseudo_from="history", **options).state
    error = state["v_pu"] - measured.truth["v_pu"]
    angle = state["angle_deg"] - measured.truth["angle_deg"]
    scores = result.summary["methods"]["wls"]
    assert scores["v_rmse_pu"] == pytest.approx(np.sqrt(np.mean(error**2)), rel=1e-4)
    assert scores["v_max_error_pu"] == pytest.approx(error.abs().max(), rel=1e-4)
    assert scores["angle_rmse_deg"] == pytest.approx(np.sqrt(np.mean(angle**2)), rel=1e-4)
    covered = (error.abs() <= 1.96 * state["v_std_pu"]).mean()
    assert scores["coverage95"] == pytest.approx(covered, abs=0.002)
    for table, keys in (("nodes", [state["bus"], state["phase"]]), ("hours", state["time"])):
        expected = np.sqrt((error**2).groupby(keys, sort=False).mean()).to_numpy()
        assert result.tables[table]["v_rmse_pu"].to_numpy() == pytest.approx(expected, rel=1e-3)


def test_meter_errors_have_the_stated_size_and_correlation(small):
    meters = pd.DataFrame([("voltage", "b", None, 1.5), ("flow", "line.one", 1, 3)], columns=PLAN)
    options = {"days": 14, "rho": 0.8, "jobs": 1}
    noisy = cosim.measure(small(), meters=meters, **options).readings
    true = cosim.measure(small(), meters=meters.assign(error_pct=1e-9), **options).readings["value"]
    share = (noisy["sigma"] / true.abs()).groupby(noisy["kind"]).median()
    assert share.to_dict() == pytest.approx({"v": 0.005, "p": 0.01, "q": 0.01})
    errors = (noisy["value"] - true) / noisy["sigma"]
    assert stats.kstest(errors[noisy["kind"] != "q"], "norm").pvalue > 0.01
    p, q = (errors[noisy["kind"] == kind] for kind in "pq")
    assert np.corrcoef(p, q)[0, 1] == pytest.approx(0.8, abs=0.04)


def test_a_reading_of_zero_is_not_taken_as_exact():
    meters = pd.DataFrame([("injection", "680", None, 3)], columns=PLAN)
    readings = cosim.measure("ieee13", meters=meters).readings.query("kind in ('p', 'q')")
    assert readings["sigma"].to_numpy() == pytest.approx(0.01)


def test_a_pmu_reads_its_bus_and_every_branch_there():
    meters = pd.DataFrame([("pmu", "684", None, 1)], columns=PLAN)
    readings = cosim.measure("ieee13", meters=meters).readings.query("time == time.min()")
    places = readings.groupby("kind").apply(
        lambda g: set(g["location"] + ":" + g["phase"]), include_groups=False
    )
    assert places["v"] == places["v_angle"] == {"684:1", "684:3"}
    lines = {"line.671684:1", "line.671684:3", "line.684611:3", "line.684652:1"}
    assert places["i_re"] == places["i_im"] == lines


def test_a_feeder_with_no_plan_is_metered_at_its_source(small):
    result = cosim.validate(small(), days=1)
    assert result.meters["location"].tolist() == ["src", "vsource.source"]
    assert result.summary["methods"]["wls"]["v_max_error_pu"] < 0.01
    with pytest.raises(cosim.UnobservableError, match=r"b\.1, b\.2, b\.3"):
        cosim.validate(small(), days=1, pseudo=False)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("voltmeter,632,,1", "no meter type 'voltmeter'. Did you mean 'voltage'"),
        ("voltage,623,,1", "no energised bus '623'"),
        ("flow,line.65063,1,1", r"Did you mean 'line\.650632'"),
        ("flow,line.650632,3,1", "no terminal 3"),
        ("voltage,632,,0", "error_pct must be above 0"),
        ("voltage,632,,", "error_pct must be above 0"),
    ],
)
def test_a_bad_plan_is_refused_by_line_and_cause(write, row, message):
    with pytest.raises(cosim.InputError, match=rf"m\.csv, line 2: .*{message}"):
        cosim.measure("ieee13", meters=write("m.csv", ",".join(PLAN) + "\n" + row))


def test_the_errors_by_node_hour_and_snapshot_are_those_of_the_estimates():
    options = {"days": 2, "seed": 3, "jobs": 1}
    truth = cosim.measure("ieee13", **options).truth
    rated = cosim.inspect("ieee13").voltages
    result = cosim.validate("ieee13", method=lambda readings: rated, **options)
    both = truth.merge(rated, on=["bus", "phase"], suffixes=("", "_found"))
    squares = (both["v_pu"] - both["v_pu_found"]) ** 2
    for table, groups in (
        (result.nodes, [both["bus"], both["phase"]]),
        (result.hours, both["time"].dt.hour),
        (result.snapshots, both["time"]),
    ):
        grouped = squares.groupby(groups, sort=False, observed=True)
        assert list(table["v_rmse_pu"]) == pytest.approx(list(grouped.mean() ** 0.5), abs=1e-9)
        assert list(table["v_max_error_pu"]) == pytest.approx(list(grouped.max() ** 0.5), abs=1e-9)
