"""Replays below an hour, against a plain OpenDSS loop."""

from itertools import groupby

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import cosim
from cosim.engines.opendss import stepping
from cosim.network.equipment import NOT_CONVERGED
from cosim.runtime.markers import relaying_progress
from cosim.simulation import loop, splitting
from tests.clouds import (
    BATTERY,
    CONTROLS,
    REGULATED,
    VOLT_VAR,
    cloudy,
    moves,
    plain_steps,
    sunshine,
    totals,
)


@pytest.fixture
def feeder(write):
    return lambda extra=CONTROLS: write("clouds.dss", REGULATED.format(extra=extra))


def longest_run(is_out):
    return max((len(list(run)) for out, run in groupby(is_out) if out), default=0)


def assert_as_plain(result, steps, voltages, steps_an_hour, limits=(0.99, 1.02)):
    found = totals(result)
    assert found["failed_hours"] == 0
    assert found["tap_operations"] == moves(steps, "tap")
    assert found["capacitor_switchings"] == moves(steps, "bank")
    assert found["loss_mwh"] == pytest.approx(steps["loss_kw"].sum() / steps_an_hour / 1000, 1e-6)
    by_hour = steps.groupby(steps.index // steps_an_hour)["kw"].mean()
    assert result.hourly["source_kw"].to_numpy() == pytest.approx(by_hour.to_numpy(), abs=0.02)
    is_out = ((voltages <= limits[0] - 1e-6) | (voltages >= limits[1] + 1e-6)).any(axis=1)
    assert found["violation_hours"] == pytest.approx(is_out.sum() / steps_an_hour)
    assert found["longest_violation_hours"] == pytest.approx(longest_run(is_out) / steps_an_hour)
    largest = np.abs(np.diff(voltages, axis=0)).max()
    assert found["largest_voltage_step_pu"] == pytest.approx(largest, abs=2e-6)


def assert_alike(one, other, **tolerance):
    assert totals(one) == pytest.approx(totals(other), rel=tolerance.get("rtol", 0), abs=1e-9)
    for name, table in one.tables.items():
        assert_frame_equal(table, other.tables[name], **tolerance or {"check_exact": True})


@pytest.mark.parametrize(
    "extra", ["", BATTERY, VOLT_VAR], ids=["taps and banks", "battery", "volt-var"]
)
def test_a_day_by_the_minute_is_a_plain_time_mode_run(feeder, extra):
    master, history = feeder(CONTROLS + extra), cloudy()
    steps, voltages = plain_steps(master, history)
    result = cosim.replay(master, history=history, resolution="1min")
    assert_as_plain(result, steps, voltages, 60)
    assert min(moves(steps, "tap"), moves(steps, "bank")) > 5
    assert moves(steps, "tap") != moves(plain_steps(master, history, "static")[0], "tap")
    assert any("act after their delays" in note for note in result.notes)
    if extra == BATTERY:
        energy = result.ders.set_index("element").loc["storage.battery", "energy_mwh"]
        assert energy == pytest.approx(steps["battery_kw"].sum() / 60_000, abs=1e-6)


def test_a_day_by_the_second_is_a_plain_time_mode_run(feeder):
    master, history = feeder(), cloudy(3600)
    result = cosim.replay(master, history=history, resolution="1s")
    assert_as_plain(result, *plain_steps(master, history), 3600)


@pytest.mark.public
def test_ieee_123_by_the_minute_is_a_plain_time_mode_run(public, write):
    master = write(
        "sunny.dss",
        f'redirect "{public / "feeders/ieee123/IEEE123Master.dss"}"\n'
        "New PVSystem.sun bus1=76 kv=4.16 pmpp=2000 kva=2200 %cutin=0 %cutout=0\n",
    )
    day, ratings = cloudy(), cosim.Feeder(master).elements["rated_kw"].drop("pvsystem.sun")
    loads = {f"{name[5:]}_kw": kw * day["farm_kw"] / 800 for name, kw in ratings.items()}
    history = pd.DataFrame(loads | {"sun_kw": day["sun_kw"]})
    steps = plain_steps(master, history)[0]
    found = totals(cosim.replay(master, history=history, resolution="1min"))
    assert found["tap_operations"] == moves(steps, "tap") > 50
    assert found["loss_mwh"] == pytest.approx(steps["loss_kw"].sum() / 60_000, 1e-6)


@pytest.mark.parametrize(
    ("extra", "steps_an_hour", "mode"),
    [
        (CONTROLS, 4, "static"),
        (CONTROLS, 40, "time"),
        (CONTROLS, 30, "static"),
        (CONTROLS + "Set ControlMode=off", 60, "off"),
        (CONTROLS + "Set ControlMode=time", 60, "time"),
    ],
    ids=["15min", "within a delay", "beyond the delays", "off", "written as time"],
)
def test_the_control_mode_goes_by_the_delays(feeder, extra, steps_an_hour, mode):
    master, history = feeder(extra), cloudy(steps_an_hour)
    result = cosim.replay(master, history=history, resolution=f"{3600 // steps_an_hour} s")
    said = [note.rpartition(" ")[2] for note in result.notes if "control mode" in note]
    assert said == [f"{mode}."] * (mode != "off")
    if "ControlMode=time" not in extra:  # whose base solve does not settle in plain OpenDSS
        assert_as_plain(result, *plain_steps(master, history, mode), steps_an_hour)


@pytest.mark.parametrize("extra", ["", BATTERY + VOLT_VAR], ids=["taps and banks", "inverters"])
def test_a_controller_leaves_the_delays_running(feeder, extra):
    def solve_again(step):
        times.add(step.time)
        step.set("load.idle", kw=1e-3 * (step.time.minute % 2))

    times, history = set(), cloudy()
    master = feeder(CONTROLS + extra + "New Load.idle bus1=a kv=11 kw=0.001 kvar=0")
    alone = cosim.replay(master, history=history, resolution="1min")
    idle = cosim.replay(master, history=history, resolution="1min", controllers=[lambda step: None])
    assert_alike(idle, alone, rtol=1e-9)
    if not extra:
        found = [
            s.settings for s in cosim.Simulation(master, controllers=[solve_again]).run(history)
        ]
        taps = pd.DataFrame(found)["transformer.reg"].diff().abs().sum() / 0.00625
        assert round(taps) == totals(alone)["tap_operations"]
        assert sorted(times) == list(history.index)


def test_a_device_that_is_taken_over_drops_its_delayed_action(feeder):
    master, history = feeder(), cloudy()
    steps = plain_steps(master, history)[0]
    for kind, element, name in (
        ("tap", "transformer.reg", "tap"),
        ("bank", "capacitor.bank", "steps"),
    ):
        last = steps.filter(like=kind).diff().abs().sum(axis=1).to_numpy().nonzero()[0][3] - 1
        run = cosim.Simulation(master).run(history[: last + 5])
        step = [next(run) for _ in range(last + 1)][-1]
        held = step.settings[element]
        step.set(element, **{name: held if name == "tap" else int(held)})
        later = list(run)
        assert [each.settings[element] for each in later] == [held] * 4
        assert np.abs(later[-1].flows["i_a"]).max() < 200


def test_a_retry_leaves_the_delays_running(feeder, monkeypatch):
    def fail_at_first(engine, method):
        return solve(engine, method) or (NOT_CONVERGED if method.__name__ == "Solve" else None)

    master, history, solve = feeder(), cloudy(), stepping.solve
    monkeypatch.setattr(stepping, "solve", fail_at_first)
    found, steps = (
        totals(cosim.replay(master, history=history, resolution="1min")),
        plain_steps(master, history)[0],
    )
    assert found["tap_operations"] == moves(steps, "tap")
    assert found["capacitor_switchings"] == moves(steps, "bank")


def test_failed_steps_count_in_hours_and_the_controls_go_on(feeder):
    master, history = feeder(CONTROLS + "Edit Load.farm vminpu=0 vlowpu=0"), cloudy()
    usual = totals(cosim.replay(master, history=history, resolution="1min", vmin=1.5, vmax=2))
    history.loc["2021-06-07 09:10":"2021-06-07 09:12", "farm_kw"] = 30_000
    result = cosim.replay(master, history=history, resolution="1min", vmin=1.5, vmax=2)
    found = totals(result)
    assert found["failed_hours"] == pytest.approx(3 / 60)
    assert result.failures["hour"].tolist() == [9]
    assert usual["longest_violation_hours"] == 24
    assert found["longest_violation_hours"] == pytest.approx(24 - 9 - 13 / 60)
    assert found["largest_voltage_step_pu"] <= usual["largest_voltage_step_pu"] + 1e-3
    assert abs(found["tap_operations"] - usual["tap_operations"]) <= 4


def test_controls_go_on_acting_after_new_year(feeder):
    master = feeder()
    summer, winter = (cloudy(days=2, start=start) for start in ("2021-06-07", "2021-12-31"))
    for history in (summer, winter):  # so that both controls are waiting at midnight
        history.iloc[1400:1439, history.columns.get_loc("farm_kw")] = 100
        history.iloc[1439:1500, history.columns.get_loc("farm_kw")] = 1200
    one, other = (
        totals(cosim.replay(master, history=h, resolution="1min")) for h in (summer, winter)
    )
    for name in ("tap_operations", "capacitor_switchings"):
        assert one[name] == other[name]
    assert one["loss_mwh"] == pytest.approx(other["loss_mwh"], 1e-3)


@pytest.mark.parametrize("resolution", ["1h", "10min"])
def test_a_gap_between_days_ends_a_violation(feeder, resolution):
    history = cloudy(1, days=12) * 0 + [600, 200, 400, 0]
    history.loc["2021-06-10":, "farm_kw"] = 800
    history = history.drop(history.loc["2021-06-09"].index)
    found = totals(
        cosim.replay(feeder(""), history=history, resolution=resolution, vmin=1.5, vmax=2)
    )
    assert found["longest_violation_hours"] == 9 * 24
    assert found["largest_voltage_step_pu"] < 1e-5


def test_the_size_of_the_chunks_changes_nothing(feeder, monkeypatch):
    options = {"history": cloudy(4, days=2), "resolution": "3min"}
    whole = cosim.replay(feeder(), **options)
    for node_steps in (1, 1500, 6000):
        monkeypatch.setattr(loop, "_FINE_NODE_STEPS", node_steps)
        assert_alike(cosim.replay(feeder(), **options), whole, rtol=1e-11)


@pytest.fixture
def short_units(monkeypatch):
    monkeypatch.setattr(splitting, "_NODE_STEPS_A_UNIT", 1)
    return lambda steps: monkeypatch.setattr(splitting, "_FEWEST_STEPS", steps)


def test_a_long_replay_is_split_and_any_workers_give_the_same(feeder, short_units, tmp_path):
    master, options = feeder(""), {"history": cloudy(4, days=3), "resolution": "5min"}
    whole = cosim.replay(master, **options)
    short_units(100)
    one = cosim.replay(master, jobs=1, record=True, out=tmp_path / "one", report=False, **options)
    two = cosim.replay(master, jobs=2, **options)
    assert totals(one) == totals(two) != totals(whole)
    assert totals(two) == pytest.approx(totals(whole), rel=1e-5)
    assert_frame_equal(two.hourly, whole.hourly, rtol=1e-5, atol=1e-2)
    assert one.notes == two.notes == whole.notes
    times = pd.read_parquet(tmp_path / "one/devices.parquet")["time"]
    assert list(times) == list(pd.date_range("2021-06-07", periods=3 * 288, freq="5min"))


@pytest.mark.parametrize(
    ("extra", "options", "reason"),
    [
        (CONTROLS, {}, "regcontrol.reg"),
        (BATTERY, {}, "storage.battery"),
        ("", {"controllers": [lambda step: None]}, "your controllers"),
    ],
    ids=["taps", "battery", "controller"],
)
def test_a_replay_that_cannot_be_split_says_why(feeder, short_units, extra, options, reason):
    options = options | {"history": cloudy(4), "resolution": "15min"}
    short = cosim.replay(feeder(extra), **options)
    short_units(8)
    long = cosim.replay(feeder(extra), **options)
    [note] = set(long.notes) - set(short.notes)
    assert "one core" in note
    assert reason in note
    assert_alike(long, short)


def shape(name, values, interval):
    return f"New Loadshape.{name} npts={len(values)} {interval} mult={list(map(float, values))}\n"


@pytest.mark.parametrize(
    ("kind", "resolution", "seconds"),
    [("yearly", "10s", 10), ("yearly", "5min", 10), ("duty", "10s", 10)],
)
def test_a_fine_shape_is_followed_at_every_point(feeder, kind, resolution, seconds):
    clouds = sunshine(12 + np.arange(360) / 360, np.random.default_rng(1), 360)
    extra = shape("c", clouds, "sinterval=10") + f"Edit PVSystem.sun {kind}=c\n"
    master, history = feeder(CONTROLS + extra), cloudy(1)[["shop_kw"]] * 0 + 1200
    result = cosim.replay(master, history=history, resolution=resolution)
    plain = plain_steps(master, history[[]], seconds=seconds, count=24 * 360, mode=kind)
    assert_as_plain(result, *plain, 360)


def test_a_coarse_shape_keeps_each_hours_energy_and_a_dispatch_is_left_alone(feeder):
    day = [0] * 6 + [0.1, 0.4, 0.7, 1, 1, 1, 0.6, 0.9, 0.5, 0.2] + [0] * 8
    extra = shape("day", day, "interval=1") + shape("cycle", [-1, 0, 1, 0], "interval=6")
    extra += "Edit PVSystem.sun daily=day\n"
    extra += "New Storage.s bus1=b kv=11 kwrated=100 kwhrated=2000 dispmode=follow daily=cycle\n"
    history = cloudy(1)[["shop_kw"]]
    result = cosim.replay(
        feeder(extra),
        history=history,
        resolution="5min",
        indicators={"sun": lambda step: step.powers.loc["pvsystem.sun", "p_kw"]},
    )
    assert result.hourly["sun"].to_numpy() == pytest.approx(2000 * np.array(day), abs=0.05)
    hourly = cosim.replay(feeder(extra), history=history)
    steps = [totals(each)["largest_voltage_step_pu"] for each in (result, hourly)]
    assert steps[0] < steps[1] / 3
    notes = " ".join(result.notes)
    assert "keeps its energy: day." in notes
    assert "series do: cycle." in notes
    assert "energy kept: shop." in notes


def test_typical_and_sampled_days_have_clouds(feeder):
    master, history = feeder(), cloudy(12, days=14)
    real = totals(cosim.replay(master, history=history[:288], resolution="5min"))
    for options in ({"typical_days": 2}, {"sampled_day": "1:2"}):
        fine = totals(cosim.replay(master, history=history, resolution="5min", **options))
        hourly = totals(cosim.replay(master, history=history, **options))
        assert fine["der_energy_mwh"] == pytest.approx(hourly["der_energy_mwh"], 1e-5)
        assert fine["tap_operations"] > 2 * hourly["tap_operations"]
        assert fine["largest_voltage_step_pu"] > real["largest_voltage_step_pu"] / 2


def test_a_users_indicator_keeps_its_name(feeder, tmp_path):
    own = {"longest_violation_hours": lambda step: 2}
    result = cosim.replay(
        feeder(), history=cloudy(4), resolution="15min", indicators=own, out=tmp_path / "out"
    )
    assert totals(result)["longest_violation_hours"] == 48
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "Largest voltage step" in page
    assert page.count("Longest violation") == 1


def test_the_printed_table_names_the_indicators_of_a_replay_in_words(feeder):
    printed = repr(cosim.replay(feeder(), history=cloudy(1), vmin=0.5, vmax=1.5))
    assert "Largest voltage step, pu" in printed
    assert "ongest" not in printed  # as it is zero


def test_a_simulation_takes_rows_that_are_finer_than_an_hour(feeder):
    master, table = feeder(), cloudy(360)[4000:4500]
    steps = list(cosim.Simulation(master).run(table))
    plain = plain_steps(master, table)[0]
    assert [step.time for step in steps] == list(table.index)
    assert [step.loss_kw for step in steps] == pytest.approx(plain["loss_kw"].tolist(), 1e-4)
    assert "11:06:40" in repr(steps[0])
    with pytest.raises(cosim.InputError, match=r"steps of 10s.*11:06:43"):
        cosim.Simulation(master).run(table.set_axis(table.index + pd.Timedelta("3s")))


@pytest.mark.parametrize("resolution", ["7min", "2h", "0.5s", "1.5s", "0s", "soon", "", 60, None])
@pytest.mark.parametrize("study", [cosim.replay, cosim.measure, cosim.validate])
def test_a_bad_resolution_is_refused(study, resolution):
    with pytest.raises(cosim.InputError, match=r"`resolution`.*(from 1s to 1h|The nearest is)"):
        study("bus23", resolution=resolution)


def test_a_resolution_can_be_written_in_many_ways(feeder):
    master, history = feeder(), cloudy(4)
    found = [
        totals(cosim.replay(master, history=history, resolution=each))
        for each in ("15min", "15 mins", "900s", "0.25h")
    ]
    assert all(each == found[0] for each in found)


def test_a_bar_ends_full_whatever_the_workers_said():
    moved = []
    with relaying_progress(moved.append, 10) as on_hours:
        on_hours(3)
    assert sum(moved) == 10
