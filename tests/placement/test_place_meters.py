from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from threadpoolctl import threadpool_limits

import cosim
from cosim.estimation.batched import BatchedWls
from cosim.estimation.problem import Batch
from cosim.estimation.wls import wls
from cosim.metering.installed import plan_of
from cosim.metering.network import MeteredNetwork
from cosim.options.placement import PlacementAssumptions
from cosim.placement.accuracy import Accuracy, rectangle
from cosim.placement.evaluator import Evaluator
from dense_uk95 import DenseUk95
from plain_meters import PlainFeeder, off_their_ratings, record
from reference import bundled

PAPER = {"balanced": True, "angle_floor": 0, "product": True, "check_draws": 0, "jobs": 1}


def installed(error_pct):
    plan = pd.read_csv(bundled("uk95")[0].with_name("meters.csv"), dtype={"location": str})
    return plan.assign(error_pct=error_pct)


def added(result):
    new = result.meters.query("new")
    return (new["type"] + " " + new["location"]).tolist()


def rated_point(feeder, meters, accuracy, balanced, rho=0.8):
    metered = MeteredNetwork(cosim.Feeder(feeder), balanced)
    evaluator = Evaluator(metered, PlacementAssumptions(rho=rho), accuracy, 0, None)
    [point] = evaluator.points(plan_of(meters, metered)[0])
    return point


@pytest.fixture
def dense():
    with threadpool_limits(1):  # on a busy machine, threads slow small solves many times over
        yield DenseUk95(rho=0.8)


def gains(dense, plan):
    return [dense.gain(*row) for row in plan[["type", "location", "error_pct"]].to_numpy()]


def test_uk95_has_the_deviations_and_probabilities_of_a_dense_estimator(dense):
    assert cosim.inspect("uk95").summary["loss_kw"] == pytest.approx(dense.loss_kw, rel=1e-5)
    nodes = cosim.place_meters("uk95", rho=0.8, max_meters=0, **PAPER).nodes
    nodes = nodes.set_index(nodes["bus"].astype(int)).sort_index()
    expected = dense.accuracy(gains(dense, installed(3)))
    for column, values in zip(("v_std_pu", "angle_std_deg", "probability"), expected, strict=True):
        assert nodes[column].to_numpy() == pytest.approx(values, rel=5e-4, abs=1e-6)


def least_cost(costs, is_enough):
    """Branch and bound. It is exact, because one more meter never makes a plan worse."""

    def search(plan, first, best):
        if is_enough(plan):
            return costs[plan].sum()
        for meter in range(first, len(costs)):
            if costs[[*plan, meter]].sum() < best:
                if not is_enough([*plan, *range(meter, len(costs))]):
                    break
                best = search([*plan, meter], meter + 1, best)
        return best

    return search([], 0, np.inf)


@pytest.mark.parametrize("seed", [1, 2, 3, 12])
def test_without_listing_plans_the_search_finds_the_least_cost(dense, monkeypatch, seed):
    """Twenty meters at random costs make a million plans, and about five meters are needed.

    With the seeds 2 and 12, one meter must replace two.
    """
    rng, old = np.random.default_rng(seed), installed(3)
    amps = {name: abs((dense.v[a] - dense.v[b]) * y) for name, (a, b, y) in dense.lines.items()}
    main = sorted(amps.keys() - {"line.l1_2", *old["location"]}, key=lambda n: (-amps[n], n))[:36]
    meters = [("flow", line) for line in ("line.l1_2", *rng.choice(main, 15, replace=False))]
    meters += [("voltage", str(bus)) for bus in rng.choice(range(2, 27), 4, replace=False)]
    offered = pd.DataFrame(meters, columns=["type", "location"])
    offered = offered.assign(error_pct=3, cost=rng.uniform(1, 2, 20).round(2))
    there, new = sum(gains(dense, old)), gains(dense, offered)
    cheapest = least_cost(
        offered["cost"].to_numpy(),
        lambda plan: dense.accuracy([there, *(new[each] for each in plan)])[2].min() >= 0.95,
    )

    monkeypatch.setattr("cosim.placement.search._LISTING_EFFORT", 0)
    in_full = cosim.place_meters("uk95", rho=0.8, candidates=offered, **PAPER).summary
    monkeypatch.setattr("cosim.placement.search._MOST_SCORED_IN_FULL", 0)
    shortlisted = cosim.place_meters("uk95", rho=0.8, candidates=offered, **PAPER).summary
    assert in_full["added"] >= 4
    assert [in_full["cost"], shortlisted["cost"]] == pytest.approx([cheapest] * 2)


