from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

import cosim
from cosim.sampling.exports.reading import bundled_year
from cosim.sampling.history import History
from cosim.sampling.marginals import Marginals
from cosim.sampling.series import SeriesSampler, latin_hypercube
from cosim.tables.inputs import Inputs

WEEKS = 1000
TUESDAY = 1


@pytest.fixture(scope="module")
def year():
    return bundled_year(Inputs())


@pytest.fixture(scope="module")
def tuesdays(year):
    """The real Tuesdays, and those drawn with each correlation."""
    drawn = {
        correlation: draw(SeriesSampler(year, correlation), WEEKS)[:, TUESDAY]
        for correlation in ("space-time", "space-time-normal", "space", "none")
    }
    return drawn | {"real": year.power[year.days.day_of_week == TUESDAY]}


def draw(sampler, count, seed=0):
    return np.array(list(islice(sampler.samples(seed), count)))


def history_of(power, start="2018-01-01"):
    names = tuple(f"s{index}" for index in range(power.shape[2]))
    days = pd.date_range(start, periods=len(power))
    return History(days, names, power.astype(complex), np.zeros(len(names), dtype=bool))


def between_series(days, measure="ranks"):
    """Every pair of loads in every hour, by Spearman's ranks or van der Waerden's normal scores."""
    ranks = stats.rankdata(days[..., :22].real, axis=0)
    values = ranks if measure == "ranks" else stats.norm.ppf((ranks - 0.5) / len(days))
    return np.array([np.corrcoef(values[:, h].T)[np.triu_indices(22, 1)] for h in range(24)])


def hour_to_hour(days):
    ranks = stats.zscore(stats.rankdata(days[..., :22].real, axis=0), axis=0)
    return (ranks[:, 1:] * ranks[:, :-1]).mean(axis=0)


@pytest.mark.parametrize("correlation", ["space-time", "space-time-normal", "space", "none"])
def test_marginals_match_the_history(tuesdays, correlation):
    real, drawn = tuesdays["real"], tuesdays[correlation]
    for part in (np.real, np.imag):
        spread = part(real).std(axis=0)
        gap = np.abs(part(drawn).mean(axis=0) - part(real).mean(axis=0))
        assert (gap <= 4.5 * spread / np.sqrt(WEEKS) + 1e-9).all()
    # Each quantile of the draws lies between the history's quantiles on either side of it.
    for share in (0.1, 0.3, 0.5, 0.7, 0.9):
        low, high = np.quantile(real.real, [share - 0.1, share + 0.1], axis=0)
        quantile = np.quantile(drawn.real, share, axis=0)
        assert ((low <= quantile) & (quantile <= high)).all()


@pytest.mark.parametrize(
    ("correlation", "keeps"),
    [("space", "ranks"), ("space-time", "ranks"), ("space-time-normal", None)],
)
def test_rank_correlations_match_the_history(tuesdays, correlation, keeps):
    """A measure that it keeps over the whole year holds to the error of 1,000 draws, about 0.03,
    and any other to well within what 52 days can tell, about 0.14."""
    for measure in ("ranks", "scores"):
        real, drawn = (between_series(tuesdays[name], measure) for name in ("real", correlation))
        assert np.abs(drawn - real).mean() < (0.03 if measure == keeps else 0.05)
        assert abs(np.mean(drawn - real)) < 0.015


def test_uncorrelated_draws_are_uncorrelated(tuesdays):
    assert np.abs(between_series(tuesdays["real"])).mean() > 0.15
    assert np.abs(between_series(tuesdays["none"])).mean() < 0.03


def test_only_space_time_matches_the_hour_to_hour_correlation(tuesdays):
    real = hour_to_hour(tuesdays["real"])
    assert real.mean() > 0.5
    assert np.abs(hour_to_hour(tuesdays["space-time"]) - real).mean() < 0.04
    assert np.abs(hour_to_hour(tuesdays["space"])).mean() < 0.03


def test_many_series_keep_their_correlation_without_a_matrix():
    rng = np.random.default_rng(0)
    power = rng.normal(size=(364, 24, 1)) + rng.normal(size=(364, 24, 301))
    drawn = draw(SeriesSampler(history_of(power), "space"), 10).real
    assert np.corrcoef(drawn[..., 0].ravel(), drawn[..., 300].ravel())[0, 1] == pytest.approx(
        0.5, abs=0.07
    )


@given(st.lists(st.complex_numbers(max_magnitude=1e6), min_size=2, max_size=12))
def test_a_marginal_keeps_its_pairs_its_range_and_its_mean(pairs):
    power = np.array(pairs).reshape(-1, 1, 1)
    marginals, count = Marginals(power, np.arange(len(pairs))), len(pairs)
    at = [marginals.at(np.array([[u]]))[0, 0] for u in (np.arange(4 * count) + 0.5) / (4 * count)]
    middles = [marginals.at(np.array([[(rank + 0.5) / count]]))[0, 0] for rank in range(count)]
    assert middles == pytest.approx(np.sort(pairs), abs=1e-6)
    assert np.mean(at) == pytest.approx(np.mean(pairs), abs=1e-6)
    assert (
        power.real.min() - 1e-6 <= np.real(at).min() <= np.real(at).max() <= power.real.max() + 1e-6
    )


def test_weekdays_weigh_as_in_the_calendar(year):
    # 2016 began on a Friday and was a leap year.
    assert SeriesSampler(year).weights.tolist() == [52, 52, 52, 52, 53, 53, 52]


