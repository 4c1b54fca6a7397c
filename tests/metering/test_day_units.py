"""Days that share a compile are the days that each would be alone."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import cosim
from cosim.metering import day_units
from cosim.metering.day_units import days_a_unit


def raise_a_tap_on_mondays(step):
    if step.time.day_of_week == 0:
        step.set("transformer.xfm1", tap=1.0125)


@pytest.mark.parametrize(
    ("feeder", "options"),
    [
        ("bus23", {"case": "all", "gross_rate": 0.05, "stale_taps": 0.5}),
        ("ieee13", {"controllers": [raise_a_tap_on_mondays]}),
        ("ieee13", {"fault": "open:line.671692"}),
    ],
)
def test_a_day_does_not_depend_on_those_before_it(monkeypatch, feeder, options):
    alone = cosim.measure(feeder, days=5, jobs=1, **options)
    monkeypatch.setattr(day_units, "_FEWEST_UNITS", 1)
    together = cosim.measure(feeder, days=5, jobs=1, **options)
    assert_frame_equal(together.true_settings, alone.true_settings, check_exact=True)
    assert np.abs(together.truth["v_pu"] - alone.truth["v_pu"]).max() < 1e-8
    assert_frame_equal(together.readings, alone.readings, rtol=1e-6, atol=1e-4)


def test_any_number_of_workers_reads_the_same():
    one, two = (cosim.measure("ieee13", days=17, jobs=jobs) for jobs in (1, 2))
    for name in ("readings", "truth"):
        assert_frame_equal(one.tables[name], two.tables[name], check_exact=True)


def test_a_short_run_is_spread_and_a_large_feeder_has_small_units():
    assert [days_a_unit(278, days) for days in (1, 15, 30, 365)] == [1, 1, 3, 32]
    assert [days_a_unit(nodes, 365) for nodes in (8531, 10**6)] == [7, 1]
