"""The whole of `replay` against OpenDSS's own yearly solve of the same hours."""

from pathlib import Path

import cosim
from benchmarks.common import fastest, public_feeder
from cosim.arrays import Complexes
from cosim.engines.opendss.circuit import ASSESSMENT_TOLERANCE, Circuit
from cosim.sampling.assignment import Assignment


def run() -> None:
    for case in ("base", "capacitors", "regulator", "all", "voltvar"):
        compare(f"bus23 {case}", "bus23", case)
    if master := public_feeder("ieee123/IEEE123Master.dss"):
        compare("IEEE 123", master, None)


def compare(label: str, path: str | Path, case: str | None) -> None:
    feeder, theirs = cosim.Feeder(path, case=case), cosim.Feeder(path, case=case)
    sampler, bare = cosim.Sampler(theirs), theirs._circuit
    year = sampler._assigned.history.power
    hours = year.reshape(-1, year.shape[-1])
    give_yearly_shapes(bare, sampler._assignment, sampler._assignment.power_kva(hours))

    def solve() -> None:
        bare.engine.Text.Command(f"set hour=0 number={len(hours)}")
        bare.engine.Solution.Solve()

    alone, ours = fastest(solve, lambda: cosim.replay(feeder, jobs=1), rounds=3)
    print(
        f"  {label:17}bare {1e6 * alone / len(hours):4.0f} µs an hour; "
        f"replay {1e6 * ours / len(hours):4.0f}, {ours / alone:.2f}× as long"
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