def test_a_short_history_falls_back_on_workdays_and_weekends():
    weekday = np.arange(21) % 7
    sampler = SeriesSampler(history_of(np.broadcast_to(weekday[:, None, None], (21, 24, 1))))
    assert "workdays and weekend days" in sampler.notes[0]
    drawn = draw(sampler, 200).real
    assert (drawn[:, :5].min(), drawn[:, :5].max(), drawn[:, 5:].min()) == (0, 4, 5)
    with pytest.raises(cosim.InputError, match="too short"):
        SeriesSampler(history_of(np.ones((5, 24, 1))))
    with pytest.raises(cosim.InputError, match="in each season"):
        SeriesSampler(history_of(np.ones((70, 24, 1))), period="year")


@pytest.mark.parametrize("stratified", [False, True])
def test_a_sample_depends_only_on_its_seed_and_number(year, stratified):
    sampler = SeriesSampler(year, "space" if stratified else "space-time", stratified=stratified)
    drawn = draw(sampler, 14, seed=3)
    assert np.array_equal(next(sampler.samples(3, first=13)), drawn[13])
    assert not np.array_equal(next(sampler.samples(4)), drawn[0])


def test_a_latin_hypercube_fills_every_slice():
    slices = stats.norm.cdf(latin_hypercube(np.random.default_rng(0), 10, 50)) * 10
    assert (np.sort(slices.astype(int), axis=0) == np.arange(10)[:, None]).all()


def test_synthetic_years_have_seasons_and_persistence(year):
    drawn = draw(SeriesSampler(year, period="year"), 20).real.mean(axis=2)
    real = year.power.real.mean(axis=1)
    season = year.days.month.to_numpy() % 12 // 3
    pv, wind = year.index["pv"], year.index["wind"]
    for each in range(4):
        expected = real[season == each, pv].mean()
        assert drawn[:, season == each, pv].mean() == pytest.approx(expected, rel=0.1)

    def lag_one(days):
        return np.corrcoef(days[..., 1:].ravel(), days[..., :-1].ravel())[0, 1]

    assert lag_one(drawn[..., wind]) == pytest.approx(lag_one(real[:, wind]), abs=0.08)


def test_synthetic_years_give_the_spread_of_a_known_process():
    """Daily values follow x' = 0.7 x + noise, whose annual mean has a known deviation."""
    rng, memory = np.random.default_rng(2), 0.7
    days = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(465, 40)), 0)
    history = history_of(np.broadcast_to(days[100:, None], (365, 24, 40)))
    exact = np.sqrt((1 + memory) / (1 - memory) / 365)
    persistent, independent = (
        draw(SeriesSampler(history, correlation, "year"), 30)
        .real.mean(axis=(1, 2))
        .std(axis=0, ddof=1)
        for correlation in ("space-time", "space")
    )
    # One year cannot show the slowest part of the variation, so the spread is somewhat low.
    assert 0.75 * exact < np.sqrt(np.mean(persistent**2)) < 1.05 * exact
    assert np.sqrt(np.mean(independent**2)) < 0.5 * exact


def test_the_sample_study_writes_the_historys_columns(history, tmp_path):
    result = cosim.sample(history=history, weeks=3, out=tmp_path)
    written = pd.read_csv(tmp_path / "samples.csv")
    assert list(written.columns) == ["sample", "time", "shop_kw", "shop_kvar", "farm"]
    assert written.groupby("sample").size().to_dict() == {1: 168, 2: 168, 3: 168}
    assert result.samples["time"].iloc[0].day_name() == "Monday"
    assert (
        history["farm"].min()
        <= written["farm"].min()
        < written["farm"].max()
        <= history["farm"].max()
    )


def test_a_year_and_a_half_counts_no_season_twice():
    seasonal = np.cos(2 * np.pi * np.arange(546) / 365)[:, None, None] * np.ones((24, 1))
    sampler = SeriesSampler(history_of(seasonal, start="2017-10-01"))
    assert "first 181 days" in sampler.notes[0]
    assert sampler.history.power.mean() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("correlation", ["space-time", "space-time-normal"])
def test_each_week_is_of_one_season_and_the_seasons_take_turns(correlation):
    days = pd.date_range("2018-01-01", periods=365)
    season = np.broadcast_to((days.month.to_numpy() % 12 // 3)[:, None, None], (365, 24, 1))
    sampler = SeriesSampler(history_of(season), correlation)
    weeks = draw(sampler, 40, seed=5).real.reshape(40, -1)
    assert not np.ptp(weeks, axis=1).any()
    assert (np.sort(weeks[:, 0].reshape(10, 4), axis=1) == np.arange(4)).all()
    assert sampler.schedule(5, 40).labels.tolist() == weeks[:, 0].tolist()


@given(first=st.integers(0, 364), length=st.integers(14, 365), gap=st.integers(0, 5))
@settings(max_examples=25)
def test_any_stretch_of_days_is_drawn_without_bias(first, length, gap):
    rng = np.random.default_rng(first)
    whole = history_of(rng.lognormal(0, 0.3, (length, 1, 1)) * np.ones((24, 1)))
    kept = np.delete(np.arange(length), slice(length // 2, length // 2 + gap * (length > 28)))
    days = (whole.days + pd.Timedelta(days=first))[kept]
    history = replace(whole, days=days, power=whole.power[kept])
    drawn = draw(SeriesSampler(history), 240).real.mean(axis=(0, 2, 3))
    real = pd.Series(history.power.real.mean(axis=(1, 2))).groupby(days.day_of_week).mean()
    assert drawn.mean() == pytest.approx(real.mean(), rel=0.02)


def test_no_draw_is_a_copy_of_the_history(year):
    weeks = draw(SeriesSampler(year), 120)[..., 0].real
    assert len(np.unique(weeks.sum(axis=(1, 2)))) == 120
    assert np.isin(weeks.sum(axis=2), year.power[..., 0].real.sum(axis=1)).mean() < 0.05
