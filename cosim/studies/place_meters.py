"""The cheapest meters with which every voltage is estimated accurately enough."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import counted, require, require_choice
from cosim.estimation.posing import Assumptions
from cosim.feeder.finding import find_feeder
from cosim.metering.installed import old_and_new, read_installed
from cosim.metering.network import MeteredNetwork, open_view
from cosim.metering.tables import node_labels
from cosim.network.layout import lay_out
from cosim.placement.accuracy import Accuracy
from cosim.placement.candidates import DEFAULT_TYPES, named_sites, offer_meters
from cosim.placement.ellipse import ellipse_search
from cosim.placement.evaluator import RISKS, Evaluator, PlanEvaluation
from cosim.placement.search import Candidates, Plan, Search
from cosim.results.result import Result
from cosim.runtime.workers import one_thread, working
from cosim.sampling.assigning import HistoryOptions, load_cases
from cosim.studies.run import PathLike, Run, as_list
from cosim.tables.table import TableSource, TableSources

_POINTS_OF_A_HISTORY = 5
_CHECK_SIGMAS = 4


def place_meters(
    feeder: PathLike,
    *,
    meters: TableSource | None = None,
    case: PathLike | None = None,
    balanced: bool = False,
    v_error: float = 1.0,
    angle_error: float = 5.0,
    angle_floor: float = 0.05,
    probability: float = 0.95,
    product: bool = False,
    meter_error: float = 1.0,
    meter_type: str | Sequence[str] | None = None,
    cost: Mapping[str, float] | Sequence[str] | str | None = None,
    candidates: TableSource | None = None,
    allow: str | Sequence[str] | None = None,
    bar: str | Sequence[str] | None = None,
    budget: float | None = None,
    max_meters: int = 30,
    search: str = "best",
    risk: str = "analytic",
    precision: float = 0.05,
    draws: int | None = None,
    check_draws: int | None = None,
    pseudo: bool = True,
    pseudo_error: float = 50.0,
    rho: float = 0.0,
    known_source: bool = False,
    history: TableSources | None = None,
    reactive: TableSources | None = None,
    start: str | None = None,
    step: str | None = None,
    timezone: str | None = None,
    assign: TableSource | None = None,
    points: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Add meters to those installed until every node has the accuracy with the probability.

    When the target is out of reach, the result holds the best plan found, and
    `summary["reached"]` is False. `result.meters` is a plan that `validate` reads.
    """
    run = Run("place-meters", locals())
    require_choice("--search", search, ("best", "ellipse"))
    require_choice("--risk", risk, RISKS)
    require(0 < precision < 1, "--precision must lie between 0 and 1, such as 0.05.")
    require(budget is None or budget >= 0, "--budget must not be negative.")
    accuracy = Accuracy(v_error, angle_error, angle_floor, probability, product)
    found = find_feeder(run, feeder)
    name, metered = open_view(run, found, case, balanced)
    evaluator = Evaluator(
        run, metered, Assumptions(pseudo, pseudo_error, rho, known_source), accuracy
    )
    if points or (points is None and history is not None):
        options = HistoryOptions(history, reactive, start, step, timezone, assign)
        loading = load_cases(run, found, {name: metered.circuit}, options)
        evaluator.add_sampled_points(
            loading.history, loading.assignments[name], points or _POINTS_OF_A_HISTORY
        )

    old_plan, old = read_installed(run, found, metered, meters)
    types = as_list(meter_type) or (DEFAULT_TYPES if search == "best" else ("voltage", "flow"))
    sites = named_sites("--allow", allow, metered), named_sites("--bar", bar, metered)
    new_plan, new = offer_meters(
        run, metered, old, candidates, types if max_meters else (), meter_error, cost, *sites
    )
    everything, listed = old_plan.then(new_plan), old_and_new(old, new)
    costs = np.append(np.ones(len(old)), new["cost"].to_numpy(dtype=float))
    offer = Candidates(
        len(old), listed["type"].to_numpy(), costs, np.inf if budget is None else budget, max_meters
    )

    needed = accuracy.draws_needed(precision)
    if risk != "analytic" and draws and draws < needed:
        run.note(
            f"{counted(draws, 'draw')} can mask a bad plan: a risk of {1 - probability:.0%} needs "
            f"{needed:,} to be known within {precision:.0%} of itself."
        )

    @cache
    def verdict(plan: Plan) -> PlanEvaluation:
        return evaluator.verdict(everything.only(offer.with_installed(plan)), risk, draws or needed)

    def passes(plan: Plan) -> tuple[bool, bool]:
        return verdict(plan).magnitude_chances.min() >= probability, verdict(
            plan
        ).chances.min() >= probability

    on_offer = evaluator.points(everything)
    searcher = Search(on_offer, offer, probability)
    if search == "ellipse":
        with one_thread():
            plan = ellipse_search(on_offer, offer, passes)
    else:
        with working("Searching", quiet):
            plan = searcher.best()
        # The search is analytic. Where the draws disagree, it aims a little higher.
        while searcher.risk(plan) == 0 and not passes(plan)[1]:
            higher = 1 - 0.9 * (1 - searcher.chances(plan).min())
            if (grown := Search(on_offer, offer, higher).grown(plan, np.inf)) == plan:
                break
            plan = grown

    final = verdict(plan)
    nodes = _node_table(metered, final, probability)
    check = None
    if check_draws != 0 and nodes["v_std_pu"].notna().all():
        chosen = everything.only(offer.with_installed(plan))
        checked = evaluator.verdict(chosen, "nonlinear-mc", check_draws or needed, stream=1)
        nodes["probability_checked"] = checked.chances.min(axis=0)
        check = _review_check(run, final, checked, check_draws or needed, probability)
    with one_thread():
        steps = [searcher.chances(plan[:count]) for count in range(len(plan) + 1)]
    before = evaluator.verdict(everything.only(offer.with_installed(())), "analytic", 0)
    figures = {
        "case": name,
        "reached": passes(plan)[1],
        "added": len(plan),
        "cost": offer.cost(plan),
        "probability_min": final.chances.min(),
        "failing_nodes": int((~nodes["passes"]).sum()),
        "failing_before": {
            "nodes": int((before.chances.min(axis=0) < probability).sum()),
            "magnitudes": int((before.magnitude_chances.min(axis=0) < probability).sum()),
        },
        "points": len(on_offer),
        "draws": None if risk == "analytic" else draws or needed,
        "check": check,
    }
    tables = {
        "meters": listed.iloc[offer.with_installed(plan)],
        "nodes": nodes,
        "steps": pd.DataFrame(
            {
                "added": range(len(steps)),
                "cost": [offer.cost(plan[:count]) for count in range(len(steps))],
                "probability_min": [each.min() for each in steps],
                "failing_nodes": [int((each.min(axis=0) < probability).sum()) for each in steps],
            }
        ),
        "layout": lay_out(metered.network, metered.circuit.coordinates),
    }
    return run.finish(figures, tables)