@given(st.floats(0.01, 5), st.floats(0.01, 5), st.floats(-0.99, 0.99))
def test_the_rectangle_equals_scipys_bivariate_normal(a, b, rho):
    expected = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([a, b], lower_limit=[-a, -b])
    assert rectangle(*map(np.array, (a, b, rho))) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("feeder", "options"), [("uk95", {"balanced": True}), ("ieee13", {"v_error": 0.1})]
)
def test_the_three_risk_methods_agree_within_monte_carlo_error(feeder, options):
    options |= {"rho": 0.8, "angle_floor": 0, "max_meters": 0, "check_draws": 0, "jobs": 1}
    exact = cosim.place_meters(feeder, **options).nodes["probability"]
    assert 0.1 < exact.min() < 0.95
    for risk in ("linear-mc", "nonlinear-mc"):
        result = cosim.place_meters(feeder, risk=risk, **options)
        assert (result.summary["draws"], result.notes) == (7600, [])
        error = np.sqrt(exact * (1 - exact) / 7600)
        assert (np.abs(result.nodes["probability"] - exact) <= 4 * error + 1e-3).all()


def test_batched_estimates_are_those_of_wls_one_by_one():
    meters = [("voltage", "650", 1), ("flow", "line.650632", 2), ("current", "line.692675", 2)]
    problem = rated_point("ieee13", meters, Accuracy(angle_floor=0), False).problem(range(3))
    shifts = (
        np.random.default_rng(0).normal(size=(5, len(problem.used))) * problem.sigmas[problem.used]
    )
    states, converged, *_ = BatchedWls(problem).solve(Batch(problem.values[problem.used] + shifts))
    assert converged.all()
    for state, shift in zip(states, shifts, strict=True):
        alone = replace(problem, values=problem.values.copy())
        alone.values[problem.used] += shift
        assert np.abs(wls(alone).voltages - state[:38]).max() < 1e-6


def test_a_hundred_draws_can_pass_a_bad_plan():
    plan = cosim.place_meters(
        "uk95", meters=installed(1), probability=0.9, search="ellipse", rho=0.8, **PAPER
    )
    target = plan.summary["probability_min"] + 0.02
    options = PAPER | {"meters": plan.meters, "max_meters": 0, "risk": "linear-mc", "rho": 0.8}
    few, many = (
        [
            cosim.place_meters("uk95", draws=draws, seed=seed, probability=target, **options)
            for seed in range(seeds)
        ]
        for draws, seeds in ((100, 20), (None, 3))
    )
    assert not any(result.summary["reached"] for result in many)
    masked = next(seed for seed, result in enumerate(few) if result.summary["reached"])
    assert "With only 100 draws, a bad plan can pass" in few[masked].notes[0]
    options |= {"draws": 100, "seed": masked, "probability": target, "check_draws": None}
    checked = cosim.place_meters("uk95", **options)
    assert not checked.summary["check"]["agrees"]
    assert "the final check does not confirm it" in repr(checked)
    assert "The target is met" not in repr(checked)


@pytest.mark.parametrize(
    ("rho", "error", "pseudo"), list(product((0.8, 0.9, 0.95), (1, 3), (20, 50)))
)
def test_the_search_never_needs_more_than_the_ellipse_rule(rho, error, pseudo):
    options = PAPER | {
        "meters": installed(error),
        "meter_error": error,
        "pseudo_error": pseudo,
        "rho": rho,
    }
    best, ellipse = (cosim.place_meters("uk95", search=s, **options) for s in ("best", "ellipse"))
    assert best.summary["reached"]
    assert ellipse.summary["reached"]
    assert best.summary["added"] <= ellipse.summary["added"]
    if (error, pseudo) == (1, 50):
        assert added(ellipse) == ["flow line.l1_2", "flow line.l25_27", "flow line.l77_78"]
        assert added(best) == ["flow line.l15_17", "flow line.l1_2"]


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize(("v_error", "angle_error"), [(0.7, 12), (0.5, 6), (0.35, 4), (0.45, 2.5)])
def test_on_a_small_feeder_it_matches_exhaustive_search(small, balanced, v_error, angle_error):
    feeder = small(
        """
        New Line.three bus1=a bus2=c linecode=wire length=7 units=km
        New Line.four bus1=c bus2=d linecode=wire length=3 units=km
        New Load.c bus1=c kv=11 kw=250 kvar=60
        New Load.d bus1=d kv=11 kw=500 kvar=220
        """
    )
    meters = [("voltage", bus, 1.0) for bus in ("src", "b", "d")] + [("pmu", "c", 1.0)]
    meters += [("flow", f"line.{name}", 1.0) for name in ("one", "two", "three", "four")]
    costs = np.array([1, 1.2, 1.1, 3.5, 1.5, 1, 2, 1.3])
    point = rated_point(
        feeder, meters, Accuracy(v_error=v_error, angle_error=angle_error, angle_floor=0), balanced
    )
    plans = [list(plan) for size in range(9) for plan in combinations(range(8), size)]
    plans.sort(key=lambda plan: costs[plan].sum())
    cheapest = next(plan for plan in plans if point.estimated_by(plan).chances.min() >= 0.95)
    offered = pd.DataFrame(meters, columns=["type", "location", "error_pct"]).assign(cost=costs)
    options = {"v_error": v_error, "angle_error": angle_error, "angle_floor": 0, "rho": 0.8}
    result = cosim.place_meters(
        feeder, candidates=offered, balanced=balanced, check_draws=0, **options
    )
    assert result.summary["reached"]
    assert result.summary["cost"] == pytest.approx(costs[cheapest].sum())


