"""What series do within the hour: how it is read, kept and interpolated."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.network.shapes import Shape
from cosim.options.sampling import HistoryFiles
from cosim.sampling.detail import Detail
from cosim.sampling.exports.reading import read_survey
from cosim.tables.inputs import Inputs
from tests.clouds import REGULATED, cloudy

DAYS = pd.date_range("2021-06-07", periods=2)
SEEDS = st.integers(0, 10**6)
COUNTS = st.sampled_from([1, 2, 4, 6, 12, 60])


def rough(rng, count):
    """With zeros, a flat top, and perhaps both signs."""
    return np.clip(rng.normal(1, 2, count).round(rng.integers(3)), rng.choice([0, -9]), 3)


def detail_of(values, own):
    hours = values.reshape(-1, own)
    power = hours.mean(axis=1).reshape(-1, 24, 1).astype(complex)
    return Detail.of(DAYS, power, {0: hours} if own > 1 else {})


def whole(detail, steps):
    return np.concatenate(list(detail.by_day(steps)))


def read(history, steps, **options):
    files = HistoryFiles(history=history, **options)
    found = read_survey(Inputs(), files, steps_an_hour=steps).history
    values = whole(found.detail, steps)
    hourly = values.reshape(*found.power.shape[:2], steps, -1).mean(axis=2)
    assert hourly == pytest.approx(found.power, abs=1e-6)
    return pd.DataFrame(values, columns=found.names)


@given(SEEDS, COUNTS, st.sampled_from([2, 5, 12]))
def test_each_interval_keeps_its_energy_its_sign_and_its_bounds(seed, own, parts):
    values = rough(np.random.default_rng(seed), 48 * own)
    fine = whole(detail_of(values, own), own * parts).real.reshape(-1, parts)
    assert fine.mean(axis=1) == pytest.approx(values, abs=1e-12)
    assert (fine * values[:, None] >= 0).all()
    assert not fine[values == 0].any()
    assert values.min() <= fine.min() <= fine.max() <= values.max()


@given(SEEDS, COUNTS, st.sampled_from([2, 3, 4, 10, 60]), st.integers(1, 23))
def test_the_chunks_change_nothing(seed, own, steps, cut):
    values = rough(np.random.default_rng(seed), 48 * own)
    shape = Shape("s", values, None, False, 1 / own if seed % 2 else 1.5)
    for detail in (detail_of(values, own), Detail(np.array([3, 4]), 1, (), {0: shape})):
        cuts = [
            detail.on_days(slice(day, day + 1)).at(0, hours, steps)
            for day in (0, 1)
            for hours in (range(cut), range(cut, 24))
        ]
        assert np.array_equal(np.concatenate(cuts), whole(detail, steps))


def test_a_smooth_day_is_found_again_and_a_flat_top_stays_flat():
    minutes = (np.arange(2880) + 0.5) / 60
    true = np.clip(np.sin((minutes - 6) / 12 * np.pi), 0, 0.8) * np.repeat([1, 1.2], 1440)
    fine = whole(detail_of(true.reshape(-1, 60).mean(axis=1), 1), 60).real.ravel()
    assert np.abs(fine - true).max() < 0.04
    assert np.abs(np.diff(fine)).max() < 0.01
    assert fine[:1440].max() == pytest.approx(0.8, abs=1e-12)


@given(SEEDS)
def test_a_drawn_day_keeps_its_hours_and_borrows_the_swings(seed):
    rng = np.random.default_rng(seed)
    history = read_survey(Inputs(), HistoryFiles(history=CLOUDY), steps_an_hour=12).history
    drawn = history.power[[1]] * rng.uniform(0.7, 1, (1, 24, 3))
    for hours in (drawn, history.power[[1]]):
        fine = history.lend_detail(DAYS[:1], hours, np.array([1])).at(0, range(24), 12)
        assert fine.reshape(24, 12, 3).mean(axis=1) == pytest.approx(hours[0], abs=1e-9)
        assert 0 <= fine[:, 2].real.min() <= fine[:, 2].real.max() <= CLOUDY["sun_kw"].max()
    assert fine[:, 2].real == pytest.approx(CLOUDY["sun_kw"][288:].to_numpy(), abs=1e-9)


CLOUDY = cloudy(12, days=2)
KW = CLOUDY["farm_kw"].to_numpy()


def test_readings_are_kept_or_averaged_and_kvar_stays_with_its_kw():
    kva = (CLOUDY["shop_kw"] + 1j * CLOUDY["shop_kvar"]).to_numpy()
    assert read(CLOUDY, 12)["shop"].to_numpy() == pytest.approx(kva, rel=1e-14)
    assert read(CLOUDY, 4)["shop"].to_numpy() == pytest.approx(kva.reshape(-1, 3).mean(axis=1))
    by_minute = kva.repeat(5).reshape(-1, 12).mean(axis=1)
    assert read(CLOUDY, 5)["shop"].to_numpy() == pytest.approx(by_minute)


def test_energies_registers_and_times_that_mark_ends():
    ends = CLOUDY.index + pd.Timedelta("5min")
    energy = pd.DataFrame({"farm_wh": 1000 * KW / 12}, ends)
    assert read(energy, 12, stamps="end")["farm"].to_numpy() == pytest.approx(KW)
    count = pd.DataFrame(
        {"farm_kwh": 5e4 + np.append(0, KW.cumsum() / 12)}, CLOUDY.index.union(ends)
    )
    assert read(count, 12)["farm"].to_numpy() == pytest.approx(KW)


def test_the_export_is_taken_from_the_import_at_each_step():
    net = KW - CLOUDY["sun_kw"].to_numpy()
    flows = {"farm import kW": np.maximum(net, 0), "farm export kW": np.maximum(-net, 0)}
    assert read(pd.DataFrame(flows, CLOUDY.index), 12)["farm"].to_numpy() == pytest.approx(net)


def test_files_of_other_days_and_other_steps_are_joined():
    long = cloudy(12, days=14)
    farm = long[["farm_kw"]]
    found = read([farm[2016:], farm[:2016].resample("15min").mean()], 12)["farm"].to_numpy().real
    assert found[2016:] == pytest.approx(farm["farm_kw"][2016:].to_numpy())
    quarters = farm["farm_kw"][:2016].to_numpy().reshape(-1, 3).mean(axis=1)
    assert found[:2016].reshape(-1, 3).mean(axis=1) == pytest.approx(quarters)
    both = read([farm, long[["sun_kw"]][288:].resample("h").mean()], 12)
    assert both["farm"].to_numpy() == pytest.approx(farm["farm_kw"][288:].to_numpy())


def test_gaps_keep_the_readings_around_them():
    is_kept = np.ones(len(KW), dtype=bool)
    is_kept[[30, *range(120, 144)]] = False
    found = read(CLOUDY[["farm_kw"]][is_kept], 12)["farm"].to_numpy().real
    assert found[is_kept] == pytest.approx(KW[is_kept])
    assert found[30] == pytest.approx(KW[24:36][is_kept[24:36]].mean())
    assert np.ptp(found[120:132]) > 0
    assert np.abs(found[120:144] / KW[120:144] - 1).max() < 0.1


@pytest.mark.parametrize(("start", "shift"), [("2021-03-27", -12), ("2021-10-30", 12)])
def test_daylight_saving_moves_the_detail_with_its_hour(start, shift):
    times = pd.date_range(start, periods=576 + shift, freq="5min", tz="Europe/Rome")
    kw = np.resize(KW, len(times))
    found = read(pd.DataFrame({"farm_kw": kw}, times), 12)["farm"].to_numpy().real
    assert found[:312] == pytest.approx(kw[:312])
    assert found[324:] == pytest.approx(kw[324 + shift :])
    if shift > 0:
        assert found[312:324] == pytest.approx((kw[312:324] + kw[324:336]) / 2)


def recorded(master, tmp_path, table, **options):
    cosim.replay(
        master, resolution="5min", record=True, out=tmp_path / "out", report=False, **options
    )
    return pd.read_parquet(tmp_path / f"out/{table}.parquet")


def test_meters_on_one_load_add_up_at_each_step(write, tmp_path):
    master = write("clouds.dss", REGULATED.format(extra=""))
    history = CLOUDY[["farm_kw", "sun_kw"]].set_axis(["one", "two"], axis=1)
    assign = pd.DataFrame({"element": "load.farm", "series": ["one", "two"], "scale": [1, 0.1]})
    powers = recorded(master, tmp_path, "powers", history=history, assign=assign)
    drawn = -powers.query("element == 'load.farm'")["p_kw"].to_numpy()
    assert drawn == pytest.approx((history["one"] + 0.1 * history["two"]).to_numpy(), 1e-5)


@pytest.mark.parametrize("layout", ["total", "by phase", "nested", "kVA"])
def test_a_heads_swings_reach_its_loads_and_the_clouds_count_once(write, tmp_path, layout):
    master, day = write("clouds.dss", REGULATED.format(extra="")), CLOUDY[:288]
    level = day["farm_kw"] / 800 * np.where(np.arange(288) % 5, 1, 1.2)
    true = pd.DataFrame(
        {"shop_kw": 1200 * level, "farm_kw": 800 * level, "sun_kw": day["sun_kw"] / 4}
    )
    flows = recorded(master, tmp_path, "currents", history=true).query("terminal == 1")
    one, two = (
        flows[flows["element"] == f"line.{n}"].groupby("time")[["p_kw", "q_kvar"]].sum()
        for n in ("one", "two")
    )
    series, rows = {
        "total": ({"h_kw": one["p_kw"]}, [("line.one", "h", None)]),
        "by phase": ({"h_kw": one["p_kw"] / 3}, [("line.one", "h", n) for n in (1, 2, 3)]),
        "nested": (
            {"h_kw": one["p_kw"], "g_kw": two["p_kw"]},
            [("line.one", "h", None), ("line.two", "g", None)],
        ),
        "kVA": ({"h_kva": np.hypot(one["p_kw"], one["q_kvar"])}, [("line.one", "h", None)]),
    }[layout]
    history = true[["sun_kw"]].assign(**{name: each.to_numpy() for name, each in series.items()})
    assign = pd.DataFrame(rows, columns=["element", "series", "phase"]).astype({"phase": "Int64"})
    powers = recorded(master, tmp_path, "powers", history=history, assign=assign)
    drawn = -powers.query("element == 'load.farm'")["p_kw"].to_numpy()
    assert np.abs(drawn / true["farm_kw"] - 1).max() < 0.03  # of swings of 20 %


@pytest.mark.parametrize("first", [0, 15])
def test_times_of_day_with_no_date_give_the_step(write, first):
    minutes = range(first, first + 1440, 15)
    rows = [f"{minute // 60:02}:{minute % 60:02},{n}" for n, minute in enumerate(minutes)]
    path = write("day.csv", "\n".join(["time,shop_kw", *rows]))
    assert read(path, 4, start="2021-06-07")["shop"].tolist() == list(range(96))
    with pytest.raises(cosim.InputError, match=r"times of day but no dates.*`start"):
        read(path, 4)
    path = write("gap.csv", "\n".join(["time,shop_kw", *rows[:60], *rows[61:]]))
    with pytest.raises(cosim.InputError, match=r"line 62: .* does not come 900 s after"):
        read(path, 4, start="2021-06-07")


def test_a_meter_that_lists_no_zeros_starts_within_the_hour():
    times = pd.date_range("2021-06-07", periods=4 * 96, freq="15min")
    charging = pd.DataFrame({"shop kWh": 2.0}, times).between_time("18:45", "21:00")
    found = read(charging, 4)["shop"]
    np.testing.assert_allclose(found, 8.0 * times.isin(charging.index), atol=1e-9)