def _node_table(metered: MeteredNetwork, verdict: PlanEvaluation, target: float) -> pd.DataFrame:
    """Each node at the point where it fares worst. Point 0 is the rated load."""
    point = verdict.chances.argmin(axis=0)
    worst = point, np.arange(len(point))
    return pd.DataFrame(node_labels(metered.network))[~metered.service.is_neutral].assign(
        v_std_pu=verdict.v_std_pu[worst],
        angle_std_deg=np.degrees(verdict.angle_std_rad[worst]),
        probability=verdict.chances[worst],
        passes=verdict.chances[worst] >= target,
        point=point,
    )


def _review_check(
    run: Run, final: PlanEvaluation, checked: PlanEvaluation, draws: int, target: float
) -> dict[str, Any]:
    """The worst of many nodes is low by chance alone, so only a clear shortfall contradicts."""
    allowance = _CHECK_SIGMAS * np.sqrt(target * (1 - target) / draws)
    lowest = checked.chances.min()
    agrees = not (final.chances.min() >= target and lowest < target - allowance)
    if not agrees:
        run.note(
            f"The check contradicts this plan: by full estimates, one node has only {lowest:.3f}."
        )
    if checked.failed_draws:
        count = counted(checked.failed_draws, "estimate")
        run.note(f"In the check, {count} did not converge, and count as failures at every node.")
    return {
        "draws": draws,
        "probability_min": lowest,
        "agrees": agrees,
        "failed": checked.failed_draws,
    }
