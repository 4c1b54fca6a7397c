"""The balanced estimators against published answers and against two peer libraries."""

import re

import numpy as np
import pandas as pd
import pytest

import cosim
from reference import READING_COLUMNS, as_phasors, bundled

# On 100 kV and 100 MVA, one per unit is 100 Ω, 100 kV or 100,000 kW.
OHMS, KV, KW = 100, 100, 100_000


def three_buses(write, branches):
    lines = [
        f"New Line.l{a}{b} bus1={a} bus2={b} r1={r * OHMS} x1={x * OHMS} b1={1e6 * charging / OHMS}"
        for a, b, r, x, charging in branches
    ]
    return write(
        "three.dss",
        "\n".join(
            [
                "New Circuit.three bus1=1 basekv=100 r1=0 x1=1e-7 r0=0 x0=1e-7",
                *lines,
                *(f"New Load.n{bus} bus1={bus} kv=100 kw=30000 kvar=10000" for bus in (2, 3)),
                "Set VoltageBases=[100]\nCalcVoltageBases",
            ]
        ),
    )


def in_units(rows):
    scaled = [
        (kind, place, terminal, None, value * unit, sigma * unit)
        for kind, place, terminal, value, sigma in rows
        for unit in [KV if kind == "v" else KW]
    ]
    return pd.DataFrame(scaled, columns=READING_COLUMNS)


@pytest.fixture
def abur(write):
    """Abur and Gómez Expósito (2004), example 2.2."""
    feeder = three_buses(
        write, [(1, 2, 0.01, 0.03, 0), (1, 3, 0.02, 0.05, 0), (2, 3, 0.03, 0.08, 0)]
    )
    readings = in_units(
        [
            ("p", "line.l12", 1, 0.888, 0.008),
            ("p", "line.l13", 1, 1.173, 0.008),
            ("p", "2", None, -0.501, 0.01),
            ("q", "line.l12", 1, 0.568, 0.008),
            ("q", "line.l13", 1, 0.663, 0.008),
            ("q", "2", None, -0.286, 0.01),
            ("v", "1", None, 1.006, 0.004),
            ("v", "2", None, 0.968, 0.004),
        ]
    )
    return lambda **options: cosim.estimate(
        feeder, readings, balanced=True, pseudo=False, **options
    )


@pytest.mark.parametrize(
    "options", [{}, {"linear_step": "normal"}, {"linear_step": "qr"}, {"method": "decoupled"}]
)
def test_abur_example(abur, options):
    result = abur(**options)
    assert result.state["v_pu"].tolist() == pytest.approx([0.9996, 0.9741, 0.9438], abs=1e-4)
    assert result.state["angle_deg"].tolist() == pytest.approx([0, -1.2475, -2.7457], abs=1e-4)
    assert result.snapshots["objective"][0] == pytest.approx(8.638193, abs=1e-5)
    assert result.snapshots["freedom"][0] == 3


def test_dc_is_the_linear_fit_of_angle_differences_over_reactances(abur):
    result = abur(method="dc")
    jacobian = np.array([[-1 / 0.03, 0], [0, -1 / 0.05], [1 / 0.03 + 1 / 0.08, -1 / 0.08]])
    values, sigmas = np.array([0.888, 1.173, -0.501]), np.array([0.008, 0.008, 0.01])
    whitened = jacobian / sigmas[:, None]
    angles, [objective], *_ = np.linalg.lstsq(whitened, values / sigmas)
    deviations = np.sqrt(np.diag(np.linalg.inv(whitened.T @ whitened)))
    state = result.state.iloc[1:]
    assert np.radians(state["angle_deg"]).tolist() == pytest.approx(angles, abs=1e-7)
    assert np.radians(state["angle_std_deg"]).tolist() == pytest.approx(deviations, rel=0.01)
    assert state["v_pu"].tolist() == pytest.approx([1, 1])
    assert state["v_std_pu"].isna().all()
    assert result.snapshots.loc[0, ["iterations", "freedom"]].tolist() == [1, 1]
    assert result.snapshots["objective"][0] == pytest.approx(objective, rel=1e-5)
    assert result.residuals["estimate"][:3].tolist() == pytest.approx(
        KW * jacobian @ angles, rel=1e-5
    )


