"""The cheapest meters with which every voltage is estimated accurately enough."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.errors import ConvergenceError, counted
from cosim.estimation.estimator import Estimator
from cosim.feeder.cases import open_feeder
from cosim.feeder.feeder import Feeder
from cosim.metering.installed import old_and_new, read_installed
from cosim.metering.meters import Meters
from cosim.metering.network import MeteredNetwork
from cosim.network.layout import lay_out
from cosim.network.tables import node_labels
from cosim.options.docstrings import documented
from cosim.options.meter_types import MeterTypeName
from cosim.options.sampling import SamplerOptions
from cosim.options.studies import Measure, PlaceMeters
from cosim.options.types import (
    MeterSearch,
    Names,
    PathLike,
    Risk,
    SimulatedPseudoSource,
    Stamps,
    TableSource,
    TableSources,
)
from cosim.placement.accuracy import Accuracy
from cosim.placement.candidates import candidate_meters
from cosim.placement.ellipse import ellipse_search
from cosim.placement.evaluator import Evaluator, PlanEvaluation
from cosim.placement.search import Candidates, Plan, Search
from cosim.placement.simulated import accurate_hours
from cosim.report.words import node_names
from cosim.results.result import Result
from cosim.runtime.progress import shows_compilation
from cosim.runtime.workers import one_thread, working
from cosim.sampling.sampler import Sampler
from cosim.studies.metered import MeteredStudy
from cosim.studies.run import Run, meter_plan

_POINTS_OF_A_HISTORY = 5
_CHECK_SIGMAS = 4
_CHECKED_HOURS, _LARGE_FEEDER_NODES = (336, 96), 2000
_ALIKE_HOURS = 1.5


@shows_compilation
@documented(PlaceMeters)
def place_meters(
    feeder: Feeder | PathLike,
    *,
    meters: Meters | TableSource | None = None,
    case: PathLike | None = None,
    balanced: bool = False,
    v_error: float = PlaceMeters.v_error,
    angle_error: float = PlaceMeters.angle_error,
    angle_floor: float = PlaceMeters.angle_floor,
    probability: float = PlaceMeters.probability,
    product: bool = False,
    meter_error: float = PlaceMeters.meter_error,
    meter_type: MeterTypeName | Sequence[MeterTypeName] | None = None,
    cost: Mapping[str, float] | Names | None = None,
    candidates: TableSource | None = None,
    allow: Names | None = None,
    bar: Names | None = None,
    budget: float | None = None,
    max_meters: int = PlaceMeters.max_meters,
    search: MeterSearch = PlaceMeters.search,
    risk: Risk = PlaceMeters.risk,
    precision: float = PlaceMeters.precision,
    draws: int | None = None,
    check_draws: int | None = None,
    pseudo: bool = True,
    pseudo_error: float = PlaceMeters.pseudo_error,
    pseudo_from: SimulatedPseudoSource | None = None,
    known_settings: bool = False,
    rho: float = PlaceMeters.rho,
    known_source: bool = False,
    source_unbalance: float | None = None,
    impedance_error: float = PlaceMeters.impedance_error,
    history: TableSources | None = None,
    reactive: TableSources | None = None,
    start: str | None = None,
    step: str | None = None,
    timezone: str | None = None,
    stamps: Stamps | None = None,
    unit: str | None = None,
    assign: TableSource | None = None,
    points: int | None = None,
    seed: int = PlaceMeters.seed,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Find the cheapest new meters with which every voltage is estimated accurately enough.

    Returns
    -------
    Result
        The table `meters` is a plan that you can give to `validate`. Its added meters are marked
        `new`. `nodes` has each node's standard deviations and probability, and `steps` shows the
        gain from each meter. If the target is out of reach, `summary["reached"]` is False, and the
        plan is the best that was found. If the final check contradicts the calculation,
        `summary["check"]["agrees"]` is False.

    Examples
    --------
    >>> plan = cosim.place_meters("ieee13", v_error=0.4, check_draws=0)
    >>> plan.summary["reached"], bool(plan.meters["new"].any())
    (True, True)
    """
    options = PlaceMeters(**locals())
    run = Run(options)
    opened = open_feeder(run, feeder, case)
    metered = MeteredNetwork(opened, balanced)
    run.note(*metered.remarks())
    accuracy, mapper = Accuracy.of(options), run.workers.map_with_progress
    evaluator = Evaluator(metered, options, accuracy, seed, mapper)
    is_paper_s, sampler = options.assumed.pseudo_from == "forecast", None
    run.note(*options.assumed.remarks)
    if points or history is not None or not is_paper_s:
        sampler = Sampler._of_cases(run, {opened._case_name: opened}, SamplerOptions.of(options))
        if lost := evaluator.add_sampled_points(
            sampler, _POINTS_OF_A_HISTORY if points is None else points
        ):
            run.note(
                f"The plan leaves out {counted(lost, 'sampled operating point')} that OpenDSS "
                f"could not solve."
            )

    old_plan, old = read_installed(run, metered, meter_plan(options))
    new_plan, new = candidate_meters(run, metered, old, options)
    everything, listed = old_plan.then(new_plan), old_and_new(old, new)
    costs = np.append(np.ones(len(old)), new["cost"].to_numpy(dtype=float))
    choices = Candidates(
        len(old), listed["type"].to_numpy(), costs, np.inf if budget is None else budget, max_meters
    )

    needed = accuracy.draws_needed(precision)
    if risk != "analytic" and draws and draws < needed:
        run.note(
            f"With only {counted(draws, 'draw')}, a bad plan can pass. To know a risk of "
            f"{100 * (1 - probability):.2g} % with a relative error of {100 * precision:g} %, you "
            f"need {needed:,} draws."
        )

    evaluate = one_thread()(evaluator.evaluate)

    @cache
    def evaluation(plan: Plan) -> PlanEvaluation:
        return evaluate(everything.only(choices.with_installed(plan)), risk, draws or needed)

    def passes(plan: Plan) -> tuple[bool, bool]:
        found = evaluation(plan)
        return found.magnitude_chances.min() >= probability, found.chances.min() >= probability

    operating_points = evaluator.points(everything)
    searcher = Search(operating_points, choices, probability)
    if search == "ellipse":
        with one_thread():
            plan = ellipse_search(operating_points, choices, passes)
    else:
        with working("Searching", quiet):
            plan = searcher.best()
        # The search is analytic. Where the draws disagree, it aims a little higher.
        while searcher.risk(plan) == 0 and not passes(plan)[1]:
            higher = 1 - 0.9 * (1 - searcher.chances(plan).min())
            if (grown := Search(operating_points, choices, higher).grown(plan, np.inf)) == plan:
                break
            plan = grown

    final = evaluation(plan)
    _note_failures(run, f"With --risk={risk}", final.failed_draws)
    nodes = _node_table(metered, final, probability)
    check = None
    if check_draws != 0 and nodes["v_std_pu"].notna().all():
        chosen = everything.only(choices.with_installed(plan))
        if is_paper_s:
            count = check_draws or needed
            drawn = evaluate(chosen, "nonlinear-mc", count, stream=1)
            checked = _Check(drawn.chances.min(axis=0), count, drawn.failed_draws, count)
        else:
            planned = listed.iloc[choices.with_installed(plan)]
            checked = _simulated(run, options, opened, planned, sampler)
        nodes["probability_checked"] = checked.chances
        worst = node_names(nodes).iloc[checked.chances.argmin()]
        check = _review_check(run, final, checked, worst, probability)
    with one_thread():
        steps = [searcher.chances(plan[:count]) for count in range(len(plan) + 1)]
    before = evaluate(everything.only(choices.with_installed(())), "analytic", 0)
    figures = {
        "case": opened._case_name,
        "reached": passes(plan)[1],
        "added": len(plan),
        "cost": choices.cost(plan),
        "probability_min": final.chances.min(),
        "failing_nodes": int((~nodes["passes"]).sum()),
        "failing_before": {
            "nodes": int((before.chances.min(axis=0) < probability).sum()),
            "magnitudes": int((before.magnitude_chances.min(axis=0) < probability).sum()),
        },
        "points": len(operating_points),
        "pseudo_from": options.assumed.pseudo_from,
        "draws": None if risk == "analytic" else draws or needed,
        "check": check,
    }
    tables = {
        "meters": listed.iloc[choices.with_installed(plan)],
        "nodes": nodes,
        "steps": pd.DataFrame(
            {
                "added": range(len(steps)),
                "cost": [choices.cost(plan[:count]) for count in range(len(steps))],
                "probability_min": [each.min() for each in steps],
                "failing_nodes": [int((each.min(axis=0) < probability).sum()) for each in steps],
            }
        ),
        "layout": lay_out(metered.network, opened._circuit.coordinates),
    }
    return run.finish(figures, tables)


