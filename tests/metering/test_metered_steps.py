"""`measure` and `validate` below an hour."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import cosim
from cosim.metering import day_units
from cosim.options.studies import Validate
from cosim.simulation import loop
from cosim.studies.metered import MeteredStudy
from cosim.studies.run import Run
from tests.clouds import CONTROLS, REGULATED, cloudy, plain_steps


@pytest.fixture
def master(write):
    return write("clouds.dss", REGULATED.format(extra=CONTROLS))


@pytest.fixture
def in_parts(monkeypatch):
    return lambda: monkeypatch.setattr(loop, "_FINE_NODE_STEPS", 600)


def test_a_single_day_is_metered_at_every_minute(master):
    history = cloudy()
    result = cosim.measure(master, history=history, resolution="1min", days=3)
    assert result.summary["snapshots"] == 1440
    assert list(result.readings["time"].unique()) == list(history.index)
    assert any("1 real day" in note for note in result.notes)
    # The two begin differently, and are alike once the devices have met.
    voltages = plain_steps(master, history)[1]
    found = result.truth["v_pu"].to_numpy().reshape(1440, -1)
    assert np.abs(np.sort(found) - np.sort(voltages))[720:].max() < 1e-5
    assert np.abs(found[0] - 1).max() < 0.03
    readings = result.readings.query("kind == 'v'").groupby("time")["value"].first()
    assert readings.nunique() == 1440


@pytest.mark.parametrize("resolution", ["1h", "10min"])
@pytest.mark.parametrize("pseudo_from", ["forecast", "history"])
def test_a_single_day_is_validated(master, in_parts, resolution, pseudo_from):
    in_parts()
    result = cosim.validate(
        master, history=cloudy(6), resolution=resolution, pseudo_from=pseudo_from
    )
    snapshots = result.snapshots
    assert len(snapshots) == result.summary["snapshots"] == (24 if resolution == "1h" else 144)
    assert result.summary["methods"]["wls"]["failed"] == 0
    squares = (snapshots["v_rmse_pu"] ** 2).groupby(snapshots["time"].dt.hour).mean()
    assert result.hours["v_rmse_pu"].to_numpy() == pytest.approx(np.sqrt(squares.to_numpy()))


def test_held_out_days_have_their_own_detail(write):
    master, history = write("plain.dss", REGULATED.format(extra="")), cloudy(4, days=21)
    options = Validate(feeder=master, history=history, resolution="15min", hold_out=0.3, days=1)
    [unit] = MeteredStudy(Run(options), options, options.hold_out).units()
    [day] = unit.days()
    voltages = plain_steps(master, history.loc[day.snapshots.readings.times])[1]
    assert np.abs(np.sort(np.abs(day.truth)) - np.sort(voltages)).max() < 1e-6


def test_sampled_days_keep_their_hours_and_do_not_depend_on_each_other(master, monkeypatch):
    options = {"history": cloudy(12, days=14), "days": 3, "stale_taps": 0.3}
    alone = cosim.measure(master, resolution="90s", **options)
    hourly = cosim.measure(master, **options)
    assert list(alone.truth["time"].dt.floor("h").unique()) == list(hourly.truth["time"].unique())
    monkeypatch.setattr(day_units, "_FEWEST_UNITS", 1)
    together = cosim.measure(master, resolution="90s", **options)
    assert_frame_equal(together.true_settings, alone.true_settings, check_exact=True)
    assert_frame_equal(together.readings, alone.readings, rtol=1e-6, atol=1e-4)


def test_faults_last_from_one_part_of_a_day_to_the_next(master, in_parts):
    options = {"history": cloudy(12), "resolution": "5min"}
    faults = {"gross_kind": "stuck", "gross_count": 2, "stale_taps": 1}
    whole = cosim.measure(master, **options, **faults)
    in_parts()
    parted = cosim.measure(master, **options, **faults)
    for name in ("readings", "truth", "gross_errors", "true_settings"):
        assert_frame_equal(parted.tables[name], whole.tables[name], rtol=1e-12)
    assert parted.gross_errors["value"].nunique() == 2


def test_a_forecast_knows_nothing_of_an_open_line_in_any_part(master, in_parts):
    options = {"history": cloudy(4), "resolution": "15min", "fault": "open:line.two"}
    whole = cosim.validate(master, **options).snapshots
    in_parts()
    parted = cosim.validate(master, **options).snapshots
    assert parted["time"].equals(whole["time"])
    assert parted["objective"][0] == pytest.approx(whole["objective"][0])


def test_failed_steps_count_in_hours(write):
    master = write("weak.dss", REGULATED.format(extra="Edit Load.farm vminpu=0 vlowpu=0"))
    history = cloudy(4)
    history.loc["2021-06-07 09:15", "farm_kw"] = 30_000
    result = cosim.measure(master, history=history, resolution="15min")
    assert (result.summary["snapshots"], result.summary["failed_hours"]) == (95, 0.25)
    assert any("1 step" in note and "09:15" in note for note in result.notes)


def test_an_island_is_metered_at_every_step():
    result = cosim.measure("ieee13", droop="ieee13", resolution="30min")
    assert len(result.frequencies) == result.summary["snapshots"] == 48
    assert result.frequencies["frequency_hz"].nunique() > 24


def test_tables_that_would_be_too_large_are_refused():
    with pytest.raises(cosim.InputError, match=r"resolution.*1s.*beyond"):
        cosim.measure("ieee13", resolution="1s", days=365)
