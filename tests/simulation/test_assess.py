from itertools import islice

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import cosim
from cosim.sampling.history import History
from cosim.sampling.series import SeriesSampler
from cosim.simulation.statistics import RunningStatistics


def assert_near_the_replay(sampled, real):
    for name, share in (
        ("loss_mwh", 0.01),
        ("violation_pu_h", 0.07),
        ("tap_operations", 0.03),
        ("capacitor_switchings", 0.25),
    ):
        # One move in one of 52 weeks is a whole year's count for a device that hardly moves.
        least = 5 * (name == "tap_operations")
        assert sampled[name]["mean"] == pytest.approx(real[name]["total"], share, least), name
    for name in ("loss_mwh", "violation_pu_h"):
        assert sampled[name]["ci95"][0] <= real[name]["total"] <= sampled[name]["ci95"][1], name
    for name in ("peak_demand_kw", "v_min_pu", "v_max_pu"):
        assert sampled[name]["expected_extreme"] == pytest.approx(real[name]["total"], rel=0.01)


def test_sampled_weeks_give_the_replayed_year_in_every_case():
    sampled = cosim.assess("bus23", samples=288, engine="batch", jobs=1)
    real = cosim.replay("bus23", jobs=1).summary["cases"]
    for case, figures in sampled.summary["cases"].items():
        assert_near_the_replay(figures, real[case])
    peak = sampled.summary["cases"]["base"]["peak_demand_kw"]
    assert peak["mean"] < 0.95 * peak["expected_extreme"] < peak["extreme"]
    worst = sampled.worst_days.query("case == 'base'")["loss_kwh"]
    assert np.diff(np.sort(worst)).min() > 5  # no historical day is listed twice
    assert f"{peak['expected_extreme']:,.0f}" in repr(sampled)


@pytest.mark.public
def test_iowa240_with_two_feeders_of_smart_meters(public):
    feeder, options = public / "feeders/iowa240/Master.dss", {"jobs": 1}
    options["history"] = public / "data/iowa_feeders_ab.parquet"
    sampled = cosim.assess(feeder, samples=128, engine="batch", **options).summary["cases"]["base"]
    assert_near_the_replay(sampled, cosim.replay(feeder, **options).summary["cases"]["base"])


@pytest.mark.public
def test_iowa240_with_its_smart_meter_year(public):
    active, reactive = (public / "histories" / f"FeederA_{part}.csv" for part in "PQ")
    series = pd.read_csv(active, nrows=0).columns
    assign = pd.DataFrame(
        {"element": series.str.replace("Bus", "Load_"), "series": series, "scale": 1}
    )
    options = {"history": active, "reactive": reactive, "start": "2017-01-01", "assign": assign}
    feeder = public / "feeders/iowa240/Master.dss"
    sampled = cosim.assess(feeder, samples=30, **options).summary["cases"]["base"]
    real = cosim.replay(feeder, **options).summary["cases"]["base"]
    assert sampled["loss_mwh"]["std"] > 0
    assert sampled["loss_mwh"]["mean"] == pytest.approx(real["loss_mwh"]["total"], rel=0.015)


@pytest.mark.public
@pytest.mark.parametrize(
    "master", ["epri_ckt5/Master_ckt5.dss", "epri_j1/Master_withPV.dss", "ieee8500/Master.dss"]
)
def test_large_public_feeders(public, master, tmp_path):
    feeder = public / "feeders" / master
    case = cosim.assess(feeder, samples=1, out=tmp_path).summary["cases"]["base"]
    at_rating_mwh = cosim.inspect(feeder).summary["loss_kw"] * 8.76
    assert 0.1 * at_rating_mwh < case["loss_mwh"]["mean"] < at_rating_mwh
    assert case["failed_hours"]["mean"] == 0
    assert (tmp_path / "report.html").stat().st_size < 3_000_000


@pytest.mark.parametrize(
    "options", [{"samples": 25}, {"cv": 0.1, "stratified": True, "correlation": "space"}]
)
def test_one_worker_and_two_give_the_same_result(options):
    one, two = (cosim.assess("bus23", case=["base", "all"], jobs=n, **options) for n in (1, 2))
    assert one.summary | {"options": None} == two.summary | {"options": None}
    for name, table in one.tables.items():
        pd.testing.assert_frame_equal(table, two.tables[name], check_exact=True)


