"""Truth and readings from a plain OpenDSS loop. Nothing of cosim is used here."""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import opendssdirect
import pandas as pd

COLUMNS = ["time", "kind", "location", "terminal", "phase", "value", "sigma"]


def _in_any_case(master, folder):
    """A copy that also has each file under the name by which the master asks for it."""
    files = {path.name.lower(): path for path in master.parent.iterdir() if path.is_file()}
    asked = re.findall(r"(?im)^\s*redirect\s+(\S+)", master.read_text(errors="replace"))
    for name in {*(path.name for path in files.values()), *asked}:
        if name.lower() in files:
            shutil.copyfile(files[name.lower()], folder / name)
    return folder / master.name


class PlainFeeder:
    def __init__(self, master, *edits):
        self.dss = dss = opendssdirect.dss.NewContext()
        dss.Basic.AllowChangeDir(False)
        with TemporaryDirectory() as folder:
            for command in (f'redirect "{_in_any_case(Path(master), Path(folder))}"', *edits):
                dss.Text.Command(command)
        dss.Text.Command("set tolerance=1e-9 maxiterations=200 maxcontroliter=200")
        self.rated = pd.Series({load.Name(): load.kW() + 1j * load.kvar() for load in dss.Loads})
        self.source_pu = dss.Vsources.First() and dss.Vsources.PU()

    def solve(self, kva, source=1.0):
        dss = self.dss
        for name, power in kva.items():
            dss.Loads.Name(name)
            dss.Loads.kW(power.real)
            dss.Loads.kvar(power.imag)
        if source != 1:
            dss.Vsources.First()
            dss.Vsources.PU(source * self.source_pu)
        dss.Solution.Solve()
        assert dss.Solution.Converged()

    def voltages(self):
        return pd.Series(self.dss.Circuit.AllBusMagPu(), self.dss.Circuit.AllNodeNames())

    def settings(self):
        dss, found = self.dss, {}
        for name, winding in [(each.Transformer(), each.TapWinding()) for each in dss.RegControls]:
            dss.Transformers.Name(name)
            dss.Transformers.Wdg(winding)
            found["tap", f"transformer.{name}"] = round(dss.Transformers.Tap(), 8)
        for bank in dss.Capacitors:
            is_closed = not dss.CktElement.IsOpen(1, 0)
            found["steps", f"capacitor.{bank.Name()}"] = is_closed * sum(bank.States())
        return found

    def read(self, kind, location, error_pct):
        """Kind, terminal, phase, true value and sigma, of a `voltage`, `phasor` or `flow`."""
        dss, share = self.dss, error_pct / 300
        if kind == "flow":
            dss.Circuit.SetActiveElement(location)
            width, kva = (
                dss.CktElement.NumConductors(),
                np.reshape(dss.CktElement.Powers(), (-1, 2)),
            )
            for phase, parts in zip(dss.CktElement.NodeOrder()[:width], kva, strict=False):
                for name, value in zip("pq", parts, strict=True) if phase else ():
                    yield name, 1, phase, value, share * max(abs(value), np.hypot(*parts) / 20, 1)
            return
        dss.Circuit.SetActiveBus(location)
        volts = np.array(dss.Bus.Voltages()).view(complex)
        for phase, kv in zip(dss.Bus.Nodes(), volts / 1000, strict=True):
            yield "v", None, phase, abs(kv), share * dss.Bus.kVBase()
            if kind == "phasor":
                yield "v_angle", None, phase, np.angle(kv, deg=True), np.degrees(share)


@dataclass
class Record:
    readings: pd.DataFrame
    """With the true taps and banks."""
    v_pu: pd.DataFrame
    settings: pd.DataFrame

    @property
    def meters_alone(self):
        return self.readings[self.readings["sigma"].notna()].reset_index(drop=True)

    def errors(self, result, column="v_pu"):
        """Times by nodes; for another column, that column."""
        state = result.state.assign(
            node=result.state["bus"] + "." + result.state["phase"].astype(str)
        )
        found = state.pivot(index="time", columns="node", values=column)
        return found - self.v_pu.loc[found.index, found.columns] if column == "v_pu" else found

    def rmse(self, result):
        return float(np.sqrt(np.mean(self.errors(result).to_numpy() ** 2)))

    def coverage(self, result, nodes=slice(None)):
        is_held = self.errors(result).abs() <= 1.96 * self.errors(result, "v_std_pu") + 1e-7
        return float(is_held.to_numpy()[:, nodes].mean())

    def setting_errors(self, result, kind):
        found = result.settings[result.settings["kind"] == kind]
        found = found.pivot(index="time", columns="element", values="value")
        return found - self.settings[kind].loc[found.index, found.columns]


def record(feeder, loads, meters, seed=0, source_sigma=0.0):
    """`loads` is times by loads, in kW + j kvar. A meter is a kind, a place and an error."""
    rng, rows, voltages, settings = np.random.default_rng(seed), [], {}, {}
    for time, kva in loads.iterrows():
        feeder.solve(kva, 1 + source_sigma * rng.standard_normal())
        voltages[time], settings[time] = feeder.voltages(), feeder.settings()
        for meter in meters:
            for kind, terminal, phase, value, sigma in feeder.read(*meter):
                rows.append(
                    (time, kind, meter[1], terminal, phase, rng.normal(value, sigma), sigma)
                )
        rows += [
            (time, *device, None, None, value, None) for device, value in settings[time].items()
        ]
    readings = pd.DataFrame(rows, columns=COLUMNS).astype({"terminal": "Int64", "phase": "Int64"})
    return Record(readings, pd.DataFrame(voltages).T, pd.DataFrame(settings).T)


def held_out(feeder, loads, is_held, meters, **options):
    """One run through all the hours, as the record of those kept and of those held out."""
    whole = record(feeder, loads, meters, **options)
    return [
        Record(
            whole.readings[whole.readings["time"].isin(times)],
            whole.v_pu.loc[times],
            whole.settings.loc[times],
        )
        for times in (loads.index[~is_held], loads.index[is_held])
    ]


def regression_rmse(past, record):
    """Of a least-squares regression of the voltages on the readings and the hour.

    It is the better of two, with the settings among the readings and without.
    """

    def regressors(each, table):
        values = getattr(each, table)["value"].to_numpy().reshape(len(each.v_pu), -1)
        return np.hstack([values, np.eye(24)[each.v_pu.index.hour]])

    def rmse(table):
        weights = np.linalg.lstsq(regressors(past, table), past.v_pu.to_numpy())[0]
        return np.sqrt(np.mean((regressors(record, table) @ weights - record.v_pu.to_numpy()) ** 2))

    return float(min(map(rmse, ("readings", "meters_alone"))))


def off_their_ratings(feeder, hours, seed=0, levels=(0.3, 1.0), scatter=1 / 6):
    """A daily cycle between two levels, about which each load scatters by itself."""
    rng, times = np.random.default_rng(seed), pd.date_range("2023-05-01", periods=hours, freq="h")
    level = np.mean(levels) + np.ptp(levels) / 2 * np.sin((times.hour.to_numpy() - 11) * np.pi / 12)
    own = 1 + scatter * rng.standard_normal((2, hours, len(feeder.rated)))
    rated = feeder.rated.to_numpy()
    kva = level[:, None] * (own[0] * rated.real + 0.5j * (own[0] + own[1]) * rated.imag)
    return pd.DataFrame(kva, times, feeder.rated.index)