def test_crow_problem(write):
    """Crow, Computational Methods for Electric Power Systems, problems 6.6 and 6.7."""
    branches = [(1, 2, 0.01, 0.1, 0.05), (1, 3, 0.05, 0.1, 0.025), (2, 3, 0.05, 0.1, 0.025)]
    loads = [0.35, 0.4, 0.25]
    readings = in_units(
        [
            ("p", "line.l12", 1, 0.12, 0.02),
            ("p", "line.l13", 1, 0.1, 0.02),
            ("p", "line.l23", 2, -0.04, 0.02),
            *(
                ("p", str(n + 1), None, p - loads[n], 0.015)
                for n, p in enumerate((0.58, 0.3, 0.14))
            ),
            ("v", "2", None, 1.04, 0.01),
            ("v", "3", None, 0.98, 0.01),
        ]
    )
    options = {"balanced": True, "pseudo": False, "known_source": True}
    result = cosim.estimate(three_buses(write, branches), readings, **options)
    assert result.state["v_pu"].tolist() == pytest.approx([1, 1.0258, 0.979], abs=5e-5)
    assert result.state["angle_deg"].tolist() == pytest.approx([0, -0.975, 0.042], abs=5e-4)
    assert result.snapshots["objective"][0] == pytest.approx(5.417915, abs=1e-5)
    estimates = result.residuals["estimate"] / ([KW] * 6 + [KV] * 2) + [0, 0, 0, *loads, 0, 0]
    published = [0.1474, 0.0783, -0.0399, 0.5757, 0.3034, 0.1336, 1.0258, 0.979]
    assert estimates.tolist() == pytest.approx(published, abs=5e-5)


@pytest.mark.parametrize(
    ("name", "loss_mw", "angle_deg", "misprinted"),
    [("ieee30", 17.55, 0.45, []), ("ieee118", 132.86, 0.02, ["30"])],
)
def test_the_transmission_cases_give_their_published_solutions(
    name, loss_mw, angle_deg, misprinted
):
    """The archive's own solutions fit its data only this well; each feeder's README says how."""
    result = cosim.inspect(name)
    published = pd.read_csv(bundled(name)[0].with_name("published.csv"), dtype={"bus": str})
    gap = result.voltages.query("phase == 1").set_index("bus") - published.set_index("bus")
    assert gap["v_pu"].drop(misprinted).abs().max(skipna=False) < 0.001
    assert gap["angle_deg"].abs().max() < angle_deg
    assert result.summary["loss_kw"] / 1000 == pytest.approx(loss_mw, rel=1e-3)


@pytest.mark.parametrize("name", ["ieee30", "ieee118"])
def test_the_classical_family_on_the_transmission_cases(name):
    measured = cosim.measure(name, balanced=True)
    readings, truth = (
        table.query("time == time.max()") for table in (measured.readings, measured.truth)
    )

    def solve(**options):
        result = cosim.estimate(name, readings, balanced=True, pseudo=False, **options)
        assert not any("X/R" in note for note in result.notes)
        return as_phasors(result.state)

    wls = solve()
    assert np.abs(wls - as_phasors(truth)).max() < 0.004
    for options in ({"linear_step": "normal"}, {"linear_step": "qr"}, {"method": "decoupled"}):
        assert np.abs(solve(**options) - wls).max() < 1e-7
    assert 1e-6 < np.abs(solve(method="fast-decoupled") - wls).max() < 0.004
    assert np.abs(np.angle(solve(method="dc") / wls, deg=True)).max() < 2


def test_decoupled_methods_say_when_they_do_not_suit():
    meters = pd.DataFrame({"type": "voltage", "location": ["1", "23"], "error_pct": 1})
    result = cosim.validate("bus23", meters=meters, method="dc", balanced=True, days=1)
    assert any("ratio is 2.1, which is too low for the method dc" in note for note in result.notes)
    with pytest.raises(cosim.InputError, match="needs `balanced`"):
        cosim.validate("ieee30", method="fast-decoupled")
    with pytest.raises(cosim.InputError, match="Current readings"):
        cosim.validate("bus23", method="decoupled", balanced=True, days=1)


