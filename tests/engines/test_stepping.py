import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.engines.opendss.script import read_script
from cosim.engines.opendss.stepping import Stepper
from cosim.network.equipment import Feeds
from reference import bundled, conductors

TAP = 0.00625


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    out = tmp_path_factory.mktemp("recorded")
    return cosim.assess("bus23", samples=4, record=True, out=out, report=False, jobs=1)


def hourly(table, case, column, **where):
    rows = table[(table["case"] == case) & (table[list(where)] == pd.Series(where)).all(axis=1)]
    return rows[column].to_numpy()


@pytest.mark.parametrize(("case", "target"), [("regulator", 1.0157), ("all", 1.010)])
@pytest.mark.parametrize("phase", [1, 2, 3])
def test_the_compensator_holds_bus_6_within_a_tap_of_its_band(recorded, case, target, phase):
    v = hourly(recorded.voltages, case, "v_pu", bus="6", phase=phase)
    tap = hourly(recorded.devices, case, "position", element=f"transformer.reg_{'abc'[phase - 1]}")
    assert len(v) == 4 * 168
    assert np.ptp(tap) >= 5
    assert np.abs(v - target)[np.abs(tap) < 16].max() <= 0.01 + TAP


def test_the_compensator_agrees_with_sensing_bus_6_directly(write):
    remote = "\n".join(f"Edit RegControl.reg_{p} r=0 x=0 bus=6.{n}" for n, p in enumerate("abc", 1))
    direct = write("direct.dss", f'Redirect "{bundled("bus23", "regulator")[1]}"\n{remote}')
    out = direct.parent / "out"
    result = cosim.assess(
        "bus23", case=["regulator", direct], samples=2, record=True, out=out, jobs=1
    )
    compensated, sensed = (
        hourly(result.devices, case, "position", element="transformer.reg_a")
        for case in ("regulator", "direct")
    )
    assert np.abs(compensated - sensed).max() <= 1


@pytest.mark.parametrize(
    ("case", "bank", "line", "on_amps", "off_amps"),
    [
        ("capacitors", "c8", "l8_16", 59.44, 50.24),
        ("capacitors", "c21", "l21_22", 14.37, 9.26),
        ("all", "c21", "l21_22", 14.40, 9.28),
    ],
)
def test_each_switched_bank_obeys_both_thresholds(recorded, case, bank, line, on_amps, off_amps):
    amps = hourly(recorded.currents, case, "i_a", element=f"line.{line}", terminal=1, phase=1)
    is_on = hourly(recorded.devices, case, "setting", element=f"capacitor.{bank}") == 1
    assert is_on[amps > on_amps].all()
    assert not is_on[amps < off_amps].any()
    assert (amps > on_amps).any()
    assert (amps < off_amps).any()
    assert set(is_on[(off_amps < amps) & (amps < on_amps)]) == {True, False}


def test_inverters_follow_their_volt_var_curve(recorded):
    v = hourly(recorded.voltages, "voltvar", "v_pu", bus="23", phase=1)
    q = hourly(recorded.powers, "voltvar", "q_kvar", element="pvsystem.pv23")
    expected = 1000 * np.interp(v, [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44])
    assert q.max() > 50
    assert np.abs(q - expected).max() < 10


def test_p_and_q_are_driven_apart_whatever_the_rating(small):
    extra = """
        New Load.unity bus1=b kv=11 kw=10 pf=1 status=fixed
        New Load.spare bus1=b kv=11 kw=0 kvar=0
        New Generator.g bus1=a kv=11 kw=100 pf=1
        New XYCurve.efficiency npts=2 xarray=[0 1] yarray=[0.8 0.9]
        New PVSystem.pv bus1=a kv=11 pmpp=200 kva=200 irradiance=0.7 effcurve=efficiency
    """
    names = ["load.shop", "load.unity", "load.spare", "generator.g", "pvsystem.pv"]
    stepper = Stepper(read_script(small(extra)), Feeds(tuple(names)), tolerance=1e-9)
    for power in ([100 + 0j, 20 + 7j, 5 - 3j, 50 - 20j, 8], [0 + 50j, 3, 0, 0, 150]):
        stepper.advance(np.array([power], dtype=complex))
        drawn = [sum(c[-1] for c in conductors(stepper.circuit.engine, name)) for name in names]
        assert drawn * np.array([1, 1, 1, -1, -1]) == pytest.approx(power, abs=1e-4)


@pytest.mark.parametrize("case", ["capacitors", "all", "voltvar"])
def test_a_restart_forgets_what_ran_before(case):
    script, loads = read_script(*bundled("bus23", case)), [f"load.n{n}" for n in range(2, 24)]
    day = (189 + 124j) * np.linspace(0.6, 0.8, 6)[:, None] * np.ones(22)
    fresh, used = (Stepper(script, Feeds(tuple(loads))) for _ in range(2))
    for stepper in (fresh, used):
        stepper.restart()
    assert not np.array_equal(used.advance(0.2 * day).settings[-1], fresh.settings)
    used.restart()
    first, second = fresh.advance(day), used.advance(day)
    assert np.array_equal(first.settings, second.settings)
    assert np.abs(first.voltages - second.voltages).max() < 1e-12


def test_a_battery_starts_each_sample_with_the_same_charge(small):
    battery = "New Storage.b bus1=b kv=11 kwrated=100 kwhrated=300 state=discharging"
    stepper = Stepper(read_script(small(battery)), Feeds())
    outputs = []
    for _ in range(2):
        stepper.restart()
        outputs.append(stepper.advance(np.zeros((6, 0), dtype=complex)).der_kva[:, 0].real)
    assert outputs[0][0] > 90 > 1 > outputs[0][-1]
    assert np.array_equal(*outputs)


def test_currents_and_losses_are_opendss_own_at_each_hours_settings():
    stepper = Stepper(
        read_script(*bundled("bus23", "all")), Feeds(tuple(f"load.n{n}" for n in range(2, 24)))
    )
    circuit = stepper.circuit
    branches, seen = circuit.network.branches, set()
    for level in (0.2, 1.3, 0.6):
        hour = stepper.advance(np.full((1, 22), level * (189 + 124j)))
        seen.add(tuple(hour.settings[0]))
        currents = circuit.switched.currents(hour.voltages, hour.settings)
        loss_kw = circuit.switched.loss_kw(hour.voltages, currents)[0]
        assert loss_kw == pytest.approx(circuit.engine.Circuit.Losses()[0] / 1000, rel=1e-8)
        amps = currents[0] * 1000 / branches.row_base_kv
        for name in ("transformer.reg_b", "capacitor.c21", "line.l8_16"):
            rows = branches.rows(name).ravel()
            theirs = [conductor[3] for conductor in conductors(circuit.engine, name)]
            assert amps[rows[branches.row_node[rows] >= 0]] == pytest.approx(theirs, abs=1e-6)
    assert len(seen) == 3
