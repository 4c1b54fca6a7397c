"""The public `Meters` and `Estimator`, and methods of a user's own."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import cosim


@pytest.fixture(scope="module")
def feeder():
    return cosim.Feeder("ieee13")


@pytest.fixture(scope="module")
def meters(feeder):
    return cosim.Meters(feeder, rho=0.5)


@pytest.fixture(scope="module")
def estimator(feeder, meters):
    return cosim.Estimator(feeder, meters, rho=0.5, pseudo_from="history", source_unbalance=0)


@pytest.fixture(scope="module")
def steps(feeder):
    return list(cosim.Simulation(feeder).run(cosim.Sampler(feeder).draw()[4:10]))


@pytest.fixture(scope="module")
def readings(meters, steps):
    return pd.concat(map(meters.read, steps))


def dense_wls(readings, model):
    """In the null space of the constraints, with none of cosim's solvers."""
    (a, b), x = model.constraints, model.start
    size = np.abs(a).max(axis=1).toarray().ravel()
    a, b = a.toarray() / size[:, None], b / size
    x, basis = x + np.linalg.lstsq(a, b - a @ x)[0], linalg.null_space(a)
    whiten = np.linalg.inv(np.linalg.cholesky(model.covariance.toarray()))
    for _ in range(5):
        x = (
            x
            + basis
            @ np.linalg.lstsq(whiten @ (model.jacobian(x) @ basis), whiten @ model.residuals(x))[0]
        )
    return x


def test_meters_read_the_step_with_errors_of_their_own_for_each(feeder, meters, steps, readings):
    def errors(table, step):
        rows = table.query("kind == 'v'")
        nodes = rows["location"] + "." + rows["phase"]
        true_kv = (step.v_pu * feeder.nodes["base_kv"])[nodes].to_numpy()
        return ((rows["value"] - true_kv) / rows["sigma"]).to_numpy()

    found = np.array([errors(meters.read(step), step) for step in steps])
    assert 0.6 < found.std() < 1.4 and len(np.unique(found.round(6))) == found.size
    assert meters.read(steps[0]).equals(readings[readings["time"] == steps[0].time])
    assert meters.read(steps[0])[meters.channels.columns].equals(meters.channels)
    assert not cosim.Meters(feeder, rho=0.5, seed=1).read(steps[0]).equals(meters.read(steps[0]))
    with pytest.raises(cosim.InputError, match="other nodes or elements"):
        cosim.Meters("bus23").read(steps[0])


def test_a_table_an_array_and_one_at_a_time_give_what_the_study_does(
    estimator, meters, steps, readings
):
    study = cosim.estimate(
        "ieee13", readings, rho=0.5, pseudo_from="history", source_unbalance=0
    ).state
    values, sigmas = (
        readings[column].to_numpy().reshape(len(steps), -1) for column in ("value", "sigma")
    )
    times = [step.time for step in steps]
    for column in ("v_pu", "angle_deg", "v_std_pu"):
        for found in (
            getattr(estimator(readings), column),
            getattr(estimator(values, sigmas=sigmas, times=times), column),
            [getattr(estimator(meters.read(step)), column) for step in steps],
        ):
            assert np.ravel(found) == pytest.approx(
                study[column].to_numpy(), abs=1e-5 if "deg" in column else 2e-7
            )
    by_the_plan = estimator(values[0], times=times[0], deviations=False)
    # The plan's sigmas are shares of the readings, and those given are shares of the truth.
    gaps = by_the_plan.v_pu.to_numpy() - study["v_pu"][:38]
    assert (gaps.abs() < 0.1 * study["v_std_pu"][:38]).all()
    assert by_the_plan.v_std_pu.isna().all()


def test_a_state_has_the_flows_of_the_study_and_names_a_bad_meter(feeder, meters, steps):
    readings = meters.read(steps[0])
    bad = readings.query("kind == 'v'").index[4]
    readings.loc[bad, "value"] *= 0.9
    options = {"method": "wls-lnr", "pseudo_from": "history"}
    state = cosim.Estimator(feeder, **options)(readings)
    assert state.rejected.to_numpy().tolist() == [
        readings.loc[bad, state.rejected.columns].tolist()
    ]
    study = cosim.estimate(feeder, readings, **options).flows.astype({"phase": int})
    study = study.set_index(["element", "terminal", "phase"])[["p_kw", "q_kvar", "i_a"]]
    assert state.flows.loc[study.index, study.columns].to_numpy() == pytest.approx(
        study.to_numpy(), abs=1e-3
    )


def test_a_snapshot_without_an_estimate_is_an_error_alone_and_a_warning_among_many(
    feeder, meters, steps
):
    values = np.array([meters.read(step)["value"] for step in steps[:2]])
    values[1, meters.channels["kind"] == "v"] = np.nan
    estimator = cosim.Estimator(feeder, meters)
    with pytest.warns(UserWarning, match=r"no estimate for 1 snapshot.*`known_source`"):
        state = estimator(values)
    assert (
        state.v_pu.isna().all(axis=1).tolist()
        == (~state.snapshots["converged"]).tolist()
        == [False, True]
    )
    with pytest.raises(cosim.UnobservableError):
        estimator(values[1])
    with pytest.raises(cosim.InputError, match=r"one for each of `meters\.channels`"):
        estimator(values[0, 1:])
    with pytest.raises(
        cosim.InputError, match=r"row 0 of the array, the tap at .* not a tap number"
    ):
        estimator(np.where(meters.channels["kind"] == "tap", 5, values[0]))