def test_a_low_rank_update_equals_a_rebuilt_estimator():
    meters = [
        ("voltage", "650", 1),
        ("flow", "line.632670", 2),
        ("pmu", "671", 0.5),
        ("voltage", "611", 1),
    ]
    point = rated_point("ieee13", meters, Accuracy(v_error=0.5, angle_floor=0.01), False)
    updated = point.estimated_by([0]).chances_with(np.array([1, 2, 3]))
    rebuilt = np.array([point.estimated_by([0, meter]).chances for meter in (1, 2, 3)])
    assert np.ptp(rebuilt, axis=0).max() > 0.05
    assert updated == pytest.approx(rebuilt, abs=1e-6)


def test_a_shortlist_does_about_as_well_as_scoring_every_meter(monkeypatch):
    options = PAPER | {"rho": 0.8, "meter_error": 3}
    in_full = cosim.place_meters("uk95", **options).summary
    monkeypatch.setattr("cosim.placement.search._MOST_SCORED_IN_FULL", 0)
    shortlisted = cosim.place_meters("uk95", **options).summary
    assert shortlisted["reached"]
    assert shortlisted["cost"] <= in_full["cost"] + 1


def test_costs_budget_and_sites_are_respected():
    options = PAPER | {"meters": installed(1), "rho": 0.8}
    dear = cosim.place_meters("uk95", cost=["flow=10", "injection=10", "pmu=2"], **options)
    assert dear.summary["reached"]
    assert set(dear.meters.query("new")["type"]) <= {"pmu", "voltage"}
    barred = cosim.place_meters("uk95", bar=["1,15", "Line.l11_12"], **options).meters.query("new")
    assert not {"1", "15", "line.l11_12"} & {*barred["bus"], *barred["location"]}
    allowed = cosim.place_meters(
        "uk95", allow="2,25,77", meter_type="flow", **options
    ).meters.query("new")
    assert len(allowed) > 0
    assert set(allowed["bus"]) <= {"2", "25", "77"}
    assert set(allowed["type"]) == {"flow"}
    short = cosim.place_meters("uk95", budget=1.5, **options)
    assert (short.summary["reached"], short.summary["cost"]) == (False, 1)
    worst = short.nodes.nsmallest(1, "probability")["bus"].item()
    assert f"within the budget. The best plan that was found misses it at {worst}" in repr(short)
    with pytest.raises(
        cosim.InputError, match="`bar`: the feeder has no energised bus or element '96'"
    ):
        cosim.place_meters("uk95", bar="96")


def test_meter_type_also_chooses_among_a_table_of_candidates():
    offered = pd.DataFrame({"type": ["pmu", "voltage"], "location": "2", "error_pct": 1, "cost": 1})
    options = PAPER | {"meters": installed(3), "candidates": offered, "max_meters": 1}
    plans = [cosim.place_meters("uk95", meter_type=kind, **options) for kind in (None, "voltage")]
    assert [plan.meters.query("new")["type"].tolist() for plan in plans] == [["pmu"], ["voltage"]]


def test_the_check_counts_the_hours_that_opendss_could_not_solve(tmp_path):
    times = pd.date_range("2024-01-01", periods=24 * 28, freq="h")
    history = pd.DataFrame({"time": times, "surge": np.where(times.hour == 18, 90_000, 10)})
    case = tmp_path / "surge.dss"
    case.write_text("New Load.surge bus1=675 kv=4.16 kw=10 vminpu=0 vlowpu=0")
    options = {"history": history, "points": 0, "check_draws": 48, "max_meters": 0, "jobs": 1}
    options["assign"] = pd.DataFrame({"element": ["load.surge"], "series": "surge", "scale": 1})
    result = cosim.place_meters("ieee13", case=case, pseudo_from="ratings", **options)
    assert result.summary["check"]["draws"] == 46
    assert any("The check leaves out 2 hours" in note for note in result.notes)


