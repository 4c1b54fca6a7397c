"""Stamps that differ, meters at different rates, and values that are reported on change."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.tables.inputs import Inputs

NOON = pd.Timestamp("2024-01-15 12:00")
CHANNELS = {
    "v": ("v", "632", "1", 0.01),
    "w": ("v", "671", "1", 0.01),
    "p": ("p", "line.650632", "1", 8.0),
    "angle": ("v_angle", "632", "1", 0.1),
    "tap": ("tap", "reg1", "", np.nan),
}


@pytest.fixture(scope="module")
def estimator():
    return cosim.Estimator("ieee13")


def table(*reports):
    """From each report's seconds after noon, channel and value. A value of None is marked bad."""
    rows = [
        (NOON + pd.Timedelta(seconds=at), *CHANNELS[name], value, "Good" if value else "Bad")
        for at, name, value in reports
    ]
    columns = ["time", "kind", "location", "phase", "sigma", "value", "quality"]
    return pd.DataFrame(rows, columns=columns)


def read(estimator, source, window=None):
    inputs = Inputs()
    return estimator._read(inputs, source, None, window)[1], " ".join(inputs.notes)


def minutes(snapshots):
    return ((snapshots.readings.times - NOON) / pd.Timedelta("1min")).tolist()


def test_a_scan_over_a_minute_s_end_gives_the_state_of_an_aligned_one(estimator):
    readings = cosim.measure("ieee13").readings
    scan = readings[readings["time"] == readings["time"].max()]
    ragged = scan.assign(time=scan["time"] + pd.to_timedelta(np.arange(len(scan)) % 5 - 2, "s"))
    with pytest.raises(cosim.InputError, match=r'row 2: .* look like one scan.*`window="1min"`'):
        estimator(ragged)
    np.testing.assert_array_equal(estimator(ragged, window="1min").v_pu, estimator(scan).v_pu)
    found = cosim.estimate("ieee13", ragged, window="1min")
    assert found.snapshots["time"].tolist() == [scan["time"].max()]


@pytest.mark.parametrize("period", [60, 90])
@pytest.mark.parametrize("second", range(0, 60, 7))
def test_each_scan_is_one_snapshot_wherever_in_the_minute_it_falls(estimator, period, second):
    rng = np.random.default_rng(second)
    starts = second + period * np.arange(12) + rng.integers(-3, 4, 12)
    reports = [
        (start + late, name, base + scan / 1000)
        for scan, start in enumerate(starts.tolist())
        for late, name, base in ((0, "v", 2.4), (2, "w", 2.4), (4, "p", 1000))
    ]
    snapshots, _ = read(estimator, table(*reports), "1min")
    wanted = np.add.outer(np.arange(12) / 1000, [2.4, 2.4, 1000])
    np.testing.assert_array_equal(snapshots.readings.values, wanted)
    assert np.abs(60 * np.array(minutes(snapshots)) - starts).max() < 60


@pytest.mark.parametrize("scans", [1, 3])
def test_a_scan_may_take_most_of_its_window(estimator, scans):
    slow = ((0, "v"), (45, "w"))
    reports = [(60 * at + late, name, 2.4) for at in range(scans) for late, name in slow]
    snapshots, notes = read(estimator, table(*reports), "1min")
    assert minutes(snapshots) == list(range(scans))
    assert "held" not in notes


def test_fast_meters_are_read_when_the_slow_ones_are(estimator):
    fast = [(at, "p", 1000 + at) for at in range(0, 1800, 10)]
    snapshots, notes = read(estimator, table(*fast, (23, "v", 2.4), (923, "v", 2.5)), "15min")
    assert minutes(snapshots) == [0, 15]
    assert snapshots.readings.values.tolist() == [[1020, 2.4], [1920, 2.5]]
    assert "held" not in notes


