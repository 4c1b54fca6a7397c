"""The batch engine against our OpenDSS path, on the same sampled weeks."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import cosim
from benchmarks.common import Study, fastest, public_feeder, verdict
from cosim.bundled import FEEDERS
from cosim.engines.opendss.stepping import Stepper
from cosim.simulation.batch_units import BATCH_SIZE, batch_flow


def run() -> None:
    feeders = [(f"bus23 {case}", "bus23", case, BATCH_SIZE) for case in FEEDERS["bus23"].cases]
    runs = [("bus23, five cases", "bus23", 640)]
    for label, master, weeks, samples in (
        ("IEEE 123", "ieee123/IEEE123Master.dss", BATCH_SIZE, 640),
        ("IEEE 8500", "ieee8500/Master.dss", 4, 96),
    ):
        if path := public_feeder(master):
            feeders.append((label, path, None, weeks))
            runs.append((label, path, samples))
    for each in feeders:
        steps(*each)
    for each in runs:
        to_the_same_interval(*each)


def steps(label: str, feeder: str | Path, case: str | None, compared: int) -> None:
    """OpenDSS solves the first `compared` of the batch engine's weeks."""
    study = Study(feeder, case)
    weeks, assignment, switched = study.weeks(BATCH_SIZE), study.assignment, study.circuit.switched
    flow = batch_flow(study.circuit, assignment, weeks.shape[2])
    stepper = Stepper(study.circuit.script, assignment.feeds)
    flow.advance(flow.start(BATCH_SIZE), weeks[:, :1])
    hours = {}

    def ours() -> None:
        hours["ours"] = [flow.advance(flow.start(BATCH_SIZE), weeks).during(0, 168 * compared)]

    def theirs() -> None:
        hours["theirs"] = []
        for week in weeks[:compared]:
            stepper.restart()
            hours["theirs"].append(stepper.advance(assignment.feed_values(week)))

    times = np.divide(
        fastest(ours, theirs, rounds=3 if compared == BATCH_SIZE else 1), (BATCH_SIZE, compared)
    )
    losses = [
        sum(
            net.loss_kw(each.voltages, net.currents(each.voltages, each.settings)).sum()
            for each in hours[side]
        )
        for side, net in (("ours", switched), ("theirs", stepper.circuit.switched))
    ]
    gap, error = abs(losses[0] / losses[1] - 1), error_with_controls_fixed(feeder, case)
    print(
        f"  {label:17}{1e6 * times[0] / 168:7,.1f} µs an hour against "
        f"{1e6 * times[1] / 168:6,.0f}: {times[1] / times[0]:4.1f}× "
        f"{verdict(times[1] >= 10 * times[0], '10')}; "
        f"losses differ by {100 * gap:.0e} % {verdict(gap <= 0.002, '0.2')}; "
        f"with controls fixed, voltages by {error:.0e} pu {verdict(error <= 1e-6, '1e-6')}"
    )


def error_with_controls_fixed(feeder: str | Path, case: str | None) -> float:
    with TemporaryDirectory() as folder:
        fixed = Path(folder, "fixed.dss")
        first = (
            f'Redirect "{FEEDERS["bus23"].folder / "cases" / case}"\n'
            if case not in (None, "base")
            else ""
        )
        fixed.write_text(f"{first}CalcVoltageBases\nSolve\nSet ControlMode=off")
        study = Study(feeder, fixed)
    week, assignment = study.weeks(1), study.assignment
    flow = batch_flow(study.circuit, assignment, week.shape[2])
    stepper = Stepper(study.circuit.script, assignment.feeds, 1e-9)
    truth = stepper.advance(assignment.feed_values(week))
    return float(np.abs(flow.advance(flow.start(1), week).voltages - truth.voltages).max())


def to_the_same_interval(label: str, feeder: str | Path, samples: int) -> None:
    """Whole runs on one core. A wider interval counts as the further samples that it would cost."""
    results = {}

    def assess(engine: str) -> None:
        results[engine] = cosim.assess(feeder, samples=samples, engine=engine, jobs=1).summary

    ours, theirs = fastest(partial(assess, "batch"), partial(assess, "opendss"), rounds=1)
    assert results["batch"]["engine"] == "batch"
    widening = max(
        np.ptp(results["batch"]["cases"][case][name]["ci95"]) / width
        for case, figures in results["opendss"]["cases"].items()
        for name in ("loss_mwh", "violation_pu_h")
        if (width := np.ptp(figures[name]["ci95"]))
    )
    sooner = theirs / (ours * widening**2)
    print(
        f"  {label:17} {samples} weeks, audit included: {ours:.1f} s against {theirs:.1f}, "
        f"intervals {widening:.4f}× as wide: {sooner:.1f}× sooner {verdict(sooner >= 5, '5')}"
    )