def test_the_model_s_jacobian_and_the_covariance_follow_from_h(estimator, meters, steps):
    readings = meters.read(steps[0])
    model, state = estimator.model(readings), estimator(readings)
    x = dense_wls(readings, model)
    assert model.voltages(x)["v_pu"].to_numpy() == pytest.approx(state.v_pu.to_numpy(), abs=1e-7)
    nudge = 1e-6 * np.random.default_rng(0).standard_normal(len(x))
    assert model.jacobian(x) @ nudge == pytest.approx(
        (model.h(x + nudge) - model.h(x - nudge)) / 2, rel=1e-4, abs=1e-12
    )

    a = model.constraints[0].toarray()
    basis = linalg.null_space(a / np.abs(a).max(axis=1, keepdims=True))
    slopes = (
        np.array(
            [
                model.voltages(x + 1e-6 * each)["v_pu"] - model.voltages(x)["v_pu"]
                for each in basis.T
            ]
        ).T
        / 1e-6
    )
    whitened = np.linalg.solve(
        np.linalg.cholesky(model.covariance.toarray()), model.jacobian(x) @ basis
    )
    spread = slopes @ np.linalg.pinv(whitened)
    assert state.covariance().to_numpy() == pytest.approx(spread @ spread.T, rel=1e-3, abs=1e-11)


def test_a_method_that_asks_for_the_model_works_in_estimate(readings, tmp_path):
    """The built-in method has the loads' covariance as parameters, and the other has it whole."""
    readings = readings[~readings["location"].isin(["646", "652"])]
    readings = readings[readings["time"].dt.hour != 5]  # a misfit, for which priors are widened
    ours = cosim.estimate(
        "ieee13", readings, method=dense_wls, pseudo_from="history", out=tmp_path / "e"
    )
    built_in = cosim.estimate("ieee13", readings, pseudo_from="history", source_unbalance=0)
    for table, column in (("state", "v_pu"), ("residuals", "estimate"), ("snapshots", "objective")):
        assert ours.tables[table][column].to_numpy() == pytest.approx(
            built_in.tables[table][column].to_numpy(), rel=1e-4, abs=1e-4
        )
    assert ours.state["v_std_pu"].isna().all() and "by dense_wls" in repr(
        cosim.load(tmp_path / "e")
    )


def test_a_method_that_gives_voltages_gets_its_flows_and_may_fail_a_snapshot(
    feeder, steps, readings, tmp_path
):
    truth = {
        step.time: feeder.nodes.assign(v_pu=step.v_pu, angle_deg=step.angle_deg, v_std_pu=0.01)
        for step in steps[1:]
    }
    result = cosim.estimate(
        feeder, readings, method=lambda rows: truth[rows["time"].iloc[0]], out=tmp_path / "e"
    )
    assert result.summary["failed"] == 1
    assert any(
        f"{steps[0].time}, the method <lambda> raised KeyError" in note for note in result.notes
    )
    assert set(result.state["v_std_pu"]) == {0.01}
    assert list(result.figures()) == ["voltage_along_feeder", "uncertainty_map"]
    flows = result.flows.query("element == 'line.650632' and terminal == 1")["p_kw"]
    assert flows.tolist() == pytest.approx(
        np.ravel([step.flows.loc[("line.650632", 1), "p_kw"] for step in steps[1:]])
    )


def test_an_estimator_can_be_a_method_and_meters_can_be_a_plan(feeder, meters, estimator, readings):
    ours = cosim.estimate(feeder, readings, method=lambda rows: estimator(rows[~rows["is_pseudo"]]))
    assert ours.state["v_std_pu"].tolist() == pytest.approx(
        np.ravel(estimator(readings).v_std_pu), rel=1e-4
    )
    assert cosim.measure(feeder, meters=meters, rho=0.5).readings.equals(
        cosim.measure(feeder, rho=0.5).readings
    )
    with pytest.raises(cosim.InputError, match=r"Give `rho=0\.5` to the study too"):
        cosim.measure(feeder, meters=meters)


def test_the_notes_say_what_was_left_out_of_the_latest_readings(feeder, meters, steps):
    tags = pd.DataFrame({"tag": ["va"], "kind": "v", "location": "632", "phase": 1, "error_pct": 1})
    estimator = cosim.Estimator(feeder)
    estimator(pd.DataFrame({"time": ["2024-01-01 12:00"], "va": 2.45, "stray": 2.5}), tags=tags)
    assert any("stray" in note for note in estimator.notes)
    assert len(estimator(tuple(map(meters.read, steps[:2]))).v_pu) == 2
    assert estimator.notes == []


@pytest.mark.parametrize("times", [[10], 1_700_000_000, np.array([1.5])])
def test_numbers_are_refused_as_times(estimator, meters, steps, times):
    with pytest.raises(cosim.InputError, match="dates and times, and not numbers"):
        estimator(meters.read(steps[0])["value"].to_numpy(), times=times)


def test_a_fixed_kernel_is_said_to_replace_the_sigmas(feeder):
    [note] = cosim.Estimator(feeder, method="mcc", kernel=0.05).notes
    assert "a third of the kernel" in note


def test_a_dc_state_has_only_active_flows_which_are_lossless():
    readings = cosim.measure("ieee30", balanced=True).readings.query("time == time.min()")
    flows = cosim.Estimator("ieee30", balanced=True, method="dc")(readings).flows
    study = cosim.estimate("ieee30", readings, balanced=True, method="dc").flows
    listed = study.set_index(["element", "terminal"])["p_kw"].sort_index()
    assert flows["p_kw"].tolist() == pytest.approx(listed.tolist(), abs=1e-3)
    assert flows.loc["line.l10_17", "p_kw"].sum() == pytest.approx(0, abs=1e-3)
    assert flows.drop(columns="p_kw").isna().all(axis=None)
