"""An hourly step with its read-out, against OpenDSS's own yearly solve of the same hours."""

from pathlib import Path

import numpy as np

from benchmarks.common import Study, fastest, public_feeder, verdict
from cosim.arrays import Complexes
from cosim.engines.opendss.circuit import ASSESSMENT_TOLERANCE, Circuit
from cosim.engines.opendss.stepping import Stepper
from cosim.sampling.assignment import Assignment
from cosim.simulation.indicators import Indicators

WEEKS = 20


def run() -> None:
    for case in ("base", "capacitors", "regulator", "all", "voltvar"):
        compare(f"bus23 {case}", "bus23", case)
    if master := public_feeder("ieee123/IEEE123Master.dss"):
        compare("IEEE 123", master, None)


def compare(label: str, feeder: str | Path, case: str | None) -> None:
    study = Study(feeder, case)
    bare, assignment = study.circuit, study.assignment
    weeks = [assignment.power_kva(week) for week in study.weeks(WEEKS)]
    give_yearly_shapes(bare, assignment, np.concatenate(weeks))

    stepper = Stepper(bare.script, assignment.feeds)
    switched = stepper.circuit.switched
    indicators = Indicators(switched, bare.devices, bare.limits_pu)

    def theirs() -> None:
        bare.engine.Text.Command(f"set hour=0 number={168 * WEEKS}")
        bare.engine.Solution.Solve()

    def with_read_out() -> None:
        for week in weeks:
            stepper.restart()
            hours = stepper.advance(week)
            switched.loss_kw(hours.voltages, switched.currents(hours.voltages, hours.settings))

    def with_indicators() -> None:
        for week in weeks:
            stepper.restart()
            indicators.measure(stepper.advance(week), np.ones(7), np.arange(7), None)

    def restarts() -> None:
        for _ in weeks:
            stepper.restart()

    alone, ours, whole, restarting = fastest(theirs, with_read_out, with_indicators, restarts)
    print(
        f"  {label:17}bare {1e6 * alone / (168 * WEEKS):4.0f} µs an hour; with read-out "
        f"{ours / alone:.2f}× {verdict(ours <= 1.5 * alone, '1.5')}, "
        f"of which restarting each week {restarting / alone:.2f}; "
        f"with every indicator {whole / alone:.2f}×"
    )


def give_yearly_shapes(circuit: Circuit, assignment: Assignment, power_kva: Complexes) -> None:
    engine, ratings = circuit.engine, {element.name: element for element in circuit.elements}
    for index, name in enumerate(assignment.elements):
        engine.Text.Command(f"new loadshape.s{index} npts={len(power_kva)} interval=1")
        engine.LoadShape.Name(f"s{index}")
        engine.LoadShape.PMult(power_kva[:, index].real / ratings[name].kw)
        engine.LoadShape.QMult(power_kva[:, index].imag / (ratings[name].kvar or 1))
        always_on = " %cutin=0 %cutout=0" * name.startswith("pvsystem")
        engine.Text.Command(f"edit {name} yearly=s{index}{always_on}")
    engine.Text.Command(f"set mode=yearly stepsize=1h tolerance={ASSESSMENT_TOLERANCE}")
