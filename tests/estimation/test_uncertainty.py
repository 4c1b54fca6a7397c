from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.estimation import decoupled
from cosim.estimation.posing import ProblemBuilder
from cosim.estimation.uncertainty import polar_rows
from cosim.metering.model import MeasurementModel
from cosim.metering.network import MeteredNetwork
from cosim.metering.places import Channel
from cosim.options.estimation import Assumptions


@pytest.mark.parametrize("options", [{"rho": 0.8}, {"impedance_error": 10}])
def test_the_deviations_are_those_of_a_solve_for_each_error(options):
    """The feeder has a switch of a micro-ohm, whose flow is a small difference of large terms."""
    readings = cosim.measure("ieee13").readings.query("time == time.max()")
    found = cosim.estimate("ieee13", readings, **options)
    estimator = cosim.Estimator("ieee13", **options)
    estimate = estimator(readings)._only.estimate
    problem, flows = estimate.problem, found.flows
    errors = problem.covariance_root.toarray()
    multipliers, shifts = problem.factorize(estimate.state).solve(errors)
    assert found.snapshots["freedom"].item() == round(np.sum(errors * multipliers))
    stds = np.linalg.norm(polar_rows(estimate.voltages, len(estimate.state)) @ shifts, axis=1)
    stated = np.append(found.state["v_std_pu"], np.radians(found.state["angle_std_deg"]))
    assert stated == pytest.approx(stds, rel=0.005, abs=1e-7)
    for kind, column in {"p": "p_std_kw", "q": "q_std_kvar", "i": "i_std_a"}.items():
        places = flows[["element", "terminal", "phase"]].itertuples(index=False)
        model = MeasurementModel.of(
            estimator._metered.places, [Channel(kind, *at) for at in places]
        )
        parameters = ("network", "parameter_count", "parameter_currents")
        model = replace(model, **{name: getattr(problem.model, name) for name in parameters})
        stds = model.units * np.linalg.norm(model.jacobian(estimate.state) @ shifts, axis=1)
        assert flows[column].to_numpy() == pytest.approx(stds, rel=0.005, abs=1e-3)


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
