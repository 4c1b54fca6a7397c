import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import splu

import cosim
from cosim.estimation import decoupled
from cosim.estimation.posing import ProblemBuilder
from cosim.estimation.selected_inverse import inverse_entries
from cosim.metering.network import MeteredNetwork
from cosim.metering.places import Channel
from cosim.options.estimation import Assumptions


@given(size=st.integers(1, 40), seed=st.integers(0, 1000))
def test_selected_entries_equal_those_of_the_dense_inverse(size, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.1)
    matrix += 6 * np.eye(size)[rng.permutation(size)]
    rows, columns = rng.integers(size, size=(2, 25))
    found = inverse_entries(splu(sparse.csc_array(matrix)), rows, columns)
    assert found == pytest.approx(np.linalg.inv(matrix)[rows, columns], abs=1e-10)


@pytest.mark.parametrize("options", [{"rho": 0.8}, {"impedance_error": 10}])
def test_both_ways_to_the_deviations_agree(monkeypatch, options):
    readings = cosim.measure("ieee13").readings.query("time == time.max()")
    by_solving = cosim.estimate("ieee13", readings, **options)
    monkeypatch.setattr("cosim.estimation.linear._WORK_WORTH_COMPILING", 0)
    monkeypatch.setattr("cosim.estimation.linear._MOST_ROWS_SHARING", 30)
    from_inverse = cosim.estimate("ieee13", readings, **options)
    for name in ("state", "flows", "residuals", "snapshots"):
        ours, theirs = by_solving.tables[name], from_inverse.tables[name]
        pd.testing.assert_frame_equal(
            ours, theirs, rtol=0.005, atol=1e-3 * (name == "flows") + 1e-7
        )


def test_stated_deviations_are_the_scatter_of_repeated_estimates():
    """Noise is added to one snapshot's fitted readings 400 times, which fixes a sigma to 3.5 %."""
    readings = cosim.measure("ieee13").readings.query("time == time.max()")
    first = cosim.estimate("ieee13", readings)
    fitted = pd.concat([first.residuals, first.pseudo_readings]).eval("value = estimate")
    exact = pd.concat([fitted[readings.columns], readings[readings["sigma"].isna()]])
    repeated = pd.concat([exact.assign(time=draw) for draw in range(400)], ignore_index=True)
    noise = np.random.default_rng(0).standard_normal(len(repeated))
    repeated["value"] += noise * repeated["sigma"].fillna(0)
    result = cosim.estimate("ieee13", repeated, pseudo=False)
    for table, pairs in (
        (result.state, {"v_pu": "v_std_pu", "angle_deg": "angle_std_deg"}),
        (result.flows, {"p_kw": "p_std_kw", "q_kvar": "q_std_kvar", "i_a": "i_std_a"}),
    ):
        for value, std in pairs.items():
            scatter = table[value].to_numpy().reshape(400, -1).std(axis=0)
            stated = table[std].to_numpy().reshape(400, -1).mean(axis=0)
            assert stated == pytest.approx(scatter, rel=0.15, abs=1e-5 * stated.max())


def test_the_decoupled_jacobian_equals_finite_differences():
    metered = MeteredNetwork(cosim.Feeder("ieee30"), balanced=True)
    channels = [Channel(kind, "line.l2_6", 1, "") for kind in "pq"] + [Channel("v", "7", 0, "")]
    snapshots = ProblemBuilder(metered, channels, Assumptions())
    values = snapshots.model.values(metered.solved)
    problem = snapshots.pose(metered.network, values, np.ones(len(values)))
    voltages, currents = np.split(metered.solved, [30])
    powers = voltages[metered.network.ports[:, 0]] * currents.conj()
    polar = np.concatenate([np.angle(voltages), powers.real, np.abs(voltages), powers.imag])
    jacobian = decoupled._power_form(problem, metered.solved)[0].toarray()
    for column, change in enumerate(1e-6 * np.eye(len(polar))):
        after, before = (
            decoupled._power_form(problem, decoupled._from_polar(problem, polar + sign * change))[1]
            for sign in (1, -1)
        )
        assert jacobian[:, column] == pytest.approx((before - after) / 2e-6, rel=1e-5, abs=1e-4)
