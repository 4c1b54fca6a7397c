"""Which days `measure` and `validate` run, and their dates."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.options.studies import Validate
from cosim.sampling.dating import Dates
from cosim.studies.metered import MeteredStudy
from cosim.studies.run import Run
from reference import as_phasors, node_voltages, plain_engine

SHOP = pd.DataFrame({"type": ["flow"], "location": "load.shop", "error_pct": 1e-7})


def study(feeder, **options):
    options = Validate(feeder=feeder, jobs=1, **options)
    return MeteredStudy(Run(options), options, options.hold_out)


@pytest.mark.parametrize("length", [70, 365])
def test_a_day_is_dated_where_its_loads_come_from(small, length):
    times = pd.date_range("2021-01-04", periods=length * 24, freq="h")
    rising = pd.DataFrame({"shop": 100.0 + np.arange(len(times)) // 24, "farm": 50.0}, times)
    readings = cosim.measure(small(), history=rising, meters=SHOP, days=9, jobs=1).readings
    kw = readings.query("kind == 'p'").groupby("time")["value"].sum()
    assert len(kw) == 9 * 24
    assert np.abs(kw - rising.loc[kw.index, "shop"]).max() < 7
    assert set(kw.index.day_of_week) == set(range(7))


def test_every_table_is_in_date_order_and_an_estimate_lines_up():
    measured = cosim.measure("ieee13", days=4, gross_count=1, jobs=1)
    for name in ("readings", "truth", "gross_errors", "true_settings"):
        assert measured.tables[name]["time"].is_monotonic_increasing
    assert measured.truth["time"].dt.quarter.nunique() > 2
    state, labels = cosim.estimate("ieee13", measured.readings, jobs=1).state, ["time", "bus"]
    assert state[labels].equals(measured.truth[labels])


def test_days_with_no_season_follow_the_first_monday(small, history):
    truth = cosim.measure(small(), history=history, correlation="space", days=3, jobs=1).truth
    assert list(truth["time"].unique()) == list(history.index[:72])


@pytest.mark.parametrize("length", [7, 366])
def test_the_most_days_have_distinct_dates_on_their_weekdays(length):
    history = pd.date_range("2016-01-04", periods=length, unit="ns")
    dates, weeks = Dates(history), list(history[: length // 7 * 7])
    wanted = pd.DatetimeIndex([weeks[n % len(weeks)] for n in range(10**5)])
    found = pd.DatetimeIndex([dates.near(day, day.day_of_week)[0] for day in wanted])
    assert found.is_unique
    assert (found.day_of_week == wanted.day_of_week).all()
    assert (found[: len(weeks)] == weeks).all()
    off = (found.day_of_year - wanted.day_of_year + 182) % 365 - 182
    assert np.abs(off[: 200 * len(weeks)]).max() <= 4
    assert found.max() - found.min() > pd.Timedelta(days=10**5 - 2)
    assert dates.after(history[0], 10**5 - 1).day_of_week == (10**5 - 1) % 7


def test_held_out_days_are_the_history_itself(small, history):
    master, held = small(), study(small(), history=history, hold_out=0.2, days=7)
    units = held.units()
    dates = pd.DatetimeIndex([unit.segments[0].days[0] for unit in units])
    assert sorted(dates.day_of_week) == list(range(7))
    assert list((dates - history.index[0]).days // 7) == [2] * 3 + [7] * 4
    past = history.loc[: dates[0] - pd.Timedelta(hours=1), "shop_kw"][-3:]
    assert units[0].segments[0].lead_in[-3:, 0].real.tolist() == past.tolist()
    dss = plain_engine(master)
    for time, truth in next(units[3].days()).tables()["truth"].groupby("time"):
        shop_kw, shop_kvar, farm = history.loc[time]
        dss.Text.Command(f"edit load.shop kw={shop_kw} kvar={shop_kvar}")
        dss.Text.Command(f"edit load.farm kw={farm} kvar={farm * 150 / 400}")
        dss.Solution.Solve()
        assert np.abs(as_phasors(truth) - node_voltages(dss)).max() < 1e-7


def test_the_prior_is_that_of_the_kept_weeks(small, history):
    def pseudo_kw(history):
        seen = []

        def keep(readings):
            seen.extend(readings.query("is_pseudo and kind == 'p'")["value"])
            return rated

        # Each day is scored in this process, so `keep` sees it.
        result = cosim.validate(small(), history=history, method=keep, hold_out=0.2, jobs=1)
        assert result.summary["held_out_weeks"] == 2
        assert result.summary["options"]["pseudo_from"] == "history"
        return seen

    rated = cosim.inspect(small()).voltages
    week = np.arange(len(history)) // 168
    usual = pseudo_kw(history)
    assert usual
    assert pseudo_kw(history.mul(np.where(np.isin(week, (2, 7)), 1.5, 1), axis=0)) == usual
    assert pseudo_kw(history.mul(np.where(week == 3, 1.5, 1), axis=0)) != usual


def test_all_held_out_days_are_run_if_there_are_fewer(small, history):
    options = {"hold_out": 0.1, "days": 30, "pseudo_from": "ratings", "jobs": 1}
    result = cosim.validate(small(), history=history, **options)
    assert list(result.snapshots["time"]) == list(history.index[5 * 168 : 6 * 168])
    assert result.summary["options"]["pseudo_from"] == "ratings"
    assert any("Only 7 days are held out" in note for note in result.notes)


def test_a_day_after_a_gap_follows_its_own_last_hour(small, history):
    gapped = history.drop(history.index[34 * 24 : 35 * 24])
    units = study(small(), history=gapped, hold_out=0.1, days=7).units()
    first, second, *_ = (segment for unit in units for segment in unit.segments)
    assert first.days[0] == history.index[35 * 24]
    assert np.array_equal(first.lead_in, first.series[0, -1:])
    assert np.array_equal(second.lead_in[-3:], first.series[0, -3:])


@pytest.mark.parametrize(
    ("days", "share", "message"),
    [(7, 0.25, "less than one week"), (14, 0.9, "fewer than 7 days"), (70, 1, "from 0 to below 1")],
)
def test_too_little_to_hold_out_is_refused(small, history, days, share, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.validate(small(), history=history[: 24 * days], hold_out=share)