def test_the_balanced_equivalent_is_exact_across_a_phase_shift(small):
    extra = """
        New Transformer.t buses=[b low] conns=[delta wye] kvs=[11 0.4] kvas=[500 500]
        New Load.works bus1=low conn=delta kv=0.4 kw=200 kvar=60
    """
    rows = [("voltage", "src"), ("flow", "line.one"), ("flow", "line.two"), ("pmu", "low")]
    rows.append(("current", "transformer.t"))
    meters = pd.DataFrame(rows, columns=["type", "location"]).assign(error_pct=1e-5)
    feeder = small(extra)
    three, one = (cosim.measure(feeder, meters=meters, balanced=choice) for choice in (False, True))
    keys = ["time", "kind", "location"]
    by_phase, whole = (
        three.readings.groupby(keys)["value"],
        one.readings.groupby(keys)["value"].first(),
    )
    factors = whole.index.get_level_values("kind").map({"v": 3**0.5, "p": 3, "q": 3}).fillna(1)
    assert whole.to_numpy() == pytest.approx(by_phase.first().to_numpy() * factors, rel=1e-4)
    scada = one.readings.query("kind in ('v', 'p', 'q', 'v_angle')")
    for method in ("wls", "decoupled"):
        state = cosim.estimate(
            feeder, scada, balanced=True, pseudo=False, method=method, jobs=1
        ).state
        phase_1 = three.truth.query("phase == 1")
        assert np.abs(as_phasors(state).to_numpy() - as_phasors(phase_1).to_numpy()).max() < 1e-5


def test_an_unbalanced_feeder_says_how_far_off_its_equivalent_is():
    result = cosim.validate("ieee13", balanced=True, days=1)
    misfit = float(re.search(r"equivalent is off by up to (\S+) pu", result.notes[0])[1])
    assert result.summary["methods"]["wls"]["v_rmse_pu"] < misfit < 0.03


@pytest.mark.filterwarnings("ignore:::pandapower")
def test_agreement_with_pandapower_on_ieee30():
    pytest.importorskip("pandapower", reason="the extra `bench` brings it")
    from pandapower import create_measurement, networks
    from pandapower.estimation import estimate

    readings = cosim.measure("ieee30", balanced=True).readings.query("time == time.max()")
    # pandapower counts a shunt into its bus's injection; we count it into the network.
    readings = readings.query("location not in ('10', '24') and kind != 'steps'")
    ours = cosim.estimate("ieee30", readings, balanced=True, pseudo=False).state.set_index("bus")

    net = networks.case_ieee30()
    for kind, place, value, sigma in readings[["kind", "location", "value", "sigma"]].to_numpy():
        if place.isdigit():
            bus = int(place) - 1
            unit = net.bus["vn_kv"][bus] if kind == "v" else -1000
            create_measurement(net, kind, "bus", value / unit, sigma / abs(unit), bus)
            continue
        first, second = (int(bus) - 1 for bus in place.partition(".")[2][1:].split("_"))
        for table, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
            for near, far in (sides, sides[::-1]):
                for index in (
                    net[table].query(f"{near}_bus == {first} and {far}_bus == {second}").index
                ):
                    create_measurement(
                        net, kind, table, value / 1000, sigma / 1000, index, side=near
                    )
    assert len(net.measurement) == len(readings)
    unattached = [bus - 1 for bus in (6, 9, 22, 25, 27, 28)]
    assert estimate(net, "wls_with_zero_constraint", tolerance=1e-9, zero_injection=unattached)
    ours = ours.loc[[str(bus + 1) for bus in net.bus.index]]
    ours["angle_deg"] -= ours["angle_deg"]["1"]  # our reference lies behind the source's impedance
    assert ours["v_pu"].tolist() == pytest.approx(net.res_bus_est["vm_pu"].tolist(), abs=1e-6)
    assert ours["angle_deg"].tolist() == pytest.approx(
        net.res_bus_est["va_degree"].tolist(), abs=1e-4
    )


