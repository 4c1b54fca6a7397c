"""The Monte Carlo annual assessment."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from itertools import islice
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import require
from cosim.operation.ledger import Ledger
from cosim.operation.statistics import Tally
from cosim.results.result import Result
from cosim.sampling.fidelity import rank_correlations
from cosim.sampling.sampler import Sampler
from cosim.studies.annual import AnnualStudy
from cosim.studies.loading import HistoryOptions
from cosim.studies.operate import Stretch
from cosim.studies.progress import progress_bar
from cosim.studies.run import PathLike, Run, stack
from cosim.tables.table import TableSource, TableSources

_FEWEST_SAMPLES = {"week": 30, "year": 10}
_MOST_SAMPLES = {"week": 300, "year": 30}
_FEWEST_REPLICATES = 5
_NODE_DAYS_A_UNIT = 20_000


def assess(
    feeder: PathLike,
    *,
    case: PathLike | Sequence[PathLike] | None = None,
    history: TableSources | None = None,
    reactive: TableSources | None = None,
    start: str | None = None,
    step: str | None = None,
    timezone: str | None = None,
    assign: TableSource | None = None,
    samples: int | None = None,
    cv: float = 0.003,
    max_samples: int | None = None,
    violation_tolerance: float = 0.01,
    period: str = "week",
    correlation: str = "space-time",
    stratified: bool = False,
    vmin: float | None = None,
    vmax: float | None = None,
    compare: bool = False,
    typical_days: int = 12,
    record: bool = False,
    resume: bool = False,
    seed: int = 0,
    jobs: int | None = None,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Annual losses, violations and device duty, from synthetic weeks or years run in OpenDSS.

    Every case sees the same draws. Without `samples`, the run goes on until the mean loss and the
    mean violation both have a coefficient of variation under `cv`, or until `max_samples`: 300
    weeks or 30 years. A rare violation passes once its standard error is under
    `violation_tolerance`, in pu·h. The options are those of `cosim assess --help`.
    """
    run = Run("assess", locals())
    require(cv > 0, "--cv must be above 0, such as 0.003 for 0.3 %.")
    require(violation_tolerance >= 0, "--violation-tolerance must not be negative.")
    require(not (samples and max_samples), "Give --samples or --max-samples, not both.")
    options = HistoryOptions(history, reactive, start, step, timezone, assign)
    study = AnnualStudy(run, feeder, case, options, (vmin, vmax))
    sampler = Sampler(study.history, correlation, period, stratified)
    study.history = sampler.history
    run.note(*sampler.notes)
    if period == "week" or compare:
        study.note_batteries()
    typical = (
        study.typical_days(min(typical_days, len(study.history.days)), seed) if compare else []
    )
    if finished := study.finished_already():
        return finished

    size = sampler.replicate_size
    asked = samples or max_samples or _MOST_SAMPLES[period]
    cap = max(ceil(asked / size), 2) * size if stratified else asked
    if cap != asked:
        run.note(
            f"Stratified samples come in two or more replicates of {size}: {asked} becomes {cap}."
        )
    fewest = max(_FEWEST_SAMPLES[period], _FEWEST_REPLICATES * size)
    target = Target(cv, violation_tolerance, np.inf if samples else fewest)
    ledgers = _draw(study, "samples", sampler, cap, target, record)

    count = next(iter(ledgers.values())).count
    shortfalls = target.shortfalls(ledgers)
    figures = study.figures() | {
        "samples": count,
        "replicates": count // size,
        "converged": not shortfalls,
        "stopped_by": "samples" if samples else "max_samples" if shortfalls else "cv",
        "short_of_target": shortfalls,
        "cases": {name: _describe(ledger) for name, ledger in ledgers.items()},
        "differences": _differences(ledgers, size),
    }
    if compare:
        figures["comparison"] = _shortcuts(study, count, typical)
    totals = {
        name: pd.DataFrame({"sample": np.arange(1, count + 1), **ledger.totals})
        for name, ledger in ledgers.items()
    }
    tables = {"samples": stack("case", totals), **study.tables(ledgers, with_margins=True)}
    tables["correlations"] = rank_correlations(sampler, seed, study.loading.importance().real)
    return run.finish(figures, tables)


