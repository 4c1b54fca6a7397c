"""Meters that are almost exact, among vague ones."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.estimation import alike


def mixed_readings(feeder, error_pct, hours):
    source, second = feeder.nodes["bus"].unique()[:2]
    loaded = sorted(set(feeder.elements["bus"].str.split(".").str[0]))
    errors = np.random.default_rng(1).choice([error_pct, error_pct, 2, 50], len(loaded))
    plan = [("voltage", source, 10 * error_pct), ("voltage", second, 30)]
    plan += [("injection", bus, error) for bus, error in zip(loaded, errors, strict=True)]
    meters = pd.DataFrame(plan, columns=["type", "location", "error_pct"])
    readings = cosim.measure(feeder, meters=meters, jobs=1).readings
    return readings[readings["time"].isin(readings["time"].unique()[:hours])]


@pytest.mark.parametrize("fewest_batched", [8, np.inf])
def test_the_objective_is_at_its_minimum(monkeypatch, public, fewest_batched):
    """A voltage that has settled does not show that an exact flow has."""
    monkeypatch.setattr(alike, "FEWEST_BATCHED", fewest_batched)
    feeder = cosim.Feeder(public / "feeders/ieee30/Master.dss")
    loose, exact = (
        cosim.estimate(feeder, mixed_readings(feeder, error, 8), jobs=1).snapshots["objective"]
        for error in (1e-3, 1e-5)
    )
    assert exact.to_numpy() == pytest.approx(loose, abs=0.02)


def test_an_ungrounded_feeder_does_not_settle_on_a_false_minimum(public):
    feeder = cosim.Feeder(public / "feeders/ieee37/ieee37.dss")
    snapshots = cosim.estimate(feeder, mixed_readings(feeder, 1e-3, 5), jobs=1).snapshots
    assert snapshots["converged"].any()
    assert snapshots.query("converged")["p_value"].min() > 0.01