@pytest.mark.parametrize(("z0", "within_pu"), [(0.4 + 0.35j, 1e-7), (0.7 + 1.1j, 2e-4)])
def test_agreement_with_power_grid_model_on_an_unbalanced_feeder(small, z0, within_pu):
    """With coupled phases that library stops short of the optimum, as the objective shows."""
    pgm = pytest.importorskip("power_grid_model", reason="the extra `bench` brings it")

    def component(name, **columns):
        array = pgm.initialize_array("input", name, len(columns["id"]))
        for column, values in columns.items():
            array[column] = values
        return array

    extra = f"""
        Edit LineCode.wire r0={z0.real} x0={z0.imag} c1=0 c0=0
        BatchEdit Line..* linecode=wire
        Edit Vsource.source x1=1e-6 x0=1e-6
        New Load.lopsided bus1=b.1 phases=1 kv=6.35 kw=400 kvar=100
    """
    rows = [("voltage", "a", 1), ("voltage", "b", 1), ("flow", "line.one", 2)]
    rows += [("injection", "a", 5), ("injection", "b", 5)]
    meters = pd.DataFrame(rows, columns=["type", "location", "error_pct"])
    feeder = small(extra)
    readings = cosim.measure(feeder, meters=meters).readings.query("time == time.max()")
    # That library takes one sigma for a voltage sensor's three phases, and has no source EMF: it
    # needs phasors at the source to hold it balanced.
    readings = readings.assign(sigma=readings["sigma"].where(readings["kind"] != "v", 0.02))
    ours = cosim.estimate(feeder, readings, pseudo=False, known_source=True).state

    def sensor(kind, place, column):
        return 1000 * readings.query("kind == @kind and location == @place")[column].to_numpy()

    places = ["line.one", "a", "b"]
    km, volts = np.array([4, 5]), 1.02 * 11e3 / 3**0.5
    ends = {"from_node": [0, 1], "to_node": [1, 2], "from_status": 1, "to_status": 1}
    impedances = {"r1": 0.4 * km, "x1": 0.35 * km, "r0": z0.real * km, "x0": z0.imag * km}
    model = pgm.PowerGridModel(
        {
            "node": component("node", id=[0, 1, 2], u_rated=11e3),
            "line": component("line", id=[3, 4], **ends, **impedances, c1=0, c0=0, tan1=0, tan0=0),
            "source": component("source", id=[5], node=0, status=1, u_ref=1.02),
            "asym_load": component("asym_load", id=[6, 7], node=[1, 2], status=1, type=0),
            "asym_voltage_sensor": component(
                "asym_voltage_sensor",
                id=[8, 9, 10],
                measured_object=[0, 1, 2],
                u_sigma=[1e-3, 20, 20],
                u_measured=[[volts] * 3, sensor("v", "a", "value"), sensor("v", "b", "value")],
                u_angle_measured=[np.radians([0, -120, 120]), [np.nan] * 3, [np.nan] * 3],
            ),
            "asym_power_sensor": component(
                "asym_power_sensor",
                id=[11, 12, 13],
                measured_object=[3, 1, 2],
                measured_terminal_type=[
                    pgm.MeasuredTerminalType[t] for t in ("branch_from", "node", "node")
                ],
                **{
                    f"{kind}_{name}": [sensor(kind, place, column) for place in places]
                    for kind in "pq"
                    for name, column in (("measured", "value"), ("sigma", "sigma"))
                },
            ),
        }
    )
    theirs = model.calculate_state_estimation(
        symmetric=False, calculation_method="newton_raphson", error_tolerance=1e-10
    )["node"]
    found = as_phasors(ours).to_numpy().reshape(3, 3)
    expected = theirs["u_pu"] * np.exp(1j * theirs["u_angle"])
    assert np.ptp(np.abs(expected[2])) > 0.005
    assert np.abs(found - expected).max() < within_pu

    def objective(state):
        v, z1 = state * 11e3 / 3**0.5, 0.4 + 0.35j
        per_km = (z0 - z1) / 3 + z1 * np.eye(3)
        one, two = np.linalg.solve(per_km, (v[:2] - v[1:]).T).T / km[:, None]
        powers = v * np.conj([one, two - one, -two])
        fitted = {("v", "a"): np.abs(v[1]), ("v", "b"): np.abs(v[2])}
        for place, power in zip(places, powers, strict=True):
            fitted |= {("p", place): power.real, ("q", place): power.imag}
        return sum(
            np.sum(((sensor(*key, "value") - h) / sensor(*key, "sigma")) ** 2)
            for key, h in fitted.items()
        )

    assert objective(found) < objective(expected) + 1e-3
