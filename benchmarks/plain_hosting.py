"""Hosting capacity the plain way: OpenDSS runs every hour, for each size that a bisection tries.

Of cosim it uses only the reader of the feeder's files, and the table of the history.
"""

from collections.abc import Iterator
from math import sqrt
from pathlib import Path

import numpy as np
import opendssdirect as dss
import pandas as pd

from cosim.arrays import Floats
from cosim.engines.opendss.compiler import run_commands
from cosim.engines.opendss.script import read_script

_RESOLUTION_PU = 1e-6


class PlainHosting:
    """`table` is as `Sampler.history` gives it, and `output` is the plant's for each kW of size."""

    def __init__(
        self,
        master: Path,
        case: Path | None,
        table: pd.DataFrame,
        output: Floats,
        limits_pu: tuple[float, float] = (0.95, 1.05),
        *,
        is_load: bool = False,
        power_factor: float = 1.0,
        volt_var: bool = False,
        connection: str = "",
        worse_pu: float = 1e-4,
    ) -> None:
        """In an hour that had a violation of its kind, a voltage may worsen by `worse_pu`.

        The plant is a wye on its bus's phases, unless a `connection` gives other properties.
        """
        self.connection = connection
        self._script, self._table, self.output = read_script(master, case), table, output
        self._is_load, self._power_factor, self._volt_var = is_load, power_factor, volt_var
        self._allowed = before = np.array(list(self.run("", 0 * output)))
        nodes = dss.Circuit.NumNodes()
        for columns, limit, worse in (
            (slice(nodes), limits_pu[1] + _RESOLUTION_PU, worse_pu),
            (slice(nodes, 2 * nodes), _RESOLUTION_PU - limits_pu[0], worse_pu),
            (slice(2 * nodes, None), 1, 10 * worse_pu),
        ):
            had = (before[:, columns] > limit).any(axis=1, keepdims=True)
            before[:, columns] = np.where(had, np.maximum(before[:, columns] + worse, limit), limit)

    def added_hours(self, bus: str, kw: Floats, most: float = np.inf) -> list[int]:
        """The hours in which the plant adds a violation. It stops at one more than `most`."""
        added = []
        for hour, values in enumerate(self.run(bus, kw)):
            if not (values <= self._allowed[hour]).all():
                added.append(hour)
                if len(added) > most:
                    break
        return added

    def takes(self, bus: str, size_kw: float, hours: int = 0, stops_early: bool = True) -> bool:
        most = hours if stops_early else np.inf
        return len(self.added_hours(bus, size_kw * self.output, most)) <= hours

    def bisect(
        self, bus: str, top_kw: float, hours: int = 0, stops_early: bool = True
    ) -> tuple[float, int]:
        """The capacity to 1 %, or 0 below 1 kW; and how many runs that took."""
        low, high, runs = 0.0, top_kw, 0
        while high - low > 0.01 * low and high > 1:
            middle, runs = (low + high) / 2, runs + 1
            low, high = (
                (middle, high) if self.takes(bus, middle, hours, stops_early) else (low, middle)
            )
        return low, runs

    def lost_pct(self, bus: str, size_kw: float) -> float:
        """The energy that is lost if each hour's output is lowered until it adds no violation.

        It is for a generator on a feeder with no switched bank.
        """
        offered, lost = size_kw * self.output, 0.0
        self._begin(bus, offered)

        def fits(hour: int, kw: float, taps: list[float]) -> bool:
            for control, tap in zip(dss.RegControls, taps, strict=True):
                control.TapNumber(tap)
            dss.Solution.Hour(hour)
            dss.Text.Command(f"generator.plant.kw={size_kw * kw / (offered[hour] or 1)}")
            return bool((self._solve() <= self._allowed[hour]).all())

        for hour, kw in enumerate(offered):
            taps, low, high = [each.TapNumber() for each in dss.RegControls], 0.0, kw
            if not fits(hour, kw, taps) and kw:
                for _ in range(10):
                    middle = (low + high) / 2
                    low, high = (middle, high) if fits(hour, middle, taps) else (low, middle)
                fits(hour, low or 1e-6, taps)
                lost += kw - low
        return float(100 * lost / offered.sum())

    def run(self, bus: str, kw: Floats) -> Iterator[Floats]:
        """Each hour's voltages, their negatives, and loadings. NaN where it has no solution."""
        self._begin(bus, kw)
        return (self._solve() for _ in kw)

    def _begin(self, bus: str, kw: Floats) -> None:
        self._compile()
        if bus:
            self._add_plant(bus, kw)
        self._rows, self._ratings = map(np.array, self._rated_rows())
        dss.Text.Command("set mode=yearly stepsize=1h number=1")

    def _solve(self) -> Floats:
        try:
            dss.Solution.Solve()
            factor = 1.0 if dss.Solution.Converged() else np.nan
        except dss.DSSException:
            dss.Text.Command("get mode")
            factor = np.nan
        v_pu = np.asarray(dss.Circuit.AllBusMagPu())
        amps = np.abs(np.asarray(dss.PDElements.AllCurrents()).view(complex)[self._rows])
        return factor * np.concatenate([v_pu, -np.where(v_pu > 0.4, v_pu, 1), amps / self._ratings])

    def _compile(self) -> None:
        def solve() -> None:
            dss.Text.Command("set maxiterations=200 maxcontroliter=100")
            dss.Solution.Solve()

        run_commands(dss, self._script, solve)
        dss.Text.Command("set tolerance=1e-6")
        solve()
        if max(dss.Circuit.AllBusMagPu()) > 2:  # a case has added a bus
            dss.Text.Command("calcvoltagebases")
            solve()
        shapes: dict[bytes, str] = {}
        for name in (c.removesuffix("_kw") for c in self._table if c.endswith("_kw")):
            kw = self._table[f"{name}_kw"].to_numpy()
            if name.startswith("pvsystem."):  # the history is the inverter's output
                parts, edit = [kw / _number(f"{name}.pmpp")], "irradiance=1 %cutin=0 %cutout=0"
                if dss.Text.Command(f"? {name}.effcurve") or dss.Text.Result():
                    dss.Text.Command(f"new xycurve.flat{len(shapes)} npts=2 points=[0 1 100 1]")
                    edit += f" effcurve=flat{len(shapes)} p-tcurve=flat{len(shapes)}"
            else:
                kvar = self._table[f"{name}_kvar"].to_numpy() / (_number(f"{name}.kvar") or 1)
                parts, edit = [kw / _number(f"{name}.kw"), kvar], ""
            if (key := np.round(parts, 9).tobytes()) not in shapes:
                shapes[key] = _new_shape(f"history{len(shapes)}", *parts)
            dss.Text.Command(f"edit {name} yearly={shapes[key]} {edit}")

    def _add_plant(self, bus: str, kw: Floats) -> None:
        dss.Circuit.SetActiveBus(bus)
        phases, size = [node for node in dss.Bus.Nodes() if node < 4], float(kw.max()) or 1e-6
        kv = dss.Bus.kVBase() * (sqrt(3) if len(phases) > 1 else 1)
        common = (
            f"bus1={bus}.{'.'.join(map(str, sorted(phases)))} phases={len(phases)} kv={kv} "
            f"vminpu=0.5 vmaxpu=1.5 yearly={_new_shape('plant', kw / size)} {self.connection}"
        )
        if self._volt_var:
            dss.Text.Commands(
                f"new pvsystem.plant {common} pmpp={size} kva={size / 0.9} %cutin=1e-5 "
                f"%cutout=1e-5 varfollowinverter=yes\n"
                f"new xycurve.plant npts=6 xarray=[0 0.92 0.98 1.02 1.08 2] "
                f"yarray=[0.44 0.44 0 0 -0.44 -0.44]\n"
                f"new invcontrol.plant derlist=[pvsystem.plant] mode=voltvar vvc_curve1=plant "
                f"refreactivepower=varmax varchangetolerance=0.001 voltagechangetolerance=0.0001 "
                f"eventlog=no"
            )
        else:
            kind = "load" if self._is_load else "generator"
            dss.Text.Command(f"new {kind}.plant {common} kw={size} pf={self._power_factor}")

    @staticmethod
    def _rated_rows() -> tuple[list[int], list[float]]:
        """The places among all the currents that are judged, and their ratings in amperes."""
        rows, ratings, first = [], [], 0
        for name in map(str.lower, dss.PDElements.AllNames()):
            dss.Circuit.SetActiveElement(name)
            element = dss.CktElement
            width, phases, amps = element.NumConductors(), element.NumPhases(), element.NormalAmps()
            size, scales = width * element.NumTerminals(), [1.0] * name.startswith("line.")
            is_rated = element.Enabled() and amps > 0
            if name.startswith("transformer."):
                rated = np.divide(*(_numbers(f"{name}.{each}") for each in ("kvas", "kvs")))
                scales = list(rated / rated[0])
            for terminal, scale in enumerate(scales * is_rated):
                rows += range(first + terminal * width, first + terminal * width + phases)
                ratings += [amps * scale] * phases
            first += size
        return rows, ratings


def _new_shape(name: str, active: Floats, reactive: Floats | None = None) -> str:
    dss.Text.Command(f"new loadshape.{name} npts={len(active)} interval=1")
    dss.LoadShape.Name(name)
    dss.LoadShape.PMult(active)
    if reactive is not None:
        dss.LoadShape.QMult(reactive)
    return name


def _numbers(path: str) -> list[float]:
    dss.Text.Command(f"? {path}")
    return [float(each) for each in dss.Text.Result().strip("[] ,").replace(",", " ").split()]


def _number(path: str) -> float:
    return _numbers(path)[0]