def test_it_says_whether_the_target_or_the_cap_stopped_it(small, history):
    met = cosim.assess(
        small(), history=history, cv=0.01, vmin=0.5, correlation="space-time-normal", jobs=1
    )
    assert (met.summary["stopped_by"], met.summary["converged"]) == ("cv", True)
    assert "The run converged" in repr(met)
    losses = met.samples["loss_mwh"]
    assert losses.sem() / losses.mean() <= 0.01 < losses[:-10].sem() / losses[:-10].mean()

    capped = cosim.assess(small(), history=history, cv=0.001, max_samples=35, jobs=1)
    assert (capped.summary["stopped_by"], capped.summary["samples"]) == ("max_samples", 35)
    assert capped.summary["short_of_target"] == {"base": ["loss_mwh", "violation_pu_h"]}
    assert "limit of 35 weeks" in repr(capped)


def test_a_rare_violation_stops_at_its_absolute_tolerance(small, history):
    options = {"history": history, "cv": 0.05, "vmin": 0.988, "max_samples": 60, "jobs": 1}
    strict = cosim.assess(small(), violation_tolerance=0, **options).summary
    lenient = cosim.assess(small(), violation_tolerance=1, **options).summary
    assert (strict["stopped_by"], lenient["stopped_by"]) == ("max_samples", "cv")


def test_cases_see_the_same_draws_and_differences_are_paired(small, history, write):
    bank = write("bank.dss", "New Capacitor.c bus1=b kv=11 kvar=150")
    options = {"history": history, "samples": 12, "correlation": "space-time-normal", "jobs": 1}
    result = cosim.assess(small(), case=["base", bank], **options)
    alone = cosim.assess(small(), case=bank, **options)
    losses = result.samples.pivot(index="sample", columns="case", values="loss_mwh")
    assert losses["bank"].tolist() == alone.samples["loss_mwh"].tolist()
    paired = stats.ttest_rel(losses["bank"], losses["base"]).confidence_interval()
    assert result.summary["differences"]["bank"]["loss_mwh"]["ci95"] == pytest.approx(list(paired))
    single = stats.ttest_1samp(losses["base"], 0).confidence_interval()
    assert result.summary["cases"]["base"]["loss_mwh"]["ci95"] == pytest.approx(list(single))


def test_a_week_is_weighted_by_the_calendar(small, history):
    result = cosim.assess(small(), history=history, samples=1, jobs=1).summary["cases"]["base"]
    week = cosim.sample(history=history, weeks=1).samples
    weights = np.repeat([53, 52, 52, 52, 52, 52, 52], 24)  # twelve months from a Monday
    delivered = result["import_mwh"]["mean"] - result["loss_mwh"]["mean"]
    assert delivered == pytest.approx(weights @ (week["shop_kw"] + week["farm"]) / 1000, rel=1e-5)
    assert result["loss_mwh"]["ci95"] == [None, None]


def test_years_spread_less_than_weeks_around_the_same_mean():
    options = {"case": "base", "jobs": 1}
    weeks = cosim.assess("bus23", samples=100, **options).summary["cases"]["base"]["loss_mwh"]
    result = cosim.assess("bus23", samples=6, period="year", **options)
    years = result.summary["cases"]["base"]["loss_mwh"]
    assert years["mean"] == pytest.approx(weeks["mean"], rel=0.015)
    assert 0 < years["std"] < weeks["std"] / 2


def test_compare_adds_the_history_and_its_shortcuts(small, history):
    options = {"history": history, "jobs": 1}
    compared = cosim.assess(small(), samples=10, compare=True, typical_days=3, **options)
    found = {name: c["base"]["loss_mwh"] for name, c in compared.summary["comparison"].items()}
    for name, days in (("replay", None), ("typical_days", 3)):
        direct = cosim.replay(small(), typical_days=days, **options).summary["cases"]["base"]
        assert found[name]["total"] == pytest.approx(direct["loss_mwh"]["total"] * 365 / 70)
    alone = cosim.assess(small(), samples=10, correlation="none", **options).summary["cases"]
    assert found["uncorrelated"] == alone["base"]["loss_mwh"]
    assert found["uncorrelated"]["std"] < compared.summary["cases"]["base"]["loss_mwh"]["std"] / 2
    [axes, *_] = compared.figures()["histograms"].axes
    marks = {line.get_label(): line.get_xdata()[0] for line in axes.lines}
    assert marks["the real year"] == found["replay"]["total"]


