"""OpenDSS driven by hand, as the independent side of the tests."""

import numpy as np
import opendssdirect
import pandas as pd

from cosim.bundled import FEEDERS
from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.script import read_script

PUBLIC_FEEDERS = [
    *(f"ieee4/4Bus-{name}-Bal.DSS" for name in ("DY", "GrdYD", "OYOD", "YD", "YY")),
    "ieee4/4bus-OYOD-UnBal.dss",
    "ieee13/IEEE13Nodeckt.dss",
    "ieee30/Master.dss",
    "ieee34/ieee34Mod1.dss",
    "ieee37/ieee37.dss",
    "ieee123/IEEE123Master.dss",
    "ieee8500/Master.dss",
    "ieee8500/Master-unbal.dss",
    "ieee_eulv/Master.dss",
    "epri_ckt5/Master_ckt5.dss",
    "epri_j1/Master_withPV.dss",
    "usp13_pv_storage/MASTER_RedeTeste13Barras.dss",
    "iowa240/Master.dss",
    "smartds_p1udt5257/substations/p1uhs21_1247/p1uhs21_1247--p1udt5257/Master.dss",
    "au_lv_n_4wire/Master.dss",
    "au_nando_lv/LVcircuit-master.txt",
]
READING_COLUMNS = ["kind", "location", "terminal", "phase", "value", "sigma"]


def bundled(name, case=None):
    """The paths of a bundled master file and of one of its cases."""
    folder = FEEDERS[name].folder
    return folder / "master.dss", case and folder / "cases" / f"{case}.dss"


def plain_engine(*files, tolerance=1e-9):
    """The library's global engine, which cosim never uses, with the files compiled and solved."""
    dss = opendssdirect
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command("clear")
    for file in filter(None, files):
        dss.Text.Command(f'redirect "{file}"')
    dss.Text.Command("calcvoltagebases")
    dss.Text.Command(f"set tolerance={tolerance} maxiterations=200 maxcontroliter=100")
    dss.Solution.Solve()
    assert dss.Solution.Converged()
    return dss


def solved_off_rating(master, case=None):
    """A circuit solved at other loads than the estimator starts from. Its engine is the truth."""
    circuit = Circuit(read_script(master, case), tolerance=1e-10)
    dss, rng = circuit.engine, np.random.default_rng(1)
    for _ in dss.Loads:
        dss.Loads.kW(dss.Loads.kW() * rng.uniform(0.5, 0.9))
    dss.Solution.Solve()
    assert dss.Solution.Converged()
    return circuit


def phasors(pairs):
    return np.array(pairs).view(complex)


def node_voltages(dss):
    """Per unit, by node name."""
    found = {}
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        for node, voltage in zip(dss.Bus.Nodes(), phasors(dss.Bus.PuVoltage()), strict=True):
            found[f"{bus}.{node}"] = voltage
    return pd.Series(found)


def conductors(dss, element):
    """Terminal, bus, phase, amperes and kVA of each conductor that is not grounded."""
    dss.Circuit.SetActiveElement(element)
    active = dss.CktElement
    width, buses = active.NumConductors(), active.BusNames()
    flows = zip(
        active.NodeOrder(), phasors(active.Currents()), phasors(active.Powers()), strict=True
    )
    return [
        (index // width + 1, buses[index // width].partition(".")[0].lower(), phase, amps, kva)
        for index, (phase, amps, kva) in enumerate(flows)
        if phase
    ]


def exact_readings(dss, source_bus):
    """The source's voltages, every injection, some flows and current phasors, and the settings."""
    rows = []
    dss.Circuit.SetActiveBus(source_bus)
    for phase, volts in zip(dss.Bus.Nodes(), phasors(dss.Bus.Voltages()), strict=True):
        rows.append(("v", source_bus, None, phase, abs(volts) / 1000, abs(volts) * 1e-6))
    injections = {}
    for name in dss.Circuit.AllElementNames():
        kind = name.lower().partition(".")[0]
        if kind in ("load", "generator", "pvsystem", "storage", "vsource"):
            for _, bus, phase, _, kva in conductors(dss, name):
                injections[bus, phase] = injections.get((bus, phase), 0) - kva
    for (bus, phase), kva in injections.items():
        sigma = 0.01 * abs(kva) + 0.01
        rows += [("p", bus, None, phase, kva.real, sigma), ("q", bus, None, phase, kva.imag, sigma)]
    lines = [f"line.{line.Name()}" for line in dss.Lines]
    for line in lines[:: len(lines) // 6 + 1]:
        for terminal, _, phase, amps, kva in conductors(dss, line):
            parts = {"p": kva.real, "q": kva.imag, "i_re": amps.real, "i_im": amps.imag}
            rows += [(k, line, terminal, phase, v, 0.01 * abs(v) + 0.1) for k, v in parts.items()]
    return pd.DataFrame(rows + settings(dss), columns=READING_COLUMNS)


def settings(dss):
    rows = []
    for name, winding in [(c.Transformer(), c.TapWinding()) for c in dss.RegControls]:
        kind = "transformer" if name in dss.Transformers.AllNames() else "autotrans"
        dss.Text.Command(f"? {kind}.{name}.taps")
        taps = dss.Text.Result().strip("[], ").split(",")
        rows.append(("tap", f"{kind}.{name}", winding, None, float(taps[winding - 1]), None))
    for bank in dss.Capacitors:
        rows.append(("steps", f"capacitor.{bank.Name()}", None, None, sum(bank.States()), None))
    return rows


def as_phasors(state):
    """A result's table of voltages, by node name."""
    values = state["v_pu"].to_numpy() * np.exp(1j * np.radians(state["angle_deg"].to_numpy()))
    phases = state["phase"].astype(str).replace("", "1")
    return pd.Series(values, index=(state["bus"] + "." + phases).to_numpy())


def largest_error(state, truth):
    found = as_phasors(state)
    return np.abs(found - truth[found.index]).max()


def plain_year(*files, hours=8760, steps=1, mode="yearly", holds_switches=False):
    """OpenDSS's own run of the untouched files: each hour's figures, as in a replay's `hourly`.

    `holds_switches` is the one departure that cosim makes on purpose.
    """
    dss = opendssdirect
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command("clear")
    dss.Basic.DataPath(str(files[0].parent))  # for the traces that some properties write
    for file in files:
        dss.Text.Command(f'redirect "{file}"')

    def hold(*kinds):
        for name in dss.Circuit.AllElementNames() if holds_switches else ():
            if name.lower().startswith(kinds):
                dss.Circuit.SetActiveElement(name)
                dss.CktElement.Enabled(False)

    dss.Text.Command("set tolerance=1e-6 maxiterations=200 maxcontroliter=100")
    hold("fuse", "recloser", "relay")
    dss.Solution.Solve()
    hold("swtcontrol")
    dss.Text.Command(f"set mode={mode} stepsize={3600 // steps}s number=1")
    rows = []
    for _ in range(hours * steps):
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        v = [pu for pu in dss.Circuit.AllBusMagPu() if pu > 0.4]
        kw, kvar = dss.Circuit.TotalPower()
        rows.append((dss.Circuit.Losses()[0] / 1000, -kw, -kvar, min(v), max(v)))
    picks = dict.fromkeys(("loss_kw", "source_kw", "source_kvar"), "mean")
    picks |= {"v_min_pu": "min", "v_max_pu": "max"}
    return pd.DataFrame(rows, columns=list(picks)).groupby(lambda row: row // steps).agg(picks)
