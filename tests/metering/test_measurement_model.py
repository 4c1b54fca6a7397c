import numpy as np
import pytest

from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.script import read_script
from cosim.metering.model import MeasurementModel
from cosim.metering.places import CURRENT_KINDS, POWER_KINDS, VOLTAGE_KINDS, Channel, Places
from reference import bundled, conductors, phasors


@pytest.fixture(scope="module")
def circuit():
    return Circuit(read_script(*bundled("ieee13")))


@pytest.fixture(scope="module")
def expected(circuit):
    """Every kind of reading, with the value that OpenDSS gives it."""
    dss, found = circuit.engine, {}
    elements = ["line.632670", "line.684611", "transformer.xfm1", "transformer.reg2"]
    for name in [*elements, "capacitor.cap1", "load.671", "load.646", "vsource.source"]:
        for terminal, _, phase, amps, kva in conductors(dss, name):
            values = (kva.real, kva.imag, abs(amps), np.angle(amps, deg=True), amps.real, amps.imag)
            for kind, value in zip(POWER_KINDS + CURRENT_KINDS, values, strict=True):
                found[Channel(kind, name, terminal, str(phase))] = value
                if kind in POWER_KINDS:
                    total = Channel(kind, name, terminal, "")
                    found[total] = found.get(total, 0) + value
    dss.Circuit.SetActiveBus("675")
    a, b, c = phasors(dss.Bus.Voltages()) / 1000
    for phase, kv in {"1": a, "3": c, "12": a - b, "31": c - a}.items():
        for kind, value in zip(VOLTAGE_KINDS, (abs(kv), np.angle(kv, deg=True)), strict=True):
            found[Channel(kind, "675", 0, phase)] = value
    # An injection leaves out the capacitor at 675, and is zero where nothing is attached.
    found[Channel("q", "675", 0, "1")], found[Channel("p", "675", 0, "")] = -190, -843
    found[Channel("p", "680", 0, "2")] = 0
    found[Channel("p", "load.646", 1, "23")] = found[Channel("p", "load.646", 1, "")]
    return found


def test_every_kind_of_reading_equals_opendss_own(circuit, expected):
    model = MeasurementModel.of(Places(circuit.network), list(expected))
    values = model.values(circuit.state) * model.units
    assert dict(zip(expected, values, strict=True)) == pytest.approx(expected, abs=1e-4)


def test_the_jacobian_equals_finite_differences(circuit, expected):
    model = MeasurementModel.of(Places(circuit.network), list(expected))
    state, step = circuit.state, 1e-8
    jacobian = model.jacobian(state).toarray()
    for column, change in enumerate(np.vstack([np.eye(len(state)), 1j * np.eye(len(state))])):
        slope = (
            (model.values(state + step * change) - model.values(state - step * change)) / 2 / step
        )
        assert jacobian[:, column] == pytest.approx(slope, rel=1e-4, abs=1e-3)


def test_opendss_solution_obeys_the_constraints(circuit):
    law = MeasurementModel.of(Places(circuit.network), []).kirchhoff.tocsr()
    assert np.abs(law @ np.append(circuit.state.real, circuit.state.imag)).max() < 1e-7