def _node_table(metered: MeteredNetwork, evaluation: PlanEvaluation, target: float) -> pd.DataFrame:
    """Each node at the point where it fares worst. Point 0 is the rated load."""
    point = evaluation.chances.argmin(axis=0)
    worst = point, np.arange(len(point))
    return pd.DataFrame(node_labels(metered.network))[~metered.service.is_neutral].assign(
        v_std_pu=evaluation.v_std_pu[worst],
        angle_std_deg=np.degrees(evaluation.angle_std_rad[worst]),
        probability=evaluation.chances[worst],
        passes=evaluation.chances[worst] >= target,
        point=point,
    )


class _Check(NamedTuple):
    chances: Floats
    draws: int
    failed: int
    independent: float
    """How many independent draws they are worth."""


def _simulated(
    run: Run, options: PlaceMeters, feeder: Feeder, plan: pd.DataFrame, sampler: Sampler | None
) -> _Check:
    """The plan as `validate` would find it, on hours of sampled days."""
    is_large = len(feeder._circuit.network.nodes) > _LARGE_FEEDER_NODES
    hours = options.check_draws or _CHECKED_HOURS[is_large]
    faults = [] if options.known_settings else ["no-settings"]
    days = -(-hours // 24)
    measure = Measure.of(options, feeder=feeder, case=None, meters=plan, days=days, fault=faults)
    study = MeteredStudy(Run(Measure.of(measure, out=None)), measure, sampler=sampler)
    expectation = study.expectation() if options.assumed.pseudo_from == "history" else None
    estimator = Estimator._simulated(run, study.meters, "wls", options.assumed, expectation)
    count = partial(accurate_hours, estimator, Accuracy.of(options))
    done = study.each_day(partial(map, count), "Checked days")
    passes, failed = (np.concatenate(part) for part in zip(*done, strict=True))
    if lost := study.snapshot_count - len(passes):
        run.note(f"The check leaves out {counted(lost, 'hour')} that OpenDSS could not solve.")
    passes, failed = passes[:hours], failed[:hours]
    if not len(passes):
        raise ConvergenceError("The check could solve no hour. Give --check-draws=0 to skip it.")
    return _Check(passes.mean(axis=0), len(passes), int(failed.sum()), len(passes) / _ALIKE_HOURS)


def _review_check(
    run: Run, final: PlanEvaluation, checked: _Check, worst: str, target: float
) -> dict[str, Any]:
    """The worst of many nodes is low by chance alone, so only a clear shortfall contradicts."""
    allowance = _CHECK_SIGMAS * np.sqrt(target * (1 - target) / checked.independent)
    lowest = checked.chances.min()
    agrees = not (final.chances.min() >= target and lowest < target - allowance)
    if not agrees:
        run.note(
            f"The check contradicts this plan. In full estimates, the node {worst} reaches a "
            f"probability of only {lowest:.3f}. For a plan with more margin, raise --probability."
        )
    _note_failures(run, "In the check", checked.failed)
    return {
        "draws": checked.draws,
        "probability_min": lowest,
        "agrees": agrees,
        "failed": checked.failed,
    }


def _note_failures(run: Run, where: str, count: int) -> None:
    if count:
        run.note(
            f"{where}, {counted(count, 'estimate')} did not converge. Each counts as a failure at "
            f"every node."
        )