def test_a_three_phase_plan_from_nothing_holds_at_sampled_points_and_validates(
    small, history, tmp_path
):
    feeder, options = small(), {"v_error": 0.3, "angle_floor": 0.01, "jobs": 1}
    result = cosim.place_meters(
        feeder, history=history, check_draws=96, out=tmp_path / "p", **options
    )
    summary = result.summary
    assert (summary["reached"], summary["points"], summary["check"]["agrees"]) == (True, 6, True)
    assert set(result.figures()) == {"map", "steps"}
    plan = tmp_path / "p/meters.csv"
    at_rating = cosim.place_meters(
        feeder, meters=plan, history=history, points=0, max_meters=0, check_draws=0, **options
    )
    assert (at_rating.nodes["probability"] >= result.nodes["probability"] - 1e-9).all()
    assert (result.nodes["point"] > 0).any()
    validated = cosim.validate(
        feeder, meters=plan, history=history, pseudo_from="history", days=4, jobs=1
    )
    assert not any("not used" in note for note in validated.notes)
    assert 1.96 * validated.nodes["v_rmse_pu"].max() < 0.003 * 1.15


@pytest.mark.parametrize("risk", ["linear-mc", "nonlinear-mc"])
def test_draws_of_the_loads_the_source_and_the_taps_agree_with_the_analytic_risk(risk):
    options = {"v_error": 0.2, "angle_floor": 0.02, "points": 0, "max_meters": 0, "check_draws": 0}
    exact = cosim.place_meters("ieee13", **options).nodes["probability"]
    drawn = cosim.place_meters("ieee13", risk=risk, draws=2000, **options).nodes["probability"]
    assert 0.1 < exact.min() < 0.9
    assert (np.abs(drawn - exact) <= 4 * np.sqrt(exact * (1 - exact) / 2000) + 1e-3).all()


def test_a_plan_from_ratings_keeps_its_promise_in_a_plain_opendss_loop():
    """`benchmarks/trust.py` has this at full length."""
    options = {"angle_floor": 180, "meter_type": ["voltage", "flow"], "check_draws": 0}
    first = pd.DataFrame({"type": ["voltage"], "location": "1", "error_pct": 1})
    plan = cosim.place_meters("bus23", meters=first, points=2, **options)
    feeder, meters = (
        PlainFeeder(bundled("bus23")[0]),
        plan.meters[["type", "location", "error_pct"]],
    )
    truth = record(feeder, off_their_ratings(feeder, 100), meters.to_numpy().tolist())
    errors = truth.errors(cosim.estimate("bus23", truth.readings))
    assert (errors.abs() <= 0.01 * truth.v_pu[errors.columns]).mean().min() > plan.summary[
        "probability_min"
    ] - 0.04


def test_without_pseudo_readings_it_places_enough_to_see_every_node(small):
    scored = cosim.place_meters(small(), pseudo=False, max_meters=0)
    assert (scored.summary["probability_min"], scored.summary["check"]) == (0, None)
    assert scored.nodes["v_std_pu"].isna().all()
    result = cosim.place_meters(small(), pseudo=False, check_draws=96, jobs=1)
    assert (result.summary["reached"], result.summary["check"]["agrees"]) == (True, True)
    assert cosim.observe(small(), meters=result.meters).summary["observable"]


def test_one_worker_and_two_draw_alike():
    options = {"risk": "linear-mc", "draws": 1200, "check_draws": 30, "points": 1, "balanced": True}
    one, two = (cosim.place_meters("uk95", jobs=jobs, **options) for jobs in (1, 2))
    assert one.summary["reached"]
    for name, table in one.tables.items():
        pd.testing.assert_frame_equal(table, two.tables[name], check_exact=True)


def test_a_capacitors_kvar_does_not_stand_in_for_a_voltage_meter(small):
    feeder = small("New Line.stub bus1=b bus2=c length=0.1\nNew Capacitor.c bus1=c kv=11 kvar=300")
    result = cosim.place_meters(
        feeder, cost="voltage=2", angle_floor=1, pseudo_from="forecast", check_draws=0
    )
    assert result.meters["type"].tolist() == ["voltage"]