def test_the_interval_covers_the_replay_over_many_seeds(small, history):
    options, feeder = {"history": history, "jobs": 1}, small()
    real = cosim.replay(feeder, **options).summary["cases"]["base"]
    runs = [
        cosim.assess(feeder, seed=seed, samples=6, **options).summary["cases"]["base"]
        for seed in range(60)
    ]
    for name in ("loss_mwh", "violation_pu_h"):
        year = real[name]["total"] * 365 / 70
        covered = sum(run[name]["ci95"][0] <= year <= run[name]["ci95"][1] for run in runs)
        assert stats.binomtest(covered, len(runs), 0.95).pvalue > 0.01


@pytest.fixture(scope="module")
def seasonal():
    """A year of one load, with a winter peak and spells of weather."""
    rng, days = np.random.default_rng(3), pd.date_range("2021-01-01", "2021-12-31")
    weather = signal.lfilter([0.1], [1, -0.6], rng.normal(size=365))
    level = 1 + 0.4 * np.cos(2 * np.pi * np.arange(365) / 365) + weather
    power = level[:, None, None] * rng.normal(1, 0.05, (365, 24, 1))
    return History(days, ("load",), power.astype(complex), np.zeros(1, dtype=bool))


@pytest.mark.parametrize(
    ("count", "options", "most"),
    [
        (16, {}, 0.98),
        (62, {}, 1),  # with unequal turns, or every week dealt, the interval is on the safe side
        (16, {"correlation": "space-time-normal"}, 0.98),
        (30, {"stratified": True, "correlation": "space"}, 0.98),
    ],
)
def test_the_coverage_is_95_percent_closely(seasonal, count, options, most):
    """Load squared stands in for OpenDSS, which allows enough seeds to tell 95 % from 90 %."""
    sampler, real = SeriesSampler(seasonal, **options), np.sum(seasonal.power.real**2)
    covered, gains = [], []
    for seed in range(400 if most < 1 else 100):
        running = RunningStatistics(sampler.replicate_size, sampler.schedule(seed, count))
        weeks = np.array(list(islice(sampler.samples(seed), count)))
        running.add(np.sum(weeks.real**2, axis=(2, 3)) @ sampler.weights)
        covered.append(abs(running.mean - real) <= running.margin)
        gains.append(running.standard_error / (running.std / count**0.5))
    assert 0.92 < np.mean(covered) <= most
    assert np.mean(gains) < 0.7  # the seasons' own differences are no error


def test_no_interval_leaves_what_is_possible(small, history, tmp_path):
    rare, nearly_always = (
        cosim.assess(
            small(), history=history, samples=5, vmin=vmin, jobs=1, out=tmp_path / f"{vmin}"
        )
        for vmin in (0.984, 1.0108)
    )
    hours = rare.summary["cases"]["base"]["violation_hours"]
    assert hours["ci95"][0] == 0 < hours["mean"] < hours["ci95"][1] / 2
    assert "(0 to " in repr(rare)
    assert (
        "(0 to " in (tmp_path / "0.984/report.html").read_text("utf-8").partition("worst buses")[2]
    )
    hours = nearly_always.summary["cases"]["base"]["violation_hours"]
    assert hours["ci95"][0] < hours["mean"] < hours["ci95"][1] == 8760
    assert any("do not make up a year" in note for note in rare.notes)


@given(st.lists(st.floats(-1e3, 1e3), min_size=6, max_size=6), st.sampled_from([1, 2, 3]))
def test_streamed_statistics_equal_those_of_all_samples_at_once(values, size):
    running = RunningStatistics(size)
    running.add(np.array(values[:1]))
    running.add(np.array(values[1:]))
    replicates = np.reshape(values, (-1, size)).mean(axis=1)
    expected = (
        np.mean(values),
        np.std(values, ddof=1),
        replicates.std(ddof=1) / len(replicates) ** 0.5,
    )
    assert (running.mean, running.std, running.standard_error) == pytest.approx(expected, abs=1e-9)


def test_the_expected_peak_is_one_year_s_in_a_history_of_several(small):
    times = pd.date_range("2018-01-01", "2020-12-31 23:00", freq="h")
    kw = pd.Series(np.random.default_rng(1).gumbel(300, 15, len(times)), times)
    kw["2019-01-15 18:00"] = 1500
    options = {"history": kw.to_frame("shop"), "engine": "batch", "jobs": 1}
    summary = cosim.assess(small(), samples=352, **options).summary
    peak = summary["cases"]["base"]["peak_demand_kw"]
    assert summary["whole_years"] == 6
    assert peak["expected_extreme"] == pytest.approx(410 + kw.resample("YE").max().mean(), rel=0.03)
