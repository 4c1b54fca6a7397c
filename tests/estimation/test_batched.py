"""Snapshots solved in batches against the same solved one by one."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.estimation import batched, methods


@pytest.fixture
def solved_in_batches(monkeypatch):
    """Lists, for each snapshot that is tried in a batch, whether that found its estimate."""
    found, real = [], batched.batched_estimates

    def counted(problems):
        estimates = real(problems)
        found.extend(estimate is not None for estimate in estimates)
        return estimates

    monkeypatch.setattr(batched, "batched_estimates", counted)
    return found


@pytest.mark.parametrize(
    ("feeder", "options"),
    [
        ("ieee13", {"rho": 0.6}),
        ("bus23", {"case": "all", "known_source": True}),
        ("uk95", {"balanced": True}),
    ],
)
def test_estimates_do_not_depend_on_their_company(monkeypatch, solved_in_batches, feeder, options):
    shared = {key: value for key, value in options.items() if key != "known_source"}
    readings = cosim.measure(feeder, days=2, dropout=0.003, jobs=1, **shared).readings
    together = cosim.estimate(feeder, readings, jobs=1, **options)
    assert sum(solved_in_batches) >= 10
    monkeypatch.setattr(methods, "_FEWEST_BATCHED", np.inf)
    alone = cosim.estimate(feeder, readings, jobs=1, **options)
    assert np.abs(together.state["v_pu"] - alone.state["v_pu"]).max() < 2e-7
    pd.testing.assert_frame_equal(together.state, alone.state, atol=2e-5)
    assert together.snapshots["objective"].tolist() == pytest.approx(
        alone.snapshots["objective"].tolist(), rel=1e-4
    )


def test_what_the_frozen_matrix_cannot_reach_is_solved_alone(monkeypatch, solved_in_batches):
    usual = cosim.validate("bus23", days=1, jobs=1).nodes
    assert solved_in_batches == [True] * 24
    monkeypatch.setattr(batched, "_MOST_SWEEPS", 2)
    pd.testing.assert_frame_equal(cosim.validate("bus23", days=1, jobs=1).nodes, usual, rtol=1e-4)
    assert solved_in_batches[24:] == [False] * 24