class Target:
    """When the means are known well enough."""

    def __init__(self, cv: float, violation_tolerance: float, fewest_samples: float) -> None:
        self.fewest_samples = fewest_samples
        self._cv = cv
        self._tolerances = {"loss_mwh": 0.0, "violation_pu_h": violation_tolerance}

    def shortfalls(self, ledgers: Mapping[str, Ledger]) -> dict[str, list[str]]:
        """By case, the indicators that are not there yet."""
        found: dict[str, list[str]] = {}
        for name, ledger in ledgers.items():
            for indicator, tolerance in self._tolerances.items():
                tally = ledger.tallies[f"total.{indicator}"]
                if not tally.standard_error <= max(self._cv * abs(float(tally.mean)), tolerance):
                    found.setdefault(name, []).append(indicator)
        return found


def _draw(
    study: AnnualStudy,
    stage: str,
    sampler: Sampler,
    cap: int,
    target: Target | None = None,
    record: bool = False,
) -> dict[str, Ledger]:
    """Run samples through every case, up to the cap or until the target is met."""
    options = study.run.options
    # The size of a block depends on the problem alone, so that any number of workers stops alike.
    nodes = max(len(circuit.network.nodes) for circuit in study.circuits.values())
    size = next((n for n in (10, 5, 2) if n * nodes * len(sampler.days) <= _NODE_DAYS_A_UNIT), 1)

    def blocks() -> Iterator[list[list[Stretch]]]:
        seed = options["seed"]
        draws = (
            [
                Stretch.in_a_loop(
                    sampler.days, days, sampler.weights, sampler.clock_shift_days(seed, n)
                )
            ]
            for n, days in enumerate(islice(sampler.samples(seed), cap))
        )
        while block := list(islice(draws, size)):
            yield block

    ledgers = study.ledgers(sampler.replicate_size)
    last = study.cases[-1].name
    label = f"{options['period']}s{'' if stage == 'samples' else ', ' + stage}"
    with (
        progress_bar(f"Sampled {label}", cap, options["quiet"]) as advance,
        closing(study.outcomes(stage, blocks(), ceil(cap / size), record)) as outcomes,
    ):
        for name, outcome in outcomes:
            ledgers[name].add(outcome)
            if name == last:
                advance(len(outcome))
                count = ledgers[name].count
                is_whole = count % sampler.replicate_size == 0
                if (
                    target
                    and is_whole
                    and count >= target.fewest_samples
                    and not target.shortfalls(ledgers)
                ):
                    break
    return ledgers


def _describe(ledger: Ledger) -> dict[str, Any]:
    figures = {name: ledger.tallies[f"total.{name}"].describe() for name in ledger.totals}
    for name in figures:
        if f"total.{name}" in ledger.extremes:
            figures[name]["extreme"] = float(ledger.extremes[f"total.{name}"])
    return figures


def _differences(ledgers: Mapping[str, Ledger], replicate_size: int) -> dict[str, Any]:
    """Each later case less the first. Pairing the samples cancels most of their spread."""
    (first_name, first), *others = ledgers.items()
    differences: dict[str, Any] = {}
    for name, ledger in others:
        differences[name] = {"against": first_name}
        for indicator, values in ledger.totals.items():
            tally = Tally(replicate_size)
            tally.add(np.subtract(values, first.totals[indicator]))
            differences[name][indicator] = tally.describe()
    return differences


def _shortcuts(study: AnnualStudy, count: int, typical: list[Stretch]) -> dict[str, Any]:
    """The replayed history and two shortcuts, each scaled to a year."""
    options, history = study.run.options, study.history
    to_a_year = len(history.year) / len(history.days)
    found: dict[str, Any] = {}
    with progress_bar("Replayed history", 2 * len(study.cases), options["quiet"]) as advance:
        for stage, stretches in (("replay", study.whole_history()), ("typical_days", typical)):
            found[stage] = {}
            for name, outcome in study.outcomes(stage, [[stretches]], 1):
                scale = dict.fromkeys(outcome.sums, to_a_year)
                found[stage][name] = {
                    key.removeprefix("total."): {"total": values[0] * scale.get(key, 1)}
                    for key, values in outcome.figures.items()
                    if key.startswith("total.")
                }
                advance(1)
    alone = Sampler(history, "none", options["period"], options["stratified"])
    ledgers = _draw(study, "uncorrelated", alone, count)
    found["uncorrelated"] = {name: _describe(ledger) for name, ledger in ledgers.items()}
    for stage, cases in found.items():
        if any(
            max(case["failed_hours"].get(key, 0) for key in ("total", "mean"))
            for case in cases.values()
        ):
            study.run.note(f"Some hours of the comparison '{stage}' failed; see its failed_hours.")
    return found
