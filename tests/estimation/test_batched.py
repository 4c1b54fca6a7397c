"""Snapshots solved in batches against the same solved one by one."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.estimation import alike, batched, estimator, refactoring


@pytest.fixture
def solved_in_batches(monkeypatch):
    """Lists, for each snapshot, whether a batch found its estimate."""
    found = []

    def counted(*arguments):
        found.extend(is_done := alike.solve_alike(*arguments))
        return is_done

    monkeypatch.setattr(estimator, "solve_alike", counted)
    return found


def alone(monkeypatch, study, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr(alike, "FEWEST_BATCHED", np.inf)
        return study(*arguments, **options)


def assert_alike(together, one_by_one, of_objective=1e-4):
    assert np.abs(together.state["v_pu"] - one_by_one.state["v_pu"]).max() < 2e-7
    pd.testing.assert_frame_equal(together.state, one_by_one.state, atol=2e-5)
    for name in ("flows", "residuals", "pseudo_readings", "settings"):
        pd.testing.assert_frame_equal(
            together.tables[name], one_by_one.tables[name], rtol=1e-4, atol=2e-3
        )
    ours, theirs = (each.snapshots.drop(columns="iterations") for each in (together, one_by_one))
    pd.testing.assert_frame_equal(ours, theirs, rtol=of_objective, atol=1e-5)
    assert together.notes == one_by_one.notes


@pytest.mark.parametrize(
    ("feeder", "shared", "options"),
    [
        ("ieee13", {"rho": 0.6}, {"pseudo_from": "history"}),
        ("ieee13", {}, {"pseudo_from": "history"}),
        ("ieee13", {"stale_taps": 0.05, "gross_rate": 0.003}, {}),
        ("bus23", {"case": "all"}, {"known_source": True}),
        ("bus23", {"case": "all", "balanced": True}, {"pseudo_from": "history"}),
        ("uk95", {"balanced": True}, {}),
    ],
)
def test_estimates_do_not_depend_on_their_company(
    monkeypatch, solved_in_batches, feeder, shared, options
):
    readings = cosim.measure(feeder, days=2, dropout=0.003, jobs=1, **shared).readings
    options = options | {k: v for k, v in shared.items() if k in ("rho", "case", "balanced")}
    together = cosim.estimate(feeder, readings, jobs=1, **options)
    assert sum(solved_in_batches) >= 10
    assert_alike(together, alone(monkeypatch, cosim.estimate, feeder, readings, jobs=1, **options))


@pytest.mark.parametrize("has_fixed_sigmas", [False, True])
def test_every_kind_of_reading_with_idle_loads_and_a_dead_meter(
    monkeypatch, solved_in_batches, small, history, has_fixed_sigmas
):
    feeder = small("New Line.stub bus1=b bus2=c r1=1e-7 x1=0 r0=1e-7 x0=0 c1=0 c0=0")
    places = {
        "pmu": "src",
        "current": "line.one",
        "flow": "line.two",
        "injection": "b",
        "voltage": "b",
    }
    plan = pd.DataFrame({"type": list(places), "location": list(places.values()), "error_pct": 1})
    history.loc[history.index.hour == 3, "farm"] = 0.01
    readings = cosim.measure(feeder, meters=plan, history=history, days=3, jobs=1).readings
    if has_fixed_sigmas:
        readings["sigma"] = readings.groupby(["kind", "location"])["sigma"].transform("max")
    noon = readings["time"] == readings["time"].unique()[36]
    readings.loc[noon & (readings["location"] == "b") & (readings["kind"] != "v"), "value"] = 0
    together = cosim.estimate(feeder, readings, jobs=1)
    assert sum(solved_in_batches) >= 60 and not solved_in_batches[36]
    one_by_one = alone(monkeypatch, cosim.estimate, feeder, readings, jobs=1)
    # The voltages hardly feel so light a load, and settle before the flows have.
    assert_alike(together, one_by_one, of_objective=1e-3)
    bare = cosim.Estimator(feeder)(readings, deviations=False)
    assert bare.v_pu.to_numpy().ravel() == pytest.approx(one_by_one.state["v_pu"], abs=2e-7)
    assert (
        len(bare.rejected)
        == one_by_one.summary["rejected"] + together.pseudo_readings["rejected"].sum()
    )


def test_phasors_that_change_their_reference_within_a_batch(monkeypatch, solved_in_batches):
    plan = pd.DataFrame({"type": ["voltage", "pmu"], "location": ["650", "671"], "error_pct": 1})
    readings = cosim.measure("ieee13", meters=plan, jobs=1).readings
    readings = readings[~readings["kind"].isin(["i_re", "i_im"])].copy()
    is_late = readings["time"] >= readings["time"].unique()[16]
    readings.loc[is_late & (readings["kind"] == "v_angle"), "value"] += 14
    options = {"pseudo_from": "history", "jobs": 1}
    together = cosim.estimate("ieee13", readings, **options)
    assert sum(solved_in_batches[:16]) >= 10 and not any(solved_in_batches[16:])
    assert_alike(together, alone(monkeypatch, cosim.estimate, "ieee13", readings, **options))


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [(batched, "_MOST_ITERATIONS", 2), (refactoring, "_LEAST_OF_A_PIVOT", 2)],
)
def test_what_a_batch_cannot_reach_is_solved_alone(
    monkeypatch, solved_in_batches, module, name, value
):
    usual = cosim.validate("bus23", days=1, jobs=1).nodes
    assert sum(solved_in_batches) >= 20
    monkeypatch.setattr(module, name, value)
    pd.testing.assert_frame_equal(cosim.validate("bus23", days=1, jobs=1).nodes, usual, rtol=1e-4)
    assert solved_in_batches[24:] == [False] * 24
