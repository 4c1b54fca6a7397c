"""Loads that stray together, and a model that is off, against a plain OpenDSS loop."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.sampling.factors import common_factors
from plain_meters import PlainFeeder, held_out, off_their_ratings, record, regression_rmse
from reference import READING_COLUMNS, bundled

IEEE13 = bundled("ieee13")[0]
HEAD = [("voltage", "650", 1), ("flow", "line.650632", 2)]


def as_history(kva):
    parts = {"kw": np.real(kva), "kvar": np.imag(kva)}
    return pd.concat(
        [pd.DataFrame(v, kva.index, kva.columns + f"_{name}") for name, v in parts.items()], axis=1
    )


def test_a_load_s_phases_and_its_p_and_q_move_together(small):
    """With no flow read, the load's whole deviation must show in the flow's."""
    times = pd.date_range("2023-01-01", periods=8760, freq="h")
    kw = 600 + 90 * np.random.default_rng(0).standard_normal(len(times))
    history = pd.DataFrame({"farm_kw": kw, "farm_kvar": kw / 2}, times)
    rows = [("v", "src", None, phase, 6.478, 0.001) for phase in (1, 2, 3)]
    rows.append(("p", "line.two", 1, None, 700, 1e5))
    readings = pd.DataFrame(rows, columns=READING_COLUMNS).assign(time="2023-03-01 12:00")
    model = cosim.Estimator(small(), history=history).model(readings)
    is_farm, kinds = model.readings["location"] == "load.farm", model.readings["kind"]
    p, q = (1000.0 * (is_farm & (kinds == kind)).to_numpy() for kind in "pq")
    covariance = np.array([p, q]) @ model.covariance @ np.array([p, q]).T
    assert np.sqrt(np.diag(covariance)) == pytest.approx([90, 45], rel=0.15)
    assert covariance[0, 1] / np.sqrt(np.diag(covariance).prod()) > 0.93


def test_the_mean_goes_by_the_hour_the_day_type_and_the_season(small):
    times = pd.date_range("2023-01-01", periods=8760, freq="h")

    def mean(when):
        summer = np.cos((when.day_of_year - 200) * 2 * np.pi / 365)
        return 400 + 150 * summer + 100 * (when.hour == 18) - 80 * (when.day_of_week >= 5)

    noise = 10 * np.random.default_rng(0).standard_normal(len(times))
    history = pd.DataFrame({"farm": mean(times) + noise}, times)
    asked = pd.to_datetime(["2025-01-15 18:20", "2025-04-19 03:00", "2025-07-21 18:00"])
    readings = pd.DataFrame([("v", "src", None, 1, 6.478, 0.01)] * 3, columns=READING_COLUMNS)
    pseudo = cosim.estimate(small(), readings.assign(time=asked), history=history).pseudo_readings
    found = pseudo.query("location == 'load.farm' and kind == 'p'").groupby("time")["value"].sum()
    assert found.to_numpy() == pytest.approx(np.asarray(mean(asked)), abs=15)


def test_factor_analysis_recovers_a_known_correlation():
    rng = np.random.default_rng(0)
    true = rng.uniform(-0.5, 0.5, (40, 3))
    own = np.sqrt(1 - (true**2).sum(axis=1))
    scores = rng.standard_normal((8000, 3)) @ true.T + own * rng.standard_normal((8000, 40))
    found = common_factors(scores / scores.std(axis=0), 39)
    between = ~np.eye(40, dtype=bool)
    assert np.abs(found @ found.T - true @ true.T)[between].max() < 0.06


def test_a_busy_house_is_not_a_bad_meter():
    feeder = PlainFeeder(IEEE13)
    loads = off_their_ratings(feeder, 24 * 28, scatter=0.05)
    busy = loads.iloc[-22:-18].copy()
    busy["652"] *= 2.2  # twenty of its own sigmas
    for meter in (("flow", "line.684652", 1), ("flow", "load.652", 1)):
        truth = record(feeder, busy, [*HEAD, meter])
        for method in ("wls-lnr", "mcc"):
            result = cosim.estimate(
                IEEE13, truth.readings, history=as_history(loads), method=method
            )
            assert result.summary["rejected"] == 0
            assert truth.coverage(result) > 0.85


@pytest.mark.parametrize("method", ["decoupled", "fast-decoupled", "dc"])
def test_the_transmission_methods_find_the_level_of_the_loads_too(write, method):
    spokes = "".join(
        f"New Line.l{n} bus1=hub bus2=b{n} r1=1 x1=12\nNew Load.d{n} bus1=b{n} kv=132 kw=9000\n"
        for n in range(8)
    )
    master = write(
        "star.dss", f"New Circuit.c bus1=hub basekv=132\n{spokes}Set VoltageBases=[132]\nCalcV"
    )
    rows = [("v", "hub", None, None, 132, 0.1)]
    rows += [("p", f"line.l{n}", 1, None, 0.7 * 9000, 60) for n in range(4)]
    readings = pd.DataFrame(rows, columns=READING_COLUMNS)
    pseudo = cosim.estimate(master, readings, method=method, balanced=True).pseudo_readings
    loads = pseudo[pseudo["location"].str.startswith("load.") & (pseudo["kind"] == "p")]
    assert (loads["estimate"] / loads["value"]).median() == pytest.approx(0.7, abs=0.06)


@pytest.mark.parametrize("share", [0.005, 0.01, 0.02])
def test_the_default_deviations_hold_for_an_unbalanced_source(share):
    one = "basekv=2.40178 phases=1 r1=0 x1=1e-4 r0=0 x0=1e-4"
    feeder = PlainFeeder(
        IEEE13,
        f"edit vsource.source bus1=650.1 {one} pu={1 - share}",
        f"new vsource.b bus1=650.2 {one} pu=1 angle=-120",
        f"new vsource.c bus1=650.3 {one} pu={1 + share} angle=120",
    )
    truth = record(feeder, off_their_ratings(feeder, 36), HEAD)
    assert truth.coverage(cosim.estimate(IEEE13, truth.readings)) > 0.88
    exact = cosim.estimate(IEEE13, truth.readings.query("time == time.min()"), source_unbalance=0)
    assert np.ptp(exact.state.query("bus == '650'")["v_pu"]) < 1e-4


def test_an_error_of_the_impedances_is_carried_into_the_deviations():
    feeder = PlainFeeder(IEEE13)
    for line in feeder.dss.Lines:
        line.Length(1.1 * line.Length())
    meters = [("voltage", "650", 0.1), ("flow", "line.650632", 1), ("flow", "line.632670", 1)]
    truth = record(feeder, off_their_ratings(feeder, 12, levels=(0.9, 1), scatter=0.1), meters)
    assert truth.coverage(cosim.estimate(IEEE13, truth.readings)) < 0.75
    result = cosim.estimate(IEEE13, truth.readings, impedance_error=20)
    assert truth.coverage(result) > 0.92
    flows = result.flows.query("element == 'line.650632' and terminal == 1")["p_kw"].to_numpy()
    read = truth.readings.query("location == 'line.650632' and kind == 'p'")["value"].to_numpy()
    assert flows == pytest.approx(read, rel=0.01)


def test_a_history_of_one_day_is_not_taken_as_exact():
    feeder = PlainFeeder(IEEE13)
    loads = off_their_ratings(feeder, 27, scatter=0.1)
    truth = record(feeder, loads[24:], [*HEAD, ("flow", "line.692675", 2)])
    result = cosim.estimate(IEEE13, truth.readings, history=as_history(loads[:24]))
    assert result.snapshots["p_value"].min() > 0.01
    assert any("fewer than 14 days" in note for note in result.notes)


def test_a_huge_sigma_switches_a_reading_off():
    rows = [("v", "650", None, phase, 2.4, 0.008) for phase in (1, 2, 3)]
    off = pd.DataFrame([*rows, ("v", "675", None, 1, 2.0, 1e200)], columns=READING_COLUMNS)
    ours, without = (cosim.estimate("ieee13", each).state for each in (off, off[:3]))
    pd.testing.assert_frame_equal(ours, without)


@pytest.mark.parametrize(
    "far", ["Load.b bus1=b kv=11 kw=1", "Vsource.two bus1=b basekv=11 x1=1e-4"]
)
def test_metered_nodes_are_observable_however_light_the_load(write, far):
    master = write(
        "two.dss",
        "New Circuit.two bus1=a basekv=11 r1=0 x1=1e-4 r0=0 x0=1e-4\n"
        f"New Line.l bus1=a bus2=b r1=0.2 x1=0.1 r0=0.2 x0=0.1 c1=0 c0=0\nNew {far}\n"
        "Set VoltageBases=[11]\nCalcVoltageBases",
    )
    rows = [(k, bus, None, None, v, 0.001) for bus in "ab" for k, v in (("v", 11), ("v_angle", 0))]
    readings = pd.DataFrame(rows, columns=READING_COLUMNS)
    state = cosim.estimate(master, readings, balanced=True, pseudo=False).state
    assert state["v_pu"].tolist() == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.public
def test_real_weeks_that_the_prior_has_not_seen(public):
    """`benchmarks/trust.py` has this at full length."""
    year = pd.read_parquet(public / "data/iowa_feeders_ab.parquet").set_index("time")
    names = [name.removesuffix("_kw") for name in year if name.endswith("_kw")]
    kva = pd.DataFrame({name: year[f"{name}_kw"] + 1j * year[f"{name}_kvar"] for name in names})
    is_held, master = np.arange(len(year)) // 168 % 4 == 1, public / "feeders/iowa240/Master.dss"
    meters = [("voltage", "bus1", 1), *(("flow", f"line.cb_{n}01", 2) for n in (1, 2, 3))]
    is_run = np.arange(len(year)) % np.where(is_held, 71, 13) == 0
    past, truth = held_out(PlainFeeder(master), kva[is_run], is_held[is_run], meters)
    result = cosim.estimate(master, truth.readings, history=year[~is_held], known_source=True)
    assert truth.rmse(result) < 1.05 * regression_rmse(past, truth)
    assert (result.snapshots["p_value"] < 0.01).mean() < 0.1
    few = truth.readings[truth.readings["time"].isin(truth.v_pu.index[::8])]
    from_ratings = cosim.estimate(master, few, method="wls-lnr")
    assert (from_ratings.summary["failed"], from_ratings.summary["rejected"]) == (0, 0)
    assert truth.errors(from_ratings).abs().max(axis=None) < 0.05
    with_a_history = truth.errors(result).columns.str.contains("bus[12]")
    assert 0.92 < truth.coverage(result, with_a_history) < 0.98