def test_a_value_holds_until_the_next_or_a_bad_one_or_for_a_day(estimator):
    hours = [0, 1, 2, 3, 4, 5, 28, 30]
    reports = [(3600 * hour, "p", 1000) for hour in hours]
    reports += [(0, "v", 2.4), (9000, "v", None), (18000, "v", 2.45), (0, "angle", -2)]
    reports += [(1, "tap", 1.05), (5000, "tap", 1.025), (12000, "tap", None)]
    snapshots, notes = read(estimator, table(*reports), "1min")
    _, v, angle = snapshots.readings.values.T
    assert minutes(snapshots) == [60 * hour for hour in hours]
    np.testing.assert_array_equal(v, [2.4, 2.4, 2.4, np.nan, np.nan, 2.45, 2.45, np.nan])
    np.testing.assert_array_equal(angle, [-2] + [np.nan] * 7)
    np.testing.assert_array_equal(snapshots.settings.T, [[1.05, 1.05, 1.025, 1.025] + [np.nan] * 4])
    # With so few reports, a voltage is taken to move by 1 % in an hour.
    wanted = np.hypot(0.01, 0.0245 * np.sqrt([0, 1, 2]))
    assert snapshots.readings.sigmas[:3, 1] == pytest.approx(wanted)
    assert "held 3 values from an earlier window, for up to 23 hours" in notes
    assert "1 gap where a meter had not reported" in notes


def test_a_held_value_is_as_far_from_the_truth_as_its_sigma_says(estimator):
    rng = np.random.default_rng(0)
    truth = 1200 + np.cumsum(rng.normal(0, 10, 3000))
    slow = [(60 * at, "p", truth[at] + rng.normal(0, 8)) for at in range(0, 3000, 15)]
    readings = read(estimator, table(*slow, *((60 * at, "v", 2.4) for at in range(3000))), "1min")
    values, sigmas = readings[0].readings.values[:, 0], readings[0].readings.sigmas[:, 0]
    assert np.std((values - truth) / sigmas) == pytest.approx(1, abs=0.15)
    assert np.std((values - truth) / 8) > 3


@pytest.mark.parametrize("step", [1 / 30, 1, 60, 3600])
def test_regular_and_fast_data_with_gaps_need_no_window(estimator, step):
    rng = np.random.default_rng(1)
    reports = [
        (round(step * at, 3), name, value)
        for at in range(200)
        for name, value in (("v", 2.4), ("w", 2.4), ("angle", -2))
        if rng.random() < 0.7
    ]
    snapshots, notes = read(estimator, table(*reports))
    assert (len(snapshots), notes) == (len({at for at, *_ in reports}), "")


def test_one_late_meter_among_many_scans_is_noted(estimator):
    reports = [(60 * at + 2 * (at == 5 and n == "w"), n, 2.4) for at in range(20) for n in "vw"]
    snapshots, notes = read(estimator, table(*reports))
    assert len(snapshots) == 21
    assert "12:05:02 are the times of different meters" in notes
    assert "--window" in notes


def test_the_hour_that_the_clock_repeats_keeps_its_windows_apart(estimator):
    stamps = [f"2021-10-31 02:00:0{second}+0{zone}:00" for zone in (2, 1) for second in (0, 3)]
    reports = table((0, "v", 2.4), (0, "w", 2.41), (0, "v", 2.42), (0, "w", 2.43))
    readings = read(estimator, reports.assign(time=stamps), "1min")[0].readings
    assert readings.times.tolist() == [pd.Timestamp(f"2021-10-31 0{h}:00Z") for h in (0, 1)]
    assert readings.clock.hour.tolist() == [2, 2]
    assert readings.values.tolist() == [[2.4, 2.41], [2.42, 2.43]]


@pytest.mark.parametrize(
    ("window", "message"), [("60", "not a length"), ("0s", "not a length"), ("1s", "needs dates")]
)
def test_a_window_needs_a_length_and_dates(estimator, window, message):
    with pytest.raises(cosim.InputError, match=message):
        read(estimator, table((0, "v", 2.4)).assign(time="peak"), window)
